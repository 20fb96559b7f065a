"""Notes when the second camera is of no use, and why. A run and `codevio check` look with the same eyes."""

import logging

import numpy as np

from codevio_jax.frontend.view import MIN_SHARED_TRACKS, TrackedImage
from codevio_jax.sensors.log import FindingLog, Kind

logger = logging.getLogger(__name__)

_FAULTS = {
    "reversed": Kind(
        "stereo-swapped",
        "The two cameras are swapped, or the baseline has the wrong sign: the corners match only with the "
        "second camera on the other side. Only the first camera was used. Exchange --camera and --second-camera, or "
        "correct the transform between them.",
    ),
    "misaligned": Kind(
        "stereo-misaligned",
        "The two cameras do not fit their calibration: matches lie {size:.0f} pixels off their epipolar curves. Only "
        "the first camera was used. Calibrate the pair again. Were the images rectified or cropped since?",
    ),
    "delayed": Kind(
        "stereo-unsynchronised",
        "The two cameras are not synchronised: under the same stamp, the second one's images are taken {size:+.0f} ms "
        "after the first one's. Only the first camera was used meanwhile. Trigger both together, and look for a "
        "frame that one stream has lost.",
    ),
}
_UNUSED = Kind("second-camera", "For {size:.1f} s {remark}. The run went on with one camera.")
_MISSING = "the second camera gave no images"
_UNMATCHED = "nothing matched in the second camera's images: it is covered or frozen, or its calibration does not fit"
_LEAST_PAUSE_S = 0.7


class StereoWatch:
    def __init__(self, log: FindingLog) -> None:
        self._log = log
        self._matched_s = np.inf
        self._given_s = -np.inf
        self._said: set[str] = set()

    def see(self, tracked: TrackedImage, time_s: float) -> None:
        """`time_s` is on the IMU's clock."""
        view = tracked.view
        fault = tracked.stereo_fault
        if tracked.is_pair:
            self._given_s = time_s
        if fault:
            kind = _FAULTS[fault.cause]
            self._log.withdraw(_UNUSED)  # The fault explains it.
            self._log.note(kind, time_s, time_s, repaired=False, size=fault.size)
            self._warn_once(kind.name, kind.words.format(size=fault.size))
        if fault or view.second or view.track_count < MIN_SHARED_TRACKS or time_s < self._matched_s:
            self._matched_s = time_s
        elif (pause_s := time_s - self._matched_s) >= _LEAST_PAUSE_S:
            cause = _MISSING if time_s - self._given_s > pause_s / 2 else _UNMATCHED
            self._log.note(_UNUSED, self._matched_s, time_s, size=pause_s, remark=cause)
            self._warn_once(cause, f"For {pause_s:.1f} s {cause}. Going on with one camera.")

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            logger.warning("%s", message)
