"""The camera's path over a short window, as the IMU gives it for any value of the unknowns."""

from dataclasses import dataclass

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.geometry.host_rotations import chain, exp, skew, small_angles
from codevio_jax.initialize import start as unknown
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

TIME_OFFSET = slice(unknown.UNKNOWNS, unknown.UNKNOWNS + 1)
NUISANCES = slice(TIME_OFFSET.stop, None)
"""Standard normal weights of the other ways in which the sensors bend the path."""
_GYRO_GAIN_SIGMA = 0.007  # of each element of the matrix of its scales and axes, for a part that nobody calibrated
_VIEW_TIME_SIGMA_S = 0.002  # stands in for jittery stamps and a rolling shutter
_STEP_S = 0.005
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Path:
    """Linear in the unknowns, in the axes of the IMU at the first view."""

    origin: np.ndarray
    """The unknowns at which it was integrated."""
    rotations: np.ndarray
    """(K, 3, 3) of the camera."""
    positions: np.ndarray
    jacobian: np.ndarray
    """(K, 6, unknowns): a turn put before the rotation, and a shift."""

    def at(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = self.jacobian @ (unknowns - self.origin)
        return exp(change[:, :3]) @ self.rotations, self.positions + change[:, 3:]


def integrate(imu: ImuHistory, times_s: np.ndarray, gyro_bias: np.ndarray, calibration: Calibration) -> Path:
    """`times_s` are the views', on the IMU's clock."""
    elapsed_s = times_s - times_s[0]
    edges_s = np.union1d(elapsed_s, np.arange(0, elapsed_s[-1], _STEP_S))
    steps_s = np.diff(edges_s)[:, None]
    views = edges_s.searchsorted(elapsed_s)
    # Integrated five times: as given, with each axis of the bias nudged, and with the clock nudged.
    readings = np.stack([imu.means(times_s[0] + edges_s)] * 4 + [imu.means(times_s[0] + edges_s - _NUDGE)])
    turns = (readings[..., GYRO] - (gyro_bias + _NUDGE * np.eye(5, 3, -1))[:, None]) * steps_s
    orientations = chain(turns)
    midway = orientations[:, :-1] @ exp(turns / 2)
    weights = np.maximum(elapsed_s[:, None] - (edges_s[:-1] + edges_s[1:]) / 2, 0) * steps_s.T  # integrates twice
    pushed = weights @ (midway @ readings[..., ACCEL, None])[..., 0]
    rotations = orientations[:, views] @ calibration.imu_from_camera[:3, :3]
    positions = pushed + orientations[:, views] @ calibration.imu_from_camera[:3, 3]

    jacobian = np.zeros((len(times_s), 6, NUISANCES.start))
    nudged = np.concatenate(
        [small_angles(rotations[1:] @ rotations[0].swapaxes(-1, -2)), positions[1:] - positions[0]], -1
    )
    jacobian[..., unknown.GYRO_BIAS], jacobian[..., TIME_OFFSET] = np.split(nudged.transpose(1, 2, 0) / _NUDGE, [3], -1)
    jacobian[..., TIME_OFFSET] *= -1
    shifts = jacobian[:, 3:]
    shifts[..., unknown.UP] = -(elapsed_s[:, None, None] ** 2) / 2 * np.eye(3)
    shifts[..., unknown.VELOCITY] = elapsed_s[:, None, None] * np.eye(3)
    shifts[..., unknown.ACCEL_BIAS] = -np.tensordot(weights, midway[0], 1)
    shifts[..., unknown.ACCEL_SCALE] = pushed[0, :, :, None]
    wander = np.kron(_wander(weights, steps_s, calibration)[:, None], np.eye(3))
    gyro_errors = np.concatenate([_gain_errors(midway[0], turns[0]), _noise_errors(steps_s, views, calibration)], -1)
    of_gyro = _turn_effects(gyro_errors, (midway[0] @ readings[0, :, ACCEL, None])[..., 0], weights, views)
    of_stamps = _stamp_effects((midway[0] @ turns[0, ..., None])[..., 0] / np.maximum(steps_s, 1e-9), views)
    jacobian = np.concatenate([jacobian, np.pad(wander, ((0, 0), (3, 0), (0, 0))), of_gyro, of_stamps], axis=-1)
    origin = np.zeros(jacobian.shape[-1])
    origin[unknown.GYRO_BIAS] = gyro_bias
    return Path(origin, rotations[0], positions[0], jacobian)


def _gain_errors(midway: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """(steps, 3, 9): each step's error of rotation from one sigma of each element of the gyro's gain matrix."""
    return _GYRO_GAIN_SIGMA * (midway[..., None] * turns[:, None, None]).reshape(-1, 3, 9)


def _noise_errors(steps_s: np.ndarray, views: np.ndarray, calibration: Calibration) -> np.ndarray:
    """(steps, 3, 3 (K - 1)): the same from the gyro's mean noise between each two views."""
    steps = np.arange(len(steps_s))[:, None]
    spans_s = steps_s * ((views[:-1] <= steps) & (steps < views[1:]))
    turns = calibration.imu_noise.gyro_noise * spans_s / np.sqrt(np.maximum(spans_s.sum(0), 1e-9))
    return np.kron(turns[:, None], np.eye(3))


def _turn_effects(errors: np.ndarray, forces: np.ndarray, weights: np.ndarray, views: np.ndarray) -> np.ndarray:
    """(K, 6, N): errors of rotation turn the later views, and tilt the forces that move them."""
    turned = errors.cumsum(0)
    pushed = np.tensordot(weights, -skew(forces) @ turned, 1)
    return np.concatenate([np.pad(turned, ((1, 0), (0, 0), (0, 0)))[views], pushed], axis=1)


def _stamp_effects(rates: np.ndarray, views: np.ndarray) -> np.ndarray:
    """(K, 6, K): a view taken at the wrong time is turned by the rate there."""
    twists = np.pad(rates[np.maximum(views - 1, 0)], ((0, 0), (0, 3)))
    return _VIEW_TIME_SIGMA_S * twists[..., None] * np.eye(len(views))[:, None]


def _wander(weights: np.ndarray, steps_s: np.ndarray, calibration: Calibration) -> np.ndarray:
    """(K, K): a square root of the positions' covariance along one axis."""
    noise = calibration.imu_noise
    root_s = np.sqrt(np.maximum(steps_s.T, 1e-9))
    of_walk = weights[:, ::-1].cumsum(1)[:, ::-1] * root_s
    root = np.hstack([noise.accel_noise * weights / root_s, noise.accel_random_walk * of_walk])
    variances, shapes = np.linalg.eigh(root @ root.T)
    return shapes * np.sqrt(np.abs(variances))
