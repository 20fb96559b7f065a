"""Finds the first image's corners in the second image of a stereo pair."""

from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.frontend.config import FrontendConfig
from codevio_jax.frontend.epipolar_search import EpipolarSearch
from codevio_jax.frontend.rays import LEAST_FORWARD, Rays, lengths, middle
from codevio_jax.frontend.templates import Templates, smooth
from codevio_jax.frontend.view import View

_LEAST_CORRELATION = 0.85
_MAX_CORRECTION_PX = 3.0  # of the coarse search's result
_SAMPLE_PX = 8
_STEPS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


class Matches(NamedTuple):
    slots: np.ndarray
    """Of the tracks that were found."""
    pixels: np.ndarray
    bearings: np.ndarray
    """These two are in the second camera."""
    off_curve_px: np.ndarray
    """From the epipolar curve, with a sign."""
    fits: np.ndarray
    """Whether that is about as far as for the others. What all have in common is the calibration's error."""
    share: float
    """Of those that fit, among the corners that lie in the second camera's view."""


_NO_MATCHES = Matches(np.empty(0, int), np.empty((0, 2)), np.empty((0, 3)), np.empty(0), np.empty(0, bool), 0.0)


class Matcher:
    """The cameras are those of the images as tracked. `ignored` is the second one's mask."""

    def __init__(
        self,
        first: Camera,
        second: Camera,
        first_from_second: np.ndarray,
        config: FrontendConfig,
        ignored: np.ndarray | None = None,
    ) -> None:
        self.rig = first, second, first_from_second, config
        self._second = second
        self._rotation = first_from_second[:3, :3]
        self._focal_px = first.intrinsics[0]
        self._config = config
        self._first_rays, self._second_rays = Rays(first), Rays(second, ignored)
        pixels = _SAMPLE_PX * np.argwhere(self._first_rays.mask[::_SAMPLE_PX, ::_SAMPLE_PX])[:, ::-1]
        self._search = EpipolarSearch(first, second, first_from_second, self._first_rays.bearings(pixels))

    def match(self, first: np.ndarray, second: np.ndarray, view: View, expected_off_curve_px: float = 0.0) -> Matches:
        """A search at half size, and then an affine alignment of each corner's patch, as in tracking."""
        pixels = view.pixels
        which = np.flatnonzero((view.ids >= 0) & self._first_rays.trusts(pixels))
        if len(which) == 0:
            return _NO_MATCHES
        around = self._first_rays.bearings((_STEPS[:, None] + pixels[which]).reshape(-1, 2))
        angles = self._search.angles(around).reshape(len(_STEPS), -1, 2)
        in_view = int(self._second_rays.trusts(self._in_second(angles[0])).sum())
        tilt_rad = expected_off_curve_px / self._focal_px
        parallax_rad, is_clear = self._search.seek(first, second, angles[0], tilt_rad)
        guesses = self._in_second(angles - np.outer(parallax_rad, (1, 0)) + (0, tilt_rad))
        is_clear &= self._second_rays.trusts(guesses[0]) & np.isfinite(guesses).all((0, 2))
        which, angles, guesses = which[is_clear], angles[0, is_clear], guesses[:, is_clear]
        if len(which) == 0:
            return _NO_MATCHES

        slots = np.arange(len(which))
        templates = Templates(len(which), self._config)
        templates.take(smooth(first), slots, pixels[which], warps=np.moveaxis(guesses[1:] - guesses[0], 0, -1))
        found, correlation = templates.align(smooth(second), slots, guesses[0], steps=5)
        is_found = self._second_rays.trusts(found) & (correlation > _LEAST_CORRELATION)
        is_found &= lengths(found - guesses[0]) < _MAX_CORRECTION_PX
        if not is_found.any():
            return _NO_MATCHES
        found = found[is_found].astype(float)
        bearings = self._second_rays.bearings(found)
        off_curve_px = self._across_px(angles[is_found], self._search.angles(bearings @ self._rotation.T))
        fits = np.abs(off_curve_px - middle(off_curve_px)) < self._config.max_epipolar_px
        return Matches(which[is_found], found, bearings, off_curve_px, fits, fits.sum() / max(in_view, len(found)))

    def across_px(self, bearings: np.ndarray, others: np.ndarray) -> np.ndarray:
        """How far the `others` lie from the epipolar planes of `bearings`. Both are in the first camera."""
        return self._across_px(self._search.angles(bearings), self._search.angles(others))

    def _across_px(self, angles: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self._focal_px * np.sin(others[:, 1] - angles[:, 1]) * np.cos(others[:, 0])

    def _in_second(self, angles: np.ndarray) -> np.ndarray:
        bearings = self._search.bearings(angles) @ self._rotation
        return self._second.project(np.where(bearings[..., 2:] > LEAST_FORWARD, bearings, np.nan))
