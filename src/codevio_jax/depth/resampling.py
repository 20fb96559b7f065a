"""Moving maps between resolutions. Pixel centres are at whole coordinates, as in OpenCV."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def space_to_depth(image: Float[Array, "h w c"], factor: int) -> Float[Array, "rows columns channels"]:
    """Stack each square of `factor` pixels a side into the channels of one cell."""
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    return image.reshape(rows, factor, columns, -1).swapaxes(1, 2).reshape(rows, columns, -1)


def depth_to_space(cells: Float[Array, "h w c"], factor: int) -> Float[Array, "rows columns"]:
    """The inverse of `space_to_depth` for a map of one channel."""
    rows, columns = cells.shape[:2]
    return cells.reshape(rows, columns, factor, factor).swapaxes(1, 2).reshape(rows * factor, columns * factor)


def halve(maps: Float[Array, "h w *c"]) -> Float[Array, "rows columns *c"]:
    """Average each 2 x 2 square."""
    squares = maps.reshape(maps.shape[0] // 2, 2, maps.shape[1] // 2, 2, *maps.shape[2:])
    # Sums of slices fuse with their neighbours on a CPU; a reduction does not.
    return 0.25 * (squares[:, 0, :, 0] + squares[:, 0, :, 1] + squares[:, 1, :, 0] + squares[:, 1, :, 1])


def double(maps: Float[Array, "h w c"]) -> Float[Array, "rows columns c"]:
    """Nearest-neighbour upsampling by two."""
    rows, columns, channels = maps.shape
    squares = jnp.broadcast_to(maps[:, None, :, None], (rows, 2, columns, 2, channels))
    return squares.reshape(2 * rows, 2 * columns, channels)


def enlarge(plane: Float[Array, "side side"], size: int) -> Float[Array, "size size"]:
    """Bilinear upsampling of a square plane, as two matrix products."""
    weights = _bilinear_weights(len(plane), size).astype(plane.dtype)
    with jax.default_matmul_precision("highest"):
        return weights @ plane @ weights.T


def resize(maps: Float[Array, "side side c"], size: int) -> Float[Array, "size size c"]:
    """Bilinear resampling of square feature maps, to at least half their size."""
    weights = _bilinear_weights(len(maps), size).astype(maps.dtype)
    return jnp.einsum("ai,bj,ijc->abc", weights, weights, maps)


def _bilinear_weights(side: int, size: int) -> Float[np.ndarray, "size side"]:
    source = np.clip((np.arange(size) + 0.5) * side / size - 0.5, 0, side - 1)
    return np.maximum(0, 1 - np.abs(source[:, None] - np.arange(side)))


def sample_map(maps: Float[Array, "h w *c"], pixels: Float[Array, "n 2"]) -> Float[Array, "n *c"]:
    """Bilinear values of a map at pixels (x, y). A pixel outside the map takes the value at the border."""
    rows, columns = maps.shape[:2]
    last = jnp.array([columns - 1, rows - 1], maps.dtype)
    inside = jnp.clip(jnp.nan_to_num(jnp.asarray(pixels, maps.dtype)), 0, last[None])
    corner = jnp.minimum(jnp.floor(inside), last[None] - 1)
    right, down = (inside - corner).T.reshape(2, -1, *[1] * (maps.ndim - 2))
    first = (corner[:, 1] * columns + corner[:, 0]).astype(jnp.int32)
    around = first[None] + np.array([[0], [1], [columns], [columns + 1]], np.int32)
    a, b, c, d = maps.reshape(rows * columns, *maps.shape[2:])[around]
    return (1 - down) * ((1 - right) * a + right * b) + down * ((1 - right) * c + right * d)


def cell_centres(side: int) -> Float[np.ndarray, "side side 2"]:
    """The (x, y) of each cell of a square grid, where the whole image spans 0 to 1."""
    along = (np.arange(side, dtype=np.float32) + 0.5) / side
    return np.stack(np.meshgrid(along, along), axis=-1)
