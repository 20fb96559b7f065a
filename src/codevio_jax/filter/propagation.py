"""IMU propagation from one image to the next, and the cloning of its pose."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from codevio_jax.filter import fast_band, noise_states
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Capture
from codevio_jax.filter.kalman import inner, set_block
from codevio_jax.filter.state import FilterState
from codevio_jax.geometry.rotations import rotate, skew, small_matmul
from codevio_jax.models.imu import (
    FirstEstimates,
    ImuInterval,
    Integration,
    Navigation,
    after_each_step,
    gyro_gain_effect,
    integrate,
)
from codevio_jax.models.reprojection import imu_at_image

_TURNING_SIGMAS = 2.0
_USUAL_ACCELERATION = 3.0  # rad / s^2 and m / s^2
_RATE_STEPS = 4  # the angular rate at the image is the mean of this many steps, which calms vibration


@jax.named_scope("propagate")
def propagate(state: FilterState, imu: ImuInterval) -> FilterState:
    """Integrate the IMU's readings, and grow the covariance."""
    step = integrate(state.navigation, state.first, imu, state.rig.gyro_gain)
    window = state.clones.accel
    midway = step.effects[:, at.ORIENTATION, :3]
    forces = rotate(midway, imu.accel)
    fast = fast_band.split(forces, jnp.where(state.time_s > 0, window.slow_force, forces.mean(0)), imu.duration_s)
    push = window.fast_gain * fast.push
    position = step.navigation.position + push[0]
    velocity = step.navigation.velocity + push[1]

    transition = jnp.eye(at.PROPAGATED.stop).at[at.NAVIGATION, at.NAVIGATION].set(step.transition)
    transition = transition.at[at.MOTION, at.GYRO_GAIN].set(step.of_gyro_gain)
    transition = transition.at[at.TRANSLATION].add(_fast_band_jacobian(fast, window.fast_gain, midway, imu))
    transition = transition.at[at.MOTION, at.GYRO_GAIN].multiply(_turning_share(state.navigation, imu))
    transition = transition.at[at.NOISE, at.NOISE].set(noise_states.transition(imu.duration_s))
    rows = transition @ state.covariance[at.PROPAGATED]
    own = rows[:, at.PROPAGATED] @ transition.T + _process_noise(step, imu)
    window = noise_states.propagate(window._replace(slow_force=fast.slow_force), step.effects, imu)
    return state._replace(
        time_s=state.time_s + imu.duration_s,
        navigation=step.navigation._replace(position=position, velocity=velocity),
        first=FirstEstimates(position, velocity),
        clones=state.clones._replace(accel=window),
        covariance=set_block(state.covariance, at.PROPAGATED.start, rows, own),
    )


def _fast_band_jacobian(fast: fast_band.FastBand, gain: Array, midway: Array, imu: ImuInterval) -> Array:
    """Of what the band's own gain adds to the position and the velocity, over `layout.PROPAGATED`."""
    later = gain * after_each_step(fast.parts.reshape(len(midway), 6)).reshape(fast.parts.shape)
    of_turns = -small_matmul(skew(later).reshape(-1, 6, 3), midway)
    jacobian = jnp.zeros((6, at.PROPAGATED.stop)).at[:, at.FAST_GAIN].set(fast.push.ravel())
    jacobian = jacobian.at[:, at.ORIENTATION].set(-skew(gain * fast.push).reshape(6, 3))
    jacobian = jacobian.at[:, at.GYRO_BIAS].set(-of_turns.mean(0) * imu.duration_s)
    return jacobian.at[:, at.GYRO_GAIN].set(gyro_gain_effect(of_turns, imu))


def _turning_share(navigation: Navigation, imu: ImuInterval) -> Array:
    """0 while the gyro reads only its noise, which would pass for turns that the images do not bear out."""
    turn = (imu.gyro.mean(0) - navigation.gyro_bias) * imu.duration_s
    noise = _TURNING_SIGMAS**2 * jnp.sum(imu.white[:3] ** 2) * jnp.abs(imu.duration_s)
    is_turning = turn @ turn > noise
    return jnp.where(is_turning, 1 - noise / jnp.where(is_turning, turn @ turn, 1.0), 0.0)


def _process_noise(step: Integration, imu: ImuInterval) -> Array:
    """Q, of `layout.PROPAGATED`."""
    of_noise_states = jnp.pad(noise_states.root(step.effects, imu), ((0, 0), (0, 0), (0, 6)))
    root = jnp.hstack([step.noise_root, of_noise_states]).mT
    root = root.reshape(-1, root.shape[-1])
    placing = jnp.asarray(np.eye(at.PROPAGATED.stop)[np.r_[at.NAVIGATION, at.NOISE]])
    return (placing.T @ inner(root, root) @ placing).at[at.FAST_GAIN, at.FAST_GAIN].add(fast_band.gain_walk(imu))


def drift_clock(state: FilterState, duration_s: Array, config: FilterConfig) -> FilterState:
    """The time offset runs on at the clocks' difference in rate, and takes a random walk.

    At rest nothing would check an error in that rate, so the caller gives no time.
    """
    rig = state.rig
    transition = jnp.eye(2).at[0, 1].set(duration_s)
    rows = transition @ state.covariance[at.CLOCK]
    walk = config.online_calibration * config.time_offset_walk**2 * jnp.abs(duration_s)
    own = (rows[:, at.CLOCK] @ transition.T).at[0, 0].add(walk)
    return state._replace(
        rig=replace(rig, time_offset_s=rig.time_offset_s + rig.clock_drift * duration_s),
        covariance=set_block(state.covariance, at.CLOCK.start, rows, own),
    )


@jax.named_scope("clone")
def clone_pose(state: FilterState, imu: ImuInterval, capture: Capture) -> FilterState:
    """Put the IMU's pose at this image in the newest slot. The time offset enters the filter here only."""
    late_s = state.rig.time_offset_s - capture.time_offset_s
    pose, jacobian = imu_at_image(state.navigation, present_rate(imu), late_s)
    of_motion, per_second = jacobian[:, :-1], jacobian[:, -1:]
    cross = of_motion @ state.covariance[at.MOTION] + per_second * state.covariance[at.TIME_OFFSET]
    own = (
        cross[:, at.MOTION] @ of_motion.T
        + (cross[:, at.TIME_OFFSET] + per_second * capture.time_sigma_s**2) * per_second.T
        + bridging_covariance(late_s)
    )

    clones = state.clones
    slot = clones.newest
    clones = clones._replace(
        world_from_imu=clones.world_from_imu.at[slot].set(pose.rotation),
        position=clones.position.at[slot].set(pose.position),
        first_position=clones.first_position.at[slot].set(pose.position),
        twist=clones.twist.at[slot].set(pose.twist),
        time_s=clones.time_s.at[slot].set(state.time_s),
    )
    covariance = set_block(state.covariance, state.layout.clones.offset(slot), cross, own)
    return state._replace(clones=clones, covariance=covariance)


def bridging_covariance(late_s: Array) -> Array:
    """Of a pose that was carried on by `late_s` at its present rates, for the accelerations that this leaves out."""
    return (_USUAL_ACCELERATION * late_s**2 / 2) ** 2 * jnp.eye(6)


def present_rate(imu: ImuInterval) -> Array:
    """The gyro's reading at the interval's end."""
    return jnp.mean(imu.gyro[-_RATE_STEPS:], axis=0)


def clone_rates(state: FilterState) -> Array:
    """How the newest clone's error grows with each second by which its image is late."""
    clones = state.clones
    return rotate(clones.world_from_imu[None, clones.newest], clones.twist[clones.newest].reshape(2, 3)).ravel()
