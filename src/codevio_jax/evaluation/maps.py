"""Scores a fused map, cloud or mesh: how much of it is true, and how much of the truth it holds."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from codevio_jax.evaluation.reference import DepthImages, ProjectedCloud

TOLERANCE_M = 0.10
RANGE_M = 5.0
_VIEW_PERIOD_NS = 250_000_000
_SEEN_VOXEL_M = 0.05
_SURFACE_VOXEL_M = 0.025
_VIEWS_PER_MERGE = 32
_EXACT_KD_TREE = 4  # FLANN_INDEX_KDTREE_SINGLE
_SAMPLE_AREA_M2, _MAX_SAMPLES = _SURFACE_VOXEL_M**2, 2_000_000
_BOUNDED_QUERIES = 20_000  # gives a share to within 0.7 %, 19 times in 20


@dataclass(frozen=True)
class MapScores:
    """Shares from 0 to 1."""

    points: int
    """A cloud's own, or those spread over a mesh."""
    accuracy: float
    """Of the map's points, those within 10 cm of a true surface."""
    coverage: float
    """Of the surface that the camera saw within 5 m, what is within 10 cm of a map point."""
    views: int
    """How many true views made up what the camera saw."""
    sampled: bool
    """Whether the cost was bounded, so that the shares come from random samples of the points."""


@dataclass(frozen=True, eq=False)
class TrueSurfaces:
    """What a map is held against. Points are (N, 3) in the truth's world."""

    surface: np.ndarray
    seen: np.ndarray
    """What the camera saw within range."""
    views: int
    bounded: bool
    """Whether to save time by scoring samples."""

    @classmethod
    def of(
        cls, reference: DepthImages | ProjectedCloud, cloud: np.ndarray | None, span_ns: tuple[int, int], bounded: bool
    ) -> "TrueSurfaces":
        """Every view counts even if `bounded`: a few would miss what was only glimpsed, and flatter the coverage."""
        if bounded and cloud is not None and isinstance(reference, ProjectedCloud):
            thinned = _OnePerVoxel(_SURFACE_VOXEL_M)
            thinned.add(cloud.T)
            reference = reference.with_points(thinned.points())
        times_ns = reference.view_times_ns(*span_ns, _VIEW_PERIOD_NS).tolist()
        seen = _OnePerVoxel(_SEEN_VOXEL_M)
        surface = _OnePerVoxel(_SURFACE_VOXEL_M)
        for points, pose in map(reference.view, times_ns):
            in_world = pose[:3, :3] @ points.T + pose[:3, 3:]
            seen.add(in_world.compress(np.einsum("ni,ni->n", points, points) <= RANGE_M**2, axis=1))
            if cloud is None:
                surface.add(in_world)
        return cls(
            surface=surface.points() if cloud is None else cloud,
            seen=seen.points(),
            views=len(times_ns),
            bounded=bounded,
        )

    def score(self, points: np.ndarray) -> MapScores:
        most = _BOUNDED_QUERIES if self.bounded else None
        return MapScores(
            points=len(points),
            accuracy=_share_near(points, self.surface, most),
            coverage=_share_near(self.seen, points, most),
            views=self.views,
            sampled=most is not None and max(len(points), len(self.seen)) > most,
        )


def points_on(triangles: np.ndarray) -> np.ndarray:
    """Points (N, 3) spread evenly by area over triangles (M, 3, 3), and the same each time."""
    origins = triangles[:, 0]
    sides = triangles[:, 1:].astype(float) - origins[:, None]
    areas_m2 = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    total_m2 = areas_m2.sum()
    count = min(math.ceil(total_m2 / _SAMPLE_AREA_M2), _MAX_SAMPLES)
    chosen = np.searchsorted(np.cumsum(areas_m2), (np.arange(count) + 0.5) / max(count, 1) * total_m2)
    shares = np.random.default_rng(0).random((count, 2))
    shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)  # The parallelogram's other half.
    return origins[chosen] + np.einsum("nk,nki->ni", shares, sides[chosen])


class _OnePerVoxel:
    """Keeps each voxel's first point, so that a surface counts by its area and not by how long it was looked at."""

    def __init__(self, voxel_m: float) -> None:
        self._voxel_m = voxel_m
        self._parts = [np.empty((3, 0), np.float32)]

    def add(self, points: np.ndarray) -> None:
        """Of (3, N). Neighbouring pixels mostly share a voxel, and dropping those at once spares sorting them."""
        keys = self._keys(points)
        self._parts.append(points.compress(np.diff(keys, prepend=keys[:1] - 1) != 0, axis=1))
        if len(self._parts) > _VIEWS_PER_MERGE:
            self._parts = [self.points().T]

    def points(self) -> np.ndarray:
        """(N, 3)."""
        points = np.hstack(self._parts)
        return points.take(np.unique(self._keys(points), return_index=True)[1], axis=1).T

    def _keys(self, points: np.ndarray) -> np.ndarray:
        x, y, z = np.floor(points / self._voxel_m).astype(np.int64)
        return (x << 42) + (y << 21) + z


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
