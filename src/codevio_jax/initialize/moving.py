"""A start in motion: velocity, gravity, biases and structure over a short window, by nonlinear least squares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codevio_jax.calibration import GRAVITY, Calibration
from codevio_jax.frontend.view import View
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.initialize import start as unknown
from codevio_jax.initialize.path import NUISANCES, TIME_OFFSET, Path, integrate
from codevio_jax.initialize.start import NotYet, Start, StartConfig, level
from codevio_jax.initialize.structure import Fit, Observations
from codevio_jax.sensors.imu_history import ImuHistory

_SIGMA_PX = 0.7
_MAX_VIEWS, _MIN_VIEWS, _MIN_POINTS = 14, 5, 25
_MIN_PARALLAX_RAD = 0.015
_GRAVITY_SIGMA, _VELOCITY_SIGMA, _TIME_OFFSET_SIGMA = 1e-3, 10.0, 0.01
_MAX_MEDIAN_ERROR_SIGMAS = 2.0
_ITERATIONS = 12
# The filter replays the window, so it meets these observations again. Handed a covariance this much wider, it counts
# only a sixteenth of them twice, and still linearises near the solution.
_REPLAY_INFLATION = 16.0


@dataclass(frozen=True, eq=False)
class _Solution:
    unknowns: np.ndarray
    cost: float
    fit: Fit
    prior: np.ndarray
    """The information matrix of the priors."""
    evidence: np.ndarray
    """That of the images."""
    gradient: np.ndarray


def start_moving(
    views: Sequence[View],
    imu: ImuHistory,
    calibration: Calibration,
    gyro_bias: np.ndarray,
    max_scale_sigma: float,
    config: StartConfig,
) -> Start:
    """The state at the first of `views`."""
    views = [views[0], *(view for view in views[1:-1] if view.keep), views[-1]]
    views = [views[i] for i in np.unique(np.linspace(0, len(views) - 1, _MAX_VIEWS).round().astype(int))]
    observations = Observations.of(views, _SIGMA_PX / calibration.camera.intrinsics[0])
    if len(views) < _MIN_VIEWS:
        raise NotYet("the camera has moved too little")
    if len(observations.seen) < _MIN_POINTS or observations.seen.sum(0).min() < _MIN_POINTS / 4:
        raise NotYet("too few corners can be tracked")
    path = integrate(imu, np.array([view.time_s for view in views]) + calibration.time_offset_s, gyro_bias, calibration)
    solution = _refine(_first_guess(observations, path, config), observations, path, config)
    _check(solution, path, max_scale_sigma)

    covariance = np.linalg.inv(solution.prior + solution.evidence / _REPLAY_INFLATION)
    rotations, positions = path.at(solution.unknowns)
    final_pose = pose_matrix(rotations[-1], positions[-1]) @ np.linalg.inv(calibration.imu_from_camera)
    return level(solution.unknowns, covariance[: unknown.UNKNOWNS, : unknown.UNKNOWNS], final_pose)


def _prior(unknowns: np.ndarray, config: StartConfig) -> tuple[np.ndarray, np.ndarray]:
    """Whitened rows and residuals: everything is near zero, but for gravity, whose length is known."""
    sigmas = np.full(len(unknowns), np.inf)
    sigmas[unknown.VELOCITY] = _VELOCITY_SIGMA
    sigmas[unknown.GYRO_BIAS] = config.gyro_bias_sigma
    sigmas[unknown.ACCEL_BIAS] = config.accel_bias_sigma
    sigmas[unknown.ACCEL_SCALE] = max(config.accel_scale_sigma, 1e-6)
    sigmas[TIME_OFFSET] = _TIME_OFFSET_SIGMA
    sigmas[NUISANCES] = 1.0
    rows = np.diag(1 / sigmas)
    residuals = unknowns / sigmas
    rows[0, unknown.UP] = unknowns[unknown.UP] / GRAVITY / _GRAVITY_SIGMA
    return rows, residuals


def _with_true_gravity(unknowns: np.ndarray) -> np.ndarray:
    unknowns[unknown.UP] *= GRAVITY / np.linalg.norm(unknowns[unknown.UP])
    return unknowns


def _first_guess(observations: Observations, path: Path, config: StartConfig) -> np.ndarray:
    """Stretch the path's shape, which the images give, over the path that the IMU gives."""
    shape = observations.shape(path.rotations)
    unknowns = path.origin.copy()
    unknowns[unknown.UP] = path.positions[-1]
    free = np.r_[unknown.UP, unknown.VELOCITY, unknown.ACCEL_BIAS, unknown.ACCEL_SCALE]
    shifts = path.jacobian[:, 3:, free].reshape(-1, len(free))
    sigma_m = 0.02

    def solve(length: float | None) -> float:
        rows, residuals = _prior(_with_true_gravity(unknowns), config)
        misses = (path.at(unknowns)[1] - path.positions[0] - (length or 0.0) * shape).ravel()
        system = np.block(
            [[shifts, -shape.reshape(-1, 1) * (length is None)], [rows[:, free] * sigma_m, 0 * rows[:, :1]]]
        )
        step = np.linalg.lstsq(system, -np.concatenate([misses, residuals * sigma_m]))[0]
        unknowns[free] += step[:-1]
        return float(step[-1])

    length = [solve(None) for _ in range(3)][-1]
    solve(max(length, 0.3))  # noise in the shape shrinks its length, even past zero
    return _with_true_gravity(unknowns)


