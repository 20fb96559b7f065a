"""Simulated flights, and one compiled `step` of small sizes that all runs share."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax.filter import FilterConfig, step
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sim.imu import measure
from codevio_jax.sim.motion import follow
from codevio_jax.trials import simulate_trial

SMALL = FilterConfig(
    clones=9,
    tracks=60,
    landmarks=12,
    features_per_update=16,
    new_landmarks_per_update=4,
    depth_rows_per_update=48,
    landmark_min_views=6,
)
"""Trials keep ten images a second, twice the tracker's rate, so a landmark needs more of them."""
CODE_SIZE = 6

traces = []
"""One entry for each time that JAX traced the shared step."""


@jax.jit
def shared_step(state, frame, config):
    traces.append(None)
    return step(state, frame, config)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def run(trial, config=SMALL, step=shared_step):
    """The final state and the stacked reports, one call of `step` at a time."""
    state, reports = trial.state, []
    with jax.enable_x64():
        config = jax.device_put(jax.tree.map(np.asarray, config))
        for index in range(len(trial.world_from_imu)):
            state, report = step(state, jax.tree.map(lambda leaf, i=index: leaf[i], trial.frames), config)
            reports.append(report)
    return jax.tree.map(np.asarray, state), stack(reports)


@cache
def tour(seed, seconds=6.0):
    """A trial with a made-up decoder, from 2 s into the simulator's tour. Change it only by `_replace`."""
    return simulate_trial(simulate_flight(seconds=seconds, seed=seed), SMALL, code_size=CODE_SIZE)


def with_frames(trial, **fields):
    return trial._replace(frames=trial.frames._replace(**fields))


def with_covariance(trial, covariance):
    return trial._replace(state=trial.state._replace(covariance=covariance))


def without_depth(trial):
    keyframe = trial.frames.keyframe
    return with_frames(trial, keyframe=keyframe._replace(present=np.zeros_like(keyframe.present)))


def miscalibrated(truth, turn, shift_m, offset_s, intrinsics):
    """`intrinsics` are added to the camera's first six."""
    imu_from_camera = truth.imu_from_camera.copy()
    imu_from_camera[:3, :3] = Rotation.from_rotvec(turn).as_matrix() @ imu_from_camera[:3, :3]
    imu_from_camera[:3, 3] += shift_m
    camera = replace(
        truth.camera, intrinsics=(*(truth.camera.intrinsics[:6] + np.array(intrinsics)), *truth.camera.intrinsics[6:])
    )
    return replace(truth, camera=camera, imu_from_camera=imu_from_camera, time_offset_s=truth.time_offset_s + offset_s)


def steady_flight(speed_m_s, seconds, seed=0):
    """Sideways through the middle of the room at a constant speed, without turning."""
    flight = simulate_flight(seconds=seconds, seed=seed)
    times_s = _times_s(flight)
    sideways = np.cross(flight.world_from_camera(flight.imu.times_ns[0])[:3, 2], [0.0, 0.0, 1.0])
    positions = np.outer(times_s - seconds / 2, speed_m_s * sideways / np.linalg.norm(sideways))
    return _along(flight, positions, turns=np.zeros_like(positions))


def gentle_flight(seconds, seed, imu_noise):
    """Round the room at 0.4 m/s, with about 0.15 m/s^2 of acceleration to show the scale."""
    flight = simulate_flight(seconds=seconds, seed=seed, sensors=Sensors(imu_noise=imu_noise))
    times_s, phases = _times_s(flight), np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 3))
    loop = np.column_stack([1.3 * np.cos(0.3 * times_s), 1.2 * np.sin(0.3 * times_s), np.zeros_like(times_s)])
    sway = 0.04 * np.sin(np.outer(times_s, [1.3, 1.7, 1.1]) + phases[0])
    return _along(flight, loop + sway, turns=0.12 * np.sin(np.outer(times_s, [0.9, 0.7, 0.5]) + phases[1]))


def _times_s(flight):
    return (flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9


def _along(flight, positions, turns):
    """The flight on another path: positions from the middle of the room, and turns from its first orientation."""
    times_s, rng = _times_s(flight), np.random.default_rng([flight.seed, 3])
    orientations = Rotation.from_rotvec(turns) * Rotation.from_quat(flight.motion.quaternion(0.0))
    motion = follow(times_s, positions + np.array([0.0, 0.0, 1.45]), orientations.as_quat())
    readings, biases = measure(motion, times_s, flight.calibration.imu_noise, flight.sensors, rng)
    imu = flight.imu._replace(gyro=readings[:, :3], accel=readings[:, 3:])
    return replace(flight, motion=motion, imu=imu, biases=biases)
