"""The dense map: surfels, which are points with a normal, each refined by every keyframe that sees it.

A keyframe moves the surfels that agree with its depth, in proportion to its weight; counts against those that it sees
through; and adds new ones where it sees a surface that has none.
"""

import cv2
import numpy as np

from codevio_jax.estimates import DepthMap
from codevio_jax.mapping.point_cloud import PointCloud
from codevio_jax.mapping.stereo import StereoCheck
from codevio_jax.mapping.surface import MAX_RANGE_M, Surface, lengths
from codevio_jax.mapping.surfels import (
    AGAINST,
    BORN,
    GREY,
    NORMAL,
    POSITION,
    RANGE,
    ROWS,
    VIEWS,
    WEIGHT,
    SurfelStore,
    cell_keys,
)
from codevio_jax.mapping.view import coarse_view

_VOXEL_M = 0.05
_GATE_SIGMAS = 1.8  # A wider gate averages an edge with what lies behind it.
_MAX_AGAINST = 0.5  # of a surfel's weight
_PROBATION_KEYFRAMES = 24  # after which a surfel that no second keyframe has confirmed is dropped
_TIDY_KEYFRAMES, _TIDY_DISTANCE_M = 16, 4.0
# Trades accuracy against coverage: on the rendered flights, 0.26 covers 3 % more and is up to 2 % less accurate.
# It grows with the scene beyond the size of a room, or a hall would have no map.
_MAX_SIGMA_M, _ROOM_DEPTH_M = 0.19, 3.5


class DenseMap:
    def __init__(self) -> None:
        self._surfels = SurfelStore()
        self._stereo = StereoCheck()
        self._keyframes = 0
        self._tidied_at = np.zeros((3, 1), np.float32)

    def add(self, depth_map: DepthMap) -> None:
        if not np.isfinite(depth_map.world_from_camera).all():
            return
        surface = Surface.of(self._stereo.refine(coarse_view(depth_map), depth_map))
        if self._keyframes % _TIDY_KEYFRAMES == 0 or lengths(surface.centre - self._tidied_at) > _TIDY_DISTANCE_M:
            self._tidy(surface.centre)
        explained = _update(self._surfels.near, surface)
        self._surfels.append(_new_surfels(surface, explained, self._keyframes))
        self._keyframes += 1

    def cloud(self) -> PointCloud:
        """The surfels that can be trusted."""
        surfels = np.hstack(list(self._surfels.parts()))
        confirmed = surfels[VIEWS] >= min(2, self._keyframes)
        surfels = surfels.take(_best_in_each_voxel(surfels, confirmed & _upheld(surfels)), axis=1)
        scene_depth_m = np.median(surfels[RANGE]) if surfels.size else 0
        surfels = surfels.compress(_sigma_m(surfels) < _MAX_SIGMA_M * max(scene_depth_m / _ROOM_DEPTH_M, 1), axis=1)
        normals = surfels[NORMAL] / np.maximum(lengths(surfels[NORMAL]), 1e-9)
        return PointCloud(surfels[POSITION].T, normals.T, np.rint(surfels[GREY]).astype(np.uint8), _sigma_m(surfels))

    def _tidy(self, centre: np.ndarray) -> None:
        """This is what bounds memory by the volume seen."""
        self._surfels.recentre(centre, MAX_RANGE_M + _TIDY_DISTANCE_M)
        near = self._surfels.near
        self._tidied_at = centre
        hopeful = (near[VIEWS] > 1) | (near[BORN] > self._keyframes - _PROBATION_KEYFRAMES)
        self._surfels.keep(_best_in_each_voxel(near, hopeful & (near[AGAINST] < near[WEIGHT])))


def _update(surfels: np.ndarray, surface: Surface) -> np.ndarray:
    """Change the surfels in place. Returns flags for the pixels that need no new surfel."""
    indices, pixels, z = surface.look_up(surfels[POSITION])
    seen = surfels.take(indices, axis=1)
    rays = seen[POSITION] - surface.centre
    gap_m = surface.depth[pixels] - z
    weight = surface.weight[pixels]
    variance = (surface.view.relative_sigma.ravel()[pixels] * z) ** 2 + np.minimum(_sigma_m(seen), 0.1 * z) ** 2
    tolerance_m = _GATE_SIGMAS * np.sqrt(variance) + _VOXEL_M / 2
    facing = np.einsum("in,in->n", rays, seen[NORMAL]) < 0
    agrees = facing & (np.abs(gap_m) < tolerance_m)
    seen_through = gap_m >= tolerance_m
    seen[AGAINST] += weight * seen_through
    seen[WEIGHT] += weight * agrees
    seen[VIEWS] += agrees
    seen[RANGE] = np.where(agrees, np.minimum(z, seen[RANGE]), seen[RANGE])
    gain = weight * agrees / seen[WEIGHT]
    seen[POSITION] += rays * (gain * gap_m / z)  # Along noisy normals instead, surfels would creep out of view.
    seen[NORMAL] += gain * (surface.normals.take(pixels, axis=1) - seen[NORMAL])
    seen[GREY] += gain * (surface.view.grey.ravel()[pixels] - seen[GREY])
    for row, values in zip(surfels[:BORN], seen, strict=False):
        row[indices] = values
    explained = np.zeros(surface.depth.size, bool)
    explained[pixels[agrees | (seen_through & _upheld(seen))]] = True
    return explained


def _new_surfels(surface: Surface, explained: np.ndarray, keyframe: int) -> np.ndarray:
    """One for each voxel of the surface that is more than a voxel from any explained pixel."""
    view = surface.view
    distance_px = cv2.distanceTransform((~explained).view(np.uint8).reshape(view.grey.shape), cv2.DIST_L2, 3)
    vacant = distance_px > _VOXEL_M * min(view.camera.intrinsics[:2]) * view.inverse_depth
    pixels = np.flatnonzero(vacant.ravel() & (surface.weight > 0))
    pixels = pixels[np.unique(cell_keys(surface.points(pixels), _VOXEL_M), return_index=True)[1]]
    surfels = np.zeros((ROWS, len(pixels)), np.float32)
    surfels[POSITION] = surface.points(pixels)
    surfels[NORMAL] = surface.normals[:, pixels]
    surfels[GREY] = view.grey.ravel()[pixels]
    surfels[RANGE] = surface.depth[pixels]
    surfels[WEIGHT] = surface.weight[pixels]
    surfels[VIEWS] = 1
    surfels[BORN] = keyframe
    return surfels


def _best_in_each_voxel(surfels: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """Indices, in the order of the voxels."""
    indices = np.flatnonzero(eligible)
    keys = cell_keys(surfels[POSITION], _VOXEL_M)[indices]
    order = np.argsort(keys, kind="stable")  # fast, since most are in order from the last time
    indices = indices[order]
    keys = keys[order]
    voxels = np.cumsum(np.diff(keys, prepend=keys[:1]) != 0)
    weights = surfels[WEIGHT, indices]
    heaviest = np.zeros(len(indices), np.float32)
    np.maximum.at(heaviest, voxels, weights)
    winners = np.flatnonzero(weights == heaviest[voxels])
    return indices[winners[np.diff(voxels[winners], prepend=-1) != 0]]


def _sigma_m(surfels: np.ndarray) -> np.ndarray:
    """Keyframes share their sparse points and their errors, so n views count as only the square root of n."""
    return np.sqrt(np.sqrt(surfels[VIEWS]) / surfels[WEIGHT])


def _upheld(surfels: np.ndarray) -> np.ndarray:
    return surfels[AGAINST] < _MAX_AGAINST * surfels[WEIGHT]
