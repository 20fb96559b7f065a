"""From the distance field to one mesh: of the surfaces on all levels, the finest sure one in each place."""

from typing import NamedTuple

import numpy as np

from codevio_jax.mapping.blocks import SIDE, VOXELS, Blocks, voxel_m
from codevio_jax.mapping.marching import Crossings, find_crossings
from codevio_jax.mapping.mesh import Mesh
from codevio_jax.mapping.view import weight_of

# A surface stays if its sigma, over the scene's depth, is within a factor of the map's median: in a room that was seen
# again and again, what is still unsure is mostly false, but a street is passed only once. The factor and the bounds on
# that limit trade accuracy against coverage, and were chosen on the real clips and rendered flights.
_LIMIT_OVER_MEDIAN = 1.45
_LEAST_LIMIT, _GREATEST_LIMIT = 0.06, 0.14
_DISSENT_POWER = 3.0  # A surface on which four fifths of the weight agree has twice the sigma.


class _Vertices(NamedTuple):
    slots: np.ndarray
    levels: np.ndarray
    places: np.ndarray
    """(3, N), in voxels of their levels."""
    colours: np.ndarray


def extract_mesh(blocks: Blocks) -> Mesh:
    wanted = np.zeros((blocks.count, len(VOXELS)), bool)
    least_support = weight_of(_GREATEST_LIMIT * blocks.scene_depth_m[1 : blocks.count, None])
    wanted[1:] = blocks.support[1 : blocks.count] > least_support
    crossings = find_crossings(blocks, wanted)
    vertices = _vertices(blocks, crossings)
    corners = np.ascontiguousarray(crossings.triangles.T)
    sigma_m = _sigmas_m(blocks, crossings.ends, corners)
    sure = _sure_triangles(sigma_m / blocks.scene_depth_m[vertices.slots], corners)
    replaced = _replaced_triangles(blocks, vertices, crossings.ends, corners, sure)
    on_all_levels = Mesh(
        positions=np.ascontiguousarray((vertices.places * voxel_m(vertices.levels)).T, np.float32),
        colours=vertices.colours,
        sigma_m=sigma_m,
        triangles=crossings.triangles,
    )
    return on_all_levels.with_only(sure & ~replaced)


def _vertices(blocks: Blocks, crossings: Crossings) -> _Vertices:
    """Where the distance is zero."""
    ends = crossings.ends
    distances = blocks.weighted_distance.ravel()[ends] / blocks.weight.ravel()[ends]
    along = distances[0] / (distances[0] - distances[1])
    slots, voxels = np.divmod(ends[0], len(VOXELS))
    addresses = blocks.addresses[slots].T
    places = SIDE * addresses[1:] + VOXELS.T.take(voxels, axis=1) + 0.5
    places[crossings.axes, np.arange(len(along))] += along
    # A voxel without support has no colour.
    shares = np.stack([1 - along, along]).clip(min=1e-3) * (blocks.support.ravel()[ends] > 0) + 1e-9
    colours = np.einsum("en,enc->nc", shares / shares.sum(axis=0), blocks.colour.reshape(-1, 3).take(ends, axis=0))
    return _Vertices(slots=slots, levels=addresses[0], places=places, colours=np.rint(colours).astype(np.uint8))


def _sigmas_m(blocks: Blocks, ends: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Of each vertex, from the keyframes that support it and those that do not; smoothed over its triangles."""
    support = blocks.support.ravel()[ends]
    agreement = np.minimum(support / blocks.weight.ravel()[ends], 1).mean(axis=0)
    inverse_sigmas = support.max(axis=0) ** 0.25 * agreement**_DISSENT_POWER
    sums = np.bincount(corners.ravel(), np.tile(inverse_sigmas[corners].mean(axis=0), 3))
    return np.bincount(corners.ravel()) / np.maximum(sums, 1e-9)


def _sure_triangles(relative_sigmas: np.ndarray, corners: np.ndarray) -> np.ndarray:
    of_triangles = 1 / (1 / relative_sigmas)[corners].mean(axis=0)
    candidates = of_triangles[of_triangles < _GREATEST_LIMIT]
    limit = _LIMIT_OVER_MEDIAN * np.median(candidates) if len(candidates) else 0
    return of_triangles < np.clip(limit, _LEAST_LIMIT, _GREATEST_LIMIT)


def _replaced_triangles(
    blocks: Blocks, vertices: _Vertices, ends: np.ndarray, corners: np.ndarray, sure: np.ndarray
) -> np.ndarray:
    """Those that pass through voxels which hold a sure surface of the next two finer levels."""
    finer = np.zeros(len(vertices.slots), bool)
    finer[corners.compress(sure, axis=1)] = True
    levels = vertices.levels[finer]
    places = vertices.places.compress(finer, axis=1)
    taken = np.zeros(blocks.count * len(VOXELS), bool)
    for steps in (1, 2):
        taken[_voxels_at(blocks, levels + steps, places / 2**steps)] = True
    covered = taken[ends].any(axis=0)
    # One more ring of triangles stays, so that two levels overlap and leave no crack between them.
    covered[corners.compress(sure & ~covered[corners].all(axis=0), axis=1)] = False
    return covered[corners].all(axis=0)


def _voxels_at(blocks: Blocks, levels: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Indices into the blocks' flattened arrays, for places (3, N) in voxels of their levels."""
    voxels = np.floor(places).astype(np.int64)
    in_blocks = voxels // SIDE
    x, y, z = voxels - SIDE * in_blocks
    return ((blocks.find(np.vstack([levels, in_blocks])) * SIDE + x) * SIDE + y) * SIDE + z
