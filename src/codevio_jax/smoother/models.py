"""The filter's models of the IMU, the extrinsics and the lens, over all nodes and observations at once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from codevio_jax.filter import ImuInterval, Navigation
from codevio_jax.filter import layout as at
from codevio_jax.geometry.host_rotations import exp
from codevio_jax.models.imu import FirstEstimates, integrate
from codevio_jax.models.reprojection import Pose, camera_pose, imu_at_image, reproject, through_extrinsics
from codevio_jax.models.rig import Rig, RigCamera
from codevio_jax.models.stereo import first_from_second_pixels
from codevio_jax.smoother.problem import MOTION, AnchoredPoints, Nodes, Observations, Unknowns

_NODE_BATCH, _OBSERVATION_BATCH = 64, 4096  # fixed, so that any recording uses the same compiled programs
_MATCH_BATCH = 512

Result = TypeVar("Result")


class Motions(NamedTuple):
    """Where the IMU takes each state."""

    end: Navigation
    of_start: np.ndarray
    """(N, 15, 15)"""
    of_gains: np.ndarray
    """(N, 15, 10)"""
    noises: np.ndarray
    """(N, 3, 15, 15): the end's covariance from the gyro's white noise, the accelerometer's, and all else."""


class Cameras(NamedTuple):
    world_from_camera: np.ndarray
    position: np.ndarray
    twist: np.ndarray
    of_node: np.ndarray
    """(N, 6, 22)"""
    of_extrinsics: np.ndarray
    """(N, 6, 6)"""


class Reprojections(NamedTuple):
    """The point's Jacobian is for an anchor that stays where it is."""

    errors: np.ndarray
    """(n, 2): predicted less seen."""
    of_camera: np.ndarray
    of_point: np.ndarray
    of_lens: np.ndarray
    is_ahead: np.ndarray


def motions(starts: Navigation, intervals: ImuInterval, gyro_gain: np.ndarray) -> Motions:
    return _in_batches(_motions, _NODE_BATCH, gyro_gain, (starts, intervals))


def cameras(unknowns: Unknowns, nodes: Nodes) -> Cameras:
    # Each node's rate is read at the end of the interval before it, as in the filter.
    gyro = np.concatenate([nodes.intervals.gyro[:1, 0], nodes.intervals.gyro[:, -2:].mean(1)])
    rates = gyro + gyro @ unknowns.sensors.rig.gyro_gain.T
    rigid = _in_batches(_cameras, _NODE_BATCH, unknowns.sensors.rig, (unknowns.navigation, rates, unknowns.late_s))
    turns, shifts = np.split(unknowns.wobble, 2, axis=1)
    return rigid._replace(world_from_camera=exp(turns) @ rigid.world_from_camera, position=rigid.position + shifts)


def reprojections(unknowns: Unknowns, poses: Cameras, points: AnchoredPoints, seen: Observations) -> Reprojections:
    cameras = Pose(poses.world_from_camera, poses.position, poses.twist)
    anchors, observers = (
        Pose._make(part[nodes] for part in cameras) for nodes in (points.anchors[seen.points], seen.nodes)
    )
    rows = (unknowns.points[seen.points], anchors, observers, seen.pixels)
    sensors = unknowns.sensors
    if not sensors.rig.other_cameras:
        return _in_batches(_reprojections, _OBSERVATION_BATCH, sensors.rig, rows)
    found = _in_batches(_reprojections, _OBSERVATION_BATCH, replace(sensors.rig, other_cameras=()), rows)
    found = found._replace(of_lens=np.pad(found.of_lens, ((0, 0), (0, 0), (0, len(sensors.rig.lens) + 6))))
    if seen.is_second is not None and len(matches := np.flatnonzero(seen.is_second)):
        pose = sensors.first_from_second
        second = replace(sensors.rig.cameras[1], imu_from_camera=pose[:3, :3], camera_in_imu=pose[:3, 3])
        own = _in_batches(_matches, _MATCH_BATCH, second, jax.tree.map(lambda values: values[matches], rows))
        mapping = np.eye(2) if seen.to_first_pixels is None else seen.to_first_pixels
        found.errors[matches] = (mapping @ own.errors[..., None])[..., 0]
        found.of_camera[matches] = mapping @ own.of_camera
        found.of_point[matches] = mapping @ own.of_point
        found.of_lens[matches] = mapping @ own.of_lens
        found.is_ahead[matches] = own.is_ahead
    return found


