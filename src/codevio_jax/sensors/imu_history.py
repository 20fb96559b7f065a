"""Recent IMU samples, and integrals of them. Times are seconds from the start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Triple = Sequence[float] | np.ndarray

GYRO, ACCEL = slice(0, 3), slice(3, 6)
"""The parts of a reading."""

_READING, _MEASURED_S, _CLIPPING = slice(0, 6), slice(6, 8), slice(8, 14)
_INTEGRAL, _SLOPE = slice(14, 20), slice(20, 26)  # up to a sample, and from it to the next
_WILD = 1e6  # A larger reading would swallow the digits of all later integrals.
_ORDINARY_AGE_S = 0.01  # any sensor's newest reading may be this old
# Densities for a gyro and an accelerometer that have not been read for a second. Motion is smooth at first, so they
# grow with the age to the power 1.5. They cover a hand-held camera; a car does as well with a third of them.
_UNSEEN_MOTION = np.array([1.5, 4.0])


class Quality(NamedTuple):
    """How far one sample is a measurement."""

    measured_s: Sequence[float]
    """The time of the newest true reading, this one included: of the gyro, and of the accelerometer."""
    clipping: Sequence[float] = (0.0,) * 6
    """For each axis, a white density that covers what clipping cut off."""


class ImuHistory:
    """A bounded buffer. Readings are taken to change linearly between samples, and to hold beyond the ends."""

    def __init__(self, capacity: int = 1 << 15, *, grows: bool = False) -> None:
        """When full it keeps the newer half, by default 16 s at 1,000 Hz, unless it `grows`."""
        self._grows = grows
        self._times_s = np.empty(capacity)
        self._rows = np.empty((capacity, _SLOPE.stop))
        self._count = 0
        self._summed = 0

    def append(self, time_s: float, gyro: Triple, accel: Triple, quality: Quality | None = None) -> None:
        if self._count == len(self._times_s) and self._grows:
            self._times_s = np.pad(self._times_s, (0, self._count))
            self._rows = np.pad(self._rows, ((0, self._count), (0, 0)))
        elif self._count == len(self._times_s):
            self._count = half = self._count // 2
            self._summed = 0
            self._times_s[:half] = self._times_s[-half:]
            self._rows[:half] = self._rows[-half:]
        quality = quality or Quality(measured_s=(time_s, time_s))
        self._times_s[self._count] = time_s
        self._rows[self._count, : _CLIPPING.stop] = (*gyro, *accel, *quality.measured_s, *quality.clipping)
        self._count += 1

    @property
    def first_s(self) -> float:
        return float(self._times_s[0]) if self._count else np.inf

    @property
    def last_s(self) -> float:
        return float(self._times_s[self._count - 1]) if self._count else -np.inf

    def around(self, start_s: float, end_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and the (gyro, accel) readings of the fewest samples that span an interval."""
        span = self._span(start_s, end_s)
        return self._times_s[span], self._rows[span, _READING]

    def means(self, edges_s: np.ndarray) -> np.ndarray:
        """(N - 1, 6): the mean readings between N rising times."""
        self._sum_up()
        before = np.maximum(self._times_s[: self._count].searchsorted(edges_s, "right") - 1, 0)
        rows = self._rows.take(before, axis=0)
        since_s = (edges_s - self._times_s.take(before))[:, None]
        mean = rows[:, _READING] + rows[:, _SLOPE] * (np.maximum(since_s, 0.0) / 2)
        integrals = (rows[:, _INTEGRAL] - rows[0, _INTEGRAL]) + since_s * mean
        return (integrals[1:] - integrals[:-1]) / np.maximum(edges_s[1:] - edges_s[:-1], 1e-9)[:, None]

    def added_noise(self, start_s: float, end_s: float) -> np.ndarray:
        """(6,): white densities that cover the readings of an interval that are missing, held, filled or clipped."""
        clipping = self._rows[self._span(start_s, end_s), _CLIPPING]
        unseen = self.unseen(start_s, end_s)
        return np.sqrt(unseen**2 + np.mean(clipping**2, axis=0)) if clipping.any() else unseen

    def unseen(self, start_s: float, end_s: float) -> np.ndarray:
        """(6,): the same without the clipped ones."""
        span = self._span(start_s, end_s)
        used_until_s = np.minimum(np.append(self._times_s[span][1:], np.inf), end_s)
        age_s = (used_until_s[:, None] - self._rows[span, _MEASURED_S]).max(0) - _ORDINARY_AGE_S
        return np.repeat(_UNSEEN_MOTION * age_s.clip(0.0, 1.0) ** 1.5, 3)

    def _sum_up(self) -> None:
        """Give the new samples their integrals and slopes. The sums run in one order, however the samples came."""
        if self._summed == self._count:
            return
        span = slice(max(self._summed - 1, 0), self._count)
        times_s, rows = self._times_s[span, None], self._rows[span]
        periods_s, readings = times_s[1:] - times_s[:-1], rows[:, _READING].clip(-_WILD, _WILD)
        if not self._summed:
            rows[0, _INTEGRAL] = 0.0
        rows[1:, _INTEGRAL] = (readings[1:] + readings[:-1]) * (periods_s / 2)
        rows[:, _INTEGRAL] = rows[:, _INTEGRAL].cumsum(0)
        rows[:-1, _SLOPE] = (readings[1:] - readings[:-1]) / np.maximum(periods_s, 1e-12)
        rows[-1, _SLOPE] = 0.0
        self._summed = self._count

    def _span(self, start_s: float, end_s: float) -> slice:
        times_s = self._times_s[: self._count]
        first = max(int(times_s.searchsorted(start_s, "right")) - 1, 0)
        return slice(first, min(max(int(times_s.searchsorted(end_s)), first) + 1, self._count))
