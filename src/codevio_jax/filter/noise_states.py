"""The IMU's white noise as a part of the state, so that the updates estimate it too.

The accelerometer's is kept as the images can see it: as the change of velocity that it causes at each kept image,
from the chord before to the chord after. `relinearization.py` needs those. Both sensors' noise is also kept low-passed,
which tells its density at the frequencies of motion, whatever footsteps or vibration do above them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.filter import layout as at
from codevio_jax.filter.state import AccelWindow, FilterState
from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.models.imu import ImuInterval

_GYRO_LOW_PASS_S = 0.5
# In two stages: the images' errors, as accelerations, grow with the square of the frequency.
_ACCEL_LOW_PASS_S = 0.3
_SHORTEST_CHORD_S = 1e-3
# Within `Layout.accel_noise_columns`: what the noise has added to the last chord's straight line, and the closed slots.
_POSITION, _VELOCITY, _OPEN, _CLOSED = slice(0, 3), slice(3, 6), slice(0, 6), slice(6, None)


class NoiseEvidence(NamedTuple):
    """The squares of one update's corrections to the low-passed, whitened noise: the gyro's and the accelerometer's."""

    found: Float[AnyArray, "2"]
    expected: Float[AnyArray, "2"]
    """The mean of `found`, were the noise densities right."""


def evidence(error: Array, prior_covariance: Array, covariance: Array) -> NoiseEvidence:
    blocks = (at.SLOW_GYRO_NOISE, at.SLOW_ACCEL_NOISE)
    return NoiseEvidence(
        found=jnp.stack([jnp.sum(error[block] ** 2) for block in blocks]),
        expected=jnp.stack([jnp.trace(prior_covariance[block, block] - covariance[block, block]) for block in blocks]),
    )


def transition(duration_s: Array) -> Float[Array, "15 15"]:
    """Of `layout.NOISE`."""
    of_axis = jnp.zeros((5, 5)).at[0, 0].set(jnp.exp(-jnp.abs(duration_s) / _GYRO_LOW_PASS_S))
    age = jnp.abs(duration_s) / _ACCEL_LOW_PASS_S
    of_axis = of_axis.at[1:3, 1:3].set(jnp.exp(-age) * _integrator(age))
    return jnp.kron(of_axis.at[3:, 3:].set(_integrator(duration_s)), jnp.eye(3))


def root(effects: Array, imu: ImuInterval) -> Float[Array, "steps 15 6"]:
    """How one sigma of each step's six noises moves `layout.NOISE`. `effects` are `propagation.Integration`'s."""
    steps = len(effects)
    step_s = jnp.abs(imu.duration_s) / steps
    remaining_s = (steps - 0.5 - jnp.arange(steps)) * step_s
    # Each low-passed state settles at a variance of 1.
    of_gyro = (2 / _GYRO_LOW_PASS_S) ** 0.5 * jnp.exp(-remaining_s / _GYRO_LOW_PASS_S)
    ages = remaining_s / _ACCEL_LOW_PASS_S
    first_stage = (4 / _ACCEL_LOW_PASS_S) ** 0.5 * jnp.exp(-ages)
    responses = jnp.zeros((steps, 3, 2)).at[:, 0, 0].set(of_gyro)
    responses = responses.at[:, 1, 1].set(ages * first_stage).at[:, 2, 1].set(first_stage)
    of_slow = jnp.kron(responses * jnp.sqrt(step_s), jnp.eye(3)[None])
    of_open = jnp.pad(_open_root(effects, imu), ((0, 0), (0, 0), (3, 0)))
    # What stands in for unknown readings is motion and not noise, so it is left out.
    white_share = imu.white / jnp.maximum(jnp.hypot(imu.white, imu.doubt), 1e-300)
    return jnp.concatenate([of_slow, of_open], axis=1) * white_share[None, None]


def propagate(window: AccelWindow, effects: Array, imu: ImuInterval) -> AccelWindow:
    integrating = jnp.eye(len(window.noise)).at[_POSITION, _VELOCITY].set(imu.duration_s * jnp.eye(3))
    window = _transformed(window, integrating)
    added = _open_root(effects, imu)
    return window._replace(prior=window.prior.at[_OPEN, _OPEN].add(jnp.einsum("sin,sjn->ij", added, added)))


def close_chord(state: FilterState) -> FilterState:
    """At a kept image. The open position over the chord's time goes into the last kept image's slot."""
    clones = state.clones
    columns = state.layout.accel_noise_columns
    chord_s = jnp.maximum(state.time_s - clones.time_s[clones.last_kept], _SHORTEST_CHORD_S)
    is_last_kept = jnp.arange(len(clones.time_s)) == clones.last_kept
    stays = jnp.concatenate([jnp.array([0.0, 1.0]), ~is_last_kept])
    of_position = jnp.concatenate([jnp.array([0.0, -1.0]), is_last_kept]) / chord_s
    closing = jnp.kron(jnp.diag(stays).at[:, 0].add(of_position), jnp.eye(3))
    rows = closing @ state.covariance[columns]
    rows = rows.at[:, columns].set(rows[:, columns] @ closing.T)
    return state._replace(
        clones=clones._replace(accel=_transformed(clones.accel, closing)),
        covariance=state.covariance.at[columns].set(rows).at[:, columns].set(rows.T),
    )


def low_passed(state: FilterState, noise: Float[Array, " noises"], time_constant_s: float) -> Float[Array, " noises"]:
    """At a kept image: smoothed by exp(-|t| / time constant). The open velocity takes the newest image's slot."""
    clones = state.clones
    slots = jnp.arange(len(clones.time_s))
    is_newest = (slots == clones.newest)[:, None]
    changes = jnp.where(is_newest, noise[None, _VELOCITY], noise[_CLOSED].reshape(-1, 3))
    after_s = jnp.maximum(jnp.roll(clones.time_s, -1) - clones.time_s, 0.0)
    before_s = jnp.where(slots == clones.oldest, after_s, jnp.roll(after_s, 1))
    gains = jnp.tanh((before_s + after_s) / (4 * time_constant_s))  # so that a constant passes unchanged
    gains = jnp.where((after_s >= _SHORTEST_CHORD_S) | is_newest[:, 0], gains, 0.0)  # No chord, no noise in its slot.
    kernel = jnp.exp(-jnp.abs(clones.time_s[:, None] - clones.time_s[None]) / time_constant_s)
    slow = gains[:, None] * (kernel @ changes)
    return jnp.concatenate([jnp.zeros(3), slow[clones.newest], jnp.where(is_newest, 0.0, slow).ravel()])


def _integrator(duration: Array) -> Array:
    return jnp.eye(2).at[0, 1].set(duration)


def _open_root(effects: Array, imu: ImuInterval) -> Array:
    root_s = jnp.sqrt(jnp.abs(imu.duration_s) / len(effects))
    return effects[:, 3:, 3:] * imu.white[None, None, 3:] * root_s


def _transformed(window: AccelWindow, matrix: Array) -> AccelWindow:
    return window._replace(
        noise=matrix @ window.noise, pending=matrix @ window.pending, prior=matrix @ window.prior @ matrix.T
    )
