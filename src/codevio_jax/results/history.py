"""What the report remembers of a run, in memory that does not grow with its length."""

import math
from collections import Counter
from dataclasses import replace
from typing import Generic, TypeVar

from codevio_jax.estimates import DepthMap, Estimate, Status

Item = TypeVar("Item")

_MAX_ESTIMATES = 2000  # about two for each pixel of a plot's width
_MAX_KEYFRAMES = 20  # each takes 1.5 MB of memory and 0.15 MB of the report


class Thinned(Generic[Item]):
    """Evenly spaced items of a stream of unknown length: never more than `limit`, and at least half as many."""

    def __init__(self, limit: int) -> None:
        self.items: list[Item] = []
        self.count = 0
        """How many were offered."""
        self._limit = limit
        self._stride = 1

    def offer(self, item: Item) -> None:
        if self.count % self._stride == 0:
            self.items.append(item)
            if len(self.items) > self._limit:
                self.items = self.items[::2]
                self._stride = 2 * self._stride
        self.count += 1


class History:
    """Exact totals over all estimates, and a thinned selection of them."""

    first: Estimate
    last: Estimate

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.distance_m = 0.0
        self.keyframes: Thinned[DepthMap] = Thinned(_MAX_KEYFRAMES)
        self._estimates: Thinned[Estimate] = Thinned(_MAX_ESTIMATES)

    def add(self, estimate: Estimate) -> None:
        if estimate.depth_maps:
            estimate = replace(estimate, depth_maps=())
        if not self.poses:
            self.first = estimate
        elif estimate.status != Status.RESTARTED:
            self.distance_m += math.dist(estimate.pose[:3, 3].tolist(), self.last.pose[:3, 3].tolist())
        self.last = estimate
        self.statuses[estimate.status.value] += 1
        self._estimates.offer(estimate)

    @property
    def poses(self) -> int:
        return self._estimates.count

    @property
    def duration_s(self) -> float:
        return (self.last.time_ns - self.first.time_ns) / 1e9

    @property
    def estimates(self) -> list[Estimate]:
        """The selection, which always holds the first and the last."""
        kept = self._estimates.items
        return kept if kept[-1] is self.last else [*kept, self.last]
