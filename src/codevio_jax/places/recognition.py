"""What a place looks like: SIFT features, and one VLAD vector over words that are learnt from the places themselves."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from scipy.cluster.vq import kmeans2, vq

from codevio_jax.calibration import Camera

DESCRIPTOR_SIZE = 128
_FEATURES, _CONTRAST = 600, 0.015
_WORDS, _WORD_SAMPLES = 32, 4000
_LAST_LEARNING = 256  # The words are learnt anew whenever the places have doubled, up to so many.
_RATIO = 0.85  # of the distances to the nearest descriptor and to the next
_CHANCE_COSINE = np.float32(0.8)  # A rival that is ruled out counts as so alike: lone candidates must still resemble.


class Features(NamedTuple):
    """They hold nothing of the lens, so another camera can match them."""

    bearings: np.ndarray
    """(N, 3) unit vectors in the camera's frame."""
    descriptors: np.ndarray
    """(N, 128) uint8"""
    pixel_rad: float
    """The angle of one pixel in the picture that they were found in."""

    def unit_descriptors(self) -> np.ndarray:
        """RootSIFT."""
        values = self.descriptors.astype(np.float32)
        return np.sqrt(values / np.maximum(values.sum(1, keepdims=True), 1))


def features_of(grey: np.ndarray, camera: Camera, ignored: np.ndarray | None) -> Features:
    """The camera, and the mask of pixels to ignore, may be of another size than the picture."""
    height, width = grey.shape
    camera = camera.resized(width, height)
    allowed = None if ignored is None else cv2.resize((~ignored).astype(np.uint8), (width, height))
    sift = cv2.SIFT.create(_FEATURES, contrastThreshold=_CONTRAST, enable_precise_upscale=True)
    keypoints, descriptors = sift.detectAndCompute(grey, allowed)
    pixel_rad = 1 / camera.intrinsics[0]
    if not keypoints:
        return Features(np.zeros((0, 3), np.float32), np.zeros((0, DESCRIPTOR_SIZE), np.uint8), pixel_rad)
    bearings = camera.unproject(cv2.KeyPoint.convert(keypoints)).astype(np.float32)
    is_in_field = np.isfinite(bearings).all(axis=1)
    return Features(bearings[is_in_field], descriptors[is_in_field].astype(np.uint8), pixel_rad)


def matches(old: Features, new: Features, allowed: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the features that choose each other, and clearly. `allowed` is (old, new) bool."""
    if min(len(old.bearings), len(new.bearings)) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    cosines = old.unit_descriptors() @ new.unit_descriptors().T
    if allowed is not None:
        cosines = np.where(allowed, cosines, _CHANCE_COSINE)
    rows = np.arange(len(cosines))
    nearest = cosines.argmax(1)
    best = cosines[rows, nearest]
    is_mutual = best == cosines.max(0)[nearest]
    cosines[rows, nearest] = 0.0
    kept = np.flatnonzero(is_mutual & (1 - best < _RATIO**2 * (1 - cosines.max(1))))
    kept = kept[np.unique(old.bearings[kept, 0], return_index=True)[1]]  # SIFT gives some twice, turned
    return kept, nearest[kept]


class Index:
    """Ranks places by their likeness to a picture. They are numbered in the order in which they are added."""

    def __init__(self) -> None:
        self._places: list[Features] = []
        self._words = np.zeros((_WORDS, DESCRIPTOR_SIZE), np.float32)
        self._learnt_from = 0
        self._vectors: list[np.ndarray] = []

    def add(self, features: Features) -> None:
        self._places.append(features)

    def likeness_to(self, features: Features) -> Callable[[np.ndarray], np.ndarray]:
        """A function from some places to their cosines."""
        if 2 * self._learnt_from <= len(self._places) and self._learnt_from < _LAST_LEARNING:
            self._learn_words()
        self._vectors += map(self._vector, self._places[len(self._vectors) :])
        vector = self._vector(features)
        return lambda places: np.array([self._vectors[place] for place in places]) @ vector

    def _learn_words(self) -> None:
        every = max(sum(len(place.bearings) for place in self._places) // _WORD_SAMPLES, 1)
        samples = np.concatenate([place.unit_descriptors()[::every] for place in self._places])
        samples = np.unique(samples, axis=0)  # Twins would leave a word without samples.
        if len(samples) >= 10 * _WORDS:
            self._words = kmeans2(samples, samples[:: len(samples) // _WORDS][:_WORDS], iter=5, minit="matrix")[0]
            self._learnt_from = len(self._places)
            self._vectors = []

    def _vector(self, features: Features) -> np.ndarray:
        descriptors = features.unit_descriptors()
        if not len(descriptors):
            return np.zeros(self._words.size, np.float32)
        nearest = vq(descriptors, self._words, check_finite=False)[0]
        sums = (nearest == np.arange(_WORDS)[:, None]) @ (descriptors - self._words[nearest])
        return (sums / (np.linalg.norm(sums, axis=1, keepdims=True) * _WORDS**0.5 + 1e-9)).ravel()
