"""The IMU's white noise, taken from the data: from the samples' own roughness, and from what the filter finds.

Stated figures are guesses. Those measured at rest miss a vehicle's vibration, which is ten to fifty times more; those
copied from another system's settings are often fifty times too large.
"""

from dataclasses import astuple, replace

import numpy as np

from codevio_jax.calibration import ImuNoise
from codevio_jax.filter.noise_states import NoiseEvidence
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

# The accelerometer is judged just above the frequencies of motion. A vehicle really turns at those, so the gyro is
# judged at the top of its band, where interpolation hides a third of white noise.
_SLOW_BLOCK_S, _SLOW_BLOCKS = 0.04, 50
_GYRO_BLOCK_PERIODS, _SHORTEST_GYRO_BLOCK_S, _GYRO_BLOCKS = 2, 0.01, 100
_SUDDEN_BLOCKS, _SUDDEN_SHARE = 8, 0.8  # motors that start, or a shock, count at once
_MEDIAN_SQUARE = 0.455  # of a standard normal
_PRIOR_WEIGHT, _MEMORY_S = 5.0, 15.0
_MAX_SURPRISE = 3.0  # one update counts as no more than this many times the expected: rare jolts are not white noise
_FACTORS = (0.1, 30.0)
_LOWERING_CAUTION = 1.5  # Too low a density makes the gates refuse sound tracks; too high a one costs little.
_NOISIEST_AT_REST = ImuNoise()  # More than this is vibration, which the samples or the filter will show.
_START_CAUTION = 1.25


def shown_noise(imu: ImuHistory, end_s: float) -> np.ndarray:
    """(6,): the white densities that the last second or two of samples show, the gyro's first."""
    times_s, _ = imu.around(end_s - 1.0, end_s)
    period_s = float(_middle(np.diff(times_s))) if len(times_s) > 1 else 0.0
    gyro = _roughness(imu, end_s, max(_GYRO_BLOCK_PERIODS * period_s, _SHORTEST_GYRO_BLOCK_S), _GYRO_BLOCKS)[:, GYRO]
    accel = _roughness(imu, end_s, _SLOW_BLOCK_S, _SLOW_BLOCKS)[:, ACCEL]
    sudden = _SUDDEN_SHARE * np.sqrt(accel[-_SUDDEN_BLOCKS:].mean(0))
    return np.concatenate([_density(gyro), np.maximum(_density(accel), sudden)])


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


class NoiseEstimate:
    """The larger of the stated and the shown noise, times what the filter finds of it over what it expects."""

    def __init__(self, imu: ImuHistory, stated: ImuNoise, floor: ImuNoise) -> None:
        believed = replace(
            stated,
            gyro_noise=min(stated.gyro_noise, _NOISIEST_AT_REST.gyro_noise),
            accel_noise=min(stated.accel_noise, _NOISIEST_AT_REST.accel_noise),
        )
        self.least = ImuNoise(*map(max, astuple(believed), astuple(floor)))
        self._imu = imu
        self._least_white = np.repeat([self.least.gyro_noise, self.least.accel_noise], 3)
        self._floor_white = np.repeat([floor.gyro_noise, floor.accel_noise], 3)
        self._floor_factors = np.zeros(2)
        self.forget()

    def forget(self) -> None:
        """What a filter that has been given up found."""
        self._found = np.zeros(2)
        self._expected = np.zeros(2)
        self._learnt_s = -np.inf

    @property
    def factors(self) -> np.ndarray:
        """For the gyro and the accelerometer: Helmert's estimate of a variance component, with a fading memory."""
        fitted = np.sqrt((self._found + _PRIOR_WEIGHT) / (self._expected + _PRIOR_WEIGHT))
        return np.maximum(fitted, np.minimum(_LOWERING_CAUTION * fitted, 1.0)).clip(*_FACTORS)

    def white(self, time_s: float) -> np.ndarray:
        """(6,): the densities for readings up to this time."""
        white = np.maximum(shown_noise(self._imu, time_s), self._least_white)
        self._floor_factors = (self._floor_white / np.maximum(white, 1e-12)).reshape(2, 3).mean(1)
        return np.maximum(white * np.repeat(self.factors, 3), self._floor_white)

    def shown(self, time_s: float) -> ImuNoise:
        """With one density for each sensor, and without what the filter has found."""
        white = np.maximum(shown_noise(self._imu, time_s), self._least_white)
        gyro, accel = np.sqrt(np.mean(white.reshape(2, 3) ** 2, axis=1)).tolist()
        return replace(self.least, gyro_noise=gyro, accel_noise=accel)

    def for_start(self, time_s: float) -> ImuNoise:
        """No filter has checked these yet, so they are rounded up."""
        shown = self.shown(time_s)
        return replace(shown, accel_noise=_START_CAUTION * shown.accel_noise)

    def learn(self, time_s: float, evidence: NoiseEvidence) -> None:
        """From an update whose readings were given the present `factors`, or the floor."""
        applied = np.maximum(self.factors, self._floor_factors)
        fade = np.exp(-abs(time_s - self._learnt_s) / _MEMORY_S)
        found = np.minimum(evidence.found, _MAX_SURPRISE * evidence.expected + 1) * applied**2
        self._found = fade * self._found + found
        self._expected = fade * self._expected + evidence.expected
        self._learnt_s = time_s
