"""Corrections to what an EKF believes about the metric scale. docs/filter.md derives them.

Images cannot tell the state x from x with all its lengths stretched. s(x) is that direction in the error state, and
a, with a' s = 1, reads the stretch off an error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.filter import layout as at
from codevio_jax.filter.probes import NoiseEvidence
from codevio_jax.filter.state import FilterState

_LANDMARK_WORTH_M = 0.1  # a landmark tells the stretch as well as a clone this far from the window's middle
_MAX_DISCOUNT = 0.5  # of what is known of the scale. Past it the variance grows linearly, and so stays finite.
_MAX_SHRINKING = 0.4  # in one update. The shift is linear: where the scale is hardly known, it could reach all of it.
_MIN_STRETCH = -0.7
_VAGUE_DEPTH_SIGMA = 0.3  # as a share: a landmark known this well has half a say


class LongAxis(NamedTuple):
    """The covariance along the stretch."""

    reading: Float[Array, " states"]
    """a"""
    cross: Float[Array, " states"]
    """P a"""

    @classmethod
    def of(cls, state: FilterState, covariance: Array) -> "LongAxis":
        reading = stretch_reading(state, covariance)
        return cls(reading=reading, cross=covariance @ reading)

    @property
    def variance(self) -> Array:
        return self.reading @ self.cross


def discount_noise(axis: LongAxis, evidence: NoiseEvidence, weight: Array | float) -> tuple[Array, Array]:
    """Take back what an update learnt of the scale from the accelerometer's noise. Gives a shift and a widening.

    The filter finds the scale by regressing the images' motion on the IMU's. Noise in a regressor passes for signal:
    it pulls toward a larger world, by the growth of its estimated |w|^2, and makes the filter surer by as much. So
    the error gains the shift, and the covariance gains the widening times (P a)(P a)'.
    """
    information = weight * evidence.expected[at.OF_ACCEL]
    widening = information / jnp.maximum(1 - information * axis.variance, 1 - _MAX_DISCOUNT)
    pull = jnp.minimum(weight * evidence.found[at.OF_ACCEL], _MAX_SHRINKING / jnp.maximum(axis.variance, 1e-12))
    return -pull * axis.cross, widening


def corrected_inverse_depths(inverse_depths: Array, errors: Array, stretch: Array) -> Array:
    """Lengths grow by 1 + stretch, so these must fall by that factor and not by 1 - stretch, or parallax changes."""
    stretch = jnp.maximum(stretch, _MIN_STRETCH)
    return (inverse_depths + errors + stretch * inverse_depths) / (1 + stretch)


def carry(covariance: Array, axis: LongAxis, widening: Array, moved: Array) -> Array:
    """The widened covariance as T P T', with T = I + moved a', where `moved` is s(new) - s(old).

    s moves with each correction. Were the covariance's long axis left where it was, the next image would seem to
    measure along it. First estimates cure that for yaw, but not for scale.
    """
    cross = axis.cross * (1 + widening * axis.variance)
    cross += moved * (axis.reading @ cross) / 2
    wider = widening * axis.cross[:, None] * axis.cross[None]
    return covariance + wider + moved[:, None] * cross[None] + cross[:, None] * moved[None]


def stretch(state: FilterState) -> Array:
    """s: the error state of a unit change in log scale."""
    navigation = jnp.zeros(at.RIG.stop).at[at.POSITION].set(state.navigation.position)
    navigation = navigation.at[at.VELOCITY].set(state.navigation.velocity)
    return _whole(state, navigation, state.clones.position, -state.landmarks.points[:, 2])


def stretch_reading(state: FilterState, covariance: Array, least_spread: float = 1e-3) -> Array:
    """a: the least-squares stretch of the window and the landmarks. It is blind to shifts and turns.

    a' s must be 1 exactly, or `carry` leaves a part of its correction undone, which the next image then measures.
    """
    in_use = (state.clones.time_s > 0)[:, None]
    middle = jnp.sum(state.clones.first_position * in_use, axis=0, keepdims=True) / jnp.maximum(in_use.sum(), 1)
    spread = (state.clones.first_position - middle) * in_use / _LANDMARK_WORTH_M
    active = state.landmarks.active
    inverse_depths = jnp.where(active, state.landmarks.points[:, 2], 1.0)
    variances = state.layout.landmarks.of(jnp.diag(covariance))[:, 2]
    weights = jnp.where(active, 1 / (1 + variances / (_VAGUE_DEPTH_SIGMA * inverse_depths) ** 2), 0.0)
    reading = _whole(state, jnp.zeros(at.RIG.stop), spread / _LANDMARK_WORTH_M, -weights / inverse_depths)
    # Only a window that is shorter than its own error, as at rest, has no scale to speak of.
    sigma = jnp.sqrt(jnp.maximum(reading @ covariance @ reading, 0.0))
    return reading / jnp.maximum(reading @ stretch(state), jnp.maximum(sigma, least_spread))


def _whole(state: FilterState, rig: Array, positions: Array, inverse_depths: Array) -> Array:
    clones = jnp.pad(positions, ((0, 0), (3, 0)))
    landmarks = jnp.pad(inverse_depths[:, None], ((0, 0), (2, 0)))
    layout = state.layout
    return jnp.concatenate([rig, layout.join(layout.depth_columns, clones=clones.ravel(), landmarks=landmarks.ravel())])
