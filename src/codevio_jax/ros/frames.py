"""The frame that the odometry is of (REP 105), and its motion as nav_msgs/Odometry defines it."""

from typing import NamedTuple

import numpy as np

from codevio_jax.estimates import Estimate
from codevio_jax.filter import layout as at
from codevio_jax.geometry.host_rotations import skew
from codevio_jax.recordings.calibration_files.parts import Link, between_frames

_USUAL_BASE = "base_link"
_POSE_LINEAR, _POSE_ANGULAR, _TWIST_LINEAR, _TWIST_ANGULAR = (slice(row, row + 3) for row in range(0, 12, 3))
POSE, TWIST = slice(0, 6), slice(6, 12)


class Motion(NamedTuple):
    odom_from_child: np.ndarray
    linear: np.ndarray
    angular: np.ndarray
    """Both in the child's axes."""
    covariance: np.ndarray
    """12 x 12. Of the `POSE`, in the odom frame's fixed axes, and of the `TWIST`; in each, the linear part first."""


class ChildFrame:
    def __init__(self, name: str, imu_from_child: np.ndarray) -> None:
        self.name = name
        self.imu_from_child = imu_from_child
        self._child_from_imu = imu_from_child[:3, :3].T
        self._lever = imu_from_child[:3, 3]
        self._twist_from_rate = np.vstack([-self._child_from_imu @ skew(self._lever), self._child_from_imu])
        self._of_gyro_noise = self._twist_from_rate @ self._twist_from_rate.T
        self._jacobian = np.zeros((TWIST.stop, at.NAVIGATION.stop))
        self._jacobian[_POSE_LINEAR, at.POSITION] = self._jacobian[_POSE_ANGULAR, at.ORIENTATION] = np.eye(3)
        self._jacobian[TWIST, at.GYRO_BIAS] = -self._twist_from_rate

    def motion(self, estimate: Estimate, gyro: list[float], period_s: float) -> Motion:
        """`gyro` is the reading at the estimate's time, and `period_s` the IMU's."""
        inertial = estimate._inertial
        assert inertial is not None
        world_from_imu = estimate.pose[:3, :3]
        child_from_world = self._child_from_imu @ world_from_imu.T
        rate = np.array(gyro)
        of_turning = self._twist_from_rate @ (rate + inertial.gyro_gain @ rate - estimate.gyro_bias)

        jacobian = self._jacobian.copy()
        jacobian[_POSE_LINEAR, at.ORIENTATION] = -skew(world_from_imu @ self._lever)
        # An error of heading turns the velocity and the child's axes alike, and so is none of the twist's.
        jacobian[_TWIST_LINEAR, at.ORIENTATION] = child_from_world @ skew(estimate.velocity)
        jacobian[_TWIST_LINEAR, at.VELOCITY] = child_from_world
        covariance = jacobian @ inertial.covariance @ jacobian.T
        covariance[TWIST, TWIST] += self._of_gyro_noise * (inertial.white_noise[0] ** 2 / period_s)
        return Motion(
            odom_from_child=estimate.pose @ self.imu_from_child,
            linear=child_from_world @ estimate.velocity + of_turning[:3],
            angular=of_turning[3:],
            covariance=covariance,
        )


def child_frame(links: dict[str, Link], imu: str, wanted: str | None, odom: str) -> ChildFrame | None:
    """`wanted`, or None if the static `links` do not lead there from the IMU's frame.

    A frame has one parent. So the default is base_link, or else the top of the IMU's tree, which may be its own frame.
    """
    ancestors = [imu]
    while (link := links.get(ancestors[-1])) and link.parent not in (*ancestors, odom):
        ancestors.append(link.parent)
    for name in (wanted,) if wanted else (_USUAL_BASE, ancestors[-1]):
        if (imu_from_child := between_frames(links, target=imu, source=name)) is not None:
            return ChildFrame(name, imu_from_child)
    return None
