"""Where a run went in its map, so that its past can be corrected at the end."""

from collections import deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from codevio_jax.places import level_poses
from codevio_jax.places.search import Loop

_MAX_TIES = 100_000  # half a day or more. What is older is corrected like the oldest.


class Tie(NamedTuple):
    """A visit, and the node that it moves with."""

    time_s: float
    part: int
    position: np.ndarray
    """The odometry's."""
    holder: int
    holder_from_visit: np.ndarray


class Trail:
    def __init__(self, *, keeps_matches: bool = False) -> None:
        self.ties: deque[Tie] = deque(maxlen=_MAX_TIES)
        self.loop_count = 0
        self.loops: list[Loop] = []
        """Only if it keeps the matches."""
        self._keeps_matches = keeps_matches
        self._poses = np.zeros((0, 4))
        self._is_anchored = np.zeros(0, bool)

    def add(self, tie: Tie, loops: list[Loop]) -> None:
        self.ties.append(tie)
        self.loop_count += len(loops)
        if self._keeps_matches:
            self.loops += loops

    def finish(self, poses: Mapping[int, np.ndarray], anchored: Collection[int]) -> None:
        self._poses = np.array([level_poses.compose(poses[tie.holder], tie.holder_from_visit) for tie in self.ties])
        self._is_anchored = np.array([tie.holder in anchored for tie in self.ties], bool)

    def anchored_parts(self) -> set[int]:
        """After `finish`: those that are tied to the map's frame."""
        return {tie.part for tie, is_anchored in zip(self.ties, self._is_anchored, strict=True) if is_anchored}

    def map_from_odom(self, times_s: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """After `finish`: (N, 4, 4), blended between the visits of each part. One without any goes on as the last."""
        corrections = np.zeros((len(times_s), 4))
        if not self.ties:
            return level_poses.matrix(corrections)
        tie_times_s, tie_parts, positions, *_ = map(np.array, zip(*self.ties, strict=True))
        of_ties = level_poses.compose(self._poses, np.pad(-positions, ((0, 0), (0, 1))))
        of_ties[:, 3] = np.unwrap(of_ties[:, 3])
        for part in np.unique(parts):
            nearest_part = tie_parts[(tie_parts.searchsorted(part, "right") - 1).clip(min=0)]
            rows, own = parts == part, tie_parts == nearest_part
            for axis in range(4):
                corrections[rows, axis] = np.interp(times_s[rows], tie_times_s[own], of_ties[own, axis])
        return level_poses.matrix(corrections)
