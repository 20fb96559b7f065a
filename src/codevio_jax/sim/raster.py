"""Draws textured rectangles through any lens.

Each pixel has a fixed ray, and each face a 3 x 3 matrix that takes a ray to (a, b, w): the ray meets the face's plane
at range 1 / w, and the face itself if |a| and |b| are at most w. The image is cut into tiles, and a tile meets only the
few faces that the cone around its rays can see, so that the cost hardly depends on the amount of furniture.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.sim.atlas import Atlas
from codevio_jax.sim.room import Face

TILE_PX = 16
_TILES_AT_ONCE = 96  # keeps the work in the processor's cache
_OVERLAP = 2e-5  # closes the cracks that rounding would open between faces
_SIDES = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]], np.float32)  # w +- a and w +- b: positive inside


class Drawing(NamedTuple):
    """What each pixel's ray meets."""

    brightness: np.ndarray
    """uint8, with textures and edges filtered against aliasing."""
    inverse_range: np.ndarray
    """float32, at the pixel's centre; 0 for a pixel without a ray."""


class Rasterizer:
    """One camera in one room."""

    def __init__(self, camera: Camera, faces: Sequence[Face], atlas: Atlas) -> None:
        self.camera = camera
        self._atlas = atlas
        self._grid = (-(-camera.height // TILE_PX), -(-camera.width // TILE_PX))
        rows, columns = np.mgrid[: self._grid[0] * TILE_PX, : self._grid[1] * TILE_PX]
        rays = np.nan_to_num(camera.unproject(np.dstack([columns, rows]))).astype(np.float32)
        self.rays = np.ascontiguousarray(rays[: camera.height, : camera.width])
        """(H, W, 3) unit bearings; 0 for a pixel without a ray."""
        tiles = rays.reshape(self._grid[0], TILE_PX, self._grid[1], TILE_PX, 3).transpose(0, 2, 4, 1, 3)
        self._tile_rays = tiles.reshape(-1, 3, TILE_PX**2)
        self._axes, self._radii, self._steps = _cones(tiles.reshape(-1, 3, TILE_PX, TILE_PX))
        self._centres = np.array([face.corner + (face.right + face.down) / 2 for face in faces])
        self._normals = np.array([face.normal for face in faces])
        spans = np.array([[face.right, face.down] for face in faces])
        self._reaches = np.linalg.norm(spans.sum(axis=1), axis=1) / 2
        self._widest_angle = np.arccos(rays[rays.any(axis=-1), 2].min())
        self._duals = 2 * (1 - _OVERLAP) * spans / np.sum(spans**2, axis=-1, keepdims=True)

    def draw(self, world_from_camera: np.ndarray) -> Drawing:
        """The room from one pose."""
        faces, matrices = self._facing(world_from_camera)
        tiles, candidates = self._candidates(matrices)
        pairs = matrices[candidates]
        regions = self._atlas.suited_regions(faces[candidates], self._footprints(tiles, pairs))
        half_sizes, centres = np.split(regions[..., None], 2, axis=1)
        to_ab, to_w = np.split(pairs, [2], axis=1)
        to_atlas = half_sizes * to_ab + centres * to_w
        brightness, inverse_range, owner = self._resolve(tiles, candidates, np.concatenate([to_atlas, pairs], axis=1))
        _smooth_edges(brightness, owner, self.rays.reshape(-1, 3), matrices)
        return Drawing(brightness, inverse_range)

    def _resolve(self, tiles: np.ndarray, faces: np.ndarray, matrices: np.ndarray) -> list[np.ndarray]:
        """The nearest face's brightness, w and index at each pixel. `matrices` take rays to (x w, y w, a, b, w)."""
        buffers = [np.zeros((len(self._tile_rays), TILE_PX**2), dtype) for dtype in (np.uint8, np.float32, np.int16)]
        for batch, alone in _batches(tiles):
            at = tiles[batch]
            planes = np.empty((5, len(batch), TILE_PX**2), np.float32)
            np.matmul(matrices[batch], self._tile_rays[at], out=planes.transpose(1, 0, 2))
            x, y, a, b, w = planes
            brightness = cv2.remap(self._atlas.image, cv2.divide(x, w), cv2.divide(y, w), cv2.INTER_LINEAR)
            drawn = [brightness, w, np.repeat(faces[batch, None].astype(np.int16), TILE_PX**2, axis=1)]
            if not alone:
                wins = ((np.maximum(np.abs(a), np.abs(b)) <= w) & (w > buffers[1][at])).view(np.uint8)
                drawn = [cv2.copyTo(new, wins, buffer[at]) for new, buffer in zip(drawn, buffers, strict=True)]
            for new, buffer in zip(drawn, buffers, strict=True):
                buffer[at] = new
        return [self._untiled(buffer) for buffer in buffers]

    def _facing(self, world_from_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The faces that may be in view and show the camera their front, and their matrices."""
        offsets = world_from_camera[:3, 3] - self._centres
        heights = np.sum(offsets * self._normals, axis=1)
        distances = np.linalg.norm(offsets, axis=1).clip(1e-9)
        off_axis = np.arccos((-offsets @ world_from_camera[:3, 2] / distances).clip(-1, 1))
        apparent_radii = np.where(distances > self._reaches, np.arcsin((self._reaches / distances).clip(0, 1)), np.pi)
        faces = np.flatnonzero((heights > 1e-4) & (off_axis - apparent_radii < self._widest_angle))
        w = (-self._normals[faces] / heights[faces, None])[:, None]
        ab = self._duals[faces] + (self._duals[faces] @ offsets[faces, :, None]) * w
        return faces, (np.concatenate([ab, w], axis=1) @ world_from_camera[:3, :3]).astype(np.float32)

    def _candidates(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a tile and a face that it may see, ordered by tile."""
        sides = (_SIDES @ matrices).transpose(1, 0, 2)
        inside = ((sides / np.linalg.norm(sides, axis=-1, keepdims=True)) @ self._axes.T).min(axis=0)
        faces, tiles = np.divmod(np.flatnonzero(inside > -self._radii), len(self._radii))
        planes = matrices[faces, 2]
        radii = self._radii[tiles]
        w = np.sum(planes * self._axes[tiles], axis=1)
        slack = np.linalg.norm(planes, axis=1) * radii
        backdrop = np.zeros_like(self._radii)  # nothing shows behind a face that fills the tile
        np.maximum.at(backdrop, tiles, np.where(inside[faces, tiles] > radii, w - slack, 0))
        kept = np.flatnonzero(w + slack >= backdrop[tiles])
        kept = kept[np.argsort(tiles[kept], kind="stable")]
        return tiles[kept], faces[kept]

    def _footprints(self, tiles: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """(P, 2, 2): how far the face's coordinates move for a step of one pixel, at the tile's centre."""
        ab, w = np.split(matrices @ self._axes[tiles, :, None], [2], axis=1)
        ab_steps, w_steps = np.split(matrices @ self._steps[tiles], [2], axis=1)
        w = np.maximum(w, 1e-3)
        return (ab_steps - (ab / w).clip(-1, 1) * w_steps) / w

    def _untiled(self, tiles: np.ndarray) -> np.ndarray:
        runs = tiles.view(f"V{TILE_PX * tiles.itemsize}").reshape(*self._grid, TILE_PX)  # a tile's row moves as one
        image = runs.transpose(0, 2, 1).copy().view(tiles.dtype).reshape(self._grid[0] * TILE_PX, -1)
        return np.ascontiguousarray(image[: self.camera.height, : self.camera.width])


def _cones(tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each tile's rays (T, 3, h, w): the mean, the largest distance from it, and the mean steps (T, 3, 2)."""
    valid = np.abs(tiles).max(axis=1, keepdims=True) > 0

    def mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return ((values * where).sum(axis=(2, 3)) / where.sum(axis=(2, 3)).clip(1)).astype(np.float32)

    axes = mean(tiles, valid)
    radii = np.linalg.norm((tiles - axes[..., None, None]) * valid, axis=1).max(axis=(1, 2))
    across = mean(np.diff(tiles, axis=3), valid[..., 1:] & valid[..., :-1])
    down = mean(np.diff(tiles, axis=2), valid[..., 1:, :] & valid[..., :-1, :])
    return axes, radii, np.stack([across, down], axis=-1)


def _batches(tiles: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Indices into the sorted `tiles`, no batch holding a tile twice, and whether its tiles see just that face."""
    ranks = np.where(np.bincount(tiles)[tiles] == 1, -1, np.arange(len(tiles)) - np.searchsorted(tiles, tiles))
    for rank in np.unique(ranks):
        layer = np.flatnonzero(ranks == rank)
        for start in range(0, len(layer), _TILES_AT_ONCE):
            yield layer[start : start + _TILES_AT_ONCE], rank < 0


def _smooth_edges(image: np.ndarray, owner: np.ndarray, rays: np.ndarray, matrices: np.ndarray) -> None:
    """Where neighbours see different faces, mix in the share of each pixel that lies beyond the exact edge."""
    width = image.shape[1]
    pixels = image.reshape(-1)
    owners = owner.reshape(-1)
    beside = np.flatnonzero(owners[1:] != owners[:-1])
    beside = beside[beside % width < width - 1]
    above = np.flatnonzero(owners[width:] != owners[:-width])
    p, q = np.concatenate([beside, above]), np.concatenate([beside + 1, above + width])
    ray_p, ray_q = rays.take(p, axis=0).T, rays.take(q, axis=0).T
    by_face = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    end_p, w_p = _face_end(by_face.take(owners[p], axis=2), ray_p, ray_q)
    end_q, w_q = _face_end(by_face.take(owners[q], axis=2), ray_q, ray_p)
    # The edge is where the face in front ends. Faces that cut through each other both go on.
    p_decides = (end_p < 1) & ((w_p > w_q) | (end_q >= 1))
    edge = np.where(p_decides, end_p, np.where(end_q < 1, 1 - end_q, 0.5)).clip(0, 1)
    order = np.argsort(np.abs(edge - 0.5))  # of two edges of a pixel, the one nearer its centre is written last
    p, q, edge = p[order], q[order], edge[order]
    cut = np.where(edge < 0.5, p, q)
    other = np.where(edge < 0.5, q, p)
    share = np.abs(edge - 0.5)
    pixels[cut] = np.rint(pixels[cut] * (1 - share) + pixels[other] * share)


def _face_end(matrices: np.ndarray, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the way from ray `inner` to ray `outer` at which a face ends, and its w between them."""
    start, stop = (np.einsum("ijn,jn->in", matrices, np.ascontiguousarray(ray)) for ray in (inner, outer))
    margin = _SIDES @ start
    return (margin.clip(1e-12) / (margin - _SIDES @ stop).clip(1e-20)).min(axis=0), start[2] + stop[2]
