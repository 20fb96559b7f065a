"""Chooses the pictures of a running filter that are worth a visit, and gathers the points that each one showed."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.filter import Navigation, StepReport
from codevio_jax.filter import layout as at
from codevio_jax.frontend.view import TrackedImage, View
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.places import recognition, viewpoints
from codevio_jax.places.atlas import SEEKING_PERIOD_S, Atlas, Fix, Visit
from codevio_jax.places.pictures import shrunk
from codevio_jax.places.place import LEAST_POINTS, Place

_IDLE_PERIOD_S = 2.0  # while the view stays the same
_PICTURE_PIXELS = 60_000
_RIPENING_S = 2.0  # by then the filter has used most of a picture's tracks
_MAX_DEPTH_SIGMA = 0.2
_UNKNOWN_RANGE_M = 3.0


class _Picture(NamedTuple):
    view: View
    part: int
    position: np.ndarray
    ranges_m: dict[int, float]
    """By track."""

    def points(self) -> np.ndarray:
        ranges_m = np.array([self.ranges_m.get(track, 0.0) for track in self.view.ids.tolist()])
        return (self.view.bearings * ranges_m[:, None])[ranges_m > 0]


class Visits:
    """It runs beside the filter. The work that it gives out may run on another thread, in order."""

    def __init__(self, atlas: Atlas) -> None:
        self.part = 0
        self._atlas = atlas
        self._unripe: deque[_Picture] = deque()
        self._points: dict[int, np.ndarray] = {}
        """In the world, by track."""
        self._last_s = -np.inf
        self._last_camera = np.eye(4)
        self._range_m = _UNKNOWN_RANGE_M
        self._last: tuple[float, Navigation] | None = None
        self._jump = np.zeros(3)

    def break_off(self) -> None:
        self.part += 1
        self._points.clear()
        self._last = None
        self._last_s = -np.inf

    def see(
        self, tracked: TrackedImage, report: StepReport, calibration: Calibration, period_s: float
    ) -> Callable[[], Fix] | None:
        """`period_s` is the last fix's."""
        view = tracked.view
        self._follow_jumps(view.time_s, report.navigation)
        if view.keep:
            self._gather(report)
        if view.is_repeat or not (view.keep or report.update.still) or view.time_s - self._last_s < period_s:
            return None
        pose = np.array(report.world_from_cameras[report.clone], float)
        camera = pose_matrix(pose[:, :3], pose[:, 3])
        is_idle = viewpoints.Gaps.between(camera, self._last_camera, self._range_m).within(viewpoints.SAME)
        if is_idle and period_s > SEEKING_PERIOD_S and view.time_s - self._last_s < _IDLE_PERIOD_S:
            return None
        self._last_s = view.time_s
        self._last_camera = camera
        give_points = self.ripe_points(before_s=view.time_s - _RIPENING_S)
        range_m = self._begin_picture(view, camera[:3, 3])
        variances = np.abs(np.diag(report.covariance))
        sigma_m, sigma_rad = np.sqrt([variances[at.POSITION].sum(), variances[at.ORIENTATION][2]]).tolist()
        part = self.part
        jump_m = float(np.linalg.norm(self._jump))
        self._jump = np.zeros(3)

        def visit() -> Fix:
            give_points()
            picture = shrunk(tracked.image.grey, _PICTURE_PIXELS)
            features = recognition.features_of(picture, calibration.camera, calibration.mask)
            place = Place(camera[:3, :3], range_m, features)
            return self._atlas.visit(Visit(view.time_s, part, camera[:3, 3], place, sigma_m, sigma_rad, jump_m))

        return visit

    def ripe_points(self, before_s: float) -> Callable[[], None]:
        ripe = []
        while self._unripe and self._unripe[0].view.time_s < before_s:
            ripe.append(self._unripe.popleft())

        def give() -> None:
            for picture in ripe:
                self._atlas.add_points(picture.view.time_s, picture.points())

        return give

    def _follow_jumps(self, time_s: float, now: Navigation) -> None:
        if self._last:
            last_s, last = self._last
            self._jump += now.position - last.position - (now.velocity + last.velocity) / 2 * (time_s - last_s)
        self._last = time_s, now

    def _gather(self, report: StepReport) -> None:
        for found in (report.update.marginalized, report.landmarks):
            is_sure = (found.ids >= 0) & (found.depth_sigma < _MAX_DEPTH_SIGMA)
            tracks, points = found.ids[is_sure].tolist(), np.array(found.in_world[is_sure])
            self._points.update(zip(tracks, points, strict=True))
            for picture in (picture for picture in self._unripe if picture.part == self.part):
                ranges_m = np.linalg.norm(points - picture.position, axis=1).tolist()
                picture.ranges_m.update(zip(tracks, ranges_m, strict=True))

    def _begin_picture(self, view: View, position: np.ndarray) -> float:
        """Gives the median range."""
        self._points = {track: self._points[track] for track in view.ids.tolist() if track in self._points}
        ranges_m = np.linalg.norm(np.reshape(list(self._points.values()), (-1, 3)) - position, axis=1)
        self._unripe.append(
            _Picture(view, self.part, position, dict(zip(self._points, ranges_m.tolist(), strict=True)))
        )
        if len(ranges_m) >= LEAST_POINTS:
            self._range_m = float(np.median(ranges_m))
        return self._range_m
