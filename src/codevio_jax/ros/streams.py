"""What arrives on a topic: how long it has been silent, whether its stamps went back, and which images are pairs."""

import enum
import math
import time
from collections import deque
from typing import Any, NamedTuple

from codevio_jax.recordings.second_camera import SAME_INSTANT_NS
from codevio_jax.sensors.imu_stamps import MAX_DISORDER_S

_PERIOD_SAMPLES = 50
_MAX_UNPAIRED = 4


class Stamp(enum.Enum):
    SOUND = enum.auto()
    STRAY = enum.auto()
    """Alone in going back."""
    REWOUND = enum.auto()
    """The second in a row to go back: a bag has looped, or a driver or a simulator has begun anew."""


class Stream:
    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.count = 0
        self._heard_s = time.monotonic()
        self._stamps_ns: deque[int] = deque(maxlen=_PERIOD_SAMPLES)
        self._stray_ns: int | None = None

    @property
    def silence_s(self) -> float:
        """Since the last message, or since it was subscribed to."""
        return time.monotonic() - self._heard_s

    @property
    def period_s(self) -> float:
        """Infinite until it is known."""
        stamps_ns = self._stamps_ns
        span_ns = stamps_ns[-1] - stamps_ns[0] if stamps_ns else 0
        return span_ns / (len(stamps_ns) - 1) / 1e9 if span_ns > 0 else math.inf

    def hear(self, time_ns: int) -> Stamp:
        self.count += 1
        self._heard_s = time.monotonic()
        stamp = Stamp.SOUND
        if self._stamps_ns and time_ns <= self._stamps_ns[-1] - MAX_DISORDER_S * 1e9:
            stamp = Stamp.STRAY if self._stray_ns is None or time_ns <= self._stray_ns else Stamp.REWOUND
        self._stray_ns = time_ns if stamp == Stamp.STRAY else None
        if stamp == Stamp.REWOUND:
            self.forget_stamps()
        if stamp != Stamp.STRAY:
            self._stamps_ns.append(time_ns)
        return stamp

    def forget_stamps(self) -> None:
        self._stamps_ns.clear()


class Shot(NamedTuple):
    """An image message, not yet decoded, and any second camera's of the same instant."""

    time_ns: int
    first: Any
    second: Any = None


class Pairing:
    """Either of a pair may come first. An image of the first camera goes alone once its partner is overdue."""

    def __init__(self) -> None:
        self.misses = 0
        """The second camera's images since the last pair."""
        self._first: Shot | None = None
        self._seconds: deque[tuple[int, Any]] = deque(maxlen=_MAX_UNPAIRED)

    def add_first(self, time_ns: int, image: Any) -> list[Shot]:
        overdue = [self._first] if self._first else []
        self._first = Shot(time_ns, image)
        return overdue + self._pair()

    def add_second(self, time_ns: int, image: Any) -> list[Shot]:
        self._seconds.append((time_ns, image))
        self.misses += 1
        return self._pair()

    def _pair(self) -> list[Shot]:
        for time_ns, image in self._seconds:
            if (first := self._first) and abs(time_ns - first.time_ns) <= SAME_INSTANT_NS:
                self._first = None
                self.misses = 0
                return [first._replace(second=image)]
        return []
