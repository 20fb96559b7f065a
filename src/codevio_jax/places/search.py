"""Seeks the newest picture among the stored places, as far as the odometry's drift allows."""

from dataclasses import dataclass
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

    def loops(self) -> list[Loop] | None:
        """They agree with each other. None if the picture fits two spots, and the odometry bears out neither."""
        if not self._is_possible.any():
            return []
        is_near = self._is_possible & self.gaps.within(viewpoints.NEAR) & np.isfinite(self.stored.drifts_m)
        found = self._try(is_near) or self._try(self._is_possible & ~is_near)
        if expected := [loop for loop in found if self.is_expected(loop)]:
            return expected
        if not found:
            return []
        pose = found[0].pose_of(self.node, self.graph)
        distances_m = np.linalg.norm(self.stored.cameras[:, :3, 3] - pose[:3], axis=1)
        is_elsewhere = distances_m > viewpoints.NEAR.ranges * self.place.range_m
        rivals = [*found[1:], *self._try(self._is_possible & is_elsewhere)]
        return found if all(self.agree(found[0], rival) for rival in rivals) else None

    def agree(self, loop: Loop, other: Loop) -> bool:
        gap = difference(loop.pose_of(self.node, self.graph), other.pose_of(self.node, self.graph))
        return self._is_small(gap, loop.match.edge.covariance + other.match.edge.covariance)

    def is_tied(self, loop: Loop) -> bool:
        return bool(np.isfinite(self._drift_m(loop)))

    def is_expected(self, loop: Loop) -> bool:
        return self.is_tied(loop) and self._is_small(self.gap(loop), loop.match.edge.covariance)

    def gap(self, loop: Loop) -> np.ndarray:
        """How far it would move the newest node."""
        return difference(loop.pose_of(self.node, self.graph), self.graph.poses[self.node])

    def _is_small(self, gap: np.ndarray, covariance: np.ndarray) -> bool:
        variances = [np.trace(covariance[:3, :3]) / 3, covariance[3, 3]]
        bound_m, bound_rad = _AGREEMENT_SIGMAS * np.sqrt(variances)
        is_close = np.linalg.norm(gap[:3]) < _AGREEMENT_RANGES * self.place.range_m + bound_m
        return bool(is_close and abs(gap[3]) < _AGREEMENT_RAD + bound_rad)

    def _try(self, is_chosen: np.ndarray) -> list[Loop]:
        """The loops with those of the chosen places that look most alike."""
        loops = []
        tries = _TRIES_WITHOUT_GUESS if np.isinf(self.stored.drifts_m).all() else _TRIES
        for number in self._ranking[is_chosen[self._ranking]][:tries]:
            match = verify(self.stored.places[number], self.place)
            if match and self._is_within_drift(loop := Loop(self.stored.nodes[number], self.node, match)):
                loops.append(loop)
            if len(loops) == _TRIES:
                break
        return loops

    def _is_within_drift(self, loop: Loop) -> bool:
        gap = self.gap(loop)
        slack_m, slack_rad = _slack(self._drift_m(loop))
        return bool(np.linalg.norm(gap[:3]) < slack_m + loop.match.edge.drift_m and abs(gap[3]) < slack_rad)

    def _drift_m(self, loop: Loop) -> np.ndarray:
        return self.stored.drifts_m[self.stored.nodes.index(loop.old)]

    @cached_property
    def _is_possible(self) -> np.ndarray:
        return self.stored.is_open & self.gaps.within(viewpoints.NEAR, *_slack(self.stored.drifts_m))

    @cached_property
    def _ranking(self) -> np.ndarray:
        possible = np.flatnonzero(self._is_possible)
        return possible[np.argsort(-self.index.likeness(self.place.features, possible), kind="stable")]


def _slack(drift_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _SLACK_M + drift_m, _SLACK_RAD + _DRIFT_RAD_PER_M * drift_m
