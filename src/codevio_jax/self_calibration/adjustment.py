"""From a rough calibration to the final one, by the smoother."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration, Camera, ImuNoise
from codevio_jax.filter import Navigation
from codevio_jax.filter import layout as at
from codevio_jax.frontend.view import ImageTracks
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.models.rig import rig_of
from codevio_jax.odometry import Config
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.smoother import problem as of
from codevio_jax.smoother.first_guess import SPACING_S, intervals_between, node_times
from codevio_jax.smoother.inertial import Noise
from codevio_jax.smoother.points import problem_of
from codevio_jax.smoother.problem import Nodes, Problem, Sensors
from codevio_jax.smoother.refinement import HELD_SIGMA, accel_scale_sigma
from codevio_jax.smoother.solver import Solution, solve
from codevio_jax.smoother.vision import Vision

_FIRST_ITERATIONS, _ITERATIONS, _SIDEWAYS_ITERATIONS = 6, 16, 8
_CLEARLY_ROLLING_S = 0.012
_ROLLING_S, _ROLLING_SIGMAS = 0.005, 10.0  # a readout time that shows a rolling shutter; the smoother's sigmas
# The sigmas of the priors: wide, so that the recording decides.
_FOCAL_SIGMAS = np.array([0.1, 0.01])  # of fx, and of fy less fx, as shares
_CENTRE_SIGMA = 0.03  # of the image's long side
_DISTORTION_SIGMA = 0.15
_ROTATION_SIGMA_RAD, _LEVER_SIGMA_M = 0.2, 0.15
_GYRO_GAIN_SIGMA = 0.005
_OFFSET_SIGMA_S, _READOUT_SIGMA_S = 0.05, 0.02


class Adjustment(NamedTuple):
    start: Calibration
    problem: Problem
    solution: Solution

    def calibration_of(self, sensors: Sensors) -> Calibration:
        rig = sensors.rig
        return replace(
            self.start,
            camera=replace(self.start.camera, intrinsics=tuple(rig.lens[at.INTRINSICS])),
            imu_from_camera=pose_matrix(rig.imu_from_camera, rig.camera_in_imu),
            time_offset_s=self.start.time_offset_s + float(rig.time_offset_s),
            readout_s=float(rig.lens[at.READOUT]),
        )

    def rolling_evidence(self) -> float:
        """The readout time in sigmas, or 0 if it is too short to tell from a global shutter's."""
        readout_s = abs(self.solution.unknowns.sensors.rig.lens[at.READOUT])
        sigmas = readout_s / np.sqrt(np.diag(self.solution.sensor_covariance)[of.LENS][at.READOUT])
        return float(sigmas) if readout_s > _ROLLING_S and sigmas > _ROLLING_SIGMAS else 0.0

    def reprojection_errors_px(self) -> np.ndarray:
        return np.linalg.norm(Vision.of(self.problem, self.solution.unknowns).reprojections.errors, axis=1)

    def unexplained_turn_rad(self) -> float:
        """From node to node, about one axis: how far the images turn otherwise than the gyro says."""
        noise = self.solution.noise
        intervals = self.problem.nodes.intervals
        # The gyro's own roughness is no disagreement.
        beyond = max(noise.gyro_factor**2 - 1, 0.0)
        of_gyro = beyond * np.median(intervals.white[:, :3] ** 2 * intervals.duration_s[:, None])
        return float(np.sqrt(2 * noise.wobble_rad**2 + of_gyro))

    def varying_turn_rad(self) -> float:
        """The same for how far the gyro turns, beyond its mean."""
        intervals = self.problem.nodes.intervals
        return float(np.sqrt(intervals.gyro.mean(1).var(0).mean()) * np.median(intervals.duration_s))


def nodes_at(
    images: list[ImageTracks], offset_s: float, imu: ImuHistory, noise: ImuNoise, config: Config
) -> tuple[Nodes, list[ImageTracks | None]]:
    """One for each image, and more where those are far apart; and each node's image."""
    by_time = {image.time_s + offset_s: image for image in images}
    image_times_s = np.array([time_s for time_s in by_time if imu.first_s <= time_s <= imu.last_s])
    times_s = node_times(image_times_s, image_times_s, SPACING_S)
    seen = [by_time.get(time_s) for time_s in times_s.tolist()]
    nodes = Nodes(
        times_s=times_s,
        stamp_sigmas_s=np.array([image.stamp_sigma_s if image else 0.0 for image in seen]),
        is_still=np.zeros(len(seen), bool),
        parts=np.zeros(len(seen), int),
        intervals=intervals_between(imu, noise, config, times_s[:-1], times_s[1:]),
    )
    return nodes, seen


