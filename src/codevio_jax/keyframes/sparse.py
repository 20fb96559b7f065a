"""Points that have left the filter, kept as the network's sparse input."""

from itertools import count
from typing import NamedTuple

import numpy as np

from codevio_jax.filter.report import Points
from codevio_jax.keyframes.depth_camera import DepthCamera
from codevio_jax.runtime.compiled_network import POINT_SLOTS

_CAPACITY = 2500
_MAX_DEPTH_SIGMA = 0.3
_MIN_DEPTH_SIGMA = 0.01  # the filter's figure takes the poses as exact
_MIN_DEPTH_M = 0.15
_CELL_PX = 7
# Without a surface model, occlusion is judged by how far the camera has moved since it last saw a point, as a share of
# the point's distance. The point's sigma grows with that, and past the limit it is left out.
_MAX_MOVE, _SIGMA_PER_MOVE = 0.5, 0.08

_POINT = np.dtype(
    [("id", int), ("position", float, 3), ("sigma", float), ("seen_from", float, 3), ("in_view_s", float)]
)
_BYTES = np.dtype((np.void, _POINT.itemsize))  # NumPy copies named fields one by one, several times slower


class SeenPoints(NamedTuple):
    """Points as one keyframe sees them."""

    ids: np.ndarray
    pixels: np.ndarray
    depth: np.ndarray
    sigma: np.ndarray
    """Of the log depth."""

    def subset(self, chosen: np.ndarray | slice) -> "SeenPoints":
        return SeenPoints._make(values[chosen] for values in self)

    def x_y_depth(self) -> np.ndarray:
        return np.column_stack([self.pixels, self.depth])


class SparsePoints:
    """Bounded: the points that have been out of view for longest make room."""

    def __init__(self, depth_camera: DepthCamera) -> None:
        self._depth_camera = depth_camera
        self._table = np.zeros(0, _POINT)

    def add(self, points: Points, seen_from: np.ndarray, time_s: float) -> None:
        """A track that is triangulated again, from later images, refines its point."""
        if not (points.ids >= 0).any():
            return
        new = _table_of(points, seen_from, time_s)
        _, here, there = np.intersect1d(new["id"], self._table["id"], assume_unique=True, return_indices=True)
        old_weight = 0.5 / self._table["sigma"][there] ** 2
        new_weight = 1 / new["sigma"][here] ** 2
        old_share = (old_weight / (old_weight + new_weight))[:, None]
        new["position"][here] += old_share * (self._table["position"][there] - new["position"][here])
        new["sigma"][here] = (old_weight + new_weight) ** -0.5
        self._table = _joined(np.delete(self._table.view(_BYTES), there), new)
        if len(self._table) > _CAPACITY:
            self._table = self._table[np.argsort(self._table["in_view_s"], kind="stable")[-_CAPACITY * 9 // 10 :]]

    def for_new_keyframe(self, world_from_camera: np.ndarray, tracked_ids: np.ndarray, time_s: float) -> SeenPoints:
        """The points that it sees, which thereby count as in view. `tracked_ids` are those it is known to show."""
        points, visible = self._project(self._table, world_from_camera, tracked_ids)
        self._table["in_view_s"][visible] = time_s
        self._table["seen_from"][np.isin(points.ids, tracked_ids)] = world_from_camera[:3, 3]
        return _spread(points.subset(visible))

    def for_leaving_keyframe(
        self, world_from_camera: np.ndarray, tracked_ids: np.ndarray, landmarks: Points, seen_from: np.ndarray
    ) -> SeenPoints:
        """With the `landmarks` that are still in the filter, and are now `seen_from` elsewhere."""
        more = _table_of(landmarks, seen_from, time_s=0.0)
        table = _joined(self._table.compress(~np.isin(self._table["id"], more["id"])), more)
        points, visible = self._project(table, world_from_camera, tracked_ids)
        return _spread(points.subset(visible))

    def _project(
        self, table: np.ndarray, world_from_camera: np.ndarray, tracked_ids: np.ndarray
    ) -> tuple[SeenPoints, np.ndarray]:
        """All the points, and which of them are visible."""
        centre = world_from_camera[:3, 3]
        in_camera = (table["position"] - centre) @ world_from_camera[:3, :3]
        depth = in_camera[:, 2]
        pixels, inside = self._depth_camera.locate(in_camera)
        is_tracked = np.isin(table["id"], tracked_ids)
        move = np.linalg.norm(table["seen_from"] - centre, axis=1) / np.maximum(depth, _MIN_DEPTH_M)
        visible = inside & (depth > _MIN_DEPTH_M) & (is_tracked | (move < _MAX_MOVE))
        sigma = np.hypot(np.hypot(table["sigma"], _MIN_DEPTH_SIGMA), _SIGMA_PER_MOVE * move * ~is_tracked)
        return SeenPoints(table["id"], pixels, depth, sigma), visible


def _table_of(points: Points, seen_from: np.ndarray, time_s: float) -> np.ndarray:
    real = np.asarray((points.ids >= 0) & (points.depth_sigma > 0) & (points.depth_sigma < _MAX_DEPTH_SIGMA))
    table = np.zeros(real.sum(), _POINT)
    table["id"] = points.ids[real]
    table["position"] = points.in_world[real]
    table["sigma"] = points.depth_sigma[real]
    table["seen_from"] = seen_from
    table["in_view_s"] = time_s
    return table


def _joined(*tables: np.ndarray) -> np.ndarray:
    return np.concatenate([table.view(_BYTES) for table in tables]).view(_POINT)


def _spread(points: SeenPoints) -> SeenPoints:
    """The surest point of each cell, with cells as small as the network's slots allow."""
    chosen = np.argsort(points.sigma, kind="stable")
    for cell_px in count(_CELL_PX):
        cells = ((points.pixels[chosen] + 0.5) // cell_px) @ (1.0, 1e4)
        chosen = chosen[np.sort(np.unique(cells, return_index=True)[1])]
        if len(chosen) <= POINT_SLOTS:
            break
    return points.subset(chosen)
