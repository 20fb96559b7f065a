"""The dense map: a truncated signed distance field (Curless and Levoy, 1996) whose voxels grow with the depth."""

from collections import deque
from statistics import median
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.estimates import DepthMap
from codevio_jax.mapping.blocks import SIDE, VOXEL_M, VOXELS, Blocks, voxel_m
from codevio_jax.mapping.mesh import Mesh
from codevio_jax.mapping.meshing import extract_mesh
from codevio_jax.mapping.view import SurfaceView, weight_of

_SCENE_KEYFRAMES = 15  # The scene's depth is the median of so many keyframes' medians.
_NEAREST = 0.7  # of the scene's depth. What is nearer gets no finer voxels.
_MAX_SIGMA = 0.25  # of the scene's depth. A pixel that is less sure makes no block.
_CARVING_KEYFRAMES = 3  # Only one in so many also updates the free space in its view, which doubles its cost.

# In voxels.
_DEPTH = 64  # A surface gets the smallest voxels of which this many span its depth.
_REACH = 74  # A keyframe updates the voxels up to this depth.
_TRUNCATION = 3.4
_FADE = 1.5  # The weight falls to zero over this last part of the truncation behind the surface.
_SUPPORT = 2.0  # A keyframe supports the voxels this near to its surface.
_THICKNESS = 1.5  # Blocks are made this far to each side of a surface.
_SAMPLE_SPACING = 0.7 * SIDE  # of the pixels that make blocks

_LEAST_SLANT = 0.3
_BLOCKS_AT_ONCE = 512  # so that the arrays stay in the processor's cache
_FROM_CENTRE = (VOXELS.T - (SIDE - 1) / 2).astype(np.float32)


class _Projected(NamedTuple):
    """Blocks as a camera sees them."""

    slots: np.ndarray
    centres: np.ndarray
    """(3, N) homogeneous pixels, whose last row is the depth in the block's own voxels."""

    def only(self, chosen: np.ndarray | slice) -> "_Projected":
        return _Projected(self.slots[chosen], self.centres[:, chosen])


class DenseMap:
    def __init__(self) -> None:
        self._blocks = Blocks()
        self._median_depths_m: deque[float] = deque(maxlen=_SCENE_KEYFRAMES)
        self._keyframes = 0

    def add(self, depth_map: DepthMap) -> None:
        if not np.isfinite(depth_map.world_from_camera).all():
            return
        view = SurfaceView.of(depth_map)
        rows, columns = _samples(view)
        if not len(rows):
            return
        self._median_depths_m.append(float(np.median(view.depth[rows, columns])))
        scene_depth_m = median(self._median_depths_m)
        sure = view.weight[rows, columns] > weight_of(_MAX_SIGMA * scene_depth_m)
        if sure.any():
            self._fuse(view, _surface_addresses(view, rows[sure], columns[sure], scene_depth_m), scene_depth_m)

    def mesh(self) -> Mesh:
        """The surfaces that can be trusted."""
        return extract_mesh(self._blocks)

    def _fuse(self, view: SurfaceView, addresses: np.ndarray, scene_depth_m: float) -> None:
        blocks = self._blocks
        slots = blocks.allocate(addresses)
        blocks.scene_depth_m[slots] = np.maximum(blocks.scene_depth_m[slots], scene_depth_m)
        self._keyframes += 1
        if self._keyframes % _CARVING_KEYFRAMES == 0:
            levels = addresses[0]
            seen = _unhidden(blocks, view, _in_frustum(blocks, view, range(levels.min() - 1, levels.max() + 1)))
        else:
            seen = _in_view(blocks, view, slots)
        for start in range(0, len(seen.slots), _BLOCKS_AT_ONCE):
            _integrate(blocks, view, seen.only(slice(start, start + _BLOCKS_AT_ONCE)))


def _samples(view: SurfaceView) -> np.ndarray:
    """The rows and columns (2, N) of usable pixels, close enough together that none of a surface's blocks is missed."""
    stride = max(round(_SAMPLE_SPACING * view.focal_px / _DEPTH), 1)
    return stride * np.argwhere(view.weight[::stride, ::stride]).T


