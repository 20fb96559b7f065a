"""The IMU's white noise, as the samples' own roughness shows it. The estimator adapts it further.

Stated figures are guesses. Those measured at rest miss a vehicle's vibration, which is ten to fifty times more; those
copied from another system's settings are often fifty times too large.
"""

from dataclasses import astuple, replace
from functools import lru_cache, partial

import numpy as np

from codevio_jax.calibration import ImuNoise
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

# The accelerometer is judged just above the frequencies of motion. A vehicle really turns at those, so the gyro is
# judged at the top of its band, where interpolation hides a third of white noise.
_SLOW_BLOCK_S, _SLOW_BLOCKS = 0.04, 50
_GYRO_BLOCK_PERIODS, _SHORTEST_GYRO_BLOCK_S, _GYRO_BLOCKS = 2, 0.01, 100
_SUDDEN_BLOCKS, _SUDDEN_SHARES = 8, np.repeat([0.0, 0.8], 3)  # motors that start, or a shock, count at once
_LASTING_PERIOD_S = 0.2  # A median over a second or two changes little in this time.
_MEDIAN_SQUARE = 0.455  # of a standard normal
_QUIETEST = ImuNoise(gyro_noise=1e-9, gyro_random_walk=0.0, accel_noise=1e-9, accel_random_walk=0.0)
_NOISIEST_AT_REST = ImuNoise()  # More than this is vibration, which the samples or the filter will show.
_START_CAUTION = 1.25


def shown_noise(imu: ImuHistory, end_s: float) -> np.ndarray:
    """(6,): the white densities that the last second or two of samples show, the gyro's first."""
    return _with_sudden(_lasting_noise(imu, end_s), imu, end_s)


def _lasting_noise(imu: ImuHistory, end_s: float) -> np.ndarray:
    times_s, _ = imu.around(end_s - 1.0, end_s)
    period_s = float(_middle(np.diff(times_s))) if len(times_s) > 1 else 0.0
    gyro = _roughness(imu, end_s, max(_GYRO_BLOCK_PERIODS * period_s, _SHORTEST_GYRO_BLOCK_S), _GYRO_BLOCKS)[:, GYRO]
    return np.concatenate([_density(gyro), slow_noise(imu, end_s)[ACCEL]])


def _with_sudden(lasting: np.ndarray, imu: ImuHistory, end_s: float) -> np.ndarray:
    terms = _roughness(imu, end_s, _SLOW_BLOCK_S, _SUDDEN_BLOCKS + 3)
    return np.maximum(lasting, _SUDDEN_SHARES * np.sqrt(terms.sum(0) / len(terms)))


def slow_noise(imu: ImuHistory, end_s: float) -> np.ndarray:
    """(6,): the lasting densities just above the frequencies of motion, which the start of a motion does not raise."""
    return _density(_roughness(imu, end_s, _SLOW_BLOCK_S, _SLOW_BLOCKS))


def _density(terms: np.ndarray) -> np.ndarray:
    return np.sqrt(_middle(terms) / _MEDIAN_SQUARE)


def _roughness(imu: ImuHistory, end_s: float, block_s: float, count: int) -> np.ndarray:
    """(N, 6): the terms of the Hadamard variance, as squared densities. Third differences cancel smooth motion."""
    count = int(min(count, max(end_s - imu.first_s, 0.0) / block_s))
    if count < 4:
        return np.zeros((1, 6))
    return np.diff(imu.means(end_s - block_s * np.arange(count, -1, -1)), 3, axis=0) ** 2 * (block_s / 20)


def _middle(values: np.ndarray) -> np.ndarray:
    return np.sort(values, axis=0)[len(values) // 2]


def believed_noise(stated: ImuNoise, floor: ImuNoise) -> ImuNoise:
    capped = replace(
        stated,
        gyro_noise=min(stated.gyro_noise, _NOISIEST_AT_REST.gyro_noise),
        accel_noise=min(stated.accel_noise, _NOISIEST_AT_REST.accel_noise),
    )
    return ImuNoise(*map(max, astuple(capped), astuple(floor), astuple(_QUIETEST)))


class NoiseEstimate:
    """The larger of the stated and the shown noise."""

    def __init__(self, imu: ImuHistory, stated: ImuNoise, floor: ImuNoise) -> None:
        self.least = believed_noise(stated, floor)
        self._imu = imu
        self.least_white = np.repeat([self.least.gyro_noise, self.least.accel_noise], 3)
        self._lasting = lru_cache(maxsize=1)(partial(_lasting_noise, imu))

    def white(self, time_s: float) -> np.ndarray:
        """(6,): the densities for readings up to this time."""
        is_young = time_s - self._imu.first_s < _SLOW_BLOCK_S * _SLOW_BLOCKS
        lasting = self._lasting(time_s if is_young else time_s // _LASTING_PERIOD_S * _LASTING_PERIOD_S)
        return np.maximum(_with_sudden(lasting, self._imu, time_s), self.least_white)

    def shown(self, time_s: float) -> ImuNoise:
        """With one density for each sensor."""
        gyro, accel = np.sqrt(np.mean(self.white(time_s).reshape(2, 3) ** 2, axis=1)).tolist()
        return replace(self.least, gyro_noise=gyro, accel_noise=accel)

    def for_start(self, time_s: float) -> ImuNoise:
        """No filter has checked these yet, so they are rounded up."""
        shown = self.shown(time_s)
        return replace(shown, accel_noise=_START_CAUTION * shown.accel_noise)
