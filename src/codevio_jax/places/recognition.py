"""What a place looks like: SIFT features, and one VLAD vector over words that are learnt from the recording itself."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.cluster.vq import kmeans2, vq

_FEATURES, _CONTRAST = 600, 0.015
_WORDS, _WORD_SAMPLES = 32, 8000
_RATIO = 0.85  # of the distances to the nearest descriptor and to the next


class Features(NamedTuple):
    pixels: np.ndarray
    """In the image as tracked."""
    descriptors: np.ndarray
    """(N, 128) uint8"""

    def unit_descriptors(self) -> np.ndarray:
        """RootSIFT."""
        values = self.descriptors.astype(np.float32)
        return np.sqrt(values / np.maximum(values.sum(1, keepdims=True), 1))


def features_of(picture: np.ndarray, tracked_size: tuple[int, int], ignored: np.ndarray | None) -> Features:
    grey = cv2.imdecode(picture, cv2.IMREAD_GRAYSCALE)
    assert grey is not None
    size = grey.shape[::-1]
    allowed = None if ignored is None else cv2.resize((~ignored).astype(np.uint8), size)
    sift = cv2.SIFT.create(_FEATURES, contrastThreshold=_CONTRAST, enable_precise_upscale=True)
    keypoints, descriptors = sift.detectAndCompute(grey, allowed)
    if not keypoints:
        return Features(np.zeros((0, 2)), np.zeros((0, 128), np.uint8))
    pixels = np.array([keypoint.pt for keypoint in keypoints])
    return Features((pixels + 0.5) * np.divide(tracked_size, size) - 0.5, descriptors.astype(np.uint8))


def likeness(places: list[Features]) -> np.ndarray:
    """(N, N) cosines."""
    every = max(sum(len(place.pixels) for place in places) // _WORD_SAMPLES, 1)
    samples = np.concatenate([place.unit_descriptors()[::every] for place in places])
    if len(samples) < 10 * _WORDS:
        return np.zeros((len(places), len(places)))
    words = kmeans2(samples, samples[:: len(samples) // _WORDS][:_WORDS], iter=5, minit="matrix")[0]
    vectors = np.zeros((len(places), _WORDS, 128), np.float32)
    for vector, place in zip(vectors, places, strict=True):
        if len(place.pixels):
            descriptors = place.unit_descriptors()
            nearest = vq(descriptors, words)[0]
            vector[:] = (nearest == np.arange(_WORDS)[:, None]) @ (descriptors - words[nearest])
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True) * _WORDS**0.5 + 1e-9
    flat = vectors.reshape(len(places), -1)
    return flat @ flat.T


def matches(old: Features, new: Features) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of the features that choose each other, and clearly."""
    if min(len(old.pixels), len(new.pixels)) < 2:
        return old.pixels[:0], new.pixels[:0]
    squares = 2 - 2 * old.unit_descriptors() @ new.unit_descriptors().T
    nearest = squares.argmin(1)
    best, second = np.partition(squares, 1, axis=1)[:, :2].T
    kept = np.flatnonzero((squares.argmin(0)[nearest] == np.arange(len(nearest))) & (best < _RATIO**2 * second))
    kept = kept[np.unique(old.pixels[kept], axis=0, return_index=True)[1]]  # SIFT gives some twice, turned
    return old.pixels[kept], new.pixels[nearest[kept]]