def in_first_pixels(unknowns: Unknowns, poses: Cameras, points: AnchoredPoints, seen: Observations) -> Observations:
    """With `to_first_pixels`. It is found once and then held, so that the cost has the gradient of its rows."""
    if seen.is_second is None or len(matches := np.flatnonzero(seen.is_second)) == 0:
        return seen
    of_point = reprojections(unknowns, poses, points, seen._replace(to_first_pixels=None)).of_point
    pairs = of_point[matches - 1], of_point[matches]
    return seen._replace(to_first_pixels=np.asarray(_in_batches(_mappings, _MATCH_BATCH, (), pairs)))


def _motion(gyro_gain: Array, start: Navigation, imu: ImuInterval) -> Motions:
    step = integrate(start, FirstEstimates(start.position, start.velocity), imu, gyro_gain)
    of_gyro_gain = jnp.pad(step.of_gyro_gain, ((0, 6), (0, 0)))
    white, walk = jnp.split(step.noise_root[:, MOTION], 2, axis=-1)
    # The added variance of unknown readings goes with the biases' walk, which no fitted factor scales.
    unit = white / jnp.maximum(jnp.hypot(imu.white, imu.doubt), 1e-300)
    roots = (*jnp.split(unit * imu.white, 2, axis=-1), jnp.concatenate([unit * imu.doubt, walk], axis=-1))
    noises: Any = jnp.stack([jnp.einsum("sin,sjn->ij", root, root) for root in roots])
    of_gains: Any = jnp.hstack([step.transition[MOTION, at.ACCEL_SCALE], of_gyro_gain])
    of_start: Any = step.transition[MOTION, MOTION]
    return Motions(end=step.navigation, of_start=of_start, of_gains=of_gains, noises=noises)


def _camera(rig: Rig, navigation: Navigation, gyro: Array, late_s: Array) -> Cameras:
    imu, of_motion = imu_at_image(navigation, gyro, late_s)
    camera = camera_pose(rig.cameras[0], imu)
    of_extrinsics: Any
    of_imu, of_extrinsics = through_extrinsics(jnp.eye(6), imu.rotation, camera.position - imu.position)
    of_motion = of_imu @ of_motion
    of_node: Any = jnp.hstack([of_motion[:, :-1], jnp.zeros((6, 6)), of_motion[:, -1:], jnp.eye(6)])
    return Cameras(camera.rotation, camera.position, camera.twist, of_node, of_extrinsics)


def _reprojection(rig: Rig, point: Array, anchor: Pose, observer: Pose, seen: Array) -> Reprojections:
    found: Any = reproject(rig.cameras[0], point, anchor, observer, seen)
    pixel = found.pixel
    return Reprojections(pixel.value - seen, pixel.of_observer, pixel.of_point, found.of_lens, found.is_ahead)


def _match(second: RigCamera, point: Array, anchor: Pose, first: Pose, seen: Array) -> Reprojections:
    """`second` is mounted on the first camera, and the Jacobian is for that one's pose."""
    observer = camera_pose(second, first)
    found: Any = reproject(second, point, anchor, observer, seen)
    pixel = found.pixel
    of_camera, of_mounting = through_extrinsics(pixel.of_observer, first.rotation, observer.position - first.position)
    of_rig = jnp.hstack([jnp.zeros_like(found.of_lens), found.of_lens, of_mounting])
    return Reprojections._make([pixel.value - seen, of_camera, pixel.of_point, of_rig, found.is_ahead])


def _batched(function: Callable[..., Result]) -> Callable[[Any, Any], Result]:
    return jax.jit(lambda shared, rows: jax.vmap(lambda row: function(shared, *row))(rows))


_motions, _cameras, _reprojections = _batched(_motion), _batched(_camera), _batched(_reprojection)
_matches, _mappings = _batched(_match), _batched(lambda _, *pair: first_from_second_pixels(*pair))


def _in_batches(function: Callable[[Any, Any], Result], size: int, shared: Any, rows: Any) -> Result:
    count = len(jax.tree.leaves(rows)[0])
    results = []
    with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, float), shared)
        for start in range(0, count, size):
            taken = np.arange(start, start + size).clip(max=count - 1)
            results.append(function(shared, jax.tree.map(lambda leaf, taken=taken: leaf[taken], rows)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
