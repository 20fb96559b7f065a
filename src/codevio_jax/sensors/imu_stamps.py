"""Rebuilds the stamps of a steady IMU that come in bursts, out of order or twice.

A stamp is believed if the next one follows at an ordinary distance: the last of a burst, which waited least, is such
a one. The samples between two believed stamps are spread evenly.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from codevio_jax.sensors.log import FindingLog, Kind

MAX_DISORDER_S = 0.25
"""A stamp further back than this is a step of the clock, or a sample given twice."""

_REBUILT = Kind(
    "imu-stamps",
    "{count:,} IMU stamps came in bursts, out of order or twice, and were moved by up to {size:.0f} ms to even "
    "spacing. For the best result, log the sensor's own stamps.",
)
_SHORTEST_PERIOD_S = 5e-5  # half that of the fastest IMU that is read, whose stamps may be rounded or jitter
_CROWDED_SHARE = 1 / 3  # of the period: a stamp this near to the one before is not the sensor's own
_DROPOUT_PERIODS = 3.0
_LOST_BURST_PERIODS, _LEAST_BURST = 1.8, 8  # one burst that is lost doubles the spacing
_MAX_WAITING = 5000  # a clock that has stopped must not fill the memory
_PERIOD_SAMPLES, _SAMPLES_PER_ESTIMATE = 256, 32


class Sample(NamedTuple):
    time_s: float
    reading: list[float]
    """The gyro's three axes, then the accelerometer's."""


class ImuStamps:
    """Sound stamps pass at once, unchanged. After the first unsound one, each sample waits for the next."""

    def __init__(self, log: FindingLog) -> None:
        self._log = log
        self._stamps_s: deque[float] = deque(maxlen=_PERIOD_SAMPLES)
        self._count = 0
        self.period_s = 0.0
        self._believed_s = -np.inf
        self._is_wary = False
        self._waiting: list[Sample] = []

    def add(self, sample: Sample) -> list[Sample]:
        """The samples whose times are now known. These always rise."""
        interval_s = sample.time_s - self._stamps_s[-1] if self._stamps_s else np.inf
        is_crowded = interval_s < max(_CROWDED_SHARE * self.period_s, _SHORTEST_PERIOD_S)
        self._learn_period(sample.time_s)
        self._is_wary |= is_crowded
        if not self._is_wary:
            self._believed_s = sample.time_s
            return [sample]
        is_believed = bool(self._waiting) and not is_crowded and self._has_room()
        ready = self.flush() if is_believed or len(self._waiting) >= _MAX_WAITING else []
        self._waiting.append(sample)
        return ready

    def flush(self) -> list[Sample]:
        """Believe the newest stamp, and spread the waiting samples before it."""
        waiting = self._waiting
        if not waiting:
            return []
        end_s = max(waiting[-1].time_s, self._believed_s + len(waiting) * _SHORTEST_PERIOD_S)
        spacing_s = (end_s - self._believed_s) / len(waiting)
        is_burst = _LEAST_BURST <= len(waiting) <= len(self._stamps_s) / 8  # and the period is the mean of several
        dropout_periods = _LOST_BURST_PERIODS if is_burst else _DROPOUT_PERIODS
        if self.period_s > _SHORTEST_PERIOD_S and spacing_s > dropout_periods * self.period_s:
            spacing_s = self.period_s
        spread = []
        for following, sample in zip(range(len(waiting) - 1, -1, -1), waiting, strict=True):
            time_s = end_s - following * spacing_s
            if following:
                self._log.note(_REBUILT, time_s, time_s, size=1000 * abs(time_s - sample.time_s))
            spread.append(Sample(time_s, sample.reading))
        self._believed_s = end_s
        self._waiting = []
        return spread

    def _has_room(self) -> bool:
        """An early stamp leaves too little time for the samples before it."""
        needed_s = min(len(self._waiting) * self.period_s / 2, MAX_DISORDER_S)
        return self._waiting[-1].time_s - self._believed_s > needed_s

    def _learn_period(self, stamp_s: float) -> None:
        """The mean interval, which bursts and disorder leave as it is. The longest may be a dropout."""
        self._stamps_s.append(stamp_s)
        self._count += 1
        if self._count > 2 and (self._count < _SAMPLES_PER_ESTIMATE or self._count % _SAMPLES_PER_ESTIMATE == 0):
            intervals_s = np.diff(self._stamps_s)
            self.period_s = max(float(intervals_s.sum() - intervals_s.max()) / (len(intervals_s) - 1), 0.0)
