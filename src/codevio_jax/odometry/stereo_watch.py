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
    "delayed": Kind(
        "stereo-unsynchronised",
        "The two cameras are not synchronised: under the same stamp, the second one's images are taken {size:+.0f} ms "
        "after the first one's. Only the first camera was used from then on. Trigger both together, and look for a "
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
        self._has_warned = False
        self._has_fault = False

    def see(self, tracked: TrackedImage, time_s: float) -> bool:
        """Whether a fault of the rig has just been found. `time_s` is on the IMU's clock."""
        if tracked.is_pair:
            self._given_s = time_s
        view = tracked.view
        if fault := tracked.stereo_fault:
            is_new, self._has_fault = not self._has_fault, True
            kind = _FAULTS[fault.cause]
            size = 1000 * fault.delay_s
            self._log.note(kind, time_s, time_s, repaired=False, size=size)
            if is_new:
                logger.warning("%s", kind.words.format(size=size))
            return is_new
        if view.second or view.track_count < MIN_SHARED_TRACKS or time_s < self._matched_s:
            self._matched_s = time_s
        elif (pause_s := time_s - self._matched_s) >= _LEAST_PAUSE_S:
            cause = _MISSING if time_s - self._given_s > pause_s / 2 else _UNMATCHED
            self._log.note(_UNUSED, self._matched_s, time_s, size=pause_s, remark=cause)
            if not self._has_warned:
                self._has_warned = True
                logger.warning("For %.1f s %s. Going on with one camera.", pause_s, cause)
        return False
