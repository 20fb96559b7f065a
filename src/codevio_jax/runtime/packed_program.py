"""A compiled step whose state stays on its device: one transfer in, one dispatch and one transfer out for each call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from codevio_jax.runtime.programs import Built, compiled, jit_anew

Step = Callable[[Any, Any, Any], tuple[Any, Any]]
"""From constants, a state and inputs: the next state, and outputs."""


class _Packing:
    """A pytree as one float64 vector, which holds 32-bit integers exactly."""

    def __init__(self, example: Any) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        stops = np.cumsum([leaf.size for leaf in leaves]).tolist()
        self.size = stops[-1]
        self._parts = [(slice(stop - x.size, stop), x.shape, x.dtype) for x, stop in zip(leaves, stops, strict=True)]

    def unpack(self, vector: Any) -> Any:
        leaves = [vector[span].reshape(shape).astype(dtype, copy=False) for span, shape, dtype in self._parts]
        return jax.tree.unflatten(self._structure, leaves)


def _pack(xp: Any, tree: Any) -> Any:
    return xp.concatenate([xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)], dtype=xp.float64)


class PackedProgram:
    def __init__(
        self,
        name: str | None,
        step: Step,
        constants: Any,
        state: Any,
        inputs: Any,
        device: jax.Device,
        *,
        donates: bool,
    ) -> None:
        """`state` and `inputs` only give the shapes. `name` is as `compiled` takes it."""
        self._device = device
        self._constants = _pack(np, constants)
        with jax.enable_x64():
            example = jax.tree.map(np.asarray, (constants, state, inputs))
            build = partial(_compile, step, example, device, donates)
            (self._step,), self._outputs = compiled(name, example, device, build)

    def put(self, state: Any) -> Any:
        """The state on the device."""
        with jax.enable_x64():
            return jax.device_put(state, self._device)

    def __call__(self, state: Any, inputs: Any) -> tuple[Any, Callable[[], Any]]:
        """Returns at once, having used up `state` if it `donates`. The second result waits for the outputs."""
        packed = np.concatenate([self._constants, _pack(np, inputs)])
        with jax.enable_x64(), jax.transfer_guard("allow"):  # `device_put` would take half a millisecond more
            state, outputs = self._step(state, packed)
        return state, partial(self._fetch, outputs)

    def _fetch(self, outputs: Array) -> Any:
        with np.errstate(invalid="ignore"), jax.transfer_guard("allow"):
            return self._outputs.unpack(np.array(outputs))


def _compile(step: Step, example: tuple[Any, Any, Any], device: jax.Device, donates: bool) -> Built:
    sharding = jax.sharding.SingleDeviceSharding(device)
    constants, state, inputs = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), example
    )
    packing = _Packing((constants, inputs))
    traced = []

    def packed_step(state: Any, packed: Array) -> tuple[Any, Array]:
        constants, inputs = packing.unpack(packed)
        state, outputs = step(constants, state, inputs)
        traced.append(_Packing(outputs))
        return state, _pack(jnp, outputs)

    vector = jax.ShapeDtypeStruct((packing.size,), np.float64, sharding=sharding)
    return [jit_anew(packed_step, donate_argnums=(0,) if donates else ()).lower(state, vector).compile()], traced[0]
