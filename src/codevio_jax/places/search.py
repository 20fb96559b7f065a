"""Seeks the newest picture among the stored places, as far as the odometry's drift allows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codevio_jax.places import viewpoints
from codevio_jax.places.level_poses import compose, difference
from codevio_jax.places.place import Place
from codevio_jax.places.pose_graph import PoseGraph
from codevio_jax.places.recognition import Index
from codevio_jax.places.verification import Match, verify

# Beside the graph's own drift. These bounds are what tells one bay of a hall from the next.
_SLACK_M, _SLACK_RAD, _DRIFT_RAD_PER_M = 0.3, np.radians(3), np.radians(1.5)
_AGREEMENT_RANGES, _AGREEMENT_RAD, _AGREEMENT_SIGMAS = 0.04, 0.025, 2.0
_TRIES, _TRIES_WITHOUT_GUESS = 2, 6


class Loop(NamedTuple):
    old: int
    new: int
    """Nodes."""
    match: Match

    def pose_of(self, node: int, graph: PoseGraph) -> np.ndarray:
        """Where it would put a node near its new one."""
        map_from_new = compose(graph.poses[self.old], self.match.edge.start_from_end)
        return compose(map_from_new, graph.relative(self.new, node))


class Candidates(NamedTuple):
    """Stored places, by their numbers in the index."""

    nodes: list[int]
    places: list[Place]
    cameras: np.ndarray
    """(N, 4, 4) in the map."""
    drifts_m: np.ndarray
    """From the newest node. Infinite where nothing ties the two."""
    is_open: np.ndarray
    """Seeing it would be a return, and not the same visit going on."""


@dataclass(frozen=True, eq=False)
class Search:
    graph: PoseGraph
    index: Index
    stored: Candidates
    node: int
    place: Place
    gaps: viewpoints.Gaps
    _matches: dict[int, Match | None] = field(default_factory=dict)

    def expected(self) -> list[Loop]:
        """The loops that leave the newest node about where it is."""
        return [loop for loop in self._tied_loops if self._is_small(self.gap(loop), loop.match.edge.covariance)]

    def surprising(self) -> list[Loop] | None:
        """Loops that agree on another pose. None if the picture fits two spots."""
        found = [] if self.expected() else self._tied_loops
        rivals = self._is_possible
        if not self._tied_loops and (self._is_near & self.gaps.within(viewpoints.SAME)).any():
            # The map has this very view, and does not know it. So the odometry may be off by more than its bounds.
            found = self._try(self._is_near, within_drift=False)
            rivals = self.stored.is_open if found else rivals
        found = found or self._try(self._is_possible & ~self._is_tied, _TRIES_WITHOUT_GUESS)
        if not found:
            return []
        pose = found[0].pose_of(self.node, self.graph)
        distances_m = np.linalg.norm(self.stored.cameras[:, :3, 3] - pose[:3], axis=1)
        is_elsewhere = distances_m > viewpoints.NEAR.ranges * self.place.range_m
        rivals = rivals & is_elsewhere & (self._is_tied == self.is_tied(found[0]))
        others = [*found[1:], *self._try(rivals, within_drift=self.is_within_drift(found[0]))]
        return found if all(self.agree(found[0], other) for other in others) else None

    def agree(self, loop: Loop, other: Loop) -> bool:
        gap = difference(loop.pose_of(self.node, self.graph), other.pose_of(self.node, self.graph))
        return self._is_small(gap, loop.match.edge.covariance + other.match.edge.covariance)

    def is_tied(self, loop: Loop) -> bool:
        return bool(np.isfinite(self._drift_m(loop)))

    def gap(self, loop: Loop) -> np.ndarray:
        """How far it would move the newest node."""
        return difference(loop.pose_of(self.node, self.graph), self.graph.poses[self.node])

    def _is_small(self, gap: np.ndarray, covariance: np.ndarray) -> bool:
        variances = [np.trace(covariance[:3, :3]) / 3, covariance[3, 3]]
        bound_m, bound_rad = _AGREEMENT_SIGMAS * np.sqrt(variances)
        is_close = np.linalg.norm(gap[:3]) < _AGREEMENT_RANGES * self.place.range_m + bound_m
        return bool(is_close and abs(gap[3]) < _AGREEMENT_RAD + bound_rad)

    def _try(self, is_chosen: np.ndarray, tries: int = _TRIES, *, within_drift: bool = True) -> list[Loop]:
        """The loops with those of the chosen places that look most alike."""
        loops: list[Loop] = []
        if not is_chosen.any():
            return loops
        chosen = np.flatnonzero(is_chosen)
        for number in chosen[np.argsort(-self._likeness(chosen), kind="stable")[:tries]]:
            if number not in self._matches:
                self._matches[number] = verify(self.stored.places[number], self.place)
            if match := self._matches[number]:
                loop = Loop(self.stored.nodes[number], self.node, match)
                loops += [loop] if not within_drift or self.is_within_drift(loop) else []
            if len(loops) == _TRIES:
                break
        return loops

    def is_within_drift(self, loop: Loop) -> bool:
        gap = self.gap(loop)
        slack_m, slack_rad = _slack(self._drift_m(loop))
        return bool(np.linalg.norm(gap[:3]) < slack_m + loop.match.edge.drift_m and abs(gap[3]) < slack_rad)

    def _drift_m(self, loop: Loop) -> np.ndarray:
        return self.stored.drifts_m[self.stored.nodes.index(loop.old)]

    @cached_property
    def _is_possible(self) -> np.ndarray:
        return self.stored.is_open & self.gaps.within(viewpoints.NEAR, *_slack(self.stored.drifts_m))

    @cached_property
    def _is_tied(self) -> np.ndarray:
        return np.isfinite(self.stored.drifts_m)

    @cached_property
    def _is_near(self) -> np.ndarray:
        return self.stored.is_open & self._is_tied & self.gaps.within(viewpoints.NEAR)

    @cached_property
    def _tied_loops(self) -> list[Loop]:
        """Where the odometry points comes first: among places that look alike, it is the likeliest."""
        return self._try(self._is_near) or self._try(self._is_possible & self._is_tied & ~self._is_near)

    @cached_property
    def _likeness(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.index.likeness_to(self.place.features)


def _slack(drift_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _SLACK_M + drift_m, _SLACK_RAD + _DRIFT_RAD_PER_M * drift_m
