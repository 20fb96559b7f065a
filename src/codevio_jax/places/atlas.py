"""A map of places that is built, searched and corrected one picture at a time.

Each picture is a node of the pose graph for a few visits. Then it either stays as a stored place, or, if the map knew
its view already, is taken out again. So the map grows with the ground covered, and not with the time spent on it.
"""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.places import level_poses, viewpoints
from codevio_jax.places.level_poses import Edge, compose
from codevio_jax.places.place import Place, StoredPlace
from codevio_jax.places.pose_graph import PoseGraph
from codevio_jax.places.recognition import Index
from codevio_jax.places.search import Candidates, Loop, Search
from codevio_jax.places.trail import Tie, Trail

logger = logging.getLogger(__name__)

MAX_PLACES = 4000
_RECENT_VISITS = 6
_ODOMETRY_M, _ODOMETRY_RAD = 0.01, 0.001  # per root of a metre, and of a second, beside its own sigmas
_LEAST_STEP_M = 0.01
_DRIFT_PER_M, _DRIFT_SIGMAS = 0.03, 3.0
_LINGERING_S = 20.0  # A place that is so old counts as seen again, even if the rig never left it.
_PICTURES, _PICTURES_BEYOND_DRIFT = 2, 4
_SEEKING_S = 30.0  # after a break in a map of its own
_JOINING_INLIERS = 50  # of all the loops together that first tie one part to another
_KNOWN_INLIERS = 40  # A view that the map matches so well needs no place of its own.
SEEKING_PERIOD_S, MAPPING_PERIOD_S, FOLLOWING_PERIOD_S = 0.35, 0.45, 1.45
_NODES_PER_VISIT = 10  # While loops only confirm the map, all of it is solved no more often than this pays for.


class Visit(NamedTuple):
    """A picture, and where an odometry says that it was taken."""

    time_s: float
    part: int
    """It rises at each break in the odometry."""
    position: np.ndarray
    place: Place
    sigma_m: float = 0.0
    sigma_rad: float = 0.0
    """Of its position and yaw, by the odometry's own account. Only their growth counts."""
    jump_m: float = 0.0
    """How far it has corrected its position since the last visit, beyond what its velocity explains."""


class Fix(NamedTuple):
    """Where the map puts the odometry, as of one visit."""

    part: int
    map_from_odom: np.ndarray
    is_localized: bool
    """Whether the visit is tied to the map's frame."""
    period_s: float
    """After which the next visit is worth its cost, if the view has changed."""


@dataclass(eq=False)
class _Recent:
    node: int
    visit: Visit
    begins_part: bool
    has_points: bool = False
    loops: list[Loop] = field(default_factory=list)
    unconfirmed: list[Loop] = field(default_factory=list)

    @property
    def is_known(self) -> bool:
        return any(len(loop.match.inverse_ranges) >= _KNOWN_INLIERS for loop in self.loops)


