"""FAST corners, spread over a grid."""

import cv2
import numpy as np

from codevio_jax.frontend.config import FrontendConfig

_WINDOW = np.arange(-2, 3)  # FAST finds nothing so near to the border


def find_corners(
    halved: np.ndarray, allowed: np.ndarray, taken: np.ndarray, count: int, config: FrontendConfig
) -> np.ndarray:
    """Up to `count` pixels (N, 2) inside the mask `allowed`, apart from each other and from `taken`.

    They are sought in the image at half size, which passes over corners that are only noise. Pixels are at full size.
    """
    radius = config.min_distance_px // 2
    free = np.ones(halved.shape, np.uint8)
    x, y = (taken / 2 + 0.5).astype(int).T
    free[y, x] = 0
    free = cv2.erode(free, np.ones((2 * radius + 1, 2 * radius + 1), np.uint8)) & allowed[::2, ::2]
    keypoints = cv2.FastFeatureDetector.create(config.fast_threshold).detect(halved, free)
    if not keypoints:
        return np.empty((0, 2))
    pixels = np.asarray(cv2.KeyPoint.convert(keypoints)).reshape(-1, 2).astype(int)
    pixels = pixels[np.argsort(-_strength(halved, pixels), kind="stable")]
    pixels = pixels[np.sort(np.unique(pixels // (2 * radius + 1) @ (1, 1 << 16), return_index=True)[1])]
    return 2.0 * _apart(
        pixels[_emptiest_cells_first(pixels, taken / 2, halved.shape, config.grid)], free, radius, count
    )


def _strength(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Shi and Tomasi's smaller eigenvalue of the gradients. FAST also fires along edges, where flow slides."""
    width = image.shape[1]
    around = (pixels[:, 1] * width + pixels[:, 0])[:, None] + (_WINDOW[:, None] * width + _WINDOW).ravel()
    x, y = (gradient.take(around).astype(np.float32) for gradient in cv2.spatialGradient(image))
    xx, xy, yy = (np.einsum("ni,ni->n", a, b) for a, b in ((x, x), (x, y), (y, y)))
    return xx + yy - np.hypot(xx - yy, 2 * xy)


def _apart(pixels: np.ndarray, free: np.ndarray, radius: int, count: int) -> np.ndarray:
    """The first `count` pixels that lie near no earlier one."""
    kept: list[tuple[int, int]] = []
    for x, y in pixels.tolist():
        if len(kept) == count:
            break
        if free[y, x]:
            free[max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1] = 0
            kept.append((x, y))
    return np.array(kept).reshape(-1, 2)


def _emptiest_cells_first(pixels: np.ndarray, taken: np.ndarray, shape: tuple[int, ...], grid: int) -> np.ndarray:
    """The order of `pixels` by how many corners each would find in its cell, and then as they stand."""
    column, row = (np.concatenate([taken, pixels]) * grid / [shape[1], shape[0]]).astype(int).T
    cells = row * grid + column
    order = np.argsort(cells, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.argsort(rank[len(taken) :], kind="stable")
