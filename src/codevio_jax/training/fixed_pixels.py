"""Which pixels of a run's depth map the images have fixed. The rest are the network's own guesses.

A small sigma does not tell the two apart, since a network can be sure and wrong. So each depth is tried against the
images of other keyframes.
"""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Camera

_WINDOW_PX = 11
_NOISE_LEVELS = 1.5  # fainter texture correlates with nothing
_LEAST_CORRELATION = 0.6
_RIVAL_FACTOR = 1.2  # a depth is fixed if it matches better than one that is this much nearer or farther
_LEAST_LEAD = 0.03
_MOST_DISAGREEMENT = 0.15  # between two keyframes' depths, as a share. Beyond it, one is wrong or the point is hidden.
_MOST_RELATIVE_SIGMA = 0.15
_REACH_PX = 7  # the refinement carries a match this far over a plain surface
_MOST_RELATIVE_SIGMA_BESIDE = 0.08


class PosedDepth(NamedTuple):
    """One keyframe of a run."""

    grey: np.ndarray
    depth: np.ndarray
    sigma: np.ndarray
    world_from_camera: np.ndarray


def fixed_pixels(keyframe: PosedDepth, others: Iterable[PosedDepth], camera: Camera) -> np.ndarray:
    """True where another view matches at this depth and at no other, and beside such pixels. It must be sure too."""
    confirmed = np.zeros(keyframe.depth.shape, bool)
    for other in others:
        confirmed |= _confirmed_by(other, keyframe, camera)
    confirmed &= keyframe.sigma < _MOST_RELATIVE_SIGMA * keyframe.depth
    beside = cv2.dilate(confirmed.astype(np.uint8), np.ones((2 * _REACH_PX + 1,) * 2, np.uint8)) > 0
    return confirmed | (beside & (keyframe.sigma < _MOST_RELATIVE_SIGMA_BESIDE * keyframe.depth))


def _confirmed_by(other: PosedDepth, keyframe: PosedDepth, camera: Camera) -> np.ndarray:
    other_from_keyframe = np.linalg.solve(other.world_from_camera, keyframe.world_from_camera).astype(np.float32)
    grey, other_grey = (cv2.GaussianBlur(view.grey.astype(np.float32), (0, 0), 0.7) for view in (keyframe, other))

    def correlation_at(depth: np.ndarray) -> np.ndarray:
        x, y, _ = _transfer(depth, other_from_keyframe, camera)
        return _correlation(grey, cv2.remap(other_grey, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE))

    x, y, expected = _transfer(keyframe.depth, other_from_keyframe, camera)
    found = cv2.remap(other.depth, x, y, cv2.INTER_NEAREST)
    agrees = np.abs(found - expected) < _MOST_DISAGREEMENT * expected
    match = correlation_at(keyframe.depth)
    rival = np.maximum(correlation_at(keyframe.depth * _RIVAL_FACTOR), correlation_at(keyframe.depth / _RIVAL_FACTOR))
    return agrees & (match > _LEAST_CORRELATION) & (match > rival + _LEAST_LEAD)


def _transfer(depth: np.ndarray, other_from_this: np.ndarray, camera: Camera) -> tuple[np.ndarray, ...]:
    """Each pixel's x, y and depth in the other view."""
    fx, fy, cx, cy = camera.intrinsics[:4]
    right = (np.arange(camera.width, dtype=np.float32) - cx) / fx
    down = (np.arange(camera.height, dtype=np.float32)[:, None] - cy) / fy
    x, y, z = ((row[0] * right + row[1] * down + row[2]) * depth + row[3] for row in other_from_this[:3])
    ahead = np.maximum(z, 1e-3)
    return fx * x / ahead + cx, fy * y / ahead + cy, z


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Zero-mean normalised cross-correlation in a window around each pixel."""

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        product, mean_a, mean_b = (cv2.blur(plane, (_WINDOW_PX, _WINDOW_PX)) for plane in (a * b, a, b))
        return product - mean_a * mean_b

    variances = [covariance(image, image) + _NOISE_LEVELS**2 for image in (first, second)]
    return covariance(first, second) / np.sqrt(variances[0] * variances[1])
