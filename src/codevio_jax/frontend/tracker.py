"""Images in, tracks out; and which images are worth keeping in the filter's window."""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.frontend.config import FrontendConfig
from codevio_jax.frontend.corners import find_corners
from codevio_jax.frontend.flow import fit_one_motion, follow, halve
from codevio_jax.frontend.rays import LEAST_FORWARD, Rays, lengths, middle
from codevio_jax.frontend.standstill import FlowMemory, tracks_rest
from codevio_jax.frontend.templates import LEAST_CORRELATION, Templates, smooth
from codevio_jax.frontend.view import MIN_SHARED_TRACKS, View
from codevio_jax.geometry.host_rotations import best_rotation
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_FASTEST_KEEP_S = 0.04
_JOLT = 30.0  # m / s^2
_DISTANCE_SHARE = 0.4  # of the side of each track's share of the image. Further apart, they leave slots empty.
_MISLED_SHARE, _EASY_SHARE = 0.25, 0.8  # of the tracks that are found again
_GENTLE_PX, _GENTLE_TURN_COSINE = 16.0, np.cos(0.08)  # since the last image that was looked at
_MIN_EMPTY_SHARE = 0.08  # fewer are not worth a search


class Felt(NamedTuple):
    now_from_last: np.ndarray
    """The camera's rotation."""
    is_jolted: bool
    """The poses would run far off before the next kept image, were the readings false."""


