"""Whether the accelerometer's axes are the gyro's: which of the 48 orders and signs best explains the images' path.

Rotating and integrating the readings twice must give the shape that the images show, at a positive length. Negated
readings give that shape too, but inside out; swapped ones turn gravity the wrong way as the rig turns.
"""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np

from codevio_jax.calibration import GRAVITY, Calibration
from codevio_jax.frontend.view import View
from codevio_jax.geometry.host_rotations import chain, exp
from codevio_jax.initialize.rotation import Pairs, guess_gyro_bias
from codevio_jax.initialize.structure import Observations
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_CHOICES = list(product(permutations(range(3)), product((1, -1), repeat=3)))
"""For each true axis, the stored column and its sign. The first changes nothing."""
CHOICE_MATRICES = np.array([np.eye(3)[list(columns)] * np.array(signs)[:, None] for columns, signs in _CHOICES])
CHOICE_COUNT = len(_CHOICES)

_MAX_VIEWS, _MIN_VIEWS, _MIN_POINTS = 12, 8, 25
_MAX_MISFIT_RAD = 0.0015
_MIN_PARALLAX_RAD = 0.02
_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA, _GRAVITY_SIGMA = 0.1, 0.2, 0.3
_SHAPE_SIGMA_M = 0.005
_STEP_S = 0.01


def choice_text(index: int) -> str:
    """As `--accel-axes` takes it."""
    return ",".join("-" * (sign < 0) + "xyz"[column] for column, sign in zip(*_CHOICES[index], strict=True))


def axes_misfits(views: Sequence[View], imu: ImuHistory, calibration: Calibration) -> np.ndarray | None:
    """The log misfit of each choice. None if the images show no path, or disagree with the gyro."""
    pairs = Pairs.of(views, calibration.imu_from_camera)
    views = [view for view in views if view.keep]
    if len(views) < _MIN_VIEWS or len(pairs) < _MIN_VIEWS / 2:
        return None
    gyro_bias, misfit_rad = guess_gyro_bias(pairs, imu, calibration.time_offset_s, _GYRO_BIAS_SIGMA)
    views = [views[i] for i in np.unique(np.linspace(0, len(views) - 1, _MAX_VIEWS).round().astype(int))]
    observations = Observations.of(views, sigma_rad=1 / calibration.camera.intrinsics[0])
    is_tracked = len(observations.seen) >= _MIN_POINTS and observations.seen.sum(0).min() >= _MIN_POINTS / 4
    if not is_tracked or misfit_rad > _MAX_MISFIT_RAD:
        return None

    times_s = np.array([view.time_s for view in views]) + calibration.time_offset_s
    edges_s = np.union1d(times_s, np.arange(times_s[0], times_s[-1], _STEP_S))
    steps_s = np.diff(edges_s)
    readings = imu.means(edges_s)
    turns = (readings[:, GYRO] - gyro_bias) * steps_s[:, None]
    orientations = chain(turns)
    at_views = orientations[edges_s.searchsorted(times_s)]
    rotations = at_views @ calibration.imu_from_camera[:3, :3]
    shape = observations.shape(rotations)
    fit = observations.fit(rotations, shape)
    if not np.median(fit.inverse_depths) * np.linalg.norm(np.ptp(shape, axis=0)) > _MIN_PARALLAX_RAD:
        return None

    midway = orientations[:-1] @ exp(turns / 2)
    forces = np.einsum("sij,cjk,sk->csi", midway, CHOICE_MATRICES, readings[:, ACCEL], optimize=True)
    twice = np.maximum(times_s[:, None] - (edges_s[:-1] + edges_s[1:]) / 2, 0) * steps_s  # integrates twice
    paths = twice @ forces + at_views @ calibration.imu_from_camera[:3, 3]
    wander = twice / np.sqrt(np.maximum(steps_s, 1e-9)) * calibration.imu_noise.accel_noise
    whitener = np.linalg.inv(np.linalg.cholesky(wander @ wander.T + _SHAPE_SIGMA_M**2 * np.eye(len(views))))
    unknowns = _unknowns(times_s - times_s[0], np.tensordot(twice, midway, 1), shape)
    system = np.tensordot(whitener, unknowns, 1).reshape(3 * len(views), -1)
    ups = forces.mean(1)
    costs = [_cost(system, (whitener @ path).ravel(), up) for path, up in zip(paths, ups, strict=True)]
    return np.log(np.array(costs) + len(views))


def _unknowns(elapsed_s: np.ndarray, of_bias: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """(K, 3, 13): how up, the bias, the first position, the velocity and the shape's length add to the IMU's path."""
    identity = np.tile(np.eye(3), (len(elapsed_s), 1, 1))
    elapsed_s = elapsed_s[:, None, None]
    return np.concatenate([identity * elapsed_s**2 / 2, of_bias, identity, identity * elapsed_s, shape[..., None]], -1)


def _cost(system: np.ndarray, path: np.ndarray, mean_force: np.ndarray) -> float:
    priors = np.zeros((4, system.shape[1]))
    priors[0, :3] = mean_force / (np.linalg.norm(mean_force) + 1e-9) / _GRAVITY_SIGMA
    priors[1:, 3:6] = np.eye(3) / _ACCEL_BIAS_SIGMA
    rows = np.vstack([system, priors])
    wanted = np.concatenate([path, [GRAVITY / _GRAVITY_SIGMA, 0, 0, 0]])
    solution = np.linalg.lstsq(rows, wanted)[0]
    if solution[-1] < 0:
        rows = rows[:, :-1]
        solution = np.linalg.lstsq(rows, wanted)[0]
    return float(np.sum((rows @ solution - wanted) ** 2))
