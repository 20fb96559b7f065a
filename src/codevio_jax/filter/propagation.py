"""IMU propagation from one image to the next, and the cloning of the camera's pose."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.filter import fast_band, noise_states
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Frame, ImuInterval
from codevio_jax.filter.kalman import set_block
from codevio_jax.filter.state import FilterState, FirstEstimates, Navigation, Rig
from codevio_jax.geometry.rotations import exp, rotate, skew, small_matmul
from codevio_jax.models.imu import Integration, after_each_step, gyro_gain_effect, integrate

_TURNING_SIGMAS = 2.0
_RATE_STEPS = 4  # the angular rate at the image is the mean of this many steps, which calms vibration


class CameraPose(NamedTuple):
    world_from_camera: Float[Array, "3 3"]
    position: Float[Array, "3"]
    twist: Float[Array, "6"]
    """Angular and linear velocity in the camera's axes."""
    jacobian: Float[Array, "6 rig"]
    """With respect to `layout.RIG`."""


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
    later = window.fast_gain * after_each_step(fast.parts.reshape(len(forces), 6)).reshape(fast.parts.shape)
    of_turns = -small_matmul(skew(later).reshape(-1, 6, 3), midway)
    of_gyro_gain = step.of_gyro_gain.at[at.TRANSLATION].add(gyro_gain_effect(of_turns, imu))
    transition = transition.at[at.MOTION, at.GYRO_GAIN].set(of_gyro_gain * _turning_share(state.navigation, imu))
    transition = transition.at[at.TRANSLATION, at.GYRO_BIAS].add(-of_turns.mean(0) * imu.duration_s)
    transition = transition.at[at.TRANSLATION, at.FAST_GAIN].set(fast.push.ravel())
    transition = transition.at[at.TRANSLATION, at.ORIENTATION].add(-skew(push).reshape(6, 3))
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


def _turning_share(navigation: Navigation, imu: ImuInterval) -> Array:
    """0 while the gyro reads only its noise, which would pass for turns that the images do not bear out."""
    turn = (imu.gyro.mean(0) - navigation.gyro_bias) * imu.duration_s
    noise = _TURNING_SIGMAS**2 * jnp.sum(imu.white[:3] ** 2) * jnp.abs(imu.duration_s)
    return jnp.maximum(1 - noise / jnp.maximum(turn @ turn, 1e-300), 0.0)


def _process_noise(step: Integration, imu: ImuInterval) -> Array:
    """Q, of `layout.PROPAGATED`."""
    root = jnp.zeros((len(step.effects), at.PROPAGATED.stop, 12)).at[:, at.NAVIGATION].set(step.noise_root)
    root = root.at[:, at.NOISE, :6].set(noise_states.root(step.effects, imu))
    root = root.transpose(1, 0, 2).reshape(at.PROPAGATED.stop, -1)
    return (root @ root.T).at[at.FAST_GAIN, at.FAST_GAIN].add(fast_band.gain_walk(imu))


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
def clone_camera(state: FilterState, frame: Frame) -> FilterState:
    """Put the camera's pose at this image in the newest slot. Extrinsics and time offset enter the filter here only."""
    late_s = state.rig.time_offset_s - frame.time_offset_s
    camera = camera_of(state.navigation, state.rig, frame.imu.gyro[-_RATE_STEPS:].mean(0), late_s)
    per_second = camera.jacobian[:, at.TIME_OFFSET]
    cross = camera.jacobian @ state.covariance[at.RIG]
    own = cross[:, at.RIG] @ camera.jacobian.T + per_second * per_second.T * frame.time_sigma_s**2

    clones = state.clones
    slot = clones.newest
    clones = clones._replace(
        world_from_camera=clones.world_from_camera.at[slot].set(camera.world_from_camera),
        position=clones.position.at[slot].set(camera.position),
        first_position=clones.first_position.at[slot].set(camera.position),
        twist=clones.twist.at[slot].set(camera.twist),
        time_s=clones.time_s.at[slot].set(state.time_s),
    )
    covariance = set_block(state.covariance, state.layout.clones.offset(slot), cross, own)
    return state._replace(clones=clones, covariance=covariance)


def camera_of(navigation: Navigation, rig: Rig, gyro: Array, late_s: Array) -> CameraPose:
    """The camera's pose a few milliseconds after the IMU's."""
    rate = navigation.world_from_imu @ (gyro - navigation.gyro_bias)
    world_from_imu = exp(rate * late_s) @ navigation.world_from_imu
    lever = world_from_imu @ rig.camera_in_imu
    world_from_camera = world_from_imu @ rig.imu_from_camera
    twist = jnp.stack([rate, navigation.velocity + jnp.cross(rate, lever)])

    identity = jnp.eye(3)
    zero = jnp.zeros((3, 3))
    of_motion = jnp.block([[identity, zero, zero], [-skew(lever), identity, identity * late_s]])
    of_extrinsics = jnp.block([[world_from_imu, zero], [zero, world_from_imu]])
    of_others = jnp.zeros((6, at.NAVIGATION.stop - at.MOTION.stop))
    return CameraPose(
        world_from_camera=world_from_camera,
        position=navigation.position + navigation.velocity * late_s + lever,
        twist=(twist @ world_from_camera).ravel(),
        jacobian=jnp.hstack([of_motion, of_others, of_extrinsics, twist.reshape(6, 1), jnp.zeros((6, 1))]),
    )
