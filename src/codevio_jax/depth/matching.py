"""How well a keyframe's pixels match its neighbours' at given depths.

A *warp* (3, 4) takes (x, y, 1, inverse depth) in the keyframe to homogeneous (x, y) in a neighbour, where an image
spans 0 to 1 each way. So one warp serves every resolution.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt8

from codevio_jax.geometry.lenses import AnyArray

TEXTURE_ZERO, TEXTURE_UNIT = 128, 40
"""A texture is an image less its local mean, over its local contrast, stored as ZERO + UNIT * value."""
UNSEEN = 0
"""In a texture, where the camera does not see. Its outermost pixels must have this value."""

_MAX_COST = 2.0  # so that an occluded neighbour cannot outvote the others
_UNSEEN_COST = 1.1  # a little more than matching a blank wall: leaving a neighbour's view is never a gain


class Textures(NamedTuple):
    keyframe: UInt8[AnyArray, "_h _w"]
    neighbours: UInt8[AnyArray, "_n _rows _columns"]
    """Enlarged, so that reading the nearest pixel does for interpolating between four."""


def match_costs(
    textures: Textures, warps: Float[Array, "n 3 4"], inverse_depths: Float[Array, "k h w"], window: int
) -> Float[Array, "k h w"]:
    """The truncated absolute difference of textures, averaged over the neighbours and a square `window`."""
    own = jnp.asarray(textures.keyframe, jnp.float32)
    rows, columns = textures.neighbours.shape[1:]

    def indices(warp: Array) -> Array:
        x, y, w = _warped(warp, inverse_depths)
        row = jnp.clip(y * rows / w, 0, rows - 1).astype(jnp.int32)
        return row * columns + jnp.clip(x * columns / w, 0, columns - 1).astype(jnp.int32)

    def read(texture_and_indices: tuple[Array, Array]) -> Array:
        texture, where = texture_and_indices
        return texture.ravel().at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def cost(there: Array) -> Array:
        difference = jnp.where(there == UNSEEN, _UNSEEN_COST * jnp.abs(own - TEXTURE_ZERO), jnp.abs(there - own))
        return jnp.minimum(difference / TEXTURE_UNIT, _MAX_COST)

    # Two loops keep the gather apart from the arithmetic. Fused, all of it runs without SIMD, at half the speed.
    matched = lax.map(read, (textures.neighbours, lax.map(indices, warps)))
    total = reduce(jnp.add, (cost(there.astype(jnp.float32)) for there in matched))
    return window_mean(total, window) / len(warps)


def squared_parallax_px(warps: Float[Array, "n 3 4"], inverse_depth: Float[Array, "h w"]) -> Float[Array, "h w"]:
    """|d pixel / d log depth|^2, summed over the neighbours that see the point."""
    rows, columns = inverse_depth.shape
    total = jnp.zeros_like(inverse_depth)
    for warp in warps:
        x, y, w = _warped(warp, inverse_depth)
        x, y = x / w, y / w
        shift = warp[:, 3]
        slope = ((shift[0] - x * shift[2]) * columns) ** 2 + ((shift[1] - y * shift[2]) * rows) ** 2
        total += slope * (inverse_depth / w) ** 2 * ((x > 0) & (x < 1) & (y > 0) & (y < 1))
    return total


def _warped(warp: Array, inverse_depth: Array) -> tuple[Array, Array, Array]:
    size = inverse_depth.shape[-2:]
    y, x = ((lax.broadcasted_iota(jnp.float32, size, axis) + 0.5) / size[axis] for axis in range(2))
    there = [row[0] * x + row[1] * y + row[2] + row[3] * inverse_depth for row in warp]
    return there[0], there[1], jnp.maximum(there[2], 1e-3)


def window_mean(planes: Array, window: int) -> Array:
    rows, columns = planes.shape[1:]
    padded = jnp.pad(planes, [(0, 0), *[(window // 2, window // 2)] * 2], mode="edge")
    down = sum(padded[:, i : i + rows] for i in range(1, window)) + padded[:, :rows]
    return (sum(down[:, :, i : i + columns] for i in range(1, window)) + down[:, :, :columns]) / window**2