def adjust(
    start: Calibration,
    nodes: Nodes,
    images: list[ImageTracks | None],
    navigation: Navigation,
    config: Config,
    progress: Callable[[float], None],
) -> Adjustment:
    """`start` is the centre of the priors too. Its time offset is in the nodes' times.

    Unless a readout time is stated or shows clearly, a shutter across the likely one is tried too.
    """
    shares = iter(np.linspace(0, 1, _FIRST_ITERATIONS + _ITERATIONS + _SIDEWAYS_ITERATIONS))

    def on_iteration() -> None:
        progress(next(shares))

    start = start if start.readout_s else replace(start, readout_s=None, reads_columns=False).with_likely_shutter()
    # Dead reckoning makes the world too small. A walk then passes for hovering, whose guessed depths would keep it so.
    first = _solved(
        start, start, nodes, images, navigation, config, _FIRST_ITERATIONS, on_iteration, guesses_depths=False
    )
    unknowns = first.solution.unknowns
    guess = first.calibration_of(unknowns.sensors)
    likely = _solved(start, guess, nodes, images, unknowns.navigation, config, _ITERATIONS, on_iteration)
    unknowns = likely.solution.unknowns
    if start.readout_s or (
        likely.rolling_evidence() and abs(unknowns.sensors.rig.lens[at.READOUT]) > _CLEARLY_ROLLING_S
    ):
        return likely
    start = replace(start, reads_columns=not start.reads_columns)
    guess = replace(likely.calibration_of(unknowns.sensors), readout_s=None, reads_columns=start.reads_columns)
    across = _solved(start, guess, nodes, images, unknowns.navigation, config, _SIDEWAYS_ITERATIONS, on_iteration)
    return across if across.rolling_evidence() > likely.rolling_evidence() else likely


def _solved(
    start: Calibration,
    guess: Calibration,
    nodes: Nodes,
    images: list[ImageTracks | None],
    navigation: Navigation,
    config: Config,
    iterations: int,
    on_iteration: Callable[[], None],
    *,
    guesses_depths: bool = True,
) -> Adjustment:
    def sensors(calibration: Calibration) -> Sensors:
        rig = rig_of(replace(calibration, time_offset_s=calibration.time_offset_s - start.time_offset_s))
        return Sensors(rig, accel_scale=0.0)

    prior = sensors(start)
    root = _prior_root(prior, start.camera, accel_scale_sigma(nodes, navigation, config), config)
    problem, unknowns = problem_of(nodes, images, navigation, sensors(guess), prior, np.linalg.inv(root), config.filter)
    points = problem.points._replace(prior_weights=problem.points.prior_weights * guesses_depths)
    problem = replace(problem, points=points)
    return Adjustment(start, problem, solve(problem, unknowns, Noise(), iterations, on_iteration))


def _prior_root(prior: Sensors, camera: Camera, accel_scale: float, config: Config) -> np.ndarray:
    """A square root of the prior's covariance."""
    sigmas = np.full(prior.size, HELD_SIGMA)
    sigmas[of.EXTRINSIC_ROTATION] = _ROTATION_SIGMA_RAD
    sigmas[of.EXTRINSIC_POSITION] = _LEVER_SIGMA_M
    sigmas[of.TIME_OFFSET] = _OFFSET_SIGMA_S
    sigmas[of.CLOCK_DRIFT] = max(config.filter.clock_drift_sigma, HELD_SIGMA)
    sigmas[of.ACCEL_SCALE] = max(accel_scale, HELD_SIGMA)
    # The gyro's gain is symmetric: any turn of its axes belongs to the extrinsics, as a run starts with no gain.
    sigmas[of.GYRO_GAIN] = np.where(np.tri(3) > 0, _GYRO_GAIN_SIGMA, HELD_SIGMA).ravel()
    lens = sigmas[of.LENS]
    lens[at.PINHOLE] = [*prior.rig.lens[0] * _FOCAL_SIGMAS, *[_CENTRE_SIGMA * max(camera.width, camera.height)] * 2]
    lens[at.REFINED_DISTORTION] = _DISTORTION_SIGMA
    lens[at.READOUT] = _READOUT_SIGMA_S
    root = np.diag(sigmas)
    gains = np.arange(prior.size)[of.GYRO_GAIN].reshape(3, 3)
    root[gains.T[np.tril_indices(3, -1)], gains[np.tril_indices(3, -1)]] = _GYRO_GAIN_SIGMA
    fx = of.LENS.start
    root[fx + 1, fx] = root[fx, fx]
    return root
