"""Scores a fused map: how much of it is true, and how much of the truth it holds."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from codevio_jax.evaluation.files import evenly_spread
from codevio_jax.evaluation.reference import DepthImages, ProjectedCloud

TOLERANCE_M = 0.10
RANGE_M = 5.0
_VIEW_PERIOD_NS = 250_000_000
_SEEN_VOXEL_M = 0.05
_SURFACE_VOXEL_M = 0.025
_VIEWS_PER_MERGE = 32
_EXACT_KD_TREE = 4  # FLANN_INDEX_KDTREE_SINGLE
_BOUNDED_QUERIES = 20_000  # gives a share to within 0.7 %, 19 times in 20


@dataclass(frozen=True)
class MapScores:
    """Shares from 0 to 1."""

    points: int
    accuracy: float
    """Of the map's points, those within 10 cm of a true surface."""
    coverage: float
    """Of the surface that the camera saw within 5 m, what is within 10 cm of a map point."""
    views: int
    """How many true views made up what the camera saw."""
    sampled: bool
    """Whether the cost was bounded, so that the shares come from random samples of the points."""


def score_map(
    points: np.ndarray,
    reference: DepthImages | ProjectedCloud,
    cloud: np.ndarray | None,
    span_ns: tuple[int, int],
    most_views: int | None,
) -> MapScores | None:
    """`points` (N, 3) are in the truth's world. None if the camera saw nothing true within range in `span_ns`."""
    first_ns, last_ns = span_ns
    all_times_ns = reference.view_times_ns(first_ns, last_ns, _VIEW_PERIOD_NS)
    times_ns = evenly_spread(all_times_ns, most_views)
    seen = _thinned(_views(reference, times_ns, RANGE_M), _SEEN_VOXEL_M)
    if not len(seen):
        return None
    # A surface made from only some of the views would have holes, and count true points as wrong.
    surface = _thinned(_views(reference, all_times_ns.tolist(), np.inf), _SURFACE_VOXEL_M) if cloud is None else cloud
    most = None if most_views is None else _BOUNDED_QUERIES
    sampled = most is not None and max(len(points), len(seen)) > most
    accuracy = _share_near(points, surface, most)
    coverage = _share_near(seen, points, most)
    return MapScores(points=len(points), accuracy=accuracy, coverage=coverage, views=len(times_ns), sampled=sampled)


def _views(reference: DepthImages | ProjectedCloud, times_ns: list[int], range_m: float) -> Iterator[np.ndarray]:
    for points, pose in map(reference.view, times_ns):
        yield points[np.einsum("ni,ni->n", points, points) <= range_m**2] @ pose[:3, :3].T + pose[:3, 3]


def _thinned(views: Iterator[np.ndarray], voxel_m: float) -> np.ndarray:
    """One point to a voxel, so that a surface counts by its area and not by how long it was looked at."""

    def merged(parts: list[np.ndarray]) -> np.ndarray:
        points = np.concatenate(parts)
        x, y, z = np.floor(points.T / voxel_m).astype(np.int64)
        return points[np.unique((x << 42) + (y << 21) + z, return_index=True)[1]]

    parts = [np.empty((0, 3))]
    for view in views:
        parts = [merged([*parts, view])] if len(parts) == _VIEWS_PER_MERGE else [*parts, view]
    return merged(parts)


def _share_near(queries: np.ndarray, targets: np.ndarray, most: int | None) -> float:
    if not len(queries) or not len(targets):
        return 0.0
    if most is not None and len(queries) > most:
        queries = queries[np.sort(np.random.default_rng(0).choice(len(queries), most, replace=False))]
    # OpenCV's tree, because importing SciPy's takes longer than the search.
    targets = np.ascontiguousarray(targets, np.float32)
    tree = cv2.flann.Index(targets, {"algorithm": _EXACT_KD_TREE, "leaf_max_size": 64})
    _, squared_distances = tree.knnSearch(np.ascontiguousarray(queries, np.float32), 1, params={})
    return float(np.mean(squared_distances <= TOLERANCE_M**2))
