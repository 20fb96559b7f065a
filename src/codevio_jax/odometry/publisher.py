"""Turns what happened into the estimates, the status and the events that users see."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from codevio_jax.calibration import Calibration, ImuNoise
from codevio_jax.estimates import DepthMap, Estimate, Event, Status, _Inertial
from codevio_jax.filter import layout as at
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.models.rig import Rig, refined_second_camera
from codevio_jax.odometry.filter_run import Step
from codevio_jax.sensors.images import Image
from codevio_jax.sensors.log import FindingLog, Kind
from codevio_jax.sync.agreement import Agreement

if TYPE_CHECKING:
    from codevio_jax.odometry.loop_closer import LoopCloser

logger = logging.getLogger(__name__)

_LOST = Kind(
    "lost",
    "The filter was given up, because {remark}. The last good pose was held until a fresh start, so the motion in "
    "between is missing.",
)
_DIVERGED = Kind("diverged", "Tracking was lost for {size:.0%} of the run.")
_MAX_LOST_SHARE = 1 / 3
_MAX_EVENTS = 10_000
_COASTING_S = 0.5  # without a single accepted track
_MIN_REST_BREAK_S = 0.3  # a shorter break does not end a stand-still


class Publisher:
    def __init__(self, calibration: Calibration, as_tracked: Calibration, least: ImuNoise, log: FindingLog) -> None:
        """The steps' loudness is counted in the `least` noise."""
        self.status = Status.INITIALIZING
        self.events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self.last_good: Estimate | None = None
        """The newest estimate that the images bore out."""
        self.last: Estimate | None = None
        """The newest that was given, without its depth maps."""
        self.first_image_ns: int | None = None
        """From which the times in messages count. By default, the first that is seen."""
        self.loop_closer: LoopCloser | None = None
        self._log = log
        self._least_noise = np.array([least.gyro_noise, least.accel_noise])
        self._calibration = calibration
        self._as_tracked = as_tracked
        self._waiting_reason = ""
        self._corrected_s = -np.inf
        self._still_s = -np.inf
        self._unsent: list[DepthMap] = []
        self._fault = ""
        self._first_s = np.inf
        self._sent_s = np.inf
        self._lost_s = 0.0

    def waiting(self, image: Image, offset_s: float, reason: str) -> None:
        if not self.events:
            self._note(image, offset_s, "waiting", "for rest, or for enough motion")
        if reason and reason != self._waiting_reason:
            self._waiting_reason = reason
            self._note(image, offset_s, "waiting", reason)
            logger.info("Waiting to start at %.1f s: %s.", self._elapsed_s(image), reason)

    def hold(self, held: Estimate, image: Image, offset_s: float) -> list[Estimate]:
        estimate = replace(
            held,
            time_ns=image.imu_time_ns(offset_s),
            image_time_ns=image.stamp_ns,
            status=Status.LOST,
            velocity=np.zeros(3),
            landmarks=0,
            _is_still=False,
        )
        now_s = image.time_s + offset_s
        self._log.note(_LOST, min(self._sent_s, now_s), now_s, repaired=False, remark=self._fault)
        return self._send(estimate, now_s)

    def lost(self, step: Step, fault: str, depth_maps: Sequence[DepthMap]) -> None:
        """The maps are of keyframes that left the window before this step."""
        self._unsent += depth_maps
        self._note(step.tracked.image, step.offset_s, "lost", fault)
        self._fault = fault
        if self.loop_closer:
            self.loop_closer.break_off(step.time_s)
        elapsed_s = self._elapsed_s(step.tracked.image)
        logger.warning("Lost at %.1f s: %s. Holding the last good pose until a fresh start.", elapsed_s, fault)

    def compared_rotations(self, agreement: Agreement) -> None:
        if agreement.warning:
            logger.warning(agreement.warning)

    def clock_moved(self, image: Image, offset_s: float) -> None:
        self._note(image, offset_s, "time-offset", f"{1000 * offset_s:+.0f} ms, from the images' rotation")
        logger.info("Images are taken %+.0f ms after their stamps, on the IMU's clock.", 1000 * offset_s)

    def tracked(self, step: Step, depth_maps: Sequence[DepthMap], start_kind: str) -> list[Estimate]:
        """`start_kind` is empty unless this is the first step after a start."""
        report = step.report
        navigation = report.navigation
        self._unsent += depth_maps
        status = self._status_after(step, start_kind)
        estimate = Estimate(
            time_ns=step.tracked.image.imu_time_ns(step.offset_s),
            image_time_ns=step.tracked.image.stamp_ns,
            status=status,
            pose=pose_matrix(navigation.world_from_imu, navigation.position),
            covariance=np.array(report.covariance[at.POSE, at.POSE]),
            velocity=np.array(navigation.velocity),
            gyro_bias=np.array(navigation.gyro_bias),
            accel_bias=np.array(navigation.accel_bias),
            calibration=self._refined_calibration(report.rig),
            tracks=step.tracked.view.track_count,
            landmarks=int(np.sum(report.landmarks.ids >= 0)),
            states={name: np.array(values) for name, values in step.progress.own_states.items()},
            velocity_covariance=np.array(report.covariance[at.VELOCITY, at.VELOCITY]),
            _inertial=self._inertial(step),
            _is_still=status == Status.STILL,
        )
        if self.loop_closer:
            self.loop_closer.see(step, estimate.calibration)
        if start_kind or report.update.still or report.update.accepted > 2 * report.update.refused:
            self.last_good = estimate
        self._waiting_reason = ""
        return self._send(estimate, step.time_s + step.offset_s)

    def finished(self, depth_maps: Sequence[DepthMap]) -> list[Estimate]:
        self.status = Status.FINISHED
        remaining = (*self._unsent, *depth_maps)
        record = self.loop_closer.finish() if self.loop_closer else None
        if self.last is None or not (remaining or record):
            return []
        return [replace(self.last, status=Status.FINISHED, depth_maps=remaining, _map=record)]

    def _status_after(self, step: Step, start_kind: str) -> Status:
        image = step.tracked.image
        update = step.report.update
        if start_kind or update.accepted or update.still:
            self._corrected_s = step.time_s
        if start_kind:
            self._note(image, step.offset_s, "restarted" if self.last else "start", start_kind)
            if self.last:
                return Status.RESTARTED
        if update.still:
            if self._still_s == -np.inf:
                self._note(image, step.offset_s, "stand-still")
            self._still_s = step.time_s
            return Status.STILL
        if self._still_s > -np.inf and step.time_s - self._still_s > _MIN_REST_BREAK_S:
            self._still_s = -np.inf
            self._note(image, step.offset_s, "moving")
        return Status.COASTING if step.time_s - self._corrected_s > _COASTING_S else Status.TRACKING

    def _inertial(self, step: Step) -> _Inertial:
        report = step.report
        loudness = step.inputs.imu.loudness.reshape(2, 3).max(axis=1)
        return _Inertial(
            covariance=np.array(report.covariance),
            accel_scale=float(report.navigation.accel_scale),
            gyro_gain=np.array(report.rig.gyro_gain),
            white_noise=self._least_noise * loudness * step.progress.noise_factors,
        )

    def _refined_calibration(self, rig: Rig) -> Calibration:
        stated = self._calibration
        as_tracked = replace(self._as_tracked.camera, intrinsics=tuple(rig.intrinsics.tolist()))
        return replace(
            stated,
            camera=as_tracked.resized(stated.camera.width, stated.camera.height),
            imu_from_camera=pose_matrix(rig.imu_from_camera, rig.camera_in_imu),
            time_offset_s=float(rig.time_offset_s),
            second_camera=refined_second_camera(stated.second_camera, rig, self._as_tracked.second_camera),
        )

    def _send(self, estimate: Estimate, time_s: float) -> list[Estimate]:
        """Stamps only rise: after the time offset has jumped back, the images that it overtook get no estimate."""
        if self.last and estimate.time_ns <= self.last.time_ns:
            return []
        if self.loop_closer:
            estimate = self.loop_closer.placed(estimate)
        if self.status == Status.LOCALIZING and estimate.map_from_odom is not None:
            self.events.append(Event(estimate.time_ns, "localized"))
        self.last = estimate
        self.status = estimate.status
        self._count_time(time_s)
        depth_maps = tuple(self._unsent)
        self._unsent = []
        return [replace(estimate, depth_maps=depth_maps) if depth_maps else estimate]

    def _count_time(self, time_s: float) -> None:
        self._first_s = min(self._first_s, time_s)
        if self.status == Status.LOST:
            self._lost_s += max(time_s - self._sent_s, 0.0)
        self._sent_s = time_s
        self._log.withdraw(_DIVERGED)
        if self._lost_s > _MAX_LOST_SHARE * (time_s - self._first_s):
            self._log.note(
                _DIVERGED, self._first_s, time_s, repaired=False, size=self._lost_s / (time_s - self._first_s)
            )

    def _elapsed_s(self, image: Image) -> float:
        return (image.stamp_ns - (self.first_image_ns or 0)) / 1e9

    def _note(self, image: Image, offset_s: float, kind: str, detail: str = "") -> None:
        self.events.append(Event(image.imu_time_ns(offset_s), kind, detail))
