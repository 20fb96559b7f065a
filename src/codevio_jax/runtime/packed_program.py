"""A compiled step whose state stays on its device: one transfer in, one dispatch and one transfer out for each call."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from codevio_jax.runtime.programs import (
    FOR_MANY_OPERATIONS,
    LIGHT_OPTIMIZATION,
    Built,
    compile_with,
    compiled,
    jit_anew,
)

Step = Callable[[Any, Any, Any], tuple[Any, Any]]
"""From constants, a state and inputs: the next state, and outputs."""

_LARGE = 2000  # elements


class _Packing:
    """A pytree as one float64 vector, which holds 32-bit integers exactly."""

    def __init__(self, example: Any) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        stops = np.cumsum([leaf.size for leaf in leaves]).tolist()
        self.size = stops[-1]
        self._parts = [(slice(stop - leaf.size, stop), leaf.shape) for leaf, stop in zip(leaves, stops, strict=True)]
        self._not_float64 = [(index, leaf.dtype) for index, leaf in enumerate(leaves) if leaf.dtype != np.float64]

    def unpack(self, vector: Any) -> Any:
        leaves = [vector[span].reshape(shape) for span, shape in self._parts]
        for index, dtype in self._not_float64:
            leaves[index] = leaves[index].astype(dtype)
        return jax.tree.unflatten(self._structure, leaves)


def _pack(xp: Any, tree: Any) -> Any:
    return xp.concatenate(jax.tree.leaves(tree), axis=None, dtype=xp.float64)


class _StatePacking:
    """A state as its large arrays, and one vector of the others. Each array adds to the cost of every call."""

    def __init__(self, example: Any) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._is_small = [leaf.size < _LARGE for leaf in leaves]
        self._small = _Packing(list(compress(leaves, self._is_small)))
        self._large = [(leaf.shape, leaf.dtype) for leaf in leaves if leaf.size >= _LARGE]

    def zeros(self) -> list[np.ndarray]:
        return [np.zeros(self._small.size), *(np.zeros(shape, dtype) for shape, dtype in self._large)]

    def pack(self, xp: Any, state: Any) -> list[Any]:
        leaves = jax.tree.leaves(state)
        large = (leaf for leaf, is_small in zip(leaves, self._is_small, strict=True) if not is_small)
        return [_pack(xp, list(compress(leaves, self._is_small))), *large]

    def unpack(self, packed: list[Any]) -> Any:
        small, large = iter(self._small.unpack(packed[0])), iter(packed[1:])
        return jax.tree.unflatten(self._structure, [next(small if is_small else large) for is_small in self._is_small])


class PackedProgram:
    def __init__(
        self,
        name: str | None,
        step: Step,
        constants: Any,
        start: Callable[[Any], Any],
        inputs: Any,
        device: jax.Device,
        *,
        donates: bool,
    ) -> None:
        """`start(constants)` and `inputs` only give shapes, and the second must settle those of the first.

        `name` is as `compiled` takes it.
        """
        self._device = device
        self._constants = _pack(np, constants)
        with jax.enable_x64():
            example = jax.tree.map(np.asarray, (constants, inputs))
            build = partial(_compile, step, start, example, device, donates)
            (self._step,), (self._outputs, self._state) = compiled(name, example, device, build)

    def zero_state(self) -> Any:
        """One of the right shapes, on the device."""
        with jax.enable_x64():
            return jax.device_put(self._state.zeros(), self._device)

    def put(self, state: Any) -> Any:
        """The state on the device, in the form that a call takes."""
        with jax.enable_x64():
            return jax.device_put(self._state.pack(np, state), self._device)

    def __call__(self, state: Any, inputs: Any) -> tuple[Any, Callable[[], Any]]:
        """Returns at once, having used up `state` if it `donates`. The second result waits for the outputs."""
        packed = _pack(np, (self._constants, inputs))
        with jax.enable_x64(), jax.transfer_guard_host_to_device("allow"):  # `device_put` would take far longer
            state, outputs = self._step(state, packed)
        return state, partial(self._fetch, outputs)

    def _fetch(self, outputs: Array) -> Any:
        with np.errstate(invalid="ignore"), jax.transfer_guard_device_to_host("allow"):
            return self._outputs.unpack(np.array(outputs))


def _compile(step: Step, start: Callable[[Any], Any], example: Any, device: jax.Device, donates: bool) -> Built:
    packing = _Packing(example)
    states = _StatePacking(jax.eval_shape(start, example[0]))
    traced = []

    def packed_step(state: list[Array], packed: Array) -> tuple[list[Array], Array]:
        constants, inputs = packing.unpack(packed)
        after, outputs = step(constants, states.unpack(state), inputs)
        traced.append(_Packing(outputs))
        return states.pack(jnp, after), _pack(jnp, outputs)

    like = partial(jax.ShapeDtypeStruct, sharding=jax.sharding.SingleDeviceSharding(device))
    arguments = [like(array.shape, array.dtype) for array in states.zeros()], like((packing.size,), np.float64)
    lowered = jit_anew(packed_step, donate_argnums=(0,) if donates else ()).lower(*arguments)
    return [compile_with(lowered, device, LIGHT_OPTIMIZATION | FOR_MANY_OPERATIONS)], (traced[0], states)
