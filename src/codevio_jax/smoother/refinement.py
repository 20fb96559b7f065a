"""A finished run, solved again: first its odometry, and then with its loops."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import jax
import numpy as np

from codevio_jax.calibration import GRAVITY, Calibration, Camera, ImuNoise
from codevio_jax.errors import EstimatorError
from codevio_jax.filter import Navigation
from codevio_jax.filter import layout as at
from codevio_jax.frontend.stereo import second_as_tracked
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.models.rig import refined_second_camera, rig_of
from codevio_jax.odometry import Config
from codevio_jax.places.place import StoredPlace
from codevio_jax.smoother import models, stereo
from codevio_jax.smoother import problem as of
from codevio_jax.smoother.first_guess import FULL_DETAIL_S, SPACING_S, FirstGuess, first_guess, intervals_between
from codevio_jax.smoother.inertial import Noise, imu_residuals
from codevio_jax.smoother.logbook import Logbook
from codevio_jax.smoother.loops import Loop, Revisits, find_revisits
from codevio_jax.smoother.points import LEAST_OBSERVATIONS, problem_of
from codevio_jax.smoother.problem import AnchoredPoints, Nodes, Observations, Problem, Sensors, Unknowns
from codevio_jax.smoother.scale_fit import ScaleFit, fit_scale
from codevio_jax.smoother.scene import Scene
from codevio_jax.smoother.solver import Solution, solve

logger = logging.getLogger(__name__)

_ODOMETRY_ITERATIONS, _SEARCH_STEPS, _LOOP_ITERATIONS = 12, 8, 8
_STEPS = _ODOMETRY_ITERATIONS + _SEARCH_STEPS + _LOOP_ITERATIONS
_SCALE_ROUNDS = 3
_GROSS_SCALE_ERROR, _GROSS_SCALE_SIGMAS = 0.06, 1.5
_MAX_LOOPS = 120  # Each fills the normal equations in. More are thinned evenly.
_MAX_TRACK_SIGMA_PX, _MAX_LOOP_SIGMA_PX = 3.0, 3.0
_MATCH_DEPTH_SIGMA = 0.3  # as a share
_TRUSTED_GAIN_SIGMA = 0.001
# The filter's priors are narrow for the sake of its first seconds. Real lenses end up 4 to 8 of their sigmas away, and
# what such a prior holds back goes into the path.
_PRIOR_WIDENING = 4.0
HELD_SIGMA = 1e-7


@dataclass(frozen=True, eq=False)
class Refinement:
    scene: Scene
    config: Config
    calibration: Calibration
    loops_ns: list[tuple[int, int]]
    """The two times of each, on the IMU's clock."""
    breaks: int
    """Those that neither the IMU nor a loop has joined."""
    spacing_s: float
    track_sigma_px: float
    guess: FirstGuess
    scale_error: float
    """By the linear fit, with its sigma, as a share. Infinite if the path is too short for it."""
    position_sigma_m: float
    """At the end. It means nothing if a break remains."""
    places: list[StoredPlace]

    def world_from_imu(self, times_ns: list[int]) -> np.ndarray:
        """(N, 4, 4): the IMU's path from the node before, made to arrive at the next. In a break the pose is held."""
        scene = self.scene
        nodes = scene.problem.nodes
        times_s = scene.book.seconds(times_ns)
        before = (nodes.times_s.searchsorted(times_s, "right") - 1).clip(min=0)
        is_joined = np.append(np.diff(nodes.parts) == 0, False)[before]
        reach_s = np.where(is_joined, np.inf, self.spacing_s)
        elapsed_s = (times_s - nodes.times_s[before]).clip(0, reach_s)
        starts_s = nodes.times_s[before]
        book = scene.book
        intervals = intervals_between(
            book.imu, book.stated.imu_noise, self.config, starts_s, starts_s + elapsed_s, with_noise=False
        )
        starts = jax.tree.map(lambda values: values[before], scene.unknowns.navigation)
        reached = models.motions(starts, intervals, scene.unknowns.sensors.rig.gyro_gain).end
        residuals = np.pad(imu_residuals(nodes, scene.unknowns)[0], ((0, 1), (0, 0)))[before]
        periods_s = np.append(np.diff(nodes.times_s), 1.0)[before, None]
        share = is_joined[:, None] * elapsed_s[:, None] / periods_s
        poses = np.tile(np.eye(4), (len(times_s), 1, 1))
        poses[:, :3, :3] = exp(share * residuals[:, at.ORIENTATION]) @ reached.world_from_imu
        # Hermite's cubic, which arrives with the next node's velocity too.
        shift = (3 - 2 * share) * residuals[:, at.POSITION] + (share - 1) * periods_s * residuals[:, at.VELOCITY]
        poses[:, :3, 3] = reached.position + share**2 * shift
        return poses

    def world_from_camera(self, stamps_ns: list[int]) -> np.ndarray:
        """(N, 4, 4) of images."""
        nodes = self.scene.problem.nodes
        stamps_s = self.scene.book.seconds(stamps_ns)
        offsets_s = self.guess.clock.at(stamps_s)
        offsets_s = offsets_s + np.interp(stamps_s + offsets_s, nodes.times_s, self.scene.unknowns.late_s)
        times_ns = np.array(stamps_ns, np.int64) + np.rint(offsets_s * 1e9).astype(np.int64)
        return self.world_from_imu(times_ns.tolist()) @ self.calibration.imu_from_camera

    def points_seen(self, stamp_ns: int, world_from_camera: np.ndarray) -> np.ndarray:
        """(N, 3) in the camera of an image: the points that were tracked at about its time."""
        scene = self.scene
        stamp_s = scene.book.seconds([stamp_ns])
        node = int(np.abs(scene.problem.nodes.times_s - stamp_s - self.guess.clock.at(stamp_s)).argmin())
        in_world = scene.tracked_points(node) @ scene.cameras.world_from_camera[node].T + scene.cameras.position[node]
        return (in_world - world_from_camera[:3, 3]) @ world_from_camera[:3, :3]


