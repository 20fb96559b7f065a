"""What the filter's own reports say against its poses, whatever the cause."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.filter import StepReport
from codevio_jax.filter import layout as at
from codevio_jax.geometry import lenses
from codevio_jax.geometry.host_rotations import small_angles
from codevio_jax.odometry.scale_error import ScaleError, ScaleHistory, scale_sigma
from codevio_jax.sensors.log import FindingLog, Kind

_WEAK_SCALE = Kind(
    "weak-scale",
    "The motion did not show the metric scale well: it may be {size:.1%} off, as one sigma. Speed up and slow down "
    "more often, or use a quieter IMU.",
)
_WEAK_SCALE_SO_FAR = replace(_WEAK_SCALE, words=_WEAK_SCALE.words.replace("did not show", "has not yet shown"))
_UNCERTAIN = Kind(
    "uncertain",
    "By the filter's own reckoning the position lost up to {size:.2f} m of accuracy, far more than the distance "
    "travelled explains.",
)
_DISAGREEMENT = Kind(
    "disagreement",
    "The tracks fit the motion badly: up to {size:.0%} were refused, and the rest were {remark} times noisier than "
    "sound ones. Look for moving things in view, a wrong calibration or a faulty IMU.",
)
_JUMP = Kind(
    "jump",
    "The filter corrected its position by up to {size:.2f} m, far beyond its own sigma. The poses before were wrong.",
)
_LENS = Kind(
    "lens",
    "The lens in the calibration does not fit the images: the filter had to move its {remark}. Calibrate again, as "
    "`codevio calibrate` does from this recording. Were the images cropped, resized or undistorted since?",
)
_LENS_CORRECTED = Kind(
    "lens-corrected",
    "The lens in the calibration is a little off, and the filter moved its {remark}. `codevio calibrate` finds the "
    "lens from this recording.",
)
_TRANSFORM = Kind(
    "transform",
    "The camera-to-IMU transform does not fit: the filter had to turn it by {size:.1f} degrees. Calibrate again.",
)
_STEREO_TRANSFORM = Kind(
    "transform",
    "The transform between the two cameras does not fit: the filter had to change {remark}. Calibrate them again.",
)
_BIAS = Kind(
    "imu-bias",
    "The filter could follow the images only with an accelerometer bias of {size:.1f} m/s^2. Check the "
    "accelerometer's axes, unit and range.",
)
_CLOCK_DRIFT = Kind(
    "clock-drift",
    "The offset between the camera's clock and the IMU's moved by {size:+.0f} ms, and was followed. Stamp both "
    "sensors from one clock.",
)

_MEMORY_S, _RECENT_S, _LONGEST_STEP_S = 10.0, 3.0, 0.45
# Each bound is beyond what the sound recordings and simulations in docs/results.md reach.
_MAX_GROWTH_M, _MAX_GROWTH_SHARE = 0.16, 0.022  # of the position's sigma, and of the distance on top
_MAX_SCALE_ERROR, _MAX_STRETCH_M = 0.037, 0.2  # A scale that is 10 % off mostly shows more; sound ones reach 0.035.
_MAX_REFUSED, _MAX_NOISE_FACTOR, _LEAST_TRACKS = 0.6, 6.5, 150
_MAX_JUMP_M, _MAX_JUMP_SIGMAS = 0.2, 3.0
_MAX_FOCAL_SHARE, _MAX_PINHOLE_SHARE = 0.035, 0.08  # for fx and fy together, and for any one of the four
_MAX_DISTORTION = 0.06
_MAX_MILD_LENS_CHANGE = 0.03  # Leaving out a consumer lens's distortion costs 1 to 2 %; undistorting twice, 10.
_MAX_TURN_RAD = np.radians(4.0)
_MAX_STEREO_TURN_RAD, _MAX_BASELINE_CHANGE = np.radians(1.0), 0.04
_MAX_ACCEL_BIAS = 0.8  # m / s^2
_CLOCK_SETTLING_S, _LEAST_DRIFT_S = 4.0, 0.008


class _Record(NamedTuple):
    """One step's."""

    time_s: float
    position: np.ndarray
    velocity: np.ndarray
    sigma_m: float
    """Of the position."""
    noise_factor: float
    distance_m: float = 0.0
    stretch_m: float = 0.0
    correction: np.ndarray = np.zeros(3)
    accepted: int = 0
    refused: int = 0
    """These five are sums so far. The stretch is the distance times the scale's sigma. The correction is the
    position's, beyond what the velocity explains."""