def _surface_addresses(view: SurfaceView, rows: np.ndarray, columns: np.ndarray, scene_depth_m: float) -> np.ndarray:
    """Of the blocks at these pixels' depths, and just before and behind them."""
    depth = view.depth[rows, columns]
    levels = np.ceil(np.log2(np.maximum(depth, _NEAREST * scene_depth_m) / (_DEPTH * VOXEL_M))).astype(np.int64)
    sizes_m = voxel_m(levels)
    along_ray_m = _THICKNESS * sizes_m / np.maximum(view.slant[rows, columns], _LEAST_SLANT)
    depths = depth + np.array([[-1], [0], [1]]) * along_ray_m
    points = view.rays(columns, rows)[:, None] * depths + view.centre[:, None]
    addresses = np.empty((4, *depths.shape), np.int64)
    addresses[0] = levels
    addresses[1:] = np.floor(points / (SIDE * sizes_m))
    return addresses.reshape(4, -1)


def _in_frustum(blocks: Blocks, view: SurfaceView, levels: range) -> _Projected:
    height, width = view.depth.shape
    corners = view.rays(np.array([0, width, 0, width]), np.array([0, 0, height, height]))
    pyramid = np.column_stack([corners, np.zeros(3)])
    slots = [blocks.around(level, view.centre + pyramid * _REACH * voxel_m(level)) for level in levels]
    return _in_view(blocks, view, np.concatenate(slots))


def _in_view(blocks: Blocks, view: SurfaceView, slots: np.ndarray) -> _Projected:
    """Those of the blocks that are wholly ahead of the camera, and at least partly in its image and its reach."""
    height, width = view.depth.shape
    addresses = blocks.addresses.take(slots, axis=0).T
    from_camera = SIDE * (addresses[1:] + 0.5) - view.centre / voxel_m(addresses[0])
    centres = (view.pixel_from_world @ from_camera).astype(np.float32)
    xz, yz, z = centres
    margin = SIDE / 2 * view.focal_px
    inside = (z > 2 * SIDE) & (z < _REACH + SIDE)
    inside &= (xz > -margin) & (xz < width * z + margin)
    inside &= (yz > -margin) & (yz < height * z + margin)
    return _Projected(slots, centres).only(np.flatnonzero(inside))


def _unhidden(blocks: Blocks, view: SurfaceView, seen: _Projected) -> _Projected:
    """Without the blocks that lie deep behind the view's surfaces."""
    height, width = view.depth.shape
    xz, yz, z = seen.centres
    columns = (xz / z).astype(int).clip(0, width - 1)
    rows = (yz / z).astype(int).clip(0, height - 1)
    block_px = round(SIDE * view.focal_px / _DEPTH) | 1
    farthest_m = cv2.dilate(view.depth, np.ones((block_px, block_px), np.uint8))[rows, columns]
    return seen.only(z < farthest_m / voxel_m(blocks.addresses[seen.slots, 0]) + SIDE / 2 + _TRUNCATION)


def _integrate(blocks: Blocks, view: SurfaceView, seen: _Projected) -> None:
    """Give each voxel the distance to the plane of the pixel that it falls on. Arrays are (blocks, 64)."""
    slots = seen.slots
    xz, yz, z = seen.centres[..., None] + (view.pixel_from_world.astype(np.float32) @ _FROM_CENTRE)[:, None]
    x, y = xz / z, yz / z
    pixels, _ = cv2.convertMaps(x, y, cv2.CV_16SC2, nninterpolation=True)

    def at_voxels(plane: np.ndarray) -> np.ndarray:
        return cv2.remap(plane, pixels, None, cv2.INTER_NEAREST)  # type: ignore[call-overload]

    sizes_m = voxel_m(blocks.addresses[slots, :1]).astype(np.float32)
    # The nearest pixel's depth would make a staircase of a slanted wall.
    depth = cv2.remap(view.depth, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) / sizes_m
    distance = (depth - z) * at_voxels(view.slant)
    # Sigma is scaled to the voxel's depth, or a far wall could never clear away what once stood near the camera.
    weight = at_voxels(view.weight) * np.square(np.square((depth / z).clip(1, np.inf)))
    support = weight * (_SUPPORT - np.abs(distance)).clip(0, 1)
    weight *= ((distance + _TRUNCATION) / _FADE).clip(0, 1)
    blocks.weight[slots] += weight
    blocks.weighted_distance[slots] += weight * distance.clip(-_TRUNCATION, _TRUNCATION)
    total_support = blocks.support[slots] + support
    blocks.support[slots] = total_support
    gain = support / (total_support + np.finfo(np.float32).tiny)
    blocks.colour[slots] = cv2.blendLinear(blocks.colour[slots], at_voxels(view.colour), 1 - gain, gain)
