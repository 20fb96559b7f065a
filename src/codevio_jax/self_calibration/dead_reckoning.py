"""A first guess of the path: the gyro's rotations, and velocities that fit both the accelerometer and the images.

It is linear. In the axes that the gyro keeps, each node has a velocity and a gravity, which wanders with the gyro's
drift and the accelerometer's bias. The images give each step in units of the scene's distance, one more unknown.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from codevio_jax.calibration import GRAVITY
from codevio_jax.filter import Navigation
from codevio_jax.geometry.host_rotations import chain, tangents
from codevio_jax.models.preintegration import preintegrate
from codevio_jax.sensors.imu_history import ACCEL, GYRO
from codevio_jax.smoother.problem import Nodes
from codevio_jax.sync.alignment import Alignment

_ACCEL_NOISE, _GRAVITY_WALK = 0.05, 0.05  # m / s^2 / sqrt(Hz) and m / s^3 / sqrt(Hz)
_SPEED_SIGMA = 30.0  # m / s: holds the velocity where nothing is seen
_TRAVEL_SHARE, _LEAST_TRAVEL = 0.3, 0.003  # the sigma of a step, whose scene may be nearer or further than usual
_USUAL_DISTANCE_M, _DISTANCE_RANGE_M = 3.0, (0.5, 50.0)
_ROUNDS = 3


def travels_between(nodes: Nodes, pair_times_s: np.ndarray, travels: np.ndarray) -> np.ndarray:
    """For each step from node to node, its share of the travel of the pair of images around it; or NaN."""
    middles_s = (nodes.times_s[:-1] + nodes.times_s[1:]) / 2
    pairs = (pair_times_s[:, 0].searchsorted(middles_s) - 1).clip(min=0)
    starts_s, ends_s = pair_times_s[pairs].T
    is_inside = (starts_s < middles_s) & (middles_s < ends_s)
    return travels[pairs] * np.where(is_inside, nodes.intervals.duration_s / (ends_s - starts_s), np.nan)[:, None]


def reckon(nodes: Nodes, alignment: Alignment, travels: np.ndarray) -> Navigation:
    """`travels` (N - 1, 3) are in each step's first camera, and NaN where they are unknown."""
    imu = nodes.intervals
    count, steps = imu.gyro.shape[:2]
    steps_s = np.repeat(imu.duration_s / steps, steps)
    fine = preintegrate(imu.gyro.reshape(-1, 3) - alignment.gyro_bias, imu.accel.reshape(-1, 3), steps_s)
    rotations = fine.rotations[::steps]
    increments = np.diff(fine.velocities()[::steps], axis=0)
    travels = (rotations[:-1] @ alignment.imu_from_camera @ travels[..., None])[..., 0]

    distance_m = _USUAL_DISTANCE_M
    for _ in range(_ROUNDS):
        system, of_increments, of_distance = _rows(nodes, increments, travels, distance_m)
        solver = np.linalg.solve(system.T @ system, system.T)
        misses, per_metre = (wanted - system @ (solver @ wanted) for wanted in (of_increments, of_distance))
        weighed_at_m = distance_m
        distance_m = float(np.clip(-np.sum(misses * per_metre) / (np.sum(per_metre**2) + 1e-9), *_DISTANCE_RANGE_M))
    velocities, gravities = np.split(solver @ (of_increments + weighed_at_m * of_distance), 2)

    levelling = _levelling(-gravities)
    velocities = (levelling @ velocities[..., None])[..., 0]
    return Navigation(
        world_from_imu=levelling @ rotations,
        position=cumulative_trapezoid(velocities, nodes.times_s, axis=0, initial=0),
        velocity=velocities,
        gyro_bias=np.tile(alignment.gyro_bias, (count + 1, 1)),
        accel_bias=np.zeros((count + 1, 3)),
        accel_scale=np.zeros(count + 1),
    )


def _rows(
    nodes: Nodes, increments: np.ndarray, travels: np.ndarray, distance_m: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whitened, alike for each axis: system @ (velocities, gravities) = of_increments + distance * of_distance."""
    duration_s = nodes.intervals.duration_s[:, None]
    added = nodes.intervals.doubt
    identity = np.eye(len(duration_s) + 1)
    change = np.diff(identity, axis=0)
    integral = np.abs(change) / 2 * duration_s
    increment_sigmas = np.hypot(_ACCEL_NOISE, added[:, ACCEL].max(1, keepdims=True)) * np.sqrt(duration_s)
    walk_sigmas = np.hypot(_GRAVITY_WALK, GRAVITY * added[:, GYRO].max(1, keepdims=True)) * np.sqrt(duration_s)
    lengths = np.nan_to_num(np.linalg.norm(travels, axis=1, keepdims=True), nan=np.inf)
    travel_sigmas = distance_m * (_TRAVEL_SHARE * lengths + _LEAST_TRAVEL)
    system = np.block(
        [
            [change / increment_sigmas, -integral / increment_sigmas],
            [integral / travel_sigmas, 0 * change],
            [0 * change, change / walk_sigmas],
            [identity / _SPEED_SIGMA, 0 * identity],
        ]
    )
    count = len(change)
    of_increments = np.pad(increments / increment_sigmas, ((0, len(system) - count), (0, 0)))
    of_distance = np.pad(np.nan_to_num(travels) / travel_sigmas, ((count, len(system) - 2 * count), (0, 0)))
    return system, of_increments, of_distance


def _levelling(ups: np.ndarray) -> np.ndarray:
    """(N, 3, 3): rotations that take each of `ups` to z, and change as little as they can from one to the next."""
    ups = ups / (np.linalg.norm(ups, axis=1, keepdims=True) + 1e-12)
    return np.vstack([tangents(ups[0]), ups[0]]) @ chain(np.cross(ups[1:], ups[:-1]))
