"""An accelerometer's gain, from gravity: over some seconds, whatever carries it stays near the ground."""

import numpy as np

from codevio_jax.calibration import GRAVITY
from codevio_jax.models.preintegration import preintegrate
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_STEP_S = 0.05
_MAX_UNKNOWN = 0.05  # m / s^2 / sqrt(Hz): more than a slow IMU leaves unknown between its samples


def shown_gain(imu: ImuHistory, start_s: float, end_s: float) -> float | None:
    """The gain nearest to 1 that these readings allow. None if some are missing or clipped.

    The mean of the readings' sizes is too large by the rig's accelerations. The size of their mean, in a frame that the
    gyro keeps from turning, is too small if the gyro or the axes are wrong. The gain lies between the two.
    """
    if start_s < imu.first_s or imu.added_noise(start_s, end_s)[ACCEL].max() > _MAX_UNKNOWN:
        return None
    readings = imu.means(np.arange(start_s, end_s, _STEP_S))
    steps = preintegrate(readings[:, GYRO], readings[:, ACCEL], _STEP_S)
    at_most = np.linalg.norm(readings[:, ACCEL], axis=1).mean()
    at_least = np.linalg.norm(steps.velocity_increments.mean(0)) / _STEP_S
    return float(np.clip(GRAVITY, at_least, at_most) / GRAVITY)
