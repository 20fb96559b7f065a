"""The readings of users' own measurements, from their arrival to the image that takes them."""

import logging
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.errors import InputError
from codevio_jax.estimator.measurements import STAMP_TOLERANCE_S, ImageReadings, Measurement, spaced

logger = logging.getLogger(__name__)

_MAX_DELAY_S = 0.5  # The pose is carried back to a late reading at a constant acceleration, which soon fails.
_MAX_KEPT = 20_000


class _Reading(NamedTuple):
    time_s: float
    values: np.ndarray


class OwnReadings:
    def __init__(self, measurements: Mapping[str, Measurement], memory_s: float) -> None:
        """A new run of the filter may begin up to `memory_s` ago, and takes the readings since then again."""
        self._measurements = measurements
        self._memory_s = memory_s
        self._waiting: dict[str, deque[_Reading]] = {name: deque(maxlen=_MAX_KEPT) for name in measurements}
        self._taken: dict[str, deque[_Reading]] = {name: deque() for name in measurements}
        self._were_late: set[str] = set()

    def checked(self, name: str, reading: ArrayLike) -> np.ndarray:
        if name not in self._measurements:
            known = ", ".join(map(repr, self._measurements)) or "none"
            raise InputError(f"There is no measurement {name!r}. Those given to this Odometry are: {known}.")
        size = self._measurements[name].size
        try:
            return np.array(reading, float).reshape(size)
        except (TypeError, ValueError):
            raise InputError(f"The reading of {name!r} is {reading!r}. Its measurement has a size of {size}.") from None

    def add(self, name: str, time_s: float, values: np.ndarray) -> None:
        self._waiting[name].append(_Reading(time_s, values))

    def rewind(self, time_s: float) -> None:
        """For a run that begins at this time."""
        for name, taken in self._taken.items():
            later = [item for item in (*taken, *self._waiting[name]) if item.time_s > time_s + STAMP_TOLERANCE_S]
            self._waiting[name] = deque(later, maxlen=_MAX_KEPT)
            taken.clear()

    def take(self, start_s: float, end_s: float) -> dict[str, ImageReadings]:
        """Those of an interval between images, and those that came too late for their own."""
        return {name: self._take(name, start_s, end_s) for name in self._measurements}

    def _take(self, name: str, start_s: float, end_s: float) -> ImageReadings:
        waiting, taken = self._waiting[name], self._taken[name]
        due = sorted(
            (item for item in waiting if item.time_s < end_s + STAMP_TOLERANCE_S), key=lambda item: item.time_s
        )
        self._waiting[name] = deque((item for item in waiting if item.time_s >= end_s + STAMP_TOLERANCE_S), _MAX_KEPT)
        fresh = [item for item in due if item.time_s > start_s - _MAX_DELAY_S]
        if len(fresh) < len(due) and name not in self._were_late:
            self._were_late.add(name)
            logger.warning(
                "Dropping readings of %r that come over %g s late. Are they on the IMU's clock?", name, _MAX_DELAY_S
            )
        taken.extend(fresh)
        while taken and taken[0].time_s < end_s - self._memory_s:
            taken.popleft()

        measurement = self._measurements[name]
        (indices,), (present,) = spaced(np.array([[len(fresh)]]), measurement.per_image)
        filler = _Reading(end_s, np.zeros(measurement.size))
        chosen = [fresh[index] if is_real else filler for index, is_real in zip(indices, present, strict=True)]
        times_s, values = map(np.array, zip(*chosen, strict=True))
        return ImageReadings(present, late_s=times_s - end_s, values=values)
