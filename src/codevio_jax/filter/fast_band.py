"""Accelerations above 1 Hz have a gain of their own, so that the metric scale is taken from the slower ones.

Differentiated twice, a millimetre's error in the images' path is as large as a walker's motion at 3 Hz, and nothing at
0.3 Hz. A stabilised lens, a rolling shutter or a wrong lever arm then changes this gain, and not the size of the world.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.models.imu import ImuInterval

TIME_CONSTANT_S = 0.15
"""Of the first-order filter that divides the bands. Its two outputs are uncorrelated, whatever the motion."""
GAIN_SIGMA = 0.04
_GAIN_WALK = 0.01  # per square root of a second
_LOUD_ACCEL = 0.3  # m / s^2 / sqrt(Hz): with this density, the band's noise outweighs any motion in it


class FastBand(NamedTuple):
    """One interval's."""

    push: Float[Array, "2 3"]
    """What it adds to the position and to the velocity."""
    parts: Float[Array, "steps 2 3"]
    """Each step's force's share of that."""
    slow_force: Float[Array, "3"]
    """At the end."""


def gain_walk(imu: ImuInterval) -> Array:
    """The variance that the gain takes on. The band's noise lowers the best gain, by its share of the band's power."""
    noise_share = jnp.minimum(jnp.mean(imu.white[3:] ** 2) / _LOUD_ACCEL**2, 1.0)
    return (_GAIN_WALK**2 + noise_share**2) * jnp.abs(imu.duration_s)


def split(forces: Float[Array, "steps 3"], slow_force: Float[Array, "3"], duration_s: Array) -> FastBand:
    """`forces` are specific forces in the world's axes, and `slow_force` is their slow band at the start."""
    steps = len(forces)
    step_s = duration_s / steps
    fading = jnp.exp(-jnp.abs(step_s) / TIME_CONSTANT_S)
    lags = jnp.arange(steps)[:, None] - jnp.arange(steps)[None]
    responses = jnp.where(lags >= 0, (1 - fading) * fading ** jnp.abs(lags), 0.0)
    of_earlier = fading ** (jnp.arange(steps) + 1)
    remaining_s = (steps - 0.5 - jnp.arange(steps)) * step_s
    integrals = jnp.stack([remaining_s, jnp.ones(steps)]) * step_s
    parts = (integrals - integrals @ responses).T[:, :, None] * forces[:, None]
    return FastBand(
        push=parts.sum(0) - jnp.outer(integrals @ of_earlier, slow_force),
        parts=parts,
        slow_force=responses[-1] @ forces + of_earlier[-1] * slow_force,
    )
