"""Sparse points for a frame: by the evaluation protocol, by the paper's training, and as a filter supplies them."""

from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.depth.config import DEFAULT_POINT_SIGMA, MAP_SIZE
from codevio_jax.training.augmentation import whole_view
from codevio_jax.training.frames import RgbdFrame

PROTOCOL_POINTS = 125
PROTOCOL_FURTHER_POINTS = 100
FURTHER_CAPACITY = 150
_FAST_THRESHOLD = 10


class PaddedPoints(NamedTuple):
    """The last four arguments of `condition` and of `update_code`."""

    pixels: np.ndarray
    depths: np.ndarray
    sigmas: np.ndarray
    valid: np.ndarray


class Example(NamedTuple):
    """One image as the network meets it. Stacked, a batch."""

    image: np.ndarray
    depth: np.ndarray
    """Metres; 0 in a hole."""
    points: PaddedPoints
    further_points: PaddedPoints
    """Other corners, for the code's update."""
    code_noise: np.ndarray
    """The draw that samples the encoder's posterior."""
    pretrained: np.ndarray | None = None
    """The frozen encoder's features of the image, where they have been kept."""


def protocol_example(frame: RgbdFrame, channels: int, rng: np.random.Generator) -> Example:
    """The whole frame at 224 x 224, with exact depths at 125 random FAST corners and at 100 others."""
    image, depth = whole_view(frame)
    corners = rng.permutation(find_corners(image, depth))
    first, further = np.split(corners[: PROTOCOL_POINTS + PROTOCOL_FURTHER_POINTS], [PROTOCOL_POINTS])
    points = pad_points(first, depths_at(depth, first), DEFAULT_POINT_SIGMA, PROTOCOL_POINTS)
    further_points = pad_points(further, depths_at(depth, further), DEFAULT_POINT_SIGMA, PROTOCOL_FURTHER_POINTS)
    return Example(image if channels == 3 else to_grey(image), depth, points, further_points, np.zeros(0, np.float32))


def find_corners(image: np.ndarray, depth: np.ndarray, threshold: int = _FAST_THRESHOLD) -> np.ndarray:
    """(N, 2) whole pixels, as x, y, of the FAST corners that have a depth."""
    found = cv2.FastFeatureDetector.create(threshold).detect(to_grey(image))
    corners = np.array(cv2.KeyPoint.convert(found), np.int64).reshape(-1, 2)
    return corners[depths_at(depth, corners) > 0]


def depths_at(depth: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return depth[pixels[:, 1], pixels[:, 0]]


def to_grey(image: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) if image.ndim == 3 else image


def pad_points(pixels: np.ndarray, depths: np.ndarray, sigmas: np.ndarray | float, capacity: int) -> PaddedPoints:
    count = len(pixels)
    table = np.zeros((capacity, 4), np.float32)
    table[:count, :2], table[:count, 2], table[:count, 3] = pixels, depths, sigmas
    return PaddedPoints(table[:, :2], table[:, 2], table[:, 3], np.arange(capacity) < count)


def paper_points(
    corners: np.ndarray, depth: np.ndarray, noise_m: float, capacity: int, rng: np.random.Generator
) -> PaddedPoints:
    """The paper's training input: the same Gaussian noise in metres on every depth."""
    depths = np.maximum(depths_at(depth, corners) + noise_m * rng.standard_normal(len(corners)), 0.05)
    return pad_points(corners, depths, noise_m / depths, capacity)


def odometry_points(corners: np.ndarray, depth: np.ndarray, capacity: int, rng: np.random.Generator) -> PaddedPoints:
    """Triangulated depths: noise that grows with depth, sigmas that are only roughly right, and a few outliers."""
    depths, count = depths_at(depth, corners), len(corners)
    if not count or rng.random() < 0.5:
        return pad_points(corners, depths, DEFAULT_POINT_SIGMA, capacity)
    typical = np.exp(rng.uniform(np.log(0.005), np.log(0.07)))
    sigmas = np.clip(typical * depths / np.median(depths) * rng.lognormal(0, 0.5, count), 0.003, 0.3)
    errors = sigmas * rng.lognormal(0, 0.3) * rng.standard_normal(count)
    outliers = rng.random(count) < rng.choice([0.0, 0.02, 0.05])
    errors[outliers] = rng.normal(0, 0.6, outliers.sum())
    # Callers of `complete_depth` often know no sigmas, and the network must then judge the noise by itself.
    stated = DEFAULT_POINT_SIGMA if rng.random() < 0.3 else sigmas
    return pad_points(corners, depths * np.exp(errors), stated, capacity)


def split_as_odometry(corners: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Old points, which may leave a whole region empty, and the tracked points that follow anywhere."""
    corners = rng.permutation(corners)
    if rng.random() < 0.25:
        corners = _spread_over_grid(corners)
    seen = np.ones(len(corners), bool)
    if rng.random() < 0.2:
        angle = rng.uniform(0, 2 * np.pi)
        seen = (corners / MAP_SIZE - 0.5) @ [np.cos(angle), np.sin(angle)] < rng.uniform(-0.25, 0.3)
    old = seen & (np.cumsum(seen) <= count)
    return corners[old], corners[~old][: rng.integers(30, FURTHER_CAPACITY + 1)]


def _spread_over_grid(corners: np.ndarray) -> np.ndarray:
    """Reorder as a tracker's grid would: every cell's first corner comes before any cell's second."""
    cells = corners // 16 @ [1, MAP_SIZE]
    order = np.argsort(cells, kind="stable")
    rank = np.empty(len(corners), int)
    rank[order] = np.arange(len(corners)) - np.searchsorted(cells[order], cells[order])
    return corners[np.argsort(rank, kind="stable")]
