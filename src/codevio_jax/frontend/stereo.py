"""The second camera's part of the front end: which pairs are matched, and which of their matches are used."""

from dataclasses import replace

import cv2
import numpy as np

from codevio_jax.calibration import Calibration, SecondCamera
from codevio_jax.frontend.config import FrontendConfig
from codevio_jax.frontend.matcher import Matcher, Matches
from codevio_jax.frontend.stereo_faults import FaultFinder
from codevio_jax.frontend.tracker import tracked_size
from codevio_jax.frontend.view import MIN_SHARED_TRACKS, TrackedImage, View

_LEAST_SHARE = 0.2  # of the corners: fewer matches may all be chance


def second_as_tracked(second: SecondCamera | None, config: FrontendConfig) -> SecondCamera | None:
    if second is None:
        return None
    camera = second.camera
    return replace(second, camera=camera.resized(*tracked_size(camera.width, camera.height, config)))


class StereoFrontend:
    """It gives no matches while a fault of the rig is suspected."""

    def __init__(self, as_tracked: Calibration, config: FrontendConfig) -> None:
        assert as_tracked.second_camera is not None
        second = as_tracked.second_camera
        first_from_second = np.linalg.solve(as_tracked.imu_from_camera, second.imu_from_camera)
        self._size = second.camera.width, second.camera.height
        self._config = config
        self._matcher = Matcher(as_tracked.camera, second.camera, first_from_second, config, second.mask)
        self._finder = FaultFinder(self._matcher)
        self._last: TrackedImage | None = None
        self._matched_s = -np.inf

    def add(self, tracked: TrackedImage, *, is_starting: bool) -> TrackedImage:
        """A start needs every pair. A running filter needs the kept ones, and one now and then at rest."""
        is_pair = tracked.image.second is not None
        view = tracked.view
        matched = None
        if not view.is_repeat:
            tracked = self._shrunk(tracked)
            is_due = view.keep or is_starting or view.time_s - self._matched_s >= self._config.keep_max_s
            if is_pair and is_due and view.track_count >= MIN_SHARED_TRACKS:
                self._matched_s = view.time_s
                matched = None if self._is_frozen(tracked) else self._matched(tracked)
            self._last = tracked
        image = tracked.image if matched else replace(tracked.image, second=None)
        return TrackedImage(image, replace(view, second=matched), is_pair, self._finder.fault)

    def _shrunk(self, tracked: TrackedImage) -> TrackedImage:
        second = tracked.image.second
        if second is None or second.shape[::-1] == self._size:
            return tracked
        second = cv2.resize(second, self._size, interpolation=cv2.INTER_AREA)
        return replace(tracked, image=replace(tracked.image, second=second))

    def _is_frozen(self, tracked: TrackedImage) -> bool:
        before, now = self._last.image.second if self._last else None, tracked.image.second
        return before is not None and now is not None and not tracked.image.is_same and np.array_equal(before, now)

    def _matched(self, tracked: TrackedImage) -> View | None:
        assert tracked.image.second is not None
        found = self._matcher.match(tracked.image.grey, tracked.image.second, tracked.view)
        finder = self._finder
        finder.see(tracked, self._last, found)
        if finder.fault or finder.suspected or found.share < _LEAST_SHARE or found.fits.sum() < MIN_SHARED_TRACKS:
            return None
        return _as_view(found, tracked.view)


def _as_view(found: Matches, view: View) -> View:
    slots = found.slots[found.fits]
    empty = View.empty(view.time_s, len(view.ids))
    return empty.with_tracks(slots, view.ids[slots], found.pixels[found.fits], found.bearings[found.fits])
