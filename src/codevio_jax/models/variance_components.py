"""How large a source of noise is, from the residuals that it leaves."""

from codevio_jax.geometry.arrays import AnyArray


def helmert_factor(found: AnyArray, expected: AnyArray, prior_weight: AnyArray) -> AnyArray:
    """What the source's sigma is to be multiplied by, by Helmert's estimate of a variance component.

    `found` is the source's share of the squared whitened residuals, and `expected` its share of the redundancy.
    The present sigma counts as `prior_weight` residuals more. Numbers, NumPy arrays and JAX arrays all serve.
    """
    return ((found + prior_weight) / (expected + prior_weight)) ** 0.5
