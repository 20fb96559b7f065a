"""The camera's stream."""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_JITTER_SAMPLES = 30
_MAX_JITTER_S = 0.008


@dataclass(frozen=True, eq=False)
class Image:
    stamp_ns: int
    time_s: float
    """The stamp, from the first sample of either sensor."""
    stamp_sigma_s: float
    grey: np.ndarray
    """At the size at which it is tracked."""
    is_same: bool = False
    """As the image before, pixel for pixel."""
    colour: np.ndarray | None = None
    """RGB at half that size, if it was given so."""
    second: np.ndarray | None = None
    """The second camera's grey image of the same instant. The front end shrinks it, or drops it if not needed."""

    def imu_time_ns(self, offset_s: float) -> int:
        return self.stamp_ns + round(offset_s * 1e9)


def is_same_picture(grey: np.ndarray, other: np.ndarray) -> bool:
    """One row nearly always tells."""
    middle = slice(len(grey) // 2, len(grey) // 2 + 1)
    return grey[middle].tobytes() == other[middle].tobytes() and np.array_equal(grey, other)


class StampJitter:
    """Uneven stamps may be wrong, or may truly say when the images were taken. Taking them as wrong costs less."""

    def __init__(self) -> None:
        self._times_s: deque[float] = deque(maxlen=_JITTER_SAMPLES + 1)

    def sigma_s(self, time_s: float) -> float:
        """Of the next image's stamp."""
        self._times_s.append(time_s)
        periods_s = sorted(later - earlier for earlier, later in pairwise(self._times_s))
        if len(periods_s) < 4:
            return 0.0
        quartile_range_s = periods_s[3 * len(periods_s) // 4] - periods_s[len(periods_s) // 4]
        return min(float(quartile_range_s) / (1.35 * 2**0.5), _MAX_JITTER_S)
