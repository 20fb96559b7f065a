"""Recent IMU samples, and integrals of them. Times are seconds from the start."""

from dataclasses import astuple

import numpy as np

from codevio_jax.calibration import ImuNoise

GYRO, ACCEL = slice(0, 3), slice(3, 6)
"""The parts of a reading."""

_GAP_PERIODS, _SHORTEST_GAP_S = 4.0, 0.03
# How far brisk motion strays from a straight line drawn across a gap, per second of gap: rad / s^2 and m / s^3.
_UNSEEN_GYRO, _UNSEEN_ACCEL = 1.5, 6.0


class ImuHistory:
    """A bounded buffer. Readings are taken to change linearly between samples, and to hold beyond the ends."""

    def __init__(self, capacity: int = 1 << 15) -> None:
        """When full it keeps the newer half: by default 16 s at 1,000 Hz."""
        self._times_s = np.empty(capacity)
        self._readings = np.empty((capacity, 6))
        self._count = 0

    def append(self, time_s: float, gyro: np.ndarray, accel: np.ndarray) -> None:
        if self._count == len(self._times_s):
            self._count = half = self._count // 2
            self._times_s[:half] = self._times_s[-half:]
            self._readings[:half] = self._readings[-half:]
        self._times_s[self._count] = time_s
        self._readings[self._count, GYRO] = gyro
        self._readings[self._count, ACCEL] = accel
        self._count += 1

    @property
    def first_s(self) -> float:
        return float(self._times_s[0]) if self._count else np.inf

    @property
    def last_s(self) -> float:
        return float(self._times_s[self._count - 1]) if self._count else -np.inf

    def around(self, start_s: float, end_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and the (gyro, accel) readings of the fewest samples that span an interval."""
        times_s = self._times_s[: self._count]
        first = max(int(times_s.searchsorted(start_s, "right")) - 1, 0)
        span = slice(first, min(max(int(times_s.searchsorted(end_s)), first) + 1, self._count))
        return times_s[span], self._readings[span]

    def means(self, edges_s: np.ndarray) -> np.ndarray:
        """(N - 1, 6): the mean readings between N rising times."""
        times_s, readings = self.around(edges_s[0], edges_s[-1])
        times_s = np.concatenate([[min(edges_s[0], times_s[0]) - 1], times_s, [max(edges_s[-1], times_s[-1]) + 1]])
        readings = np.concatenate([readings[:1], readings, readings[-1:]])
        periods_s = np.diff(times_s)[:, None]
        areas = (readings[1:] + readings[:-1]) / 2 * periods_s
        before = times_s.searchsorted(edges_s, "right") - 1
        since_s = (edges_s - times_s[before])[:, None]
        slopes = (readings[before + 1] - readings[before]) / periods_s[before]
        integrals = (areas.cumsum(0) - areas)[before] + since_s * (readings[before] + slopes * since_s / 2)
        return np.diff(integrals, axis=0) / np.maximum(np.diff(edges_s), 1e-9)[:, None]

    def gap_s(self, start_s: float, end_s: float) -> float:
        """The length of the longest dropout that touches an interval; 0 if there is none."""
        times_s, _ = self.around(start_s, end_s)
        longest_s = float(np.diff(times_s).max(initial=max(end_s - times_s[-1], times_s[0] - start_s)))
        if longest_s < _SHORTEST_GAP_S:
            return 0.0
        recent_s, _ = self.around(start_s - 1.0, end_s)
        usual_s = float(np.median(np.diff(recent_s))) if len(recent_s) > 3 else 0.0
        return longest_s if longest_s > _GAP_PERIODS * usual_s else 0.0

    def noise(self, start_s: float, end_s: float, usual: ImuNoise) -> np.ndarray:
        """The four densities over an interval, raised for whatever a dropout hid."""
        densities = np.array(astuple(usual), float)
        densities[::2] += np.array([_UNSEEN_GYRO, _UNSEEN_ACCEL]) * min(self.gap_s(start_s, end_s), 1.0) ** 1.5
        return densities