def _evaluate(unknowns: np.ndarray, observations: Observations, path: Path, config: StartConfig) -> _Solution:
    fit = observations.fit(*path.at(unknowns))
    rows, residuals = _prior(unknowns, config)
    jacobian = path.jacobian.reshape(-1, len(unknowns))
    gradient = jacobian.T @ fit.gradient + rows.T @ residuals
    return _Solution(
        unknowns=unknowns,
        cost=fit.cost + residuals @ residuals,
        fit=fit,
        prior=rows.T @ rows,
        evidence=jacobian.T @ fit.information @ jacobian,
        gradient=gradient,
    )


def _refine(unknowns: np.ndarray, observations: Observations, path: Path, config: StartConfig) -> _Solution:
    """Damped Gauss-Newton. The points are solved anew for each path, which straightens the valley of scale."""
    best = _evaluate(unknowns, observations, path, config)
    share = 1.0
    for _ in range(_ITERATIONS):
        step = -np.linalg.solve(best.prior + best.evidence + 1e-6 * np.eye(len(unknowns)), best.gradient)
        if -share * step @ best.gradient < 0.05:
            break
        trial = _evaluate(_with_true_gravity(best.unknowns + share * step), observations, path, config)
        best, share = (trial, min(2 * share, 1.0)) if trial.cost < best.cost else (best, share / 3)
    return best


def _check(solution: _Solution, path: Path, max_scale_sigma: float) -> None:
    fit = solution.fit
    positions = path.at(solution.unknowns)[1]
    spread = positions - positions.mean(0)
    if not np.median(fit.errors) < _MAX_MEDIAN_ERROR_SIGMAS:
        raise NotYet("the images and the IMU disagree about the motion; check the calibration")
    if abs(solution.unknowns[TIME_OFFSET][0]) > 3.5 * _TIME_OFFSET_SIGMA:
        raise NotYet("the offset between the clocks is not yet known; turn the camera")
    if not np.median(fit.inverse_depths) * np.linalg.norm(np.ptp(spread, axis=0)) > _MIN_PARALLAX_RAD:
        raise NotYet("the motion shows too little parallax; move the camera sideways")
    of_log_scale = np.tensordot(spread, path.jacobian[:, 3:], 2) / np.sum(spread**2)
    scale_sigma = np.sqrt(of_log_scale @ np.linalg.solve(solution.prior + solution.evidence, of_log_scale))
    if not scale_sigma < max_scale_sigma or np.mean(fit.inverse_depths < 0) > 0.25:
        raise NotYet("the motion is too steady to reveal the scale; speed up, slow down or turn")
