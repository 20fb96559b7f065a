"""An anchored point as a camera sees it. Every visual measurement is a function of this.

A point is (x/z, y/z, 1/z) in the camera of its anchor. A pose's error is a turn in the world's axes, and a shift.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from codevio_jax.geometry import lenses
from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.geometry.rotations import exp, rotate, small_matmul
from codevio_jax.models.imu import Navigation
from codevio_jax.models.rig import READOUT, RigCamera

_LEAST_FORWARD = 0.1  # 84 degrees off the axis


class Pose(NamedTuple):
    """Of the IMU or of a camera, at the instant of an image."""

    rotation: Float[AnyArray, "*poses 3 3"]
    """To the world."""
    position: Float[AnyArray, "*poses 3"]
    twist: Float[AnyArray, "*poses 6"]
    """Angular and linear velocity in its own axes, for the rolling shutter."""


class Prediction(NamedTuple):
    """A measurement's expected value, and its Jacobians."""

    value: Float[Array, "*batch rows"]
    of_point: Float[Array, "*batch rows 3"]
    of_observer: Float[Array, "*batch rows 6"]
    of_anchor: Float[Array, "*batch rows 6"]


class Reprojection(NamedTuple):
    pixel: Prediction
    of_lens: Float[Array, "*batch 2 lens"]
    is_ahead: Bool[Array, "*batch"]
    """If not, the rest is finite but means nothing."""


def imu_at_image(navigation: Navigation, gyro: Array, late_s: Array) -> tuple[Pose, Float[Array, "6 10"]]:
    """The pose a few milliseconds on, with its Jacobian for orientation, position, velocity and `late_s`."""
    rate = navigation.world_from_imu @ (gyro - navigation.gyro_bias)
    world_from_imu = exp(rate * late_s) @ navigation.world_from_imu
    twist = jnp.stack([rate, navigation.velocity])
    pose = Pose(world_from_imu, navigation.position + navigation.velocity * late_s, (twist @ world_from_imu).ravel())
    return pose, jnp.hstack([jnp.eye(6), jnp.eye(6, 3, -3) * late_s, twist.reshape(6, 1)])


def camera_pose(camera: RigCamera, imu: Pose) -> Pose:
    """Of one pose of the IMU."""
    rate, velocity = imu.twist[:3], imu.twist[3:]
    twist = jnp.stack([rate, velocity + jnp.cross(rate, camera.camera_in_imu)])
    return Pose(
        rotation=small_matmul(imu.rotation, camera.imu_from_camera),
        position=imu.position + rotate(imu.rotation, camera.camera_in_imu),
        twist=small_matmul(twist, camera.imu_from_camera).ravel(),
    )


def through_extrinsics(of_camera: Array, world_from_imu: Array, lever: Array) -> tuple[Array, Array]:
    """A Jacobian (rows, 6) for a camera's pose, as those for the IMU's pose and for the extrinsics.

    `lever` leads to the camera from the point about which the IMU's error turns. The extrinsics' errors are in the
    IMU's axes.
    """
    of_turn, of_shift = of_camera[:, :3], of_camera[:, 3:]
    of_imu = jnp.hstack([of_turn + jnp.cross(lever[None], of_shift), of_shift])
    return of_imu, small_matmul(of_camera.reshape(-1, 3), world_from_imu).reshape(-1, 6)


def in_camera(point: Float[Array, "3"], anchor: Pose, observer: Pose) -> Float[Array, "4"]:
    """Homogeneous: h = R_c' (R_a (x/z, y/z, 1) + (p_a - p_c) / z), then 1/z."""
    in_world = _ray_in_world(point, anchor) + point[2] * (anchor.position - observer.position)
    return jnp.append(rotate(observer.rotation.T, in_world), point[2])


def point_in_world(point: Array, anchor: Pose) -> Array:
    return _ray_in_world(point, anchor) / point[2] + anchor.position


def predict(measure: Callable[[Array], Array], point: Array, anchor: Pose, observer: Pose) -> Prediction:
    """`measure(in_camera(...))` with its Jacobians: `jacfwd` of `measure`, chained with that of `in_camera`."""
    homogeneous = in_camera(point, anchor, observer)
    return _chained(measure(homogeneous), jax.jacfwd(measure)(homogeneous), point, anchor, observer)


def reproject(camera: RigCamera, point: Array, anchor: Pose, observer: Pose, seen: Array) -> Reprojection:
    """Of a point that was `seen` at a pixel, which tells when a rolling shutter read it."""
    ray = in_camera(point, anchor, observer)[:3]
    is_ahead = (ray[2] > 0) & (ray[2] ** 2 > _LEAST_FORWARD**2 * (ray @ ray))
    ray = jnp.where(is_ahead, ray, jnp.array([0.0, 0.0, 1.0]))

    # The velocity is not in the state. Taken as exact, it would measure the point's depth in metres. So the Jacobian
    # leaves out the inverse depth's part in the sweep.
    def pixel(ray_and_lens: Array) -> tuple[Array, Array]:
        value = shutter_pixel(camera, ray_and_lens[3:], ray_and_lens[:3], point[2], observer.twist, seen)
        return value, value

    slope, value = jax.jacfwd(pixel, has_aux=True)(jnp.concatenate([ray, camera.lens]))
    predicted = _chained(value, jnp.pad(slope[:, :3], ((0, 0), (0, 1))), point, anchor, observer)
    return Reprojection(predicted, of_lens=slope[:, 3:], is_ahead=is_ahead)


def shutter_pixel(camera: RigCamera, lens: Array, ray: Array, inverse_depth: Array, twist: Array, seen: Array) -> Array:
    """Where a lens and a rolling shutter put the homogeneous point (`ray`, `inverse_depth`)."""
    delay_s = lens[READOUT] * (seen[0] * camera.shutter_slope[0] + seen[1] * camera.shutter_slope[1] - 0.5)
    sweep = jnp.cross(twist[:3], ray) + inverse_depth * twist[3:]
    return lenses.project(camera.model, lens, ray - delay_s * sweep)


def inverse_depth_form(homogeneous: Array) -> Array:
    """The point anchored in the camera that sees it."""
    return jnp.append(homogeneous[:2], homogeneous[3]) / homogeneous[2]


def _ray_in_world(point: Array, anchor: Pose) -> Array:
    return rotate(anchor.rotation, jnp.append(point[:2], 1.0))


def _chained(value: Array, slope: Array, point: Array, anchor: Pose, observer: Pose) -> Prediction:
    """`slope` is the Jacobian for the homogeneous point."""
    in_world = small_matmul(slope[:, :3], observer.rotation.T)
    ray = _ray_in_world(point, anchor)
    baseline = anchor.position - observer.position

    def of_pose(lever: Array) -> Array:
        return jnp.hstack([jnp.cross(lever[None], in_world), point[2] * in_world])

    of_inverse_depth = rotate(in_world, baseline) + slope[:, 3]
    of_point = jnp.column_stack([small_matmul(in_world, anchor.rotation[:, :2]), of_inverse_depth])
    return Prediction(value, of_point, of_observer=-of_pose(ray + point[2] * baseline), of_anchor=of_pose(ray))