class Evidence:
    """Watches one run of the filter."""

    def __init__(self, stated: Calibration, log: FindingLog) -> None:
        """`stated` has the camera of the images as tracked."""
        self._stated = stated
        self._log = log
        shares = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2), axis=-1).reshape(-1, 2)
        self._pixels = shares * (stated.camera.width, stated.camera.height)
        self._rays = stated.camera.unproject(self._pixels)
        self._records: deque[_Record] = deque()
        self._recent: deque[_Record] = deque()
        self._scale = ScaleHistory()
        self._first_s = np.inf
        self._settled_offset_s: float | None = None

    def weigh(self, time_s: float, report: StepReport) -> None:
        """`time_s` is on the IMU's clock."""
        now = self._record(time_s, report)
        moved_m = now.distance_m - self._records[-1].distance_m if self._records else 0.0
        for records, span_s in ((self._records, _MEMORY_S), (self._recent, _RECENT_S)):
            records.append(now)
            while records[0].time_s < time_s - span_s:
                records.popleft()
        self._first_s = min(self._first_s, time_s)
        if error := self._scale.add(time_s, moved_m, report):
            self._weigh_scale(time_s, error)
        self._weigh_uncertainty(now)
        if report.update.accepted or report.update.refused:
            self._weigh_innovations(now, report)
            self._weigh_calibration(time_s, report)
            self._weigh_second_camera(time_s, report)
            self._weigh_clock(time_s, float(report.rig.time_offset_s))

    def _record(self, time_s: float, report: StepReport) -> _Record:
        position = np.asarray(report.navigation.position)
        velocity = np.asarray(report.navigation.velocity)
        sigma_m = abs(float(np.trace(report.covariance[at.POSITION, at.POSITION]))) ** 0.5
        now = _Record(time_s, position, velocity, sigma_m, noise_factor=float(report.noise_factor))
        if not self._records:
            return now
        last = self._records[-1]
        moved = (last.velocity + velocity) / 2 * (time_s - last.time_s)
        if time_s - last.time_s > _LONGEST_STEP_S:  # The velocities at its ends do not tell the way in between.
            moved = position - last.position
        step_m = float(np.linalg.norm(moved))
        return now._replace(
            distance_m=last.distance_m + step_m,
            stretch_m=last.stretch_m + step_m * scale_sigma(report),
            correction=last.correction + position - last.position - moved,
            accepted=last.accepted + int(report.update.accepted),
            refused=last.refused + int(report.update.refused),
        )

    def _weigh_scale(self, time_s: float, error: ScaleError) -> None:
        """Every run begins unsure of its scale, so the verdict on a young one is open to revision."""
        self._log.withdraw(_WEAK_SCALE_SO_FAR)
        if error.share > _MAX_SCALE_ERROR and error.share * error.distance_m > _MAX_STRETCH_M:
            kind = _WEAK_SCALE if error.start_s > self._first_s else _WEAK_SCALE_SO_FAR
            self._log.note(kind, error.start_s, time_s, repaired=False, size=error.share)

    def _weigh_uncertainty(self, now: _Record) -> None:
        then = self._records[0]
        growth_m = now.sigma_m - then.sigma_m  # not in quadrature: errors of yaw and scale persist
        distance_m = now.distance_m - then.distance_m
        if growth_m > _MAX_GROWTH_M + max(_MAX_GROWTH_SHARE * distance_m, now.stretch_m - then.stretch_m):
            self._log.note(_UNCERTAIN, now.time_s, now.time_s, repaired=False, size=growth_m)

    def _weigh_innovations(self, now: _Record, report: StepReport) -> None:
        then = self._recent[0]
        refused = now.refused - then.refused
        count = refused + now.accepted - then.accepted
        if count >= _LEAST_TRACKS and now.time_s - self._first_s > _RECENT_S / 2:
            noise_factor = sum(record.noise_factor for record in self._recent) / len(self._recent)
            if refused > _MAX_REFUSED * count or noise_factor > _MAX_NOISE_FACTOR:
                noise = f"{noise_factor:.1f}"
                self._log.note(
                    _DISAGREEMENT, then.time_s, now.time_s, repaired=False, size=refused / count, remark=noise
                )
        jump_m = float(np.linalg.norm(now.correction - then.correction))
        if jump_m > _MAX_JUMP_M + _MAX_JUMP_SIGMAS * max(then.sigma_m, now.sigma_m):
            self._log.note(_JUMP, then.time_s, now.time_s, repaired=False, size=jump_m)

    def _weigh_calibration(self, time_s: float, report: StepReport) -> None:
        stated = np.array(self._stated.camera.intrinsics)
        change = np.abs(report.rig.intrinsics - stated)
        shares = change[at.PINHOLE] / stated[0]
        distortion = change[at.REFINED_DISTORTION].max()
        excess = max(shares[:2].min() / _MAX_FOCAL_SHARE, distortion / _MAX_DISTORTION)
        excess = max(excess, float(shares.max() > _MAX_PINHOLE_SHARE))
        if excess > 0.5:  # Up to 1 it is only a suspicion: a filter that is lost first never gets further.
            remark = f"focal length or centre by {shares.max():.0%} and its distortion by {distortion:.2f}"
            is_mild = self._lens_change(report) < _MAX_MILD_LENS_CHANGE
            if excess >= 1 and is_mild:
                self._log.note(_LENS_CORRECTED, self._first_s, time_s, remark=remark)
            else:
                self._log.note(_LENS, self._first_s, time_s, repaired=excess < 1, remark=remark)
        turn = report.rig.imu_from_camera @ self._stated.imu_from_camera[:3, :3].T
        if (turn_rad := np.linalg.norm(small_angles(turn))) > _MAX_TURN_RAD:
            self._log.note(_TRANSFORM, self._first_s, time_s, repaired=False, size=float(np.degrees(turn_rad)))
        if (bias := float(np.linalg.norm(report.navigation.accel_bias))) > _MAX_ACCEL_BIAS:
            self._log.note(_BIAS, time_s, time_s, repaired=False, size=bias)

    def _weigh_second_camera(self, time_s: float, report: StepReport) -> None:
        first, *others = report.rig.cameras
        if others and (second := self._stated.second_camera):
            stated = np.linalg.solve(self._stated.imu_from_camera, second.imu_from_camera)
            found = np.linalg.solve(first.extrinsics, others[0].extrinsics)
            turn_rad = np.linalg.norm(small_angles(found[:3, :3] @ stated[:3, :3].T))
            change = np.linalg.norm(found[:3, 3] - stated[:3, 3]) / np.linalg.norm(stated[:3, 3])
            if turn_rad > _MAX_STEREO_TURN_RAD or change > _MAX_BASELINE_CHANGE:
                remark = f"the baseline by {change:.0%} and the angle by {np.degrees(turn_rad):.1f} degrees"
                self._log.note(_STEREO_TRANSFORM, self._first_s, time_s, repaired=False, remark=remark)

    def _lens_change(self, report: StepReport) -> float:
        """How far the filter has moved the image's points, as a share of their distance from its centre."""
        camera = self._stated.camera
        moved = lenses.project(camera.model, report.rig.intrinsics, self._rays) - self._pixels
        radii = np.linalg.norm(self._pixels - camera.intrinsics[2:4], axis=1)
        return float(np.sqrt(np.nansum(moved**2) / np.sum(radii**2)))

    def _weigh_clock(self, time_s: float, offset_s: float) -> None:
        if self._settled_offset_s is None:
            has_moved = self._records[-1].accepted > _LEAST_TRACKS and time_s - self._first_s > _CLOCK_SETTLING_S
            self._settled_offset_s = offset_s if has_moved else None
        elif abs(drift_s := offset_s - self._settled_offset_s) > _LEAST_DRIFT_S:
            self._log.note(_CLOCK_DRIFT, self._first_s, time_s, size=1000 * drift_s)
