"""Marching cubes (Lorensen and Cline, 1987) over sparse blocks."""

from typing import NamedTuple

import numpy as np

from codevio_jax.mapping.blocks import SIDE, VOXELS, Blocks

_BLOCKS_AT_ONCE = 2048
_IN_FRONT, _BEHIND, _WANTED, _UNSEEN = np.array([1, 2, 4, 8], np.uint8)

# A block's cubes reach one voxel into its neighbours, so they need a grid of 5 x 5 x 5.
_NEIGHBOURS = np.array([(0, *step) for step in np.ndindex(2, 2, 2)])
_GRID_SHAPE = (SIDE + 1,) * 3
_GRID = np.array(list(np.ndindex(_GRID_SHAPE)))
_GRID_NEIGHBOUR = (_GRID // SIDE) @ (4, 2, 1)
_GRID_VOXEL = (_GRID % SIDE) @ (SIDE**2, SIDE, 1)
_GRID_STEPS = np.array([(SIDE + 1) ** 2, SIDE + 1, 1])


class Crossings(NamedTuple):
    """Triangles whose vertices are still the edges between two voxels, one on each side of the surface."""

    ends: np.ndarray
    """(2, N): the voxels, as indices into the blocks' flattened arrays."""
    axes: np.ndarray
    """(N,): along which the second follows the first."""
    triangles: np.ndarray


def find_crossings(blocks: Blocks, wanted: np.ndarray) -> Crossings:
    """In the cubes that have all their corners seen, and one wanted. `wanted` has a row of flags for each slot."""
    flags = np.where(blocks.weighted_distance[: blocks.count] > 0, _IN_FRONT, _BEHIND) | _WANTED * wanted
    flags[blocks.weight[: blocks.count] == 0] = _UNSEEN
    slots = np.flatnonzero(wanted.any(axis=1))
    return _welded([_march(blocks, flags, part) for part in np.array_split(slots, len(slots) // _BLOCKS_AT_ONCE + 1)])


def _march(blocks: Blocks, flags: np.ndarray, slots: np.ndarray) -> Crossings:
    """The blocks are laid end to end in one volume, and a mask leaves out the cubes between them."""
    from skimage.measure import marching_cubes  # only now, since it would delay the first frame

    addresses = blocks.addresses[slots, None] + _NEIGHBOURS
    neighbours = blocks.find(addresses.reshape(-1, 4).T).reshape(-1, len(_NEIGHBOURS))
    voxels = ((neighbours * len(VOXELS)).take(_GRID_NEIGHBOUR, axis=1) + _GRID_VOXEL).ravel()
    grid = flags.take(voxels)
    cubes = grid.copy()  # scikit-image's mask names a cube by its last corner.
    for step in _GRID_STEPS:
        cubes[step:] = cubes[step:] | cubes[:-step]
    mask = (cubes == _IN_FRONT | _BEHIND | _WANTED).reshape(-1, len(_GRID)) & _GRID.all(axis=1)
    if not mask.any():
        return Crossings(ends=np.empty((2, 0), np.intp), axes=np.empty(0, np.intp), triangles=np.empty((0, 3), np.intp))
    shape = (-1, *_GRID_SHAPE[1:])
    # Given only the sides, it puts each vertex in the middle of its edge, which tells the edge beyond doubt.
    sides = (grid & _IN_FRONT).reshape(shape)
    middles, triangles, _, _ = marching_cubes(sides, 0.5, mask=mask.reshape(shape), method="lorensen")
    corners = middles.astype(np.intp)
    axes = (middles - corners).argmax(axis=1)
    first = corners @ _GRID_STEPS
    return Crossings(ends=voxels[np.stack([first, first + _GRID_STEPS[axes]])], axes=axes, triangles=triangles)


def _welded(parts: list[Crossings]) -> Crossings:
    """With one vertex for each edge, though several blocks share it."""
    ends = np.hstack([part.ends for part in parts])
    axes = np.concatenate([part.axes for part in parts])
    starts = np.cumsum([0] + [len(part.axes) for part in parts[:-1]])
    triangles = np.concatenate([part.triangles + start for part, start in zip(parts, starts, strict=True)])
    _, kept, renumbered = np.unique(3 * ends[0] + axes, return_index=True, return_inverse=True)
    return Crossings(ends=ends[:, kept], axes=axes[kept], triangles=renumbered[triangles])
