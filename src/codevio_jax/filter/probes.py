"""How much noise the updates have found in the IMU's readings, against how much they were expected to find.

The whitened noise w of all past readings is far too long to be in the state. A few sums of its elements with random
signs are, and the squares of their corrections add up to the growth of the estimated |w|^2, on average.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.filter import layout as at
from codevio_jax.geometry.lenses import AnyArray

_MEMORY_S = 20.0  # well over the time that the images take to tell what the noise was
_ACCEL_COUNT = at.ACCEL_PROBES.stop - at.ACCEL_PROBES.start
_GYRO_COUNT = at.GYRO_PROBES.stop - at.GYRO_PROBES.start


class NoiseEvidence(NamedTuple):
    """One update's growth of |w|^2, for the gyro and for the accelerometer."""

    found: Float[AnyArray, "2"]
    expected: Float[AnyArray, "2"]
    """The mean of `found`, were the noise densities right."""


def signs(time_s: Array) -> Float[Array, "probes 12"]:
    """For six white noises and six steps of the biases. They depend on the time alone, so a run repeats."""
    key = jax.random.key(jnp.round(1e4 * time_s).astype(jnp.int64), impl="threefry2x32")
    drawn = jax.random.rademacher(key, (_ACCEL_COUNT + _GYRO_COUNT, 12), jnp.float64)
    is_accel = jnp.tile(jnp.repeat(jnp.array([0.0, 1.0]), 3), 2)[None]
    of_accel = drawn[:_ACCEL_COUNT] * is_accel / _ACCEL_COUNT**0.5
    of_gyro = drawn[_ACCEL_COUNT:] * (1 - is_accel) / _GYRO_COUNT**0.5
    return jnp.concatenate([of_accel, of_gyro])


def decay(duration_s: Array) -> Array:
    return jnp.exp(-jnp.abs(duration_s) / _MEMORY_S)


def evidence(error: Array, prior_covariance: Array, covariance: Array) -> NoiseEvidence:
    """An update is uncorrelated with those before it, so its own squares are the growth."""
    blocks = (at.GYRO_PROBES, at.ACCEL_PROBES)
    return NoiseEvidence(
        found=jnp.stack([jnp.sum(error[block] ** 2) for block in blocks]),
        expected=jnp.stack([jnp.trace(prior_covariance[block, block] - covariance[block, block]) for block in blocks]),
    )
