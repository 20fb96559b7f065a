"""IMU propagation from one image to the next, and the cloning of the camera's pose."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from codevio_jax.calibration import GRAVITY
from codevio_jax.filter import layout as at
from codevio_jax.filter import scale
from codevio_jax.filter.frame import Frame, ImuInterval
from codevio_jax.filter.kalman import set_block
from codevio_jax.filter.state import Clones, FilterState, FirstEstimates
from codevio_jax.geometry.rotations import exp, rotate, skew, small_matmul

_RATE_STEPS = 4  # the angular rate at the image is the mean of this many steps, which calms vibration


@jax.named_scope("propagate")
def propagate(state: FilterState, imu: ImuInterval) -> FilterState:
    """Integrate the IMU's readings by the midpoint rule, and grow the covariance."""
    old = state.navigation
    steps = len(imu.gyro)
    dt = imu.duration_s / steps
    gravity = jnp.array([0.0, 0.0, -GRAVITY])
    world_from_imu, midway = _integrate_rotation(old.world_from_imu, (imu.gyro - old.gyro_bias[None]) * dt)
    kicks = rotate(midway, (1 + old.accel_scale) * imu.accel - old.accel_bias[None]) * dt
    remaining_s = (steps - 0.5 - jnp.arange(steps))[:, None] * dt
    fall = gravity * imu.duration_s
    velocity = old.velocity + fall + kicks.sum(0)
    position = old.position + (old.velocity + fall / 2) * imu.duration_s + (kicks * remaining_s).sum(0)

    effects = _reading_effects(midway, kicks, remaining_s)
    first_position = state.first.position + (state.first.velocity + fall / 2) * imu.duration_s
    transition = _transition(position - first_position, velocity - state.first.velocity - fall, effects, imu)
    rows = transition @ state.covariance[at.PROPAGATED]
    own = rows[:, at.PROPAGATED] @ transition.T + _process_noise(effects, imu, state.time_s)
    return state._replace(
        time_s=state.time_s + imu.duration_s,
        navigation=old._replace(world_from_imu=world_from_imu, position=position, velocity=velocity),
        first=FirstEstimates(position, velocity),
        covariance=set_block(state.covariance, at.PROPAGATED.start, rows, own),
    )


def _integrate_rotation(start: Array, angles: Array) -> tuple[Array, Array]:
    """The orientation at the end, and in the middle of each step."""

    def turn(rotation: Array, half: Array) -> tuple[Array, Array]:
        midway = rotation @ half
        return midway @ half, midway

    return lax.scan(turn, start, exp(angles / 2))


def _after(values: Array) -> Array:
    """For each step, the sum from its middle to the end of the interval."""
    steps = len(values)
    return (jnp.triu(jnp.ones((steps, steps))) - jnp.eye(steps) / 2) @ values


def _reading_effects(midway: Array, kicks: Array, remaining_s: Array) -> Array:
    """(steps, 9, 6): how a step's extra turn and extra kick, in the IMU's axes, move the final pose and velocity."""
    tilt_to_position = -small_matmul(skew(_after(kicks * remaining_s)), midway)
    tilt_to_velocity = -small_matmul(skew(_after(kicks)), midway)
    of_turn = jnp.concatenate([midway, tilt_to_position, tilt_to_velocity], axis=1)
    of_kick = jnp.concatenate([jnp.zeros_like(midway), midway * remaining_s[:, None], midway], axis=1)
    return jnp.concatenate([of_turn, of_kick], axis=2)


def _transition(pushed_position: Array, pushed_velocity: Array, effects: Array, imu: ImuInterval) -> Array:
    """Phi. The pushes are counted from the first estimates, so it carries the unobservable directions along."""
    dt = imu.duration_s / len(imu.gyro)
    identity = jnp.eye(3)
    zero = jnp.zeros((3, 3))
    of_motion = jnp.block(
        [
            [identity, zero, zero],
            [-skew(pushed_position), identity, identity * imu.duration_s],
            [-skew(pushed_velocity), zero, identity],
        ]
    )
    of_scale = rotate(effects[..., 3:], imu.accel).sum(0)[:, None] * dt
    diagonal = jnp.ones(at.PROPAGATED.stop).at[at.PROBES].set(scale.probe_decay(imu.duration_s))
    return jnp.diag(diagonal).at[at.MOTION, at.NAVIGATION].set(jnp.hstack([of_motion, -effects.sum(0) * dt, of_scale]))


def _process_noise(effects: Array, imu: ImuInterval, time_s: Array) -> Array:
    """Q, from each step's white noise and from each step of the biases' random walk."""
    steps = len(effects)
    dt = imu.duration_s / steps
    white = jnp.repeat(imu.noise[::2], 3)
    walk = jnp.repeat(imu.noise[1::2], 3)
    of_walk = -_after(effects.reshape(steps, -1)).reshape(effects.shape) * dt
    of_walk = jnp.concatenate([of_walk, jnp.broadcast_to(jnp.eye(7, 6), (steps, 7, 6))], axis=1)
    of_white = jnp.pad(effects, ((0, 0), (0, 7), (0, 0)))
    root = jnp.concatenate([of_white * white[None, None], of_walk * walk[None, None]], axis=2)
    of_accel = jnp.tile(jnp.repeat(jnp.array([0.0, 1.0]), 3), 2)  # the gyro's cost does not grow with the scale
    of_probes = (scale.probe_weights(time_s, len(of_accel)) * of_accel[None])[None].repeat(steps, axis=0) / steps**0.5
    root = jnp.concatenate([root * jnp.sqrt(jnp.abs(dt)), of_probes], axis=1)
    root = root.transpose(1, 0, 2).reshape(at.PROPAGATED.stop, -1)
    return root @ root.T


@jax.named_scope("clone")
def clone_camera(state: FilterState, frame: Frame) -> FilterState:
    """Put the camera's pose at this image in the newest slot. Extrinsics and time offset enter the filter here only."""
    navigation = state.navigation
    rig = state.rig
    clones = state.clones
    rate = navigation.world_from_imu @ (frame.imu.gyro[-_RATE_STEPS:].mean(0) - navigation.gyro_bias)
    late_s = rig.time_offset_s - frame.time_offset_s
    world_from_imu = exp(rate * late_s) @ navigation.world_from_imu
    lever = world_from_imu @ rig.camera_in_imu
    offset = navigation.velocity * late_s + lever
    world_from_camera = world_from_imu @ rig.imu_from_camera
    twist = jnp.stack([rate, navigation.velocity + jnp.cross(rate, lever)])

    identity = jnp.eye(3)
    zero = jnp.zeros((3, 3))
    per_second = twist.reshape(6, 1)
    of_motion = jnp.block([[identity, zero, zero], [-skew(lever), identity, identity * late_s]])
    of_extrinsics = jnp.block([[world_from_imu, zero], [zero, world_from_imu]])
    jacobian = jnp.hstack([of_motion, jnp.zeros((6, at.PROPAGATED.stop - at.MOTION.stop)), of_extrinsics, per_second])
    cross = jacobian @ state.covariance[at.RIG]
    own = cross[:, at.RIG] @ jacobian.T + per_second * per_second.T * frame.time_sigma_s**2

    slot = clones.newest
    position = navigation.position + offset
    pose = Clones(world_from_camera, position, position, (twist @ world_from_camera).ravel(), state.time_s, None)
    clones = jax.tree.map(lambda ring, value: ring.at[slot].set(value), clones._replace(newest=None), pose)
    covariance = set_block(state.covariance, state.layout.clones.offset(slot), cross, own)
    return state._replace(clones=clones._replace(newest=slot), covariance=covariance)
