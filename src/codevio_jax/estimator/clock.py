"""The offset between the clocks as the estimator follows it, and the IMU's interval cut by that offset."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.models.imu import STEPS

MARGIN_S = 0.024
"""How far from the host's offset an interval can be cut. The filter bridges what lies beyond."""
_MARGIN_CELLS = 12
CELLS, INSIDE = STEPS + 2 * _MARGIN_CELLS, slice(_MARGIN_CELLS, _MARGIN_CELLS + STEPS)
_EDGES = np.arange(CELLS + 1) - _MARGIN_CELLS
_EDGE_SHARES = _EDGES.clip(0, STEPS) / STEPS
_EDGE_MARGINS_S = (_EDGES - _EDGES.clip(0, STEPS)) * (MARGIN_S / _MARGIN_CELLS)
_FOLLOWING_STEP_S, _MOST_STEPS = 0.004, 4  # for each image
_SHORTEST_S = 1e-6


class ClockState(NamedTuple):
    offsets_s: Float[AnyArray, "2"]
    """For the next image, and the one after. So a live caller knows in time how far the IMU must have come."""
    lead_s: Float[AnyArray, ""]
    """By how much the last interval ended after the host's."""


def set_to(offset_s: AnyArray) -> ClockState:
    return ClockState(offsets_s=offset_s * np.ones(2), lead_s=np.zeros(()))


def cell_edges_s(duration_s: AnyArray) -> AnyArray:
    """Of the cells over which the host averages the readings, from the start of its interval."""
    span_s = duration_s.__array_namespace__().maximum(duration_s, _SHORTEST_S)
    return span_s * _EDGE_SHARES + _EDGE_MARGINS_S


def cut(
    clock: ClockState, cells: Float[Array, "cells 6"], duration_s: Array, host_offset_s: Array
) -> tuple[ClockState, Array, Float[Array, "steps 6"]]:
    """The host's interval, moved to the offset that is followed: its duration, and its mean readings in equal steps."""
    lead_s = jnp.clip(clock.offsets_s[0] - host_offset_s, -MARGIN_S, MARGIN_S)
    edges_s = cell_edges_s(duration_s)
    duration_s = duration_s + (lead_s - clock.lead_s)
    first_s = jnp.minimum(clock.lead_s, edges_s[-1] - _SHORTEST_S)
    steps_s = first_s + jnp.maximum(duration_s, _SHORTEST_S) * np.linspace(0, 1, STEPS + 1)
    overlaps_s = jnp.minimum(steps_s[1:, None], edges_s[None, 1:]) - jnp.maximum(steps_s[:-1, None], edges_s[None, :-1])
    overlaps_s = jnp.maximum(overlaps_s, 0.0)
    return clock._replace(lead_s=lead_s), duration_s, overlaps_s @ cells / overlaps_s.sum(1, keepdims=True)


def follow(clock: ClockState, estimate_s: Array) -> ClockState:
    """The filter's estimate, in steps, so that a rig whose clocks agree keeps its images' own stamps."""
    latest_s = clock.offsets_s[1]
    gap_s = lax.stop_gradient(estimate_s) - latest_s
    step_s = _FOLLOWING_STEP_S * jnp.clip(jnp.trunc(gap_s / _FOLLOWING_STEP_S), -_MOST_STEPS, _MOST_STEPS)
    return clock._replace(offsets_s=jnp.stack([latest_s, latest_s + step_s]))