class Tracker:
    def __init__(self, camera: Camera, slots: int, config: FrontendConfig, ignored: np.ndarray | None = None) -> None:
        self.camera = camera.resized(*tracked_size(camera.width, camera.height, config))
        """The camera of the images as tracked."""
        room_px = (self.camera.width * self.camera.height / slots) ** 0.5
        self._config = replace(config, min_distance_px=min(config.min_distance_px, round(_DISTANCE_SHARE * room_px)))
        self._focal_px = self.camera.intrinsics[0]
        self._rays = Rays(self.camera, ignored)
        self._next_id = 0
        self._halved = self._smooth = np.zeros((0, 0))
        self._flow = FlowMemory()
        self._turned_in_repeats = np.eye(3)
        self._was_resting = True
        self._surprise_px_s = np.inf
        """How fast the nearer tracks leave the places to which the gyro turns them."""
        self._templates = Templates(slots, config)
        self._last = self._kept = View.empty(-np.inf, slots)

    def shrink(self, image: np.ndarray) -> np.ndarray:
        """A copy in `camera`."""
        return cv2.resize(image, (self.camera.width, self.camera.height), interpolation=cv2.INTER_AREA)

    def track(
        self,
        time_s: float,
        image: np.ndarray,
        now_from_last: np.ndarray,
        *,
        is_same: bool = False,
        may_rest: bool = False,
        may_skip: bool = False,
        is_jolted: bool = False,
    ) -> View:
        """`image` is in `camera`. The rotation since the last image only tells the search where to start.

        A picture that `is_same` as the last is a repeat, unless the camera was at rest and the IMU says it `may_rest`
        still: a codec or a renderer then gives the same picture for a good reason. With `may_skip`, an image in gentle
        motion is not looked at if it is too early to be kept. One that `is_jolted` is kept at once.
        """
        now_from_last = now_from_last @ self._turned_in_repeats
        if is_same and not (may_rest and self._was_resting):
            self._turned_in_repeats = now_from_last
            self._was_resting = False
            return replace(self._last, time_s=time_s, keep=False, resting_s=0.0, is_repeat=True)
        if may_skip and not is_jolted and self._can_do_without(time_s, now_from_last):
            self._turned_in_repeats = now_from_last
            return replace(self._last, time_s=time_s, keep=False, is_repeat=True, is_skipped=True)
        self._turned_in_repeats = np.eye(3)
        before = self._halved
        self._halved = halve(image)
        self._smooth = smooth(image)
        view = self._judge(self._follow(time_s, before, now_from_last), is_jolted)
        if view.keep:
            self._kept = view = self._replenish(view)
        self._was_resting = view.resting_s > 0 or self._last.time_s == -np.inf
        self._last = view
        return view

    def _can_do_without(self, time_s: float, now_from_last: np.ndarray) -> bool:
        if self._was_resting or time_s - self._kept.time_s >= self._config.keep_min_s:
            return False
        turn_cosine = (now_from_last.trace() - 1) / 2
        return turn_cosine > _GENTLE_TURN_COSINE and self._surprise_px_s * (time_s - self._last.time_s) < _GENTLE_PX

    def _follow(self, time_s: float, before: np.ndarray, now_from_last: np.ndarray) -> View:
        last = self._last
        view = View.empty(time_s, len(last.ids))
        self._surprise_px_s = np.inf
        turned = last.bearings @ now_from_last.T
        slots = np.flatnonzero((last.ids >= 0) & (turned[:, 2] > LEAST_FORWARD / 2))
        if len(slots) == 0:
            return view
        guesses = self.camera.project(turned[slots])
        pixels, found = self._seek(before, slots, guesses)
        if found.mean() > _EASY_SHARE:
            surprises_px = np.sort(lengths(pixels[found] - guesses[found]))
            self._surprise_px_s = surprises_px[9 * len(surprises_px) // 10] / max(time_s - last.time_s, 1e-9)
        if found.mean() < _MISLED_SHARE:  # The gyro may be at fault, and then the tracks are needed to show it.
            pixels[~found], found[~found] = self._seek(before, slots[~found], last.pixels[slots[~found]])
        slots = slots[found]
        pixels = pixels[found]
        bearings = self._rays.bearings(pixels)
        fits = fit_one_motion(last.bearings[slots], bearings, self._config.max_epipolar_px / self._focal_px)
        return view.with_tracks(slots[fits], last.ids[slots[fits]], pixels[fits], bearings[fits])

    def _seek(self, before: np.ndarray, slots: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Follow the flow from `guesses`, and hold its results to the corners' first patches."""
        config = self._config
        flowed, found = follow(before, self._halved, self._last.pixels[slots], guesses, config)
        pixels, correlation = self._templates.align(self._smooth, slots, flowed)
        found &= self._rays.trusts(pixels) & (lengths(pixels - flowed) < config.max_correction_px)
        # Blur or darkness lowers every track's correlation at once, and is no reason to lose them all.
        usual = middle(correlation[found]) if found.any() else 1.0
        found &= correlation > min(max(1 - 4 * (1 - usual), LEAST_CORRELATION), config.min_correlation)
        return pixels, found

    def _judge(self, view: View, is_jolted: bool) -> View:
        """Keeping only images that add something holds the window's baseline in slow motion, and at rest."""
        config = self._config
        kept = self._kept
        shared = view.shared_with(kept)
        elapsed_s = view.time_s - kept.time_s
        if is_jolted or shared.sum() < max(MIN_SHARED_TRACKS, (1 - config.keep_lost_share) * kept.track_count):
            return replace(view, keep=elapsed_s >= _FASTEST_KEEP_S)
        flow_px = middle(lengths(view.pixels[shared] - kept.pixels[shared]))
        self._flow, rests = tracks_rest(self._flow, self._last, view.time_s, flow_px, config)
        if rests:
            return replace(view, resting_s=elapsed_s)
        if not config.keep_min_s <= elapsed_s < config.keep_max_s:
            return replace(view, keep=elapsed_s >= config.keep_max_s)
        now, before = view.bearings[shared], kept.bearings[shared]
        parallax_rad = middle(lengths(now - before @ best_rotation(now, before).T))
        return replace(view, keep=bool(parallax_rad * self._focal_px >= config.keep_parallax_px))

    def _replenish(self, view: View) -> View:
        empty = np.flatnonzero(view.ids < 0)
        stretched = np.flatnonzero((view.ids >= 0) & self._templates.are_stretched())
        pixels = np.empty((0, 2))
        if len(empty) >= _MIN_EMPTY_SHARE * len(view.ids):
            pixels = find_corners(self._halved, self._rays.mask, view.pixels[view.ids >= 0], len(empty), self._config)
        slots = empty[: len(pixels)]
        ids = (self._next_id + np.arange(len(slots))) % 2**31
        view = view.with_tracks(slots, ids, pixels, self._rays.bearings(pixels))
        fresh = np.concatenate([stretched, slots])
        self._templates.take(self._smooth, fresh, view.pixels[fresh])
        self._next_id += len(slots)
        return view


def tracked_size(width: int, height: int, config: FrontendConfig) -> tuple[int, int]:
    shrink = min(1.0, (config.max_pixels / (width * height)) ** 0.5)
    return round(width * shrink), round(height * shrink)


def felt_by_imu(
    imu: ImuHistory, last_s: float, now_s: float, offset_s: float, gyro_bias: np.ndarray, imu_from_camera: np.ndarray
) -> Felt:
    """Between two images."""
    readings = imu.means(np.array([last_s, (last_s + now_s) / 2, now_s]) + offset_s)
    rates = readings[:, GYRO] - gyro_bias
    first, second = (cv2.Rodrigues(turn)[0] for turn in rates @ imu_from_camera[:3, :3] * (now_s - last_s) / 2)
    return Felt((first @ second).T, is_jolted=math.hypot(*readings[:, ACCEL].sum(0).tolist()) / 2 > _JOLT)
