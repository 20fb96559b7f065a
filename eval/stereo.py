"""Two cameras against one: `python eval/stereo.py DATA [--only drive rest steady time pure]`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do

import logging
import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import tyro

from codevio_jax import Calibration, Config, Estimate, Odometry, Status, estimator, open_recording
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation import align
from codevio_jax.evaluation.metrics import depth_metrics
from codevio_jax.evaluation.poses import poses_at
from codevio_jax.evaluation.reference import TrueScene
from codevio_jax.pipeline import Sample, estimates_by_image, samples_for
from codevio_jax.recordings import ImageSample, read_ground_truth
from codevio_jax.runtime.schedule import MAX_LOOKAHEAD
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import Flight, Sensors, simulate_flight
from codevio_jax.sim.imu import measure
from codevio_jax.sim.motion import follow

PARTS = ("drive", "rest", "steady", "time", "pure")
KITTI_IMU_FROM_S = 1.4  # Before this, its readings are a straight line that fills a dropout.
CAMERAS = {"Two": True, "One": False}


class Score(NamedTuple):
    ate_m: float
    scale_error: float
    seconds: float


def settings(*, stereo: bool, depth: bool = True) -> Config:
    return Config(stereo=stereo, depth=replace(Config().depth, enabled=depth), lookahead=MAX_LOOKAHEAD)


def run(calibration: Calibration, config: Config, samples: Iterable[Sample]) -> list[Estimate]:
    odometry = Odometry(calibration, config)
    return [one for some in estimates_by_image(odometry, samples, Stopwatch()) for one in some] + odometry.finish()


def score(estimates: list[Estimate], true: np.ndarray) -> Score:
    found = np.array([estimate.pose[:3, 3] for estimate in estimates])
    ate_m = np.sqrt(np.mean(np.sum((align(found, true).apply(found) - true) ** 2, axis=1)))
    return Score(ate_m, 1 / align(found, true, "sim3").scale - 1, (estimates[-1].time_ns - estimates[0].time_ns) / 1e9)


def posed(estimates: list[Estimate]) -> list[Estimate]:
    return [estimate for estimate in estimates if estimate.status != Status.FINISHED]


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def drive(path: Path, depth: bool) -> None:
    recording, truth = open_recording(path, stereo=True), read_ground_truth(path)
    first_ns = next(sample.time_ns for sample in recording.samples() if isinstance(sample, ImageSample))
    config = settings(stereo=True, depth=depth)
    row("Start", "ATE m", "Over s", "Scale", "First pose after usable IMU, s")
    for start_s in (0, *range(2, 11)):
        estimates = posed(run(recording.calibration, config, samples_for(config, recording, start_s, None)))
        true = poses_at(truth, [estimate.time_ns for estimate in estimates])
        found = score(
            [e for e, sound in zip(estimates, true.sound, strict=True) if sound], true.poses[true.sound, :3, 3]
        )
        wait_s = (estimates[0].image_time_ns - first_ns) / 1e9 - max(start_s, KITTI_IMU_FROM_S)
        row(start_s, f"{found.ate_m:.2f}", f"{found.seconds:.1f}", f"{found.scale_error:+.1%}", f"{wait_s:.2f}")


def rest(path: Path, with_cloud: Path) -> None:
    recording = open_recording(path, stereo=True)
    row("Cameras", "Start", "δ1", "Relative error")
    for (name, stereo), start_s in product(CAMERAS.items(), range(4)):
        config = settings(stereo=stereo)
        estimates = run(recording.calibration, config, samples_for(config, recording, start_s, None))
        depth_map = next(depth_map for estimate in estimates for depth_map in estimate.depth_maps)
        true = TrueScene(with_cloud, read_ground_truth(path), depth_map.camera).reference.depth(depth_map.time_ns)
        metrics = depth_metrics(depth_map.depth, true)
        row(name, start_s, f"{metrics.delta1:.3f}", f"{metrics.mape:.3f}")


def at_constant_speed(flight: Flight, velocity_in_camera: tuple[float, float, float]) -> Flight:
    """Through the middle of the room, from the first sample on, and without turning."""
    times_s = (flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9
    velocity = flight.world_from_camera(flight.imu.times_ns[0])[:3, :3] @ velocity_in_camera * (1, 1, 0)
    positions = np.outer(times_s - times_s.mean(), velocity) + np.array([0.0, 0.0, 1.45])
    motion = follow(times_s, positions, np.tile(flight.motion.quaternion(0.0), (len(times_s), 1)))
    rng = np.random.default_rng(flight.seed)
    readings, biases = measure(motion, times_s, flight.calibration.imu_noise, flight.sensors, rng)
    imu = flight.imu._replace(gyro=readings[:, :3], accel=readings[:, 3:])
    return replace(flight, motion=motion, imu=imu, biases=biases)


def steady(depth: bool) -> None:
    row("Seed", "Direction", "ATE m", "Over s", "Scale")
    for seed, (direction, velocity) in product(range(3), {"sideways": (0.6, 0, 0), "ahead": (0, 0, 0.6)}.items()):
        flight = at_constant_speed(simulate_flight(seconds=5, seed=seed, sensors=Sensors(stereo=True)), velocity)
        estimates = posed(run(flight.stated_calibration, settings(stereo=True, depth=depth), flight.stereo_samples()))
        found = score(estimates, flight.state_at([estimate.time_ns for estimate in estimates]).world_from_imu[:, :3, 3])
        row(seed, direction, f"{found.ate_m:.4f}", f"{found.seconds:.1f}", f"{found.scale_error:+.2%}")


def timing(path: Path, depth: bool) -> None:
    """In turn, so that both meet the same machine. Reading the images is included, and compiling is not."""
    recording = open_recording(path, stereo=True)
    spent_ms = {name: [] for name in CAMERAS}
    for _, (name, stereo) in product(range(3), CAMERAS.items()):
        config = settings(stereo=stereo, depth=depth)
        odometry = Odometry(recording.calibration, config)
        before_s = np.array([time.perf_counter(), time.process_time()])
        images = len(list(estimates_by_image(odometry, samples_for(config, recording, None, None), Stopwatch())))
        odometry.finish()
        spent_ms[name].append(1000 * (np.array([time.perf_counter(), time.process_time()]) - before_s) / images)
    two, one = (np.median(spent_ms[name], axis=0) for name in CAMERAS)
    row(recording.name, "Two, ms a frame", "One", "Ratio")
    for name, with_two, with_one in zip(("Wall", "Processor"), two, one, strict=True):
        row(name, f"{with_two:.1f}", f"{with_one:.1f}", f"{with_two / with_one:.2f}")


def pure(path: Path, depth: bool) -> None:
    """`estimator.run` against `Odometry`, over the first six seconds."""
    recording, config = open_recording(path, stereo=True), settings(stereo=True, depth=depth)
    estimates = posed(run(recording.calibration, config, samples_for(config, recording, None, 6.0)))
    with jax.enable_x64():
        sequence = estimator.prepare(recording, config, end_s=6.0)
        positions = np.asarray(jax.jit(estimator.run)(sequence.params, sequence).position)
    gaps_m = positions[-len(estimates) :] - [estimate.pose[:3, 3] for estimate in estimates]
    print(f"{len(estimates)} poses, at most {np.abs(gaps_m).max():.1e} m apart")


def main(data: Path, /, only: tuple[str, ...] = PARTS, depth: bool = True, timed: Path | None = None) -> None:
    """`data` holds kitti_stereo and euroc. `timed` is the recording to time, if not kitti_stereo."""
    use_compilation_cache()
    logging.disable(logging.WARNING)
    parts = {
        "drive": lambda: drive(data / "kitti_stereo", depth),
        "rest": lambda: rest(data / "euroc/V1_01_still", with_cloud=data / "euroc/V1_01_flight"),
        "steady": lambda: steady(depth),
        "time": lambda: timing(timed or data / "kitti_stereo", depth),
        "pure": lambda: pure(data / "kitti_stereo", depth),
    }
    for name in only:
        print(f"\n{name}\n")
        parts[name]()


if __name__ == "__main__":
    tyro.cli(main)
