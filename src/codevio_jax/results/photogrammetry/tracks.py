"""Corners followed through the photos. They are many more than the estimator's, and lie in the exported images."""

from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.results.photogrammetry.photos import Photo

_MOST_PIXELS = 1_000_000  # larger photos are tracked at this size
_CORNERS, _SPACING_PX, _LEAST_QUALITY = 1000, 7, 0.003
_WINDOW_PX, _PYRAMID_LEVELS = 15, 3
_MOST_RETURN_MISS_PX = 0.5
_LONGEST_TRACK = 8  # exported photos. Flow drifts, so a corner then begins anew.


class Observations(NamedTuple):
    """A row for each time that a point is seen in an exported photo."""

    points: np.ndarray
    photos: np.ndarray
    """Indices, both."""
    pixels: np.ndarray
    colours: np.ndarray

    def subset(self, chosen: np.ndarray) -> "Observations":
        return Observations._make(column[chosen] for column in self)


class CornerTracks:
    """Pyramidal KLT, started from where the camera's turn puts each corner, and checked by flowing back."""

    def __init__(self, camera: Camera) -> None:
        self.shrink = min(1.0, (_MOST_PIXELS / (camera.width * camera.height)) ** 0.5)
        self._camera = camera
        self._tracked = camera.resized(round(camera.width * self.shrink), round(camera.height * self.shrink))
        self._before: tuple[np.ndarray, np.ndarray] | None = None
        """The last grey image, and its camera's orientation."""
        self._pixels = np.empty((0, 2), np.float32)
        self._ids = np.empty(0, int)
        self._lengths = np.empty(0, int)
        self._next_id = 0
        self._seen: list[Observations] = []

    def add(self, photo: Photo) -> None:
        size = (self._tracked.width, self._tracked.height)
        grey = cv2.resize(cv2.cvtColor(photo.rgb, cv2.COLOR_RGB2GRAY), size, interpolation=cv2.INTER_AREA)
        grey = cv2.createCLAHE(2.0, (4, 4)).apply(grey)  # KLT would read a change of exposure as motion
        orientation = photo.world_from_camera[:3, :3]
        if self._before and len(self._ids):
            self._follow(self._before[0], grey, turn=orientation.T @ self._before[1])
        self._before = grey, orientation
        if photo.is_exported:
            self._replenish(grey)
            self._observe(photo)

    def observations(self) -> Observations:
        return Observations._make(map(np.concatenate, zip(*self._seen, strict=True)))

    def _follow(self, before: np.ndarray, after: np.ndarray, turn: np.ndarray) -> None:
        turned = self._tracked.project(self._tracked.unproject(self._pixels) @ turn.T)
        moved, is_found = _flow(before, after, self._pixels, np.nan_to_num(turned).clip(-1e4, 1e4))
        returned, has_returned = _flow(after, before, moved, self._pixels)
        is_inside = np.all((moved >= 0) & (moved <= np.subtract(after.shape[::-1], 1)), axis=1)
        is_same = np.linalg.norm(returned - self._pixels, axis=1) < _MOST_RETURN_MISS_PX
        self._pixels = moved
        self._keep(is_found & has_returned & is_inside & is_same)

    def _replenish(self, grey: np.ndarray) -> None:
        if len(self._ids) >= _CORNERS:
            return
        free = np.ones(grey.shape, np.uint8)
        for x, y in np.rint(self._pixels).astype(int).tolist():
            cv2.circle(free, (x, y), _SPACING_PX, 0, cv2.FILLED)
        corners = cv2.goodFeaturesToTrack(grey, _CORNERS - len(self._ids), _LEAST_QUALITY, _SPACING_PX, mask=free)
        if corners is not None:
            self._pixels = np.vstack([self._pixels, corners.reshape(-1, 2)])
            self._ids = np.append(self._ids, self._next_id + np.arange(len(corners)))
            self._lengths = np.append(self._lengths, np.zeros(len(corners), int))
            self._next_id += len(corners)

    def _observe(self, photo: Photo) -> None:
        enlargement = (self._camera.width / self._tracked.width, self._camera.height / self._tracked.height)
        pixels = (self._pixels + 0.5) * enlargement - 0.5
        x, y = np.rint(pixels).astype(int).T
        self._seen.append(Observations(self._ids, np.full(len(x), len(self._seen)), pixels, photo.rgb[y, x]))
        self._lengths += 1
        self._keep(self._lengths < _LONGEST_TRACK)

    def _keep(self, chosen: np.ndarray) -> None:
        self._pixels = self._pixels[chosen]
        self._ids = self._ids[chosen]
        self._lengths = self._lengths[chosen]


def _flow(before: np.ndarray, after: np.ndarray, pixels: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, ...]:
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        before,
        after,
        pixels,
        guesses.astype(np.float32),
        winSize=(_WINDOW_PX, _WINDOW_PX),
        maxLevel=_PYRAMID_LEVELS,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return moved.reshape(-1, 2), found.ravel() > 0
