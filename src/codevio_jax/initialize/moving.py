"""A start in motion: velocity, gravity, biases and structure over a short window, by nonlinear least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codevio_jax.calibration import GRAVITY, Calibration
from codevio_jax.frontend.view import View
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.initialize import start as unknown
from codevio_jax.initialize.path import NUISANCES, TIME_OFFSET, Path
from codevio_jax.initialize.start import NotYet, SpoiledWindow, Start, StartConfig, level
from codevio_jax.initialize.structure import Structure, Tracks, spread_evenly
from codevio_jax.models.preintegration import POSITION, ROTATION
from codevio_jax.optimize import NormalEquations, minimize
from codevio_jax.sensors.imu_history import ImuHistory

_MAX_VIEWS, _MIN_VIEWS = 20, 5
_MIN_PARALLAX_RAD = 0.015
_CLEAR_PARALLAX_RAD = 0.04  # more than an optical stabiliser's swing of 1 degree each way, which can pass for it
_GRAVITY_SIGMA, _VELOCITY_SIGMA, _TIME_OFFSET_SIGMA = 1e-3, 30.0, 0.01
_MAX_MEDIAN_RESIDUAL = 2.0  # sigmas
_SHAPE_SIGMA_M = 0.02
_SHAPE_SHARE = 0.002  # of its length, once that is chosen: a path that strays from the shape triangulates nonsense
_LEAST_LENGTH_M = 0.3  # Noise in the shape shrinks its length, even past zero.
_ITERATIONS, _TOLERANCE = 15, 0.1
# The filter replays the window, so it meets these observations again. Handed a covariance this much wider, it counts
# only a sixteenth of them twice, and still linearises near the solution.
_REPLAY_INFLATION = 16.0


@dataclass(frozen=True, eq=False)
class StartFit:
    """The points are fitted anew to each path, which straightens the valley of scale."""

    path: Path
    prior_sigmas: np.ndarray
    unknowns: np.ndarray
    structure: Structure
    prior_means: np.ndarray | float = 0.0

    @classmethod
    def guessed(cls, tracks: Tracks, path: Path, config: StartConfig) -> "StartFit":
        sigmas = prior_sigmas(len(path.origin), config)
        unknowns = _first_guess(tracks.shape(path.rotations).ravel(), path, sigmas)
        return cls(path, sigmas, unknowns, Structure.triangulated(tracks, *path.at(unknowns)))

    @property
    def cost(self) -> float:
        return self.structure.cost + float(np.sum(((self.unknowns - self.prior_means) / self.prior_sigmas) ** 2))

    @cached_property
    def evidence(self) -> NormalEquations:
        """The images', with the points eliminated."""
        return self.structure.linearized().reduced().chained(self.path.jacobian.reshape(-1, len(self.unknowns)))

    @property
    def prior(self) -> NormalEquations:
        return _prior(self.unknowns, self.prior_sigmas, self.prior_means)

    def linearized(self) -> NormalEquations:
        return (self.evidence + self.prior).damped(1e-6)

    def moved(self, step: np.ndarray) -> "StartFit":
        unknowns = _with_true_gravity(self.unknowns + step)
        return replace(self, unknowns=unknowns, structure=self.structure.seen_from(*self.path.at(unknowns)))


def start_moving(
    views: Sequence[View],
    imu: ImuHistory,
    calibration: Calibration,
    gyro_bias: np.ndarray,
    lateness: float,
    config: StartConfig,
) -> Start:
    """The state at the first of `views`. `lateness` is the time spent on trying, in units of `config.patience_s`."""
    views = spread_evenly([views[0], *(view for view in views[1:-1] if view.keep), views[-1]], _MAX_VIEWS)
    if len(views) < _MIN_VIEWS:
        raise NotYet("the camera has moved too little")
    tracks = Tracks.of(views, calibration.camera.intrinsics[0])
    if not tracks.are_enough:
        raise SpoiledWindow("too few corners can be tracked")
    times_s = np.array([view.time_s for view in views]) + calibration.time_offset_s
    # Through a narrow lens, sideways travel passes for a bias in pairs of views. The whole window tells them apart.
    paths = [Path.of(imu, times_s, bias, calibration) for bias in (gyro_bias, np.zeros(3))]
    guess = min((StartFit.guessed(tracks, path, config) for path in paths), key=lambda fit: fit.cost)
    fit = solved(guess)
    check_time_offset(fit)
    max_scale_sigma = float(np.interp(lateness, (1, 2), (config.scale_sigma, config.patient_scale_sigma)))
    _check_scale(fit, max_scale_sigma, _MIN_PARALLAX_RAD if lateness > 1 else _CLEAR_PARALLAX_RAD)
    return start_of(fit, calibration.imu_from_camera, _REPLAY_INFLATION)


def solved(guess: StartFit) -> StartFit:
    """Raises `NotYet` if no motion fits both sensors."""
    fit = minimize(guess, _ITERATIONS, tolerance=_TOLERANCE).fit
    structure = fit.structure
    if not np.median(np.linalg.norm(structure.residuals[structure.tracks.seen], axis=-1)) < _MAX_MEDIAN_RESIDUAL:
        raise SpoiledWindow("the images and the IMU disagree about the motion; check the calibration")
    return fit


