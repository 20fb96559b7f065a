"""IMU samples of a motion."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import ImuNoise
from codevio_jax.recordings import ImuSample
from codevio_jax.sim.motion import Motion
from codevio_jax.sim.sensors import Sensors


class ImuReadings(NamedTuple):
    """Instantaneous samples: stamps (N,), rad / s (N, 3) and m / s^2 (N, 3)."""

    times_ns: np.ndarray
    gyro: np.ndarray
    accel: np.ndarray

    def take(self, rows: np.ndarray) -> "ImuReadings":
        return ImuReadings(times_ns=self.times_ns[rows], gyro=self.gyro[rows], accel=self.accel[rows])

    def samples(self) -> Iterator[ImuSample]:
        for time_ns, gyro, accel in zip(self.times_ns.tolist(), self.gyro, self.accel, strict=True):
            yield ImuSample(time_ns=time_ns, gyro=gyro, accel=accel)


def measure(
    motion: Motion, times_s: np.ndarray, noise: ImuNoise, sensors: Sensors, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Readings and the biases in them, each (N, 6) with the gyro first."""
    root_dt = sensors.imu_rate_hz**-0.5
    white, steps = rng.standard_normal((len(times_s), 2, 6)).transpose(1, 0, 2)
    steps[0] *= np.repeat([sensors.gyro_bias_sigma, sensors.accel_bias_sigma], 3)
    steps[1:] *= np.repeat([noise.gyro_random_walk, noise.accel_random_walk], 3) * root_dt
    biases = np.cumsum(steps, axis=0)
    perfect = np.hstack([motion.angular_rate(times_s), sensors.accel_scale * motion.specific_force(times_s)])
    return perfect + biases + white * np.repeat([noise.gyro_noise, noise.accel_noise], 3) / root_dt, biases
