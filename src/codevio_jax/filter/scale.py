"""The metric scale as a direction in the error state. docs/filter.md has the derivations.

Images cannot tell the state x from x with all its lengths stretched. s(x) is that direction in the error state, and
a, with a' s = 1, reads the stretch off an error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.filter import layout as at
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.window import viewpoints
from codevio_jax.geometry.linear_algebra import root
from codevio_jax.geometry.rotations import rotate

_LANDMARK_WORTH_M = 0.1  # a landmark tells the stretch as well as a clone this far from the window's middle
_MIN_STRETCH = -0.7
_VAGUE_DEPTH_SIGMA = 0.3  # as a share: a landmark known this well has half a say


class LongAxis(NamedTuple):
    """The covariance along the stretch."""

    reading: Float[Array, " states"]
    """a"""
    cross: Float[Array, " states"]
    """P a"""
    spread: Float[Array, ""]
    """How many landmarks the window and the landmarks are worth, to read the stretch from."""

    @classmethod
    def of(cls, state: FilterState, covariance: Array, least_spread: float = 1e-3) -> "LongAxis":
        """a' s must be 1 exactly, or `carry` leaves a part of its correction undone, which the next image measures."""
        reading = _unscaled_reading(state, covariance)
        cross = covariance @ reading
        # Only a window that is shorter than its own error, as at rest, has no scale to speak of.
        spread = jnp.maximum(reading @ stretch(state), jnp.maximum(root(reading @ cross), least_spread))
        return cls(reading=reading / spread, cross=cross / spread, spread=spread)

    @property
    def variance(self) -> Array:
        return self.reading @ self.cross


def growth(stretch: Array) -> Array:
    """The factor on all lengths."""
    return 1 + jnp.maximum(stretch, _MIN_STRETCH)


def corrected_inverse_depths(inverse_depths: Array, errors: Array, stretch: Array) -> Array:
    """Lengths grow by 1 + stretch, so these must fall by that factor and not by 1 - stretch, or parallax changes."""
    return inverse_depths + errors / growth(stretch)


def carry(covariance: Array, axis: LongAxis, moved: Array) -> Array:
    """The covariance as T P T', with T = I + moved a', where `moved` is s(new) - s(old).

    s moves with each correction. Were the covariance's long axis left where it was, the next image would seem to
    measure along it. First estimates cure that for yaw, but not for scale.
    """
    cross = axis.cross + moved * axis.variance / 2
    return covariance + moved[:, None] * cross[None] + cross[:, None] * moved[None]


def stretch(state: FilterState) -> Array:
    """s: the error state of a unit change in log scale. Each clone moves as its camera must."""
    layout = state.layout
    clones = jnp.pad(viewpoints(state).pose.position, ((0, 0), (3, 0)))
    landmarks = jnp.pad(-state.landmarks.points[:, 2:], ((0, 0), (2, 0)))
    whole = layout.join(layout.all, clones=clones.ravel(), landmarks=landmarks.ravel())
    return whole.at[at.TRANSLATION].set(jnp.concatenate([state.navigation.position, state.navigation.velocity]))


def _unscaled_reading(state: FilterState, covariance: Array) -> Array:
    """The least-squares stretch of the window's cameras and the landmarks. It is blind to shifts and turns."""
    layout = state.layout
    cameras = viewpoints(state)
    in_use = (state.clones.time_s > 0)[:, None]
    middle = jnp.sum(cameras.pose.position * in_use, axis=0, keepdims=True) / jnp.maximum(in_use.sum(), 1)
    of_cameras = (cameras.pose.position - middle) * in_use / _LANDMARK_WORTH_M**2
    of_lever_arm = rotate(cameras.world_from_imu.swapaxes(1, 2), of_cameras).sum(0)
    active = state.landmarks.active
    inverse_depths = jnp.where(active, state.landmarks.points[:, 2], 1.0)
    variances = layout.landmarks.of(jnp.diag(covariance))[:, 2]
    weights = jnp.where(active, 1 / (1 + variances / (_VAGUE_DEPTH_SIGMA * inverse_depths) ** 2), 0.0)
    return layout.join(
        layout.all,
        extrinsics=jnp.pad(of_lever_arm, (3, 6 * layout.extrinsics.count - 6)),
        clones=jnp.hstack([jnp.cross(cameras.lever, of_cameras), of_cameras]).ravel(),
        landmarks=jnp.pad((-weights / inverse_depths)[:, None], ((0, 0), (2, 0))).ravel(),
    )
