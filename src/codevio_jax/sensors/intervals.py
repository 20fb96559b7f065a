"""The IMU between two images, as the filter takes it."""

import numpy as np

from codevio_jax.calibration import ImuNoise
from codevio_jax.filter import ImuInterval
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_STEPS = 24  # each the exact mean of the readings: 2 ms at 20 images a second
_GENTLE_RATE = 0.7  # rad / s


def imu_interval(
    imu: ImuHistory,
    start_s: float,
    end_s: float,
    noise: ImuNoise,
    gain_noise: float = 0.0,
    white: np.ndarray | None = None,
) -> ImuInterval:
    """With `white`, a density for each axis, the readings' doubt and `gain_noise` count too."""
    means = imu.means(np.linspace(start_s, max(end_s, start_s + 1e-6), _STEPS + 1))
    densities = np.array([*vars(noise).values()], float)
    if white is not None:
        white = white.copy()
        white[GYRO] += gain_noise * max(np.linalg.norm(means[:, GYRO].mean(0)) - _GENTLE_RATE, 0.0)
        densities = np.concatenate([densities, white, imu.doubt(start_s, end_s)])
    return ImuInterval(np.float64(end_s - start_s), gyro=means[:, GYRO], accel=means[:, ACCEL], noise=densities)


def no_interval() -> ImuInterval:
    """With room for the white densities and the doubt."""
    readings = np.zeros((_STEPS, 3))
    return ImuInterval(np.float64(0), gyro=readings, accel=readings, noise=np.zeros(16))
