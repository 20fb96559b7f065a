"""IMU samples of a motion."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from codevio_jax.calibration import ImuNoise
from codevio_jax.recordings import ImuSample
from codevio_jax.sim.motion import Motion
from codevio_jax.sim.sensors import Sensors

_AVERAGED_INSTANTS = 8
_HANDLING_NS = 50_000  # from one sample's stamp to that of the next in the queue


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
    errors = white * np.repeat([noise.gyro_noise, noise.accel_noise], 3) / root_dt
    # Streams of their own, so that the flight's length does not change them.
    axes_rng, accel_rng = rng.spawn(2)
    gyro_axes = np.eye(3) + axes_rng.normal(0, sensors.gyro_axes_sigma, (3, 3))
    accel_axes = np.eye(3) + axes_rng.normal(0, sensors.accel_axes_sigma, (3, 3))
    if sensors.accel_rate_hz is None:
        force = motion.specific_force(times_s)
    else:
        force, errors[:, 3:] = _at_its_own_rate(motion, times_s, sensors.accel_rate_hz, noise.accel_noise, accel_rng)
    sensed = np.hstack([motion.angular_rate(times_s) @ gyro_axes.T, sensors.accel_scale * force @ accel_axes.T])
    return sensed + biases + errors, biases


def arrival_times_ns(times_ns: np.ndarray, sensors: Sensors, rng: np.random.Generator) -> np.ndarray:
    """When the host gets to each sample: after the next fetch, a wait, and the samples ahead of it."""
    if not (sensors.imu_batch_s or sensors.imu_latency_s):
        return times_ns
    batch_ns = max(round(sensors.imu_batch_s * 1e9), 1)
    fetched_ns = times_ns + (times_ns[0] - times_ns) % batch_ns
    fetches_ns, fetch_of_sample = np.unique(fetched_ns, return_inverse=True)
    waits_ns = rng.exponential(sensors.imu_latency_s * 1e9, len(fetches_ns)).astype(np.int64)
    handled_ns = _HANDLING_NS * np.arange(len(times_ns))
    return np.maximum.accumulate(fetched_ns + waits_ns[fetch_of_sample] - handled_ns) + handled_ns


def _at_its_own_rate(
    motion: Motion, times_s: np.ndarray, rate_hz: float, density: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The specific force and the white noise (N, 3) of a slower accelerometer, interpolated to `times_s`."""
    own_times_s = np.arange(int(times_s[-1] * rate_hz) + 2) / rate_hz
    ages_s = (np.arange(_AVERAGED_INSTANTS) + 0.5) / _AVERAGED_INSTANTS / rate_hz
    force = np.mean([motion.specific_force((own_times_s - age_s).clip(0, motion.duration_s)) for age_s in ages_s], 0)
    white = rng.normal(0, density * rate_hz**0.5, force.shape)
    return make_interp_spline(own_times_s, force, k=1)(times_s), make_interp_spline(own_times_s, white, k=1)(times_s)
