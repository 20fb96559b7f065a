"""The branches and loops give what Python's own give, under `vmap` and `grad` in any order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from codevio_jax.geometry.control_flow import member_by_member_on_cpu, repeat_while, when

STARTS = np.array([0.3, 0.9, 2.5], np.float32)


def grown(start, factor):
    def grow():
        large = repeat_while(lambda value: value < 2, lambda value: factor * value, start, at_most=4)
        return {"value": when(large > 2.45, jnp.sin, large), "is_large": large > 2.45}

    return member_by_member_on_cpu(grow)["value"]


def by_hand(start, factor):
    while start < 2:
        start = factor * start
    return jnp.sin(start) if start > 2.45 else start


@pytest.mark.parametrize("argument", [0, 1])
def test_values_and_derivatives_are_those_of_plain_python(argument):
    factors = np.full(3, 2, np.float32)
    values, slopes = np.transpose([jax.value_and_grad(by_hand, argument)(start, 2.0) for start in STARTS])
    np.testing.assert_allclose(jax.jit(jax.vmap(grown, (0, None)))(STARTS, 2.0), values, rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(jax.jacfwd(grown, argument))(STARTS, factors), slopes, rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(jax.grad(grown, argument))(STARTS, factors), slopes, rtol=1e-6)
    of_batch = jax.grad(lambda *both: jax.vmap(grown)(*both).sum(), argument)
    np.testing.assert_allclose(jax.jit(of_batch)(STARTS, factors), slopes, rtol=1e-6)
