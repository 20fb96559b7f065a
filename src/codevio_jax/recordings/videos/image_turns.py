"""Roughly how a camera turns from image to image, whatever its lens."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.recordings.samples.streams import ImageSample
from codevio_jax.sync.image_rotation import guessed_bearings, rotation_from_tracks

_LONG_SIDE_PX = 320
_LEAST_STEP_NS = 25_000_000
_CORNERS = 80
_LEAST_TRACKS = 8
_ROUND_TRIP_PX = 1.0


class Turn(NamedTuple):
    start_ns: int
    end_ns: int
    angles: np.ndarray
    """About the camera's x, y and z: radians if the lens is a usual one. NaN if too little could be tracked."""


def image_turns(images: Iterable[ImageSample]) -> Iterator[Turn]:
    before_ns = 0
    before = None
    for sample in images:
        if (before is not None and sample.time_ns - before_ns < _LEAST_STEP_NS) or (image := sample.load()) is None:
            continue
        small = _shrunk(image)
        if before is not None:
            yield Turn(before_ns, sample.time_ns, _angles(before, small))
        before_ns = sample.time_ns
        before = small


def _shrunk(image: np.ndarray) -> np.ndarray:
    while max(image.shape) >= 2 * _LONG_SIDE_PX:
        image = cv2.pyrDown(image)
    scale = _LONG_SIDE_PX / max(image.shape)
    size = [max(round(scale * side), 1) for side in image.shape[::-1]]
    return cv2.equalizeHist(cv2.resize(image, size))


def _angles(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    corners = cv2.goodFeaturesToTrack(before, _CORNERS, qualityLevel=0.01, minDistance=12)
    if corners is None:
        return np.full(3, np.nan)
    moved, is_found, _ = cv2.calcOpticalFlowPyrLK(before, after, corners, corners.copy(), winSize=(15, 15))
    back, is_back, _ = cv2.calcOpticalFlowPyrLK(after, before, moved, moved.copy(), winSize=(15, 15))
    is_close = np.linalg.norm(back - corners, axis=-1) < _ROUND_TRIP_PX
    is_good = np.all([is_found, is_back, is_close], axis=0).ravel()
    if is_good.sum() < _LEAST_TRACKS:
        return np.full(3, np.nan)
    height, width = before.shape
    tracks = np.array([corners, moved], float).reshape(2, -1, 2)[:, is_good]
    return rotation_from_tracks(*guessed_bearings(tracks, width, height))
