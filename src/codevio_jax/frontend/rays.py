"""The lens as the tracker needs it: a table of bearings, and the part of the image that it can trust."""

import cv2
import numpy as np

from codevio_jax.calibration import Camera

LEAST_FORWARD = 0.25
"""75 degrees off the axis: beyond it, x/z and y/z are a poor way to hold a point."""
_BORDER_PX = 8
# Of the half diagonal. Calibration targets seldom reach the corners: EuRoC's own lens model is 30 pixels off there.
_TRUSTED_RADIUS = 0.83
_STRIDE = 4  # interpolating over this many pixels is good to a hundredth of one


class Rays:
    def __init__(self, camera: Camera, ignored: np.ndarray | None = None) -> None:
        """`ignored` is true at pixels that are not to be used, in an image of any size."""
        size = np.array([camera.width, camera.height])
        pixels = np.stack(np.meshgrid(*(np.arange(0, side + _STRIDE, _STRIDE) for side in size)), axis=-1)
        self._table = camera.unproject(pixels)
        self._last = size - 1
        trusted = np.linalg.norm(pixels - size / 2, axis=-1) < _TRUSTED_RADIUS * np.linalg.norm(size / 2)
        mask = cv2.erode((trusted & (self._table[..., 2] > LEAST_FORWARD)).astype(np.uint8), np.ones((3, 3), np.uint8))
        mask = mask.repeat(_STRIDE, 0).repeat(_STRIDE, 1)[: camera.height, : camera.width]
        self.mask = np.pad(mask[_BORDER_PX:-_BORDER_PX, _BORDER_PX:-_BORDER_PX], _BORDER_PX)
        if ignored is not None:
            shrunk = cv2.resize(ignored.astype(np.float32), (camera.width, camera.height), interpolation=cv2.INTER_AREA)
            # A patch reaches as far beyond its corner as the border is wide.
            self.mask[cv2.dilate(shrunk, np.ones((2 * _BORDER_PX + 1,) * 2, np.uint8)) > 0] = 0

    def trusts(self, pixels: np.ndarray) -> np.ndarray:
        x, y = np.fmin(np.fmax(pixels, 0), self._last).astype(int).T  # NaN lands on the border
        return self.mask[y, x] > 0

    def bearings(self, pixels: np.ndarray) -> np.ndarray:
        """Of trusted pixels."""
        shares, cells = np.modf(pixels / _STRIDE)
        x, y = cells.astype(int).T
        right = shares[:, :1]
        down = shares[:, 1:]
        upper, lower = (self._table[row, x] * (1 - right) + self._table[row, x + 1] * right for row in (y, y + 1))
        rays = upper + (lower - upper) * down
        return rays / lengths(rays)[:, None]


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ni,ni->n", vectors, vectors))


def middle(values: np.ndarray) -> float:
    """The upper median, at a tenth of the cost of `np.median`."""
    return float(np.sort(values)[len(values) // 2])
