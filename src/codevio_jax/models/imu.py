"""Where the preintegrated readings of one interval take a state, with the transition and the noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.calibration import GRAVITY
from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.geometry.rotations import rotate, skew
from codevio_jax.models.preintegration import after_each_step, preintegrate

STEPS = 24
"""Of an interval, at any rate of the IMU: 2 ms each at 20 images a second."""
MOTION, NAVIGATION = slice(0, 9), slice(0, 16)
"""Among the errors of a `Navigation`, which are in the order of its fields."""


class Navigation(NamedTuple):
    """The IMU in the world. The true specific force is `(1 + accel_scale) * reading - accel_bias`."""

    world_from_imu: Float[AnyArray, "3 3"]
    position: Float[AnyArray, "3"]
    velocity: Float[AnyArray, "3"]
    gyro_bias: Float[AnyArray, "3"]
    accel_bias: Float[AnyArray, "3"]
    accel_scale: Float[AnyArray, ""]


class FirstEstimates(NamedTuple):
    """As propagated, before any update. The unobservable directions depend on these alone."""

    position: Float[AnyArray, "3"]
    velocity: Float[AnyArray, "3"]


class ImuInterval(NamedTuple):
    """The IMU from the last image to this one, as mean readings over equal steps."""

    duration_s: Float[AnyArray, ""]
    gyro: Float[AnyArray, "steps 3"]
    accel: Float[AnyArray, "steps 3"]
    noise: Float[AnyArray, " densities"]
    """The four densities of `ImuNoise`, in its order. Twelve more may follow: `white`, and then `doubt`."""

    @property
    def white(self) -> AnyArray:
        """The white densities axis by axis, the gyro's first. They take the place of the two among the first four."""
        return self.noise[..., 4:10] if self.noise.shape[-1] > 4 else self.noise[..., ::2].repeat(3, axis=-1)

    @property
    def doubt(self) -> AnyArray:
        """More white noise on each axis, for readings that only stand in for unknown ones."""
        return self.noise[..., 10:] if self.noise.shape[-1] > 4 else 0 * self.white


class Integration(NamedTuple):
    """One interval of the IMU."""

    navigation: Navigation
    transition: Float[Array, "16 16"]
    of_gyro_gain: Float[Array, "9 9"]
    """The final pose's and velocity's Jacobian."""
    effects: Float[Array, "steps 9 6"]
    """How a step's extra turn and velocity increment, in the IMU's axes, move the final pose and velocity."""
    noise_root: Float[Array, "steps 16 12"]
    """The same for one sigma of each step's six white noises, and of the biases' six steps."""


def integrate(old: Navigation, first: FirstEstimates, imu: ImuInterval, gyro_gain: Array) -> Integration:
    """The transition is taken at the first estimates (FEJ)."""
    rates = imu.gyro + imu.gyro @ jnp.asarray(gyro_gain).T - old.gyro_bias[None]
    forces = (1 + old.accel_scale) * imu.accel - old.accel_bias[None]
    steps = preintegrate(rates, forces, imu.duration_s / len(rates), old.world_from_imu)
    fall = jnp.array([0.0, 0.0, -GRAVITY]) * imu.duration_s
    velocity = old.velocity + fall + steps.velocity_increments.sum(0)
    position = old.position + (old.velocity + fall / 2) * imu.duration_s + steps.positions()

    effects = jnp.concatenate(steps.jacobians(), axis=2)
    first_position = first.position + (first.velocity + fall / 2) * imu.duration_s
    return Integration(
        navigation=old._replace(world_from_imu=steps.rotations[-1], position=position, velocity=velocity),
        transition=_transition(position - first_position, velocity - first.velocity - fall, effects, imu),
        of_gyro_gain=gyro_gain_effect(effects[..., :3], imu),
        effects=effects,
        noise_root=_noise_root(effects, imu),
    )


def gyro_gain_effect(of_turns: Array, imu: ImuInterval) -> Array:
    return jnp.einsum("sei,sj->eij", of_turns, imu.gyro * imu.duration_s / len(imu.gyro)).reshape(-1, 9)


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
    return jnp.eye(NAVIGATION.stop).at[MOTION].set(jnp.hstack([of_motion, -effects.sum(0) * dt, of_scale]))


def _noise_root(effects: Array, imu: ImuInterval) -> Array:
    steps = len(effects)
    dt = imu.duration_s / steps
    white = _root(imu.white**2 + imu.doubt**2)
    walk = jnp.repeat(imu.noise[1:4:2], 3)
    of_walk = -after_each_step(effects.reshape(steps, -1)).reshape(effects.shape) * dt
    of_walk = jnp.concatenate([of_walk, jnp.broadcast_to(jnp.eye(7, 6), (steps, 7, 6))], axis=1)
    of_white = jnp.pad(effects, ((0, 0), (0, 7), (0, 0)))
    return jnp.concatenate([of_white * white[None, None], of_walk * walk[None, None]], axis=2) * _root(jnp.abs(dt))


def _root(variance: Array) -> Array:
    """A square root whose derivative at 0 is 0, and not infinite."""
    is_zero = variance == 0
    return jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, variance)))
