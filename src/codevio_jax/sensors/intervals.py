"""The IMU between two images, as the filter takes it."""

import math

import numpy as np

from codevio_jax.calibration import ImuNoise
from codevio_jax.models.imu import STEPS, ImuInterval
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_GENTLE_RATE = 0.7  # rad / s
_OF_GYRO = np.repeat([1.0, 0.0], 3)


def imu_interval(
    imu: ImuHistory,
    start_s: float,
    end_s: float,
    noise: ImuNoise,
    gain_noise: float = 0.0,
    white: np.ndarray | None = None,
) -> ImuInterval:
    """With `white`, a density for each axis, the readings' added noise and `gain_noise` count too."""
    means = imu.means(np.linspace(start_s, max(end_s, start_s + 1e-6), STEPS + 1))
    densities = np.array([*vars(noise).values()], float)
    if white is not None:
        densities = np.concatenate([densities, white + turn_noise(means, gain_noise), imu.added_noise(start_s, end_s)])
    return ImuInterval(np.float64(end_s - start_s), gyro=means[:, GYRO], accel=means[:, ACCEL], noise=densities)


def turn_noise(readings: np.ndarray, gain_noise: float) -> np.ndarray:
    """(6,): the density to add in a fast turn, where errors of the gyro's scales and axes dominate."""
    rate = math.hypot(*readings[:, GYRO].sum(0).tolist()) / len(readings)
    return gain_noise * max(rate - _GENTLE_RATE, 0.0) * _OF_GYRO
