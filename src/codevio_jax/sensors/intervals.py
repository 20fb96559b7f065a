"""The IMU between two images, as the filter takes it."""

import numpy as np

from codevio_jax.calibration import ImuNoise
from codevio_jax.filter import ImuInterval
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_STEPS = 24  # each the exact mean of the readings: 2 ms at 20 images a second
_GENTLE_RATE = 0.7  # rad / s


def imu_interval(
    imu: ImuHistory, start_s: float, end_s: float, noise: ImuNoise, gain_noise: float = 0.0
) -> ImuInterval:
    means = imu.means(np.linspace(start_s, max(end_s, start_s + 1e-6), _STEPS + 1))
    densities = imu.noise(start_s, end_s, noise)
    densities[0] += gain_noise * max(np.linalg.norm(means[:, GYRO].mean(0)) - _GENTLE_RATE, 0.0)
    return ImuInterval(np.float64(end_s - start_s), means[:, GYRO], means[:, ACCEL], densities)


def no_interval() -> ImuInterval:
    return ImuInterval(np.float64(0), np.zeros((_STEPS, 3)), np.zeros((_STEPS, 3)), np.zeros(4))
