"""The solved odometry's pictures, shown to an atlas of places in their order."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.places import recognition
from codevio_jax.places.atlas import Atlas, Visit
from codevio_jax.places.place import LEAST_POINTS, Place, StoredPlace
from codevio_jax.places.trail import Trail
from codevio_jax.places.verification import Match
from codevio_jax.smoother.scene import Scene


class Loop(NamedTuple):
    old: int
    new: int
    """The smoother's nodes."""
    match: Match

    def points(self) -> np.ndarray:
        """(N, 3): x/z, y/z and a rough 1/z in the old camera."""
        bearings = self.match.old_bearings.astype(float)
        return np.column_stack([bearings[:, :2], self.match.inverse_ranges]) / bearings[:, 2:]

    def bearings(self) -> np.ndarray:
        """(2 N, 3): each point's from the old camera, and then from the new."""
        return np.hstack([self.match.old_bearings, self.match.new_bearings]).reshape(-1, 3)


class Revisits(NamedTuple):
    loops: list[Loop]
    map_from_odom: np.ndarray
    """(N, 4, 4): the pose graph's correction of each node."""
    places: dict[int, Place]
    """By node: those that a saved map needs."""

    def stored_places(self, scene: Scene) -> list[StoredPlace]:
        """At the poses of a later solution."""
        cameras = scene.cameras
        return [
            StoredPlace(cameras.position[node], place.turned_to(cameras.world_from_camera[node]))
            for node, place in self.places.items()
        ]


def find_revisits(scene: Scene, progress: Callable[[float], None]) -> Revisits:
    """`progress` is called with the share that is done."""
    nodes = scene.problem.nodes
    trail = Trail(keeps_matches=True)
    atlas = Atlas(trail=trail)
    visited: list[int] = []
    for done, (node, picture) in enumerate(scene.pictures.items(), 1):
        progress(done / len(scene.pictures))
        if len(points := scene.tracked_points(node)) < LEAST_POINTS:
            continue
        grey = cv2.imdecode(picture, cv2.IMREAD_GRAYSCALE)
        assert grey is not None
        features = recognition.features_of(grey, scene.camera, scene.book.stated.mask)
        place = Place(scene.cameras.world_from_camera[node], float(np.median(np.linalg.norm(points, axis=1))), features)
        time_s = float(nodes.times_s[node])
        atlas.visit(Visit(time_s, int(nodes.parts[node]), scene.cameras.position[node], place))
        atlas.add_points(time_s, scene.support(node))
        visited.append(node)
    atlas.finish()
    return Revisits(
        loops=[Loop(visited[old], visited[new], match) for old, new, match in trail.loops],
        map_from_odom=trail.map_from_odom(nodes.times_s, nodes.parts),
        places={visited[number]: stored.place for number, stored in atlas.stored().items()},
    )
