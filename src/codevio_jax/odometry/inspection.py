"""Compares the images' rotation with the gyro's: during a run, or on a recording's first motion without one."""

import logging
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.frontend.recent import RecentImages
from codevio_jax.frontend.tracker import Tracker
from codevio_jax.frontend.view import View
from codevio_jax.initialize.agreement import Agreement, compare_rotations
from codevio_jax.odometry.config import Config
from codevio_jax.sensors.imu_history import ImuHistory

logger = logging.getLogger(__name__)

_WINDOW_VIEWS, _VIEWS_PER_TRY, _MAX_VIEWS = 90, 30, 900
_FIRST_LOOK_S, _LOOK_PERIOD_S = 2.5, 1.0


class RotationWatch:
    """Warns once, as soon as the rig has turned enough to show that the two disagree."""

    def __init__(self, imu: ImuHistory, recent: RecentImages, reach_s: float) -> None:
        self._imu = imu
        self._recent = recent
        self._reach_s = reach_s
        self._due_s: float | None = None

    def look(self, time_s: float, calibration: Calibration) -> None:
        if self._due_s is None:
            self._due_s = time_s + _FIRST_LOOK_S
        if time_s < self._due_s:
            return
        views = [image.view for image in self._recent.since(-np.inf) if image.time_s < time_s - self._reach_s]
        agreement = compare_rotations(views, self._imu, calibration, self._reach_s)
        self._due_s = np.inf if agreement else time_s + _LOOK_PERIOD_S
        if agreement and agreement.warning:
            logger.warning(agreement.warning)


def inspect_rotation(calibration: Calibration, samples: Iterable[Any]) -> Agreement | None:
    """Track a recording's `samples` until the rig has turned enough to compare images and gyro; None if it does not."""
    config = Config()
    imu = ImuHistory()
    origin_ns = None
    count = 0
    tracker = Tracker(calibration.camera, config.filter.tracks, config.frontend)
    views: deque[View] = deque(maxlen=_WINDOW_VIEWS)
    for time_ns, *content in samples:
        origin_ns = time_ns if origin_ns is None else origin_ns
        if len(content) == 2:
            imu.append((time_ns - origin_ns) / 1e9, *content)
        elif (image := content[0]()) is not None:
            views.append(tracker.track((time_ns - origin_ns) / 1e9, tracker.shrink(image), np.eye(3)))
            count += 1
            if count % _VIEWS_PER_TRY == 0 and count > _VIEWS_PER_TRY:
                agreement = compare_rotations(list(views), imu, calibration, config.start.max_time_offset_s)
                if agreement or count >= _MAX_VIEWS:
                    return agreement
    return compare_rotations(list(views), imu, calibration, config.start.max_time_offset_s)
