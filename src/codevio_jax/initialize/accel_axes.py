"""Whether the accelerometer's axes are the gyro's: which of the 48 orders and signs best explains the images' path.

Rotating and integrating the readings twice must give the shape that the images show, at a positive length. Negated
readings give that shape too, but inside out; swapped ones turn gravity the wrong way as the rig turns.
"""

from collections.abc import Sequence

import numpy as np

from codevio_jax.calibration import GRAVITY, Calibration
from codevio_jax.frontend.view import View
from codevio_jax.initialize.path import Window
from codevio_jax.initialize.structure import Structure, Tracks, spread_evenly
from codevio_jax.optimize import NormalEquations
from codevio_jax.sensors.imu_history import ACCEL, ImuHistory
from codevio_jax.sync.axes import CHOICE_COUNT, CHOICE_MATRICES
from codevio_jax.sync.epipolar import Pairs, guess_gyro_bias

_MAX_VIEWS, _MIN_VIEWS = 12, 8
_MAX_RESIDUAL_RAD = 0.0015
_MIN_PARALLAX_RAD = 0.02
_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA, _GRAVITY_SIGMA = 0.1, 0.2, 0.3
_SHAPE_SIGMA_M = 0.005
_UP, _BIAS = slice(0, 3), slice(3, 6)  # among the unknowns


def clear_axes_costs(views: Sequence[View], imu: ImuHistory, calibration: Calibration) -> np.ndarray | None:
    """`axes_costs`, but None unless the images show a path and agree with the gyro."""
    pairs = Pairs.of(views, calibration.imu_from_camera)
    if len(pairs) < _MIN_VIEWS / 2:
        return None
    bias = guess_gyro_bias(pairs, imu, calibration.time_offset_s, _GYRO_BIAS_SIGMA)
    if bias.residual_rad > _MAX_RESIDUAL_RAD:
        return None
    return axes_costs(views, imu, calibration, bias.value, _MIN_PARALLAX_RAD)


def axes_costs(
    views: Sequence[View],
    imu: ImuHistory,
    calibration: Calibration,
    gyro_bias: np.ndarray,
    min_parallax_rad: float = -np.inf,
) -> np.ndarray | None:
    """The log sum of squares of each choice, over a few seconds. None if too little is tracked."""
    kept = [view for view in views if view.keep]
    if len(kept) < _MIN_VIEWS:
        return None
    kept = spread_evenly(kept, _MAX_VIEWS)
    tracks = Tracks.of(kept, calibration.camera.intrinsics[0])
    if not tracks.are_enough:
        return None
    window = Window.of(imu, np.array([view.time_s for view in kept]) + calibration.time_offset_s, gyro_bias)
    rotations, levers = window.cameras(calibration.imu_from_camera)
    shape = tracks.shape(rotations)
    if not Structure.triangulated(tracks, rotations, shape).parallax_rad > min_parallax_rad:
        return None

    steps = window.steps
    of_force = steps.midway * steps.steps_s[:, None, None]
    increments = np.einsum("sij,cjk,sk->csi", of_force, CHOICE_MATRICES, window.readings[:, ACCEL], optimize=True)
    remaining_s = steps.remaining_s(window.edges)
    covariance = window.position_covariance(calibration.imu_noise) + _SHAPE_SIGMA_M**2 * np.eye(len(kept))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    paths = whitener @ (remaining_s @ increments + levers)
    jacobian = np.tensordot(whitener, _jacobian(window.elapsed_s, np.tensordot(remaining_s, of_force, 1), shape), 1)
    squares = _least_squares(jacobian.reshape(3 * len(kept), -1), paths.reshape(CHOICE_COUNT, -1), increments.sum(1))
    return np.log(squares + len(kept))


def _jacobian(elapsed_s: np.ndarray, of_bias: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """(K, 3, 13): how up, the bias, the first position, the velocity and the shape's length add to the IMU's path."""
    identity = np.tile(np.eye(3), (len(elapsed_s), 1, 1))
    elapsed_s = elapsed_s[:, None, None]
    return np.concatenate([identity * elapsed_s**2 / 2, of_bias, identity, identity * elapsed_s, shape[..., None]], -1)


def _least_squares(jacobian: np.ndarray, paths: np.ndarray, ups: np.ndarray) -> np.ndarray:
    """What is left of each choice's path, with gravity of its true length along `ups`, and no negative length."""
    priors = np.zeros((len(paths), 4, jacobian.shape[1]))
    priors[:, 0, _UP] = ups / (np.linalg.norm(ups, axis=1, keepdims=True) + 1e-9) / _GRAVITY_SIGMA
    priors[:, 1:, _BIAS] = np.eye(3) / _ACCEL_BIAS_SIGMA
    rows = np.concatenate([np.tile(jacobian, (len(paths), 1, 1)), priors], axis=1)
    wanted = np.hstack([paths, np.tile([GRAVITY / _GRAVITY_SIGMA, 0, 0, 0], (len(paths), 1))])
    lengths = NormalEquations.of(rows, -wanted).damped(1e-9).solve()[:, -1]
    rows[lengths < 0, :, -1] = 0
    solutions = NormalEquations.of(rows, -wanted).damped(1e-9).solve()
    return np.sum(((rows @ solutions[..., None])[..., 0] - wanted) ** 2, axis=1)