def refine(book: Logbook, config: Config, progress: Callable[[int, int], None]) -> Refinement:
    """Raises EstimatorError if the run gives too little, or no solution fits it."""
    progress(0, _STEPS)
    guess = first_guess(book, config)
    if guess is None or sum(len(seen.ids) for seen in guess.images if seen) < LEAST_OBSERVATIONS:
        raise EstimatorError("the filter tracked too little")
    if guess.spacing_s > SPACING_S:
        message = "The recording is longer than %.0f minutes, so refining takes only one image in %.2f s."
        logger.info(message, FULL_DETAIL_S / 60, guess.spacing_s)
    steps = count(1)
    problem, solution, fit = _solve_odometry(
        book, guess, config, lambda: progress(min(next(steps), _ODOMETRY_ITERATIONS), _STEPS)
    )
    if not solution.sigmas_px[0] < _MAX_TRACK_SIGMA_PX:
        raise EstimatorError(f"no path fits both sensors: the tracks stay {solution.sigmas_px[0]:.1f} pixels off")

    scene = _scene(book, guess, problem, solution)
    revisits = find_revisits(scene, lambda share: progress(_ODOMETRY_ITERATIONS + int(share * _SEARCH_STEPS), _STEPS))
    steps = count(_STEPS - _LOOP_ITERATIONS + 1)
    closed, loops = close_loops(scene, solution, revisits, lambda: progress(next(steps), _STEPS))
    if closed is not solution:
        solution = closed
        scene = _scene(book, guess, problem, solution)
        fit = fit_scale(problem.nodes, solution.unknowns.navigation, solution.unknowns.sensors)
    progress(_STEPS, _STEPS)
    times_ns = book.origin_ns + np.rint(problem.nodes.times_s * 1e9).astype(np.int64)
    return Refinement(
        scene=scene,
        config=config,
        calibration=_calibration(book, guess, solution, config),
        loops_ns=[(int(times_ns[loop.old]), int(times_ns[loop.new])) for loop in loops],
        breaks=_breaks(problem.nodes.parts, loops),
        spacing_s=guess.spacing_s,
        track_sigma_px=float(solution.sigmas_px[0]),
        guess=guess,
        scale_error=_scale_error(problem, solution, fit, config),
        position_sigma_m=solution.position_sigma_m,
        places=revisits.stored_places(scene),
    )