def check_time_offset(fit: StartFit) -> None:
    if abs(fit.unknowns[TIME_OFFSET][0]) > 3.5 * _TIME_OFFSET_SIGMA:
        raise NotYet("the offset between the clocks is not yet known; turn the camera")


def start_of(fit: StartFit, imu_from_camera: np.ndarray, inflation: float) -> Start:
    """`imu_from_camera` is that of the path's last view. The images' information is divided by `inflation`."""
    covariance = np.linalg.inv(fit.prior.information + fit.evidence.information / inflation)
    rotations, positions = fit.path.at(fit.unknowns)
    final_pose = pose_matrix(rotations[-1], positions[-1]) @ np.linalg.inv(imu_from_camera)
    return level(fit.unknowns, covariance[: unknown.UNKNOWNS, : unknown.UNKNOWNS], final_pose)


def prior_sigmas(count: int, config: StartConfig) -> np.ndarray:
    sigmas = np.full(count, np.inf)
    sigmas[unknown.VELOCITY] = _VELOCITY_SIGMA
    sigmas[unknown.GYRO_BIAS] = config.gyro_bias_sigma
    sigmas[unknown.ACCEL_BIAS] = config.accel_bias_sigma
    sigmas[unknown.ACCEL_SCALE] = max(config.accel_scale_sigma, 1e-6)
    sigmas[TIME_OFFSET] = _TIME_OFFSET_SIGMA
    sigmas[NUISANCES] = 1.0
    return sigmas


def _prior(unknowns: np.ndarray, sigmas: np.ndarray, means: np.ndarray | float = 0.0) -> NormalEquations:
    """Besides, the length of gravity is known."""
    of_length = np.zeros((1, len(unknowns)))
    of_length[0, unknown.UP] = unknowns[unknown.UP] / GRAVITY / _GRAVITY_SIGMA
    return NormalEquations.of_prior(unknowns - means, sigmas) + NormalEquations.of(of_length, np.zeros(1))


def _with_true_gravity(unknowns: np.ndarray) -> np.ndarray:
    unknowns[unknown.UP] *= GRAVITY / np.linalg.norm(unknowns[unknown.UP])
    return unknowns


def _first_guess(shape: np.ndarray, path: Path, sigmas: np.ndarray) -> np.ndarray:
    """Stretch the path's shape (3 K,), which the images give at unit length, over the path that the IMU gives."""
    of_unknowns = path.jacobian[:, POSITION].reshape(len(shape), -1)
    turns_nothing = ~path.jacobian[:, ROTATION].any(axis=(0, 1))  # The shape holds for these rotations only.
    free = np.eye(len(sigmas))[:, turns_nothing]
    of_free = of_unknowns @ free

    def positions_m(unknowns: np.ndarray) -> np.ndarray:
        return (path.at(unknowns)[1] - path.positions[0]).ravel()

    def stepped(unknowns: np.ndarray, jacobian: np.ndarray, residuals_m: np.ndarray, sigma_m: float) -> np.ndarray:
        equations = NormalEquations.of(jacobian / sigma_m, residuals_m / sigma_m)
        step = (equations + _prior(unknowns, sigmas).chained(free)).damped(1e-6).solve()
        return _with_true_gravity(unknowns + free @ step)

    unknowns = path.origin.copy()
    unknowns[unknown.UP] = path.positions[-1]
    unknowns = _with_true_gravity(unknowns)
    across_shape = np.eye(len(shape)) - np.outer(shape, shape) / (shape @ shape)  # leaves its length free
    for _ in range(3):
        unknowns = stepped(unknowns, across_shape @ of_free, across_shape @ positions_m(unknowns), _SHAPE_SIGMA_M)
    length_m = max(positions_m(unknowns) @ shape / (shape @ shape), _LEAST_LENGTH_M)
    return stepped(unknowns, of_free, positions_m(unknowns) - length_m * shape, _SHAPE_SHARE * length_m)


def scale_sigma(fit: StartFit) -> float:
    """Of the log of the path's size."""
    spread = fit.structure.positions - fit.structure.positions.mean(0)
    of_log_scale = np.tensordot(spread, fit.path.jacobian[:, POSITION], 2) / np.sum(spread**2)
    return float(np.sqrt(of_log_scale @ np.linalg.solve(fit.linearized().information, of_log_scale)))


def _check_scale(fit: StartFit, max_scale_sigma: float, least_parallax_rad: float) -> None:
    structure = fit.structure
    if not structure.parallax_rad > least_parallax_rad:
        raise NotYet("the motion shows too little parallax; move the camera sideways")
    if not scale_sigma(fit) < max_scale_sigma or np.mean(structure.inverse_depths < 0) > 0.25:
        raise NotYet("the motion is too steady to reveal the scale; speed up, slow down or turn")
