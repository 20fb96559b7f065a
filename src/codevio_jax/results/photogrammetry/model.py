"""The tracks as points, triangulated from poses that stay as the run gave them."""

from dataclasses import dataclass

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.results.photogrammetry.tracks import Observations

_LEAST_VIEWS = 3  # with two, a mistake along the epipolar line cannot show
_LEAST_SPREAD_RAD = 0.01  # of a point's rays about their mean
_ERROR_LIMITS_PX = (8.0, 4.0, 2.5)  # an observation beyond each in turn is dropped, and its point is placed anew


@dataclass(frozen=True, eq=False)
class SparseModel:
    camera: Camera
    image_names: list[str]
    world_from_cameras: np.ndarray
    seen: Observations
    """In the order of the photos."""
    positions: np.ndarray
    colours: np.ndarray
    errors_px: np.ndarray
    """Each point's mean reprojection error."""


def triangulated(
    camera: Camera, image_names: list[str], world_from_cameras: np.ndarray, seen: Observations, tracked_px: float
) -> SparseModel:
    """`tracked_px` is the size of a pixel of the images in which the corners were tracked."""
    for limit_px in _ERROR_LIMITS_PX:
        seen = _well_seen(seen, camera, world_from_cameras)
        positions = _intersections(seen, camera, world_from_cameras)
        seen = seen.subset(_errors_px(positions, seen, camera, world_from_cameras) < limit_px * tracked_px)
    placed = seen.points
    is_kept = np.bincount(placed)[placed] >= _LEAST_VIEWS
    errors_px = _errors_px(positions, seen, camera, world_from_cameras)[is_kept]
    kept, points = np.unique(placed[is_kept], return_inverse=True)
    seen = seen.subset(is_kept)._replace(points=points)
    colours = np.rint(_means(seen, seen.colours)).astype(np.uint8)
    return SparseModel(camera, image_names, world_from_cameras, seen, positions[kept], colours, _means(seen, errors_px))


def _well_seen(seen: Observations, camera: Camera, poses: np.ndarray) -> Observations:
    """Of the points with enough views and parallax, numbered anew."""
    mean_length = np.linalg.norm(_means(seen, _rays(seen, camera, poses)), axis=1)
    is_sound = (np.bincount(seen.points) >= _LEAST_VIEWS) & (mean_length < np.cos(_LEAST_SPREAD_RAD))
    seen = seen.subset(is_sound[seen.points])
    return seen._replace(points=np.unique(seen.points, return_inverse=True)[1])


def _intersections(seen: Observations, camera: Camera, poses: np.ndarray) -> np.ndarray:
    """The point that is nearest to each track's rays."""
    rays = _rays(seen, camera, poses)
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    return np.linalg.solve(_means(seen, across), _means(seen, across @ poses[seen.photos, :3, 3:]))[..., 0]


def _errors_px(positions: np.ndarray, seen: Observations, camera: Camera, poses: np.ndarray) -> np.ndarray:
    """Infinite behind the camera."""
    offsets = positions[seen.points] - poses[seen.photos, :3, 3]
    in_camera = np.einsum("nij,ni->nj", poses[seen.photos, :3, :3], offsets)
    return np.where(in_camera[:, 2] > 0, np.linalg.norm(camera.project(in_camera) - seen.pixels, axis=1), np.inf)


def _rays(seen: Observations, camera: Camera, poses: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", poses[seen.photos, :3, :3], camera.unproject(seen.pixels))


def _means(seen: Observations, values: np.ndarray) -> np.ndarray:
    """For each point, over its observations."""
    counts = np.bincount(seen.points)
    sums = np.zeros((len(counts), *values.shape[1:]))
    np.add.at(sums, seen.points, values)
    return (sums.T / np.maximum(counts, 1)).T
