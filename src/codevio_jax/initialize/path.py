"""The camera's path over a short window, as the preintegrated IMU gives it for any value of the unknowns."""

from dataclasses import dataclass, replace

import numpy as np

from codevio_jax.calibration import Calibration, ImuNoise
from codevio_jax.geometry.host_rotations import exp, skew
from codevio_jax.initialize import start as unknown
from codevio_jax.models.preintegration import POSITION, ROTATION, Preintegration, after_each_step, preintegrate
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

TIME_OFFSET = slice(unknown.UNKNOWNS, unknown.UNKNOWNS + 1)
NUISANCES = slice(TIME_OFFSET.stop, None)
"""Standard normal weights of the other errors of the path."""
_GYRO_GAIN_SIGMA = 0.007  # of each element of the matrix of its scales and axes, for a part that nobody calibrated
_VIEW_TIME_SIGMA_S = 0.002  # stands in for jittery stamps and a rolling shutter
_STEP_S = 0.01


@dataclass(frozen=True, eq=False)
class Window:
    """The IMU from the first of K views to the last, in its axes at the first."""

    readings: np.ndarray
    """(steps, 6), less the gyro's bias."""
    steps: Preintegration
    edges: np.ndarray
    """(K,): which of the steps' edges are the views."""
    elapsed_s: np.ndarray

    @classmethod
    def of(cls, imu: ImuHistory, times_s: np.ndarray, gyro_bias: np.ndarray) -> "Window":
        """`times_s` are the views', on the IMU's clock."""
        counts = np.ceil(np.diff(times_s) / _STEP_S).clip(min=1).astype(int)
        edges = np.append(0, counts.cumsum())
        edges_s = np.interp(np.arange(edges[-1] + 1), edges, times_s)
        readings = imu.means(edges_s) - np.pad(gyro_bias, (0, 3))
        steps = preintegrate(readings[:, GYRO], readings[:, ACCEL], np.diff(edges_s))
        return cls(readings, steps, edges, times_s - times_s[0])

    def cameras(self, imu_from_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The camera's rotation at each view, and its lever arm."""
        rotations = self.steps.rotations[self.edges]
        return rotations @ imu_from_camera[:3, :3], rotations @ imu_from_camera[:3, 3]

    def position_covariance(self, noise: ImuNoise) -> np.ndarray:
        """(K, K): along any one axis, from the accelerometer's noise and its bias's walk."""
        steps_s = self.steps.steps_s
        of_white = self.steps.remaining_s(self.edges)
        of_walk = after_each_step((of_white * steps_s).T).T
        root = np.hstack([noise.accel_noise * of_white, noise.accel_random_walk * of_walk]) * np.tile(steps_s, 2) ** 0.5
        return root @ root.T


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
    mean_force: np.ndarray
    """Without any acceleration, it is the reaction to gravity."""

    @classmethod
    def of(cls, imu: ImuHistory, times_s: np.ndarray, gyro_bias: np.ndarray, calibration: Calibration) -> "Path":
        window = Window.of(imu, times_s, gyro_bias)
        steps = window.steps
        rotations, levers = window.cameras(calibration.imu_from_camera)
        pushed = steps.positions(window.edges)
        of_rate, of_force = (of[..., :6, :] * steps.steps_s[:, None, None] for of in steps.jacobians(window.edges))
        of_rate[..., POSITION, :] -= skew(levers)[:, None] @ of_rate[..., ROTATION, :]
        twists = _twists(window, levers)

        jacobian = np.zeros((len(times_s), 6, NUISANCES.start))
        jacobian[:, POSITION, unknown.UP] = -(window.elapsed_s[:, None, None] ** 2) / 2 * np.eye(3)
        jacobian[:, POSITION, unknown.VELOCITY] = window.elapsed_s[:, None, None] * np.eye(3)
        jacobian[..., unknown.GYRO_BIAS] = -of_rate.sum(1)
        jacobian[..., unknown.ACCEL_BIAS] = -of_force.sum(1)
        jacobian[:, POSITION, unknown.ACCEL_SCALE] = pushed[..., None]
        jacobian[..., TIME_OFFSET] = twists[..., None]
        nuisances = [
            _of_accel_noise(window, calibration.imu_noise),
            _of_gyro_noise(window, of_rate, calibration.imu_noise),
            _GYRO_GAIN_SIGMA * np.tensordot(of_rate, window.readings[:, GYRO], (1, 0)).reshape(-1, 6, 9),
            _VIEW_TIME_SIGMA_S * (twists * np.repeat([1, 0], 3))[..., None] * np.eye(len(twists))[:, None],
        ]
        jacobian = np.concatenate([jacobian, *nuisances], axis=-1)
        origin = np.zeros(jacobian.shape[-1])
        origin[unknown.GYRO_BIAS] = gyro_bias
        return cls(origin, rotations, pushed + levers, jacobian, steps.velocities()[-1] / window.elapsed_s[-1])

    def beside(self, other: "Path") -> "Path":
        """With the views of the rig's other camera after its own. Both hang on the same unknowns."""
        pairs = (self.rotations, other.rotations), (self.positions, other.positions), (self.jacobian, other.jacobian)
        rotations, positions, jacobian = map(np.concatenate, pairs)
        return replace(self, rotations=rotations, positions=positions, jacobian=jacobian)

    def at(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = self.jacobian @ (unknowns - self.origin)
        return exp(change[:, ROTATION]) @ self.rotations, self.positions + change[:, POSITION]


def _twists(window: Window, levers: np.ndarray) -> np.ndarray:
    """(K, 6): how fast each view turns and moves, but for the first velocity. The mean force stands in for gravity."""
    steps = window.steps
    rates = np.pad((steps.midway @ window.readings[:, GYRO, None])[..., 0], ((1, 1), (0, 0)), mode="edge")
    rates = (rates[window.edges] + rates[window.edges + 1]) / 2
    gained = steps.velocities()[window.edges]
    velocities = gained - np.outer(window.elapsed_s / window.elapsed_s[-1], gained[-1])
    return np.hstack([rates, velocities + np.cross(rates, levers)])


def _of_accel_noise(window: Window, noise: ImuNoise) -> np.ndarray:
    """(K, 6, 3 K)"""
    variances, shapes = np.linalg.eigh(window.position_covariance(noise))
    return np.kron((shapes * np.sqrt(np.abs(variances)))[:, None], np.eye(6, 3, -3))


def _of_gyro_noise(window: Window, of_rate: np.ndarray, noise: ImuNoise) -> np.ndarray:
    """(K, 6, 3 (K - 1)): of its mean between each two views."""
    sigmas = noise.gyro_noise / np.sqrt(np.maximum(np.diff(window.elapsed_s), 1e-9))
    of_means = np.add.reduceat(of_rate, window.edges[:-1], axis=1) * sigmas[:, None, None]
    return of_means.swapaxes(1, 2).reshape(len(of_rate), 6, -1)
