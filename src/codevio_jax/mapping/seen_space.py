"""The space that keyframes have looked through, in coarse cells, and its frontier (Yamauchi, 1997)."""

from typing import NamedTuple

import numpy as np

from codevio_jax.mapping.blocks import SIDE, voxel_m
from codevio_jax.mapping.view import SurfaceView

_CELLS_IN_DEPTH = 24  # A keyframe marks the smallest cells of which this many span its median depth.
_REACH = 40  # cells
_RAY_SPACING_RAD = 1 / 32
_GRID = (2**20,) * 3
_MIDDLE = 2**19
_NEIGHBOURS = np.outer([1, -1], [2**40, 2**20, 1]).ravel()


class SeenSpace(NamedTuple):
    cells: dict[int, np.ndarray]
    """Their sorted keys, for each level. A cell is as wide as a block of the distance field."""

    def with_view(self, view: SurfaceView) -> "SeenSpace":
        level = int(np.ceil(np.log2(np.median(view.depth[view.weight > 0]) / (_CELLS_IN_DEPTH * cell_m(0)))))
        keys = _keys(level, _points_in_view(view, cell_m(level)))
        return SeenSpace(self.cells | {level: _sorted_set(np.concatenate([self.cells.get(level, keys[:0]), keys]))})

    def holds(self, points: np.ndarray) -> np.ndarray:
        """For each of the finite points (N, 3)."""
        is_seen = np.zeros(len(points), bool)
        for level, cells in self.cells.items():
            is_seen |= _is_among(_keys(level, points), cells)
        return is_seen

    def frontier(self, level: int) -> np.ndarray:
        """(N, 3): the centres of the unseen cells that touch a seen one of this level."""
        around = _sorted_set((self.cells[level][:, None] + _NEIGHBOURS).ravel())
        around = around[~_is_among(around, self.cells[level])]
        centres = (np.column_stack(np.unravel_index(around, _GRID)) - _MIDDLE + 0.5) * cell_m(level)
        return centres[~self.holds(centres)]


def cell_m(level: int) -> float:
    return float(SIDE * voxel_m(level))


def _points_in_view(view: SurfaceView, spacing_m: float) -> np.ndarray:
    """(N, 3): along a grid of rays, from the camera to their surfaces."""
    stride = max(round(_RAY_SPACING_RAD * view.focal_px), 1)
    rows, columns = stride * np.argwhere(view.weight[::stride, ::stride]).T
    surfaces = view.depth[rows, columns]
    steps, rays = np.nonzero(spacing_m * np.arange(-1, _REACH)[:, None] < surfaces)
    return (view.rays(columns, rows)[:, rays] * np.minimum(spacing_m * steps, surfaces[rays]) + view.centre).T


def _keys(level: int, points: np.ndarray) -> np.ndarray:
    places = np.floor(points / cell_m(level)).clip(1 - _MIDDLE, _MIDDLE - 2).astype(np.int64) + _MIDDLE
    return np.ravel_multi_index(tuple(places.T), _GRID)


def _sorted_set(keys: np.ndarray) -> np.ndarray:
    keys = np.sort(keys)  # several times faster than `np.unique`
    return keys[np.diff(keys, prepend=-1) != 0]


def _is_among(keys: np.ndarray, sorted_keys: np.ndarray) -> np.ndarray:
    return sorted_keys.take(sorted_keys.searchsorted(keys), mode="clip") == keys if len(sorted_keys) else keys < 0