def close_loops(
    scene: Scene, solution: Solution, revisits: Revisits, on_iteration: Callable[[], None]
) -> tuple[Solution, list[Loop]]:
    """The solution with the loops' matches, and the loops that it bears out."""
    problem = scene.problem
    if not (loops := revisits.loops):
        return solution, []
    turns, shifts = revisits.map_from_odom[:, :3, :3], revisits.map_from_odom[:, :3, 3]
    old = solution.unknowns.navigation
    navigation = old._replace(
        world_from_imu=turns @ old.world_from_imu,
        position=np.einsum("nij,nj->ni", turns, old.position) + shifts,
        velocity=np.einsum("nij,nj->ni", turns, old.velocity),
    )
    loops = [loops[index] for index in np.unique(np.linspace(0, len(loops) - 1, _MAX_LOOPS).round().astype(int))]
    points = np.concatenate([solution.unknowns.points, *(loop.points() for loop in loops)])
    unknowns = replace(solution.unknowns, navigation=navigation, points=points)
    closed = solve(
        _with_matches(problem, loops, scene.camera), unknowns, solution.noise, _LOOP_ITERATIONS, on_iteration
    )
    tracked = closed.unknowns.points[: len(problem.points.anchors)]
    closed = closed._replace(unknowns=replace(closed.unknowns, points=tracked))
    return closed, [loop for loop, sigma in zip(loops, closed.sigmas_px[1:], strict=True) if sigma < _MAX_LOOP_SIGMA_PX]


def _solve_odometry(
    book: Logbook, guess: FirstGuess, config: Config, on_iteration: Callable[[], None]
) -> tuple[Problem, Solution, ScaleFit | None]:
    """Gauss-Newton stays near a gross error of scale, and takes it for noise. The linear fit gets it out."""
    problem, unknowns = _odometry_problem(book, guess, config)
    if stereo.measures_scale(problem):
        return problem, solve(problem, unknowns, Noise(), _ODOMETRY_ITERATIONS, on_iteration), None
    fit = fit_scale(problem.nodes, unknowns.navigation, unknowns.sensors)
    for _ in range(_SCALE_ROUNDS):
        if fit and _is_gross(fit):
            rescaled = guess._replace(navigation=fit.applied(unknowns.navigation))
            problem, unknowns = _odometry_problem(book, rescaled, config)
        solution = solve(problem, unknowns, Noise(), _ODOMETRY_ITERATIONS, on_iteration)
        unknowns = solution.unknowns
        fit = fit_scale(problem.nodes, unknowns.navigation, unknowns.sensors)
        if not (fit and _is_gross(fit)):
            break
    return problem, solution, fit


def _scale_error(problem: Problem, solution: Solution, fit: ScaleFit | None, config: Config) -> float:
    if stereo.measures_scale(problem):
        return stereo.baseline_error(problem, solution.unknowns.sensors, config.filter)
    return float(np.hypot(fit.error, fit.sigma)) if fit else np.inf


def _is_gross(fit: ScaleFit) -> bool:
    return fit.error > max(_GROSS_SCALE_ERROR, _GROSS_SCALE_SIGMAS * fit.sigma)


def _odometry_problem(book: Logbook, guess: FirstGuess, config: Config) -> tuple[Problem, Unknowns]:
    has_matches = any(image and image.second_pixels is not None for image in guess.images)
    is_stereo = has_matches and book.estimates[-1].calibration.second_camera is not None

    def sensors(calibration: Calibration) -> Sensors:
        as_tracked = replace(calibration, camera=calibration.camera.resized(*book.tracked_size), time_offset_s=0.0)
        second = second_as_tracked(calibration.second_camera, config.frontend) if is_stereo else None
        return Sensors(rig_of(replace(as_tracked, second_camera=second)), accel_scale=0.0)

    filtered = replace(sensors(book.estimates[-1].calibration), accel_scale=float(guess.navigation.accel_scale[0]))
    prior = sensors(book.stated)
    prior_whitener = stereo.prior_whitener(prior, _prior_sigmas(prior, guess, config), config.filter, HELD_SIGMA)
    return problem_of(guess.nodes, guess.images, guess.navigation, filtered, prior, prior_whitener, config.filter)


