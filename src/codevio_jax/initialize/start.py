"""What both kinds of start are set by, and what they give."""

from dataclasses import dataclass, replace

import numpy as np

from codevio_jax.calibration import GRAVITY
from codevio_jax.filter import Navigation
from codevio_jax.filter import layout as at
from codevio_jax.geometry.host_rotations import best_yaw, pose_matrix, skew, tangents


@dataclass(frozen=True)
class StartConfig:
    gyro_bias_sigma: float = 0.1
    """rad / s"""
    accel_bias_sigma: float = 0.1
    """m / s^2"""
    accel_scale_sigma: float = 0.03
    """Of the accelerometer's gain. It is estimated only if gravity reads wrong, since it blurs the metric scale."""
    rest_s: float = 0.19
    """The images must show rest for this long."""
    window_min_s: float = 0.9
    window_max_s: float = 6.0
    """A moving start is solved over a window that grows from the first length to the second."""
    scale_sigma: float = 0.1
    """A moving start is taken once the metric scale is known to this share."""
    patient_scale_sigma: float = 0.35
    patience_s: float = 3.0
    """After trying for this long, the bound is loosened, to `patient_scale_sigma` in as long again."""
    max_time_offset_s: float = 0.16
    """How far from the calibration's the offset between the clocks is sought. 0 turns the search off."""
    stereo_window_s: float = 0.29
    """With two cameras, a moving start is solved over this long."""


@dataclass(frozen=True, eq=False)
class Start:
    """The state at the first view of a window, from where the filter replays it."""

    navigation: Navigation
    covariance: np.ndarray
    """16 x 16, as `initial_state` takes it."""
    final_pose: np.ndarray
    """4 x 4 world_from_imu at the window's last view."""

    @property
    def gravity_error(self) -> float:
        """m / s^2: how much of the accelerometer's bias lies along gravity."""
        return float(self.navigation.world_from_imu[2] @ self.navigation.accel_bias)

    @property
    def first_pose(self) -> np.ndarray:
        return pose_matrix(self.navigation.world_from_imu, self.navigation.position)

    def beginning_at(self, pose: np.ndarray) -> "Start":
        """Shifted and turned about the vertical, so that the window begins as near `pose` as gravity allows."""
        return self._moved(self.first_pose, pose)

    def ending_at(self, pose: np.ndarray | None) -> "Start":
        """Likewise for its end."""
        return self if pose is None else self._moved(self.final_pose, pose)

    def _moved(self, own: np.ndarray, pose: np.ndarray) -> "Start":
        yaw = best_yaw(pose[:3, :3] @ own[:3, :3].T)
        move = pose_matrix(yaw, pose[:3, 3] - yaw @ own[:3, 3])
        old = self.navigation
        navigation = old._replace(
            world_from_imu=yaw @ old.world_from_imu,
            position=yaw @ old.position + move[:3, 3],
            velocity=yaw @ old.velocity,
        )
        axes = np.eye(len(self.covariance))
        axes[at.MOTION, at.MOTION] = np.kron(np.eye(3), yaw)
        return replace(
            self, navigation=navigation, covariance=axes @ self.covariance @ axes.T, final_pose=move @ self.final_pose
        )


class NotYet(Exception):
    """The window allows no start. The message says why; there is none if it was too early to try."""


class ClockMoved(NotYet):
    """The window showed another time offset, with which the next image is to try again."""

    def __init__(self, offset_s: float) -> None:
        super().__init__(f"the camera's clock is {1000 * offset_s:+.0f} ms off the IMU's; trying again with that")


class SpoiledWindow(NotYet):
    """A longer window would not help, since it would still hold what is wrong with this one."""


# What a start solves for, all in the axes of the IMU at the first view.
UP, VELOCITY, GYRO_BIAS, ACCEL_BIAS, ACCEL_SCALE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12), slice(12, 13)
UNKNOWNS = 13
_GAUGE_SIGMA = 1e-4  # position and yaw are ours to choose


def level(unknowns: np.ndarray, covariance: np.ndarray, final_pose: np.ndarray) -> Start:
    """The start in a world whose z is along `unknowns[UP]`, the reaction to gravity."""
    up = unknowns[UP] / np.linalg.norm(unknowns[UP])
    world_from_imu = np.vstack([tangents(up), up])
    velocity = world_from_imu @ unknowns[VELOCITY]
    jacobian = np.zeros((at.NAVIGATION.stop, UNKNOWNS))
    jacobian[at.ORIENTATION, UP] = -skew(np.array([0.0, 0.0, 1.0])) @ world_from_imu / GRAVITY
    jacobian[at.VELOCITY] = -skew(velocity) @ jacobian[at.ORIENTATION]
    jacobian[at.VELOCITY, VELOCITY] = world_from_imu
    jacobian[at.GYRO_BIAS.start :, GYRO_BIAS.start :] = np.eye(7)
    covariance = jacobian @ covariance @ jacobian.T
    covariance[at.POSE, at.POSE] += np.eye(6) * _GAUGE_SIGMA**2
    navigation = Navigation(
        world_from_imu=world_from_imu,
        position=np.zeros(3),
        velocity=velocity,
        gyro_bias=unknowns[GYRO_BIAS],
        accel_bias=unknowns[ACCEL_BIAS],
        accel_scale=unknowns[ACCEL_SCALE][0],
    )
    return Start(navigation, covariance, pose_matrix(world_from_imu, np.zeros(3)) @ final_pose)