class Atlas:
    def __init__(self, known: Sequence[StoredPlace] = (), *, grows: bool = True, trail: Trail | None = None) -> None:
        """`known` is an earlier map. It is held as it is, and gives the frame. Without one the first visit does."""
        self._map_from_odom = np.zeros(4)
        self._is_localized = not known
        self._grows = grows
        self._trail = trail
        self._graph = PoseGraph()
        self._index = Index()
        self._places: dict[int, Place] = {}
        self._opening_s: dict[int, float] = {}
        """From when each place counts as seen again."""
        self._recent: deque[_Recent] = deque()
        self._last_settled: Visit | None = None
        self._known = len(known)
        self._anchors = range(max(len(known), 1))
        self._nodes = len(known)
        self._begun_s = 0.0
        self._unsolved_visits = 0
        for node, stored in enumerate(known):
            self._graph.add(node, level_poses.at(stored.position))
            self._store(node, stored.place, opening_s=-np.inf)

    def visit(self, visit: Visit) -> Fix:
        node = self._add_node(visit)
        if self._places:
            self._close_loops(self._search(node, visit))
        self._map_from_odom = compose(self._graph.poses[node], level_poses.at(-visit.position))
        while len(self._recent) > _RECENT_VISITS and self._recent[0].has_points:
            self._settle(self._recent.popleft())
        return Fix(visit.part, level_poses.matrix(self._map_from_odom), self._is_localized, self._period_s())

    def add_points(self, time_s: float, points: np.ndarray) -> None:
        """Each visit needs the points that it showed, (N, 3) in its camera. They may come a few visits late."""
        recent = next(recent for recent in self._recent if recent.visit.time_s == time_s)
        recent.visit = recent.visit._replace(place=recent.visit.place.with_points(points))
        recent.has_points = True

    def finish(self) -> None:
        if self._unsolved_visits:
            self._solve(is_surprise=False, is_last=True)
        while self._recent:
            self._settle(self._recent.popleft())
        if self._trail and self._graph.poses:
            anchored = {node for node, drift_m in self._drifts_m(self._anchors).items() if np.isfinite(drift_m)}
            self._trail.finish(self._graph.poses, anchored)

    def stored(self) -> dict[int, StoredPlace]:
        """By their nodes. A saved map is rigid, so of parts that nothing has tied together it takes only the largest.

        Only the run's own places count for that size: an earlier map that it never found is left out.
        """
        own = set(self._places).difference(range(self._known))
        parts = [self._tied_to(0)] if self._known else []
        while untied := own.difference(*parts):
            parts.append(self._tied_to(min(untied)))
        has_joined = bool(self._known) and len(parts[0]) > self._known
        kept = parts[0] if has_joined else max(parts, key=lambda part: len(part & own), default=set())
        return {
            node: StoredPlace(self._graph.poses[node][:3], place.turned_to(self._camera(node, place)[:3, :3]))
            for node, place in self._places.items()
            if node in kept and (has_joined or node in own)
        }

    def _period_s(self) -> float:
        newest = self._recent[-1]
        is_seeking = not self._is_localized and (self._known or newest.visit.time_s < self._begun_s + _SEEKING_S)
        if newest.unconfirmed or is_seeking:
            return SEEKING_PERIOD_S
        return FOLLOWING_PERIOD_S if newest.is_known else MAPPING_PERIOD_S

    def _add_node(self, visit: Visit) -> int:
        node = self._nodes
        self._nodes += 1
        self._graph.add(node, compose(self._map_from_odom, level_poses.at(visit.position)))
        last = self._recent[-1] if self._recent else None
        goes_on = last is not None and last.visit.part == visit.part
        if last and goes_on:
            self._graph.link(last.node, node, _odometry(last.visit, visit))
        else:
            self._is_localized = node in self._anchors
            self._begun_s = visit.time_s
        self._recent.append(_Recent(node, visit, begins_part=not goes_on))
        return node

    def _search(self, node: int, visit: Visit) -> Search:
        cameras = self._stored_cameras()
        gaps = viewpoints.Gaps.between(self._camera(node, visit.place), cameras, visit.place.range_m)
        nodes = list(self._places)
        drifts_m = self._drifts_m([node])
        of_places_m = np.array([drifts_m[old] for old in nodes])
        is_left = ~gaps.within(viewpoints.AWAY) | np.isinf(of_places_m)
        is_open = is_left | (np.array(list(self._opening_s.values())) < visit.time_s)
        self._opening_s.update((nodes[number], -np.inf) for number in np.flatnonzero(is_open))
        stored = Candidates(nodes, list(self._places.values()), cameras, of_places_m, is_open)
        return Search(self._graph, self._index, stored, node, visit.place, gaps)

    def _close_loops(self, search: Search) -> None:
        if expected := search.expected():
            self._accept(expected, is_surprise=False)
        if expected and self._is_localized:
            self._forget_unconfirmed()
            return
        found = search.surprising()
        if found is None:
            self._forget_unconfirmed()
        elif found:
            self._weigh(found, search)

    def _weigh(self, found: list[Loop], search: Search) -> None:
        """A loop that would move the path needs others, from other pictures, that ask for the same."""
        loops = [*self._confirming(found[0], search), *found]
        is_tied = search.is_tied(found[0])
        pictures = _PICTURES if search.is_within_drift(found[0]) else _PICTURES_BEYOND_DRIFT
        inliers = sum(len(loop.match.inverse_ranges) for loop in loops)
        if len({loop.new for loop in loops}) < pictures or (not is_tied and inliers < _JOINING_INLIERS):
            self._recent[-1].unconfirmed = found
            return
        self._forget_unconfirmed()
        if is_tied:
            starts = self._anchors if loops[0].old < self._known else [loops[0].old]
            self._graph.loosen(starts, loops[0].new, search.gap(found[0]))
        else:
            self._join(found[0])
        self._accept(loops, is_surprise=True)

    def _forget_unconfirmed(self) -> None:
        for recent in self._recent:
            recent.unconfirmed = []

    def _confirming(self, loop: Loop, search: Search) -> list[Loop]:
        part = self._recent[-1].visit.part
        # The oldest has inherited edges, from which a loop could not be taken back.
        skipped = 0 if self._recent[0].begins_part else 1
        earlier = [recent for recent in islice(self._recent, skipped, None) if recent.visit.part == part]
        return [other for recent in earlier for other in recent.unconfirmed if search.agree(loop, other)]

    def _join(self, loop: Loop) -> None:
        """Lay two parts of the graph together. One that holds the map's frame stays."""
        graph = self._graph
        old_from_new = compose(loop.pose_of(loop.new, graph), level_poses.inverse(graph.poses[loop.new]))
        if self._is_localized:
            graph.move(self._tied_to(loop.old), level_poses.inverse(old_from_new))
        else:
            graph.move(self._tied_to(loop.new), old_from_new)
            self._is_localized = self._anchors[0] in self._tied_to(loop.old)

    def _accept(self, loops: list[Loop], *, is_surprise: bool) -> None:
        graph = self._graph
        for loop in loops:
            graph.link(loop.old, loop.new, loop.match.edge)
        self._unsolved_visits += 1
        self._solve(is_surprise=is_surprise)
        fitted = [loop for loop in loops if graph.fits(loop.old, loop.new, loop.match.edge)]
        for recent in self._recent:
            recent.loops += [loop for loop in fitted if loop.new == recent.node]
        if len(fitted) < len(loops):
            for old, new in {loop[:2] for loop in loops} - {loop[:2] for loop in fitted}:
                graph.unlink(old, new)
            self._solve(is_surprise=is_surprise)

    def _solve(self, *, is_surprise: bool, is_last: bool = False) -> None:
        nodes = [recent.node for recent in self._recent]
        is_due = _NODES_PER_VISIT * self._unsolved_visits >= len(self._graph.poses) - self._known
        if is_surprise or is_last or is_due:
            nodes = list(self._graph.poses)
            self._unsolved_visits = 0
        self._graph.optimize([node for node in nodes if node not in self._anchors])

    def _settle(self, recent: _Recent) -> None:
        visit = recent.visit
        node = recent.node
        holder, holder_from_node = node, np.zeros(4)
        if self._is_new_ground(recent):
            self._store(node, self._with_own_ranges(visit), opening_s=visit.time_s + _LINGERING_S)
        elif not recent.begins_part:
            holder, holder_from_node = self._graph.contract(node)
        self._last_settled = visit
        if self._trail:
            tie = Tie(visit.time_s, visit.part, visit.position, holder, holder_from_node)
            self._trail.add(tie, recent.loops)

    def _with_own_ranges(self, visit: Visit) -> Place:
        place = visit.place
        for other in (self._last_settled, *(recent.visit for recent in islice(self._recent, 2))):
            if other and other.part == visit.part:
                place = place.triangulated(other.place, other.position - visit.position)
        return place

    def _is_new_ground(self, recent: _Recent) -> bool:
        place = recent.visit.place
        if not self._grows or recent.is_known or not place.inverse_ranges.any():
            return False
        if not self._places:
            return True
        gaps = viewpoints.Gaps.between(self._camera(recent.node, place), self._stored_cameras(), place.range_m)
        same = np.array(list(self._places))[gaps.within(viewpoints.SAME)]
        return not len(same) or self._tied_to(recent.node).isdisjoint(same.tolist())

    def _store(self, node: int, place: Place, opening_s: float) -> None:
        self._places[node] = place
        self._opening_s[node] = opening_s
        self._index.add(place.features)
        if self._grows and len(self._places) >= MAX_PLACES:
            self._grows = False
            logger.warning("The map is full, with %d places. They are still recognised, but none is added.", MAX_PLACES)

    def _drifts_m(self, sources: Sequence[int]) -> dict[int, float]:
        """An earlier map is rigid: whatever is tied to one of its places is tied to all."""
        drifts_m = self._graph.drifts_m(sources)
        if not self._known:
            return drifts_m
        to_map_m = min(drifts_m[node] for node in self._anchors)
        from_map_m = self._graph.drifts_m(self._anchors)
        return {node: min(drift_m, to_map_m + from_map_m[node]) for node, drift_m in drifts_m.items()}

    def _tied_to(self, node: int) -> set[int]:
        return {other for other, drift_m in self._drifts_m([node]).items() if drift_m < np.inf}

    def _camera(self, node: int, place: Place) -> np.ndarray:
        return level_poses.matrix(self._graph.poses[node]) @ pose_matrix(place.level_from_camera, np.zeros(3))

    def _stored_cameras(self) -> np.ndarray:
        poses = np.array([self._graph.poses[node] for node in self._places])
        rotations = np.array([place.level_from_camera for place in self._places.values()])
        return pose_matrix(level_poses.turn(poses) @ rotations, poses[:, :3])


def _odometry(start: Visit, end: Visit) -> Edge:
    step = end.position - start.position
    length_m = float(np.linalg.norm(step)) + _LEAST_STEP_M
    variance = _ODOMETRY_M**2 * length_m + (max(end.sigma_m**2 - start.sigma_m**2, 0.0) + end.jump_m**2) / 3
    of_yaw = _ODOMETRY_RAD**2 * (end.time_s - start.time_s) + max(end.sigma_rad**2 - start.sigma_rad**2, 0.0)
    covariance = np.diag([*[variance] * 3, of_yaw])
    drift_m = _DRIFT_PER_M * length_m + _DRIFT_SIGMAS * max(end.sigma_m - start.sigma_m, 0.0) + end.jump_m
    return Edge(level_poses.at(step), covariance, drift_m, is_loop=False)
