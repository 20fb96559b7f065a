"""A coarse search along the epipolar curves of a stereo rig, whatever its lenses.

Both images are resampled by angles around the baseline. A row is then one epipolar plane, and a point's column in the
second image is less than in the first by its parallax.
"""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codevio_jax.calibration import Camera
from codevio_jax.frontend.rays import LEAST_FORWARD
from codevio_jax.geometry.host_rotations import tangents

_MAX_PARALLAX_RAD = 0.28  # of a point at 3.5 baselines
_BEYOND_INFINITY = 2  # columns, for the errors of the calibration
_REACH = 3
_SIDE = 2 * _REACH + 1
_LEAST_CORRELATION = 0.6
_UNIQUENESS = 0.6  # the best column's misfit over that of the next peak. A repeating pattern gives no match.
_NOISE_LEVELS = 1.0


class EpipolarSearch:
    def __init__(self, first: Camera, second: Camera, first_from_second: np.ndarray, rays: np.ndarray) -> None:
        """`rays` (N, 3) span the first camera's field of view. All bearings here are in its axes."""
        along = first_from_second[:3, 3] / np.linalg.norm(first_from_second[:3, 3])
        across = np.cross([0.0, 0.0, 1.0], along) if abs(along[2]) < 0.99 else tangents(along)[0]
        across /= np.linalg.norm(across)
        self._axes = np.array([along, across, np.cross(along, across)])
        self._step_rad = 2 / first.intrinsics[0]
        self._count = round(_MAX_PARALLAX_RAD / self._step_rad) + _BEYOND_INFINITY
        angles = self.angles(rays)
        margin_rad = (_SIDE + _BEYOND_INFINITY) * self._step_rad
        self._origin = angles.min(0) - margin_rad - (self._count * self._step_rad, 0.0)
        ends = angles.max(0) + margin_rad
        grid = np.meshgrid(
            *(np.arange(low, high, self._step_rad) for low, high in zip(self._origin, ends, strict=True))
        )
        bearings = self.bearings(np.stack(grid, axis=-1))
        self._maps = _halved_pixels(first, bearings), _halved_pixels(second, bearings @ first_from_second[:3, :3])

    def angles(self, bearings: np.ndarray) -> np.ndarray:
        """(..., 2): towards the second camera, and around the baseline."""
        along, across, ahead = np.moveaxis(bearings @ self._axes.T, -1, 0)
        return np.stack([np.arcsin(along.clip(-1, 1)), np.arctan2(across, ahead)], axis=-1)

    def bearings(self, angles: np.ndarray) -> np.ndarray:
        along, around = np.moveaxis(angles, -1, 0)
        return (
            np.stack([np.sin(along), np.cos(along) * np.sin(around), np.cos(along) * np.cos(around)], -1) @ self._axes
        )

    def seek(
        self, first: np.ndarray, second: np.ndarray, angles: np.ndarray, tilt_rad: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parallax in radians of the first image's points at `angles`, and which have one clear match.

        The second image is searched `tilt_rad` further around the baseline.
        """
        left, right = (
            cv2.remap(cv2.pyrDown(image), *where, cv2.INTER_LINEAR)
            for image, where in zip((first, second), self._maps, strict=True)
        )
        lowest = (self._count + _REACH, _REACH)
        highest = np.subtract(left.shape[::-1], _SIDE + _BEYOND_INFINITY)
        columns, rows = np.rint((angles - self._origin) / self._step_rad).clip(lowest, highest).astype(int).T
        patches = sliding_window_view(left, (_SIDE, _SIDE))[rows - _REACH, columns - _REACH]
        nearest = columns + _BEYOND_INFINITY + 1 - self._count
        rows = (rows + round(tilt_rad / self._step_rad)).clip(lowest[1], highest[1])
        strips = sliding_window_view(right, (_SIDE, self._count + _SIDE - 1))[rows - _REACH, nearest - _REACH]
        best, is_clear = _peaks(_correlations(patches.astype(np.float32), strips.astype(np.float32)))
        return (columns - nearest - best) * self._step_rad, is_clear


def _halved_pixels(camera: Camera, bearings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `cv2.remap` takes them, in an image from `cv2.pyrDown`."""
    is_ahead = bearings[..., 2:] > LEAST_FORWARD / 2
    pixels = np.where(is_ahead, camera.project(np.where(is_ahead, bearings, (0.0, 0.0, 1.0))), -10.0)
    halved = (np.nan_to_num(pixels, nan=-10.0) / 2).clip(-5, 2**14).astype(np.float32)
    return cv2.convertMaps(halved[..., 0], halved[..., 1], cv2.CV_16SC2)


def _correlations(patches: np.ndarray, strips: np.ndarray) -> np.ndarray:
    """(N, places): normalised, of each patch with each place along its strip."""
    places = strips.shape[-1] - _SIDE + 1
    patches = patches - patches.mean((1, 2), keepdims=True)
    strips = strips - np.float32(128)
    by_column = patches.swapaxes(1, 2) @ strips
    products = sum(by_column[:, column, column : column + places] for column in range(_SIDE))
    window = np.triu(np.tril(np.ones((strips.shape[-1], places), np.float32)), 1 - _SIDE)
    sums, squares = strips.sum(1) @ window, np.einsum("nrc,nrc->nc", strips, strips) @ window
    floor = (_SIDE * _NOISE_LEVELS) ** 2
    of_strips = np.maximum(squares - sums**2 / _SIDE**2, 0) + floor
    return products / np.sqrt(of_strips * (np.einsum("nrc,nrc->n", patches, patches)[:, None] + floor))


def _peaks(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of each row's highest, by a parabola; and whether it stands alone."""
    before, middle, after = scores[:, :-2], scores[:, 1:-1], scores[:, 2:]
    curvature = np.maximum(2 * middle - before - after, 1e-6)
    shifts = (after - before) / (2 * curvature)
    heights = np.where((middle >= before) & (middle > after), middle + curvature * shifts**2 / 2, -1.0)
    rows, best = np.arange(len(scores)), heights.argmax(1)
    highest = heights[rows, best]
    heights[rows, best] = -1.0
    is_alone = np.maximum(1 - highest, 0.02) < _UNIQUENESS * (1 - heights.max(1))
    return 1 + best + shifts[rows, best].clip(-1, 1), is_alone & (highest > _LEAST_CORRELATION)
