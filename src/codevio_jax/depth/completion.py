"""The network alone: an image and sparse depths in, dense depth out."""

import logging
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from codevio_jax.depth.config import DEFAULT_POINT_SIGMA, MAP_SIZE, MAX_POINTS
from codevio_jax.depth.network import Network, condition, decode
from codevio_jax.depth.weights import load_network
from codevio_jax.errors import InputError
from codevio_jax.forks import refuse_if_forked

logger = logging.getLogger(__name__)


class Completion(NamedTuple):
    depth: np.ndarray
    """(H, W) float32 z-depth in metres."""
    sigma: np.ndarray
    """(H, W) float32 standard deviation of the depth, in metres."""


def complete_depth(
    image: ArrayLike,
    pixels: ArrayLike,
    depths: ArrayLike,
    *,
    sigmas: ArrayLike | None = None,
    network: Network | None = None,
) -> Completion:
    """Dense depth for an undistorted image of any size.

    Args:
        image: uint8, (H, W) grey or (H, W, 3) RGB.
        pixels: (N, 2) as x, y. Of more than 320 points, 320 that cover the image are used.
        depths: (N,) z-depth in metres. With no points the result is a guess from the image, with a large sigma.
        sigmas: standard deviation of the depths in metres, one for all or (N,). By default 1 % of each depth.
        network: from `load_network`. By default `compact`.

    Points that are not finite, not positive or outside the image are dropped with a warning.
    """
    refuse_if_forked()
    image = _checked_image(image)
    height, width = image.shape[:2]
    points = _usable(_point_table(pixels, depths, sigmas), width, height)
    points[:, :2] = (points[:, :2] + 0.5) * MAP_SIZE / [width, height] - 0.5
    points = _spread_subset(points, MAX_POINTS)
    padded = np.zeros((MAX_POINTS, 4), np.float32)
    padded[: len(points)] = points
    small = np.broadcast_to(_resize(image, MAP_SIZE, MAP_SIZE), (MAP_SIZE, MAP_SIZE, 3))
    maps = _complete(load_network() if network is None else network, small, padded)
    log_inverse_depth, scale = np.moveaxis(_resize(np.asarray(maps), height, width), -1, 0)
    depth = np.exp(-log_inverse_depth)
    return Completion(depth, np.float32(np.sqrt(2)) * scale * depth)


@jax.jit
def _complete(network: Network, image: Array, points: Array) -> Array:
    conditioning = condition(network, image, points[:, :2], points[:, 2], points[:, 3], points[:, 2] > 0)
    return jnp.stack([decode(network, conditioning, jnp.zeros(network.config.code_size)), conditioning.scale], axis=-1)


def _checked_image(image: ArrayLike) -> np.ndarray:
    image = np.asarray(image)
    if image.ndim not in (2, 3) or image.shape[2:] not in ((), (1,), (3,)) or not image.size:
        raise InputError(f"The image has shape {image.shape}. Give (H, W) grey or (H, W, 3) RGB.")
    if image.dtype != np.uint8:
        raise InputError(f"The image is {image.dtype}. Give uint8, from 0 to 255.")
    return np.atleast_3d(image)


def _point_table(pixels: ArrayLike, depths: ArrayLike, sigmas: ArrayLike | None) -> np.ndarray:
    """Rows of x, y, depth and the sigma of log depth."""
    try:
        pixels, depths = np.asarray(pixels, float), np.asarray(depths, float)
        sigmas = DEFAULT_POINT_SIGMA * depths if sigmas is None else np.asarray(sigmas, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The pixels, depths and sigmas must be arrays of numbers: {error}.") from None
    # OpenCV's corner functions return (N, 1, 2).
    pixels = pixels.reshape(-1, 2) if not pixels.size or pixels.shape[1:] == (1, 2) else pixels
    if pixels.shape[1:] != (2,) or depths.shape not in ((len(pixels),), (len(pixels), 1)):
        raise InputError(f"The pixels have shape {pixels.shape} and the depths {depths.shape}. Give (N, 2) and (N,).")
    if sigmas.size not in (1, len(pixels)):
        raise InputError(f"There are {sigmas.size} sigmas for {len(pixels)} points. Give one, or one for each.")
    with np.errstate(all="ignore"):
        return np.column_stack([pixels, depths.ravel(), sigmas.ravel() / depths.ravel()])


def _usable(points: np.ndarray, width: int, height: int) -> np.ndarray:
    x, y, depths, sigmas = points.T
    faults = {
        "not finite": ~np.isfinite(points[:, :3]).all(axis=1) | (depths > np.finfo(np.float32).max),
        "not positive in depth": depths <= 0,
        f"outside the {width} x {height} image": (x < -0.5) | (y < -0.5) | (x >= width) | (y >= height),
        "with a negative or non-finite sigma": ~(np.isfinite(sigmas) & (sigmas >= 0)),
    }
    kept, causes = np.ones(len(points), bool), []
    for cause, faulty in faults.items():
        if count := np.count_nonzero(kept & faulty):
            causes.append(f"{count} {cause}")
        kept &= ~faulty
    if causes:
        logger.warning("Dropped %d of %d points: %s.", np.count_nonzero(~kept), len(points), ", ".join(causes))
    return np.minimum(points[kept], [width - 0.5, height - 0.5, np.inf, 1e3])


def _spread_subset(points: np.ndarray, count: int) -> np.ndarray:
    """At most `count` points, each the farthest from those before it."""
    if len(points) <= count:
        return points
    x, y = points[:, :2].T.astype(np.float32)
    chosen, distances = [0], np.full(len(points), np.inf, np.float32)
    while len(chosen) < count:
        np.minimum(distances, (x - x[chosen[-1]]) ** 2 + (y - y[chosen[-1]]) ** 2, out=distances)
        distances[chosen[-1]] = -1
        chosen.append(int(distances.argmax()))
    return points[chosen]


def _resize(maps: np.ndarray, height: int, width: int) -> np.ndarray:
    """Resample (H, W, C) with a triangle filter. In NumPy, so that a new image size compiles nothing."""
    resized = maps.astype(np.float32)
    for axis, size in enumerate((height, width)):
        old = resized.shape[axis]
        if old != size:
            reach = max(1.0, 0.75 * old / size)
            centres = (np.arange(size)[:, None] + 0.5) * old / size - 0.5
            weights = np.maximum(0, 1 - np.abs(centres - np.arange(old)) / reach).astype(np.float32)
            weights /= weights.sum(axis=1, keepdims=True)
            resized = np.moveaxis(np.tensordot(weights, resized, (1, axis)), 0, axis)
    return resized
