"""The IMU's white noise, adapted to what the filter finds of it. Of two figures, the gyro's is the first."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from codevio_jax.filter.noise_states import NoiseEvidence
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.models.variance_components import helmert_factor

_PRIOR_WEIGHT, _MEMORY_S = 5.0, 15.0
_MAX_SURPRISE = 3.0  # one update counts as no more than this many times the expected: rare jolts are not white noise
_FACTORS = (0.1, 30.0)
_LOWERING_CAUTION = 1.5  # Too low a density makes the gates refuse sound tracks; too high a one costs little.

NOTHING_FOUND = NoiseEvidence(found=np.zeros(2), expected=np.zeros(2))


class Densities(NamedTuple):
    """For each axis, the gyro's first."""

    plain: Float[AnyArray, "6"]
    """As stated, or as the samples show."""
    floor: Float[AnyArray, "6"]


def factors(memory: NoiseEvidence) -> Float[Array, "2"]:
    """On the plain densities."""
    fitted = helmert_factor(memory.found, memory.expected, _PRIOR_WEIGHT)
    return jnp.clip(jnp.maximum(fitted, jnp.minimum(_LOWERING_CAUTION * fitted, 1.0)), *_FACTORS)


def adapted(memory: NoiseEvidence, densities: Densities) -> Float[Array, "6"]:
    return jnp.maximum(densities.plain * jnp.repeat(factors(memory), 3), densities.floor)


def learn(memory: NoiseEvidence, densities: Densities, evidence: NoiseEvidence, duration_s: Array) -> NoiseEvidence:
    """From an update whose readings were given the `adapted` densities. Older ones fade."""
    of_floor = jnp.mean((densities.floor / densities.plain).reshape(2, 3), axis=1)
    applied = jnp.maximum(factors(memory), of_floor)
    found = jnp.minimum(evidence.found, _MAX_SURPRISE * evidence.expected + 1) * applied**2
    fade = jnp.exp(-jnp.abs(duration_s) / _MEMORY_S)
    return NoiseEvidence(found=fade * memory.found + found, expected=fade * memory.expected + evidence.expected)