def _prior_sigmas(prior: Sensors, guess: FirstGuess, config: Config) -> np.ndarray:
    """The filter's, widened except for the times."""
    settings = config.filter
    sigmas = np.zeros(prior.size)
    lens = sigmas[of.LENS][: len(prior.rig.lens)]
    lens[at.PINHOLE] = settings.pinhole_sigma_px
    lens[at.REFINED_DISTORTION] = settings.distortion_sigma
    sigmas[of.EXTRINSIC_ROTATION] = settings.extrinsic_sigma_rad
    sigmas[of.EXTRINSIC_POSITION] = settings.extrinsic_sigma_m
    sigmas[of.GYRO_GAIN] = settings.gyro_gain_sigma
    sigmas *= _PRIOR_WIDENING
    lens[at.READOUT] = settings.readout_sigma_s
    sigmas[of.TIME_OFFSET] = settings.time_offset_sigma_s
    sigmas[of.CLOCK_DRIFT] = settings.clock_drift_sigma
    sigmas *= settings.online_calibration
    sigmas[of.ACCEL_SCALE] = accel_scale_sigma(guess.nodes, guess.navigation, config)
    return np.maximum(sigmas, HELD_SIGMA)


def accel_scale_sigma(nodes: Nodes, navigation: Navigation, config: Config) -> float:
    """As in the filter, the gain is free only if gravity reads wrong, since it blurs the metric scale."""
    ups = navigation.world_from_imu[:, 2]
    upward = np.sum((ups[:-1] + ups[1:]) / 2 * nodes.intervals.accel.mean(1), axis=1)
    is_off = abs(np.mean(upward.clip(0, 2 * GRAVITY)) - GRAVITY) > 1.5 * config.start.accel_bias_sigma
    return config.start.accel_scale_sigma if is_off else _TRUSTED_GAIN_SIGMA


def _with_matches(problem: Problem, loops: list[Loop], camera: Camera) -> Problem:
    """Each match is a new point that two images see."""
    counts = [len(loop.points()) for loop in loops]
    inverse_depths = np.concatenate([loop.points()[:, 2] for loop in loops])
    nodes = np.repeat([(loop.old, loop.new) for loop in loops], counts, axis=0)
    matches = Observations(
        nodes=nodes.ravel(),
        points=len(problem.points.anchors) + np.arange(sum(counts)).repeat(2),
        pixels=camera.project(np.concatenate([loop.bearings() for loop in loops])),
        groups=np.repeat(np.arange(1, len(loops) + 1), 2 * np.array(counts)),
        is_second=None if problem.observations.is_second is None else np.zeros(nodes.size, bool),
        to_first_pixels=None if problem.observations.to_first_pixels is None else np.zeros((0, 2, 2)),
    )
    points = AnchoredPoints(nodes[:, 0], inverse_depths, prior_weights=1 / (_MATCH_DEPTH_SIGMA * inverse_depths))
    observations, points = jax.tree.map(
        lambda *parts: np.concatenate(parts), (problem.observations, problem.points), (matches, points)
    )
    return replace(problem, observations=observations, points=points)


def _scene(book: Logbook, guess: FirstGuess, problem: Problem, solution: Solution) -> Scene:
    return Scene(book, guess.images, problem, solution.unknowns, models.cameras(solution.unknowns, problem.nodes))


def _breaks(parts: np.ndarray, loops: list[Loop]) -> int:
    labels = np.arange(parts[-1] + 1)
    for loop in loops:
        labels[labels == labels[parts[loop.new]]] = labels[parts[loop.old]]
    return len(set(labels.tolist())) - 1


def _calibration(book: Logbook, guess: FirstGuess, solution: Solution, config: Config) -> Calibration:
    """The time offset is that at the end."""
    rig = solution.unknowns.sensors.rig
    stated = book.stated
    second = stated.second_camera
    nodes = guess.nodes
    as_tracked = replace(stated.camera.resized(*book.tracked_size), intrinsics=tuple(rig.intrinsics))
    white = np.median(np.sqrt(np.mean(nodes.intervals.white.reshape(-1, 2, 3) ** 2, axis=-1)), axis=0)
    gyro_noise, accel_noise = (white * (solution.noise.gyro_factor, solution.noise.accel_factor)).tolist()
    offset_s = guess.clock.at(nodes.times_s[-1]) + rig.time_offset_s + rig.clock_drift * nodes.from_middle_s[-1]
    return replace(
        stated,
        camera=as_tracked.resized(stated.camera.width, stated.camera.height),
        imu_from_camera=pose_matrix(rig.imu_from_camera, rig.camera_in_imu),
        time_offset_s=float(offset_s),
        imu_noise=replace(
            ImuNoise(*nodes.intervals.noise[0, :4].tolist()), gyro_noise=gyro_noise, accel_noise=accel_noise
        ),
        readout_s=float(rig.lens[at.READOUT]),
        second_camera=refined_second_camera(second, rig, second_as_tracked(second, config.frontend)),
    )
