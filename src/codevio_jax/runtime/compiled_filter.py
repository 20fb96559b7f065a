"""The compiled filter: one transfer in, one dispatch and one transfer out for each frame."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from codevio_jax.filter import FilterConfig, FilterState, Frame, StepReport, step
from codevio_jax.runtime.programs import Built, compiled, jit_anew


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


class CompiledFilter:
    """`filter.step` on a device, where the state stays."""

    def __init__(self, state: FilterState, frame: Frame, config: FilterConfig, device: jax.Device) -> None:
        """`state` and `frame` only give the shapes."""
        self._device = device
        self._config = _pack(np, config)
        with jax.enable_x64():
            example = jax.tree.map(np.asarray, (state, frame, config))
            (self._step,), self._reports = compiled("filter", example, device, lambda: _compile(example, device))

    def put(self, state: FilterState) -> FilterState:
        """The state on the device."""
        with jax.enable_x64():
            return jax.device_put(state, self._device)

    def step(self, state: FilterState, frame: Frame) -> tuple[FilterState, Callable[[], StepReport]]:
        """Returns at once, having used up `state`. The second result waits for the report, as NumPy arrays."""
        packed = np.concatenate([_pack(np, frame), self._config])
        with jax.enable_x64(), jax.transfer_guard("allow"):  # `device_put` would take half a millisecond more
            state, report = self._step(state, packed)
        return state, partial(self._fetch, report)

    def _fetch(self, report: Array) -> StepReport:
        with np.errstate(invalid="ignore"), jax.transfer_guard("allow"):
            return self._reports.unpack(np.array(report))


def _compile(example: tuple[FilterState, Frame, FilterConfig], device: jax.Device) -> Built:
    sharding = jax.sharding.SingleDeviceSharding(device)
    state, frame, config = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), example)
    inputs = _Packing((frame, config))
    reports = []

    def packed_step(state: FilterState, packed: Array) -> tuple[FilterState, Array]:
        state, report = step(state, *inputs.unpack(packed))
        reports.append(_Packing(report))
        return state, _pack(jnp, report)

    vector = jax.ShapeDtypeStruct((inputs.size,), np.float64, sharding=sharding)
    return [jit_anew(packed_step, donate_argnums=0).lower(state, vector).compile()], reports[0]
