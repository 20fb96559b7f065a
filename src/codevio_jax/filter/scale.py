"""Two corrections to what an EKF believes about the metric scale. docs/filter.md derives both.

Images cannot tell the state x from x with all its lengths stretched. s(x) is that direction in the error state, and
a, with a' s = 1, reads the stretch off an error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from codevio_jax.filter import layout as at
from codevio_jax.filter.state import FilterState

_LANDMARK_WORTH_M = 0.1  # a landmark tells the stretch as well as a clone this far from the window's middle
_PROBE_MEMORY_S = 20.0  # well over the time that the images take to tell what the IMU's noise was
_MAX_SHRINKAGE_SIGMA = 0.03  # the correction is of second order in the scale's sigma, and runs away if that is large
_PROBE_COUNT = at.PROBES.stop - at.PROBES.start


def carry(old: FilterState, new: FilterState, enabled: Array | bool) -> Array:
    """`new`'s covariance as T P T', with T = I + (s(new) - s(old)) a'.

    s moves with each correction. Were the covariance's long axis left where it was, the next image would seem to
    measure along it. First estimates cure that for yaw, but not for scale.
    """
    moved = enabled * (stretch(new) - stretch(old))
    reading = stretch_reading(old)
    cross = new.covariance @ reading
    cross += moved * (reading @ cross) / 2
    return new.covariance + moved[:, None] * cross[None] + cross[:, None] * moved[None]


def shrinkage(state: FilterState, error: Array, covariance: Array) -> Array:
    """Add to an update's error: -P a times the growth of |w|^2, w being the accelerometer's estimated, whitened noise.

    The filter finds the scale by regressing the images' motion on the IMU's, and noise in a regressor biases it, here
    toward a larger world. The least-squares solution lacks that bias, because the cost |w|^2 grows with the scale.
    w is not in the state, but a few random projections of it are, and their squares sum to |w|^2 on average.
    """
    growth = jnp.sum(error[at.PROBES] ** 2)  # an update is uncorrelated with those before it
    reading = stretch_reading(state)
    along = covariance @ reading
    return -growth * along / jnp.maximum(reading @ along / _MAX_SHRINKAGE_SIGMA**2, 1.0)


def probe_weights(time_s: Array, noises: int) -> Array:
    """Random signs that depend on the time alone, so that a run repeats exactly."""
    key = jax.random.key(jnp.round(1e4 * time_s).astype(jnp.int64), impl="threefry2x32")
    return jax.random.rademacher(key, (_PROBE_COUNT, noises), jnp.float64) / _PROBE_COUNT**0.5


def probe_decay(duration_s: Array) -> Array:
    return jnp.exp(-jnp.abs(duration_s) / _PROBE_MEMORY_S)


def stretch(state: FilterState) -> Array:
    """s: the error state of a unit change in log scale."""
    navigation = jnp.zeros(at.RIG.stop).at[at.POSITION].set(state.navigation.position)
    navigation = navigation.at[at.VELOCITY].set(state.navigation.velocity)
    return _whole(state, navigation, state.clones.position, -state.landmarks.points[:, 2])


def stretch_reading(state: FilterState) -> Array:
    """a: the least-squares stretch of the window and the landmarks. It is blind to shifts and turns."""
    in_use = (state.clones.time_s > 0)[:, None]
    active = state.landmarks.active
    middle = jnp.sum(state.clones.first_position * in_use, axis=0, keepdims=True) / jnp.maximum(in_use.sum(), 1)
    spread = (state.clones.first_position - middle) * in_use / _LANDMARK_WORTH_M
    of_landmarks = jnp.where(active, -1 / state.landmarks.points[:, 2], 0.0)
    reading = _whole(state, jnp.zeros(at.RIG.stop), spread / _LANDMARK_WORTH_M, of_landmarks)
    return reading / jnp.maximum(jnp.sum(spread**2) + active.sum(), 1.0)


def _whole(state: FilterState, rig: Array, positions: Array, inverse_depths: Array) -> Array:
    clones = jnp.pad(positions, ((0, 0), (3, 0)))
    landmarks = jnp.pad(inverse_depths[:, None], ((0, 0), (2, 0)))
    layout = state.layout
    return jnp.concatenate([rig, layout.join(layout.depth_columns, clones=clones.ravel(), landmarks=landmarks.ravel())])
