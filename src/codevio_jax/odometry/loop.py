"""An image's whole way through the estimator. `runtime/schedule.py` decides when each part of it runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import dropwhile
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from codevio_jax.calibration import Calibration, require_stereo
from codevio_jax.estimates import DepthMap, Estimate
from codevio_jax.estimator.clock import MARGIN_S
from codevio_jax.filter import StepReport
from codevio_jax.filter.layout import OF_ACCEL
from codevio_jax.frontend.recent import RecentImages
from codevio_jax.frontend.standstill import imu_rests
from codevio_jax.frontend.stereo import StereoFrontend, second_as_tracked
from codevio_jax.frontend.tracker import Tracker, felt_by_imu
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.initialize.clock import Clock
from codevio_jax.initialize.start import NotYet
from codevio_jax.initialize.starter import REWIND_S, Replay, Starter, former_state
from codevio_jax.odometry import divergence
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.evidence import Evidence
from codevio_jax.odometry.filter_run import FilterRun, PendingStep, Step
from codevio_jax.odometry.inspection import Inspector
from codevio_jax.odometry.machinery import Extensions, Machinery, Tape
from codevio_jax.odometry.publisher import Publisher
from codevio_jax.odometry.stereo_watch import StereoWatch
from codevio_jax.runtime.schedule import Way
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sensors.images import Image
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate
from codevio_jax.sensors.log import FindingLog

if TYPE_CHECKING:
    from codevio_jax.odometry.loop_closer import LoopCloser

_MAX_BIAS_LAG = 0.03  # rad / s: too little to mislead the tracker


@dataclass(frozen=True)
class Waiting:
    """For the first start. There is no pose."""


@dataclass(frozen=True, eq=False)
class Tracking:
    """The filter is running."""

    run: FilterRun
    symptoms: divergence.Symptoms
    evidence: Evidence


@dataclass(frozen=True, eq=False)
class Lost:
    """The filter has diverged. The last good estimate is held until a fresh start."""

    held: Estimate


class Recorder(Protocol):
    """Keeps what a run saw, for solving it again."""

    imu: ImuHistory

    def add_image(self, tracked: TrackedImage) -> None: ...

    def add_report(self, time_s: float, report: StepReport) -> None: ...


class TrackingHint(NamedTuple):
    """It follows the filter only from afar. So the tracks hardly depend on the filter's settings."""

    gyro_bias: np.ndarray
    offset_s: float
    is_starting: bool
    may_skip: bool
    """Nothing needs the tracks of an image that is not kept."""


class ImageLoop:
    def __init__(
        self,
        calibration: Calibration,
        config: Config,
        extensions: Extensions,
        imu: ImuHistory,
        log: FindingLog,
        stopwatch: Stopwatch,
        tape: Tape | None,
    ) -> None:
        loop_closer = _loop_closer(config)  # first, so that a bad map is refused before anything compiles
        self.tracker = Tracker(calibration.camera, config.filter.tracks, config.frontend, calibration.mask)
        noise = NoiseEstimate(imu, calibration.imu_noise, floor=config.min_imu_noise)
        if config.stereo:
            require_stereo(calibration)
        second = second_as_tracked(calibration.second_camera, config.frontend)
        self._as_tracked = as_tracked = replace(calibration, camera=self.tracker.camera, second_camera=second)
        self._stereo = StereoFrontend(as_tracked, config.frontend) if config.stereo else None
        self._stereo_watch = StereoWatch(log) if config.stereo else None
        self.clock = Clock(as_tracked, config.start.max_time_offset_s)
        self.publisher = Publisher(calibration, as_tracked, noise.least, log)
        self.publisher.loop_closer = loop_closer
        self._imu = imu
        self._log = log
        self._imu_from_camera = calibration.imu_from_camera
        self._stopwatch = stopwatch
        self._recent = RecentImages(max(config.start.window_max_s, REWIND_S))
        self._starter = Starter(imu, noise, self._recent, self.clock, config.start)
        self._inspector = Inspector(imu, noise, self._recent, log, config.start.max_time_offset_s)
        in_use = as_tracked if config.stereo else replace(as_tracked, second_camera=None)
        self.machinery = Machinery(calibration, in_use, config, extensions, noise, imu, stopwatch, tape)
        self._followed_s = np.full(2, self.clock.offset_s)
        self._mode: Waiting | Tracking | Lost = Waiting()
        self._gyro_bias = np.zeros(3)
        self._last_tracked_s = np.inf
        self.recorder: Recorder | None = None

    def track(self, image: Image, hint: TrackingHint) -> Callable[[], TrackedImage]:
        """The first stage. The IMU must have reached the image by now."""
        last_s = min(self._last_tracked_s, image.time_s)
        self._last_tracked_s = image.time_s
        felt = felt_by_imu(self._imu, last_s, image.time_s, hint.offset_s, hint.gyro_bias, self._imu_from_camera)
        may_rest = image.is_same and imu_rests(self._imu, image.time_s + hint.offset_s)
        if image.second is not None and self._stereo is None:
            self._stereo = StereoFrontend(self._as_tracked, self.machinery.config.frontend)
        stereo = self._stereo

        def work() -> TrackedImage:
            view = self.tracker.track(
                image.time_s,
                image.grey,
                felt.now_from_last,
                is_same=image.is_same,
                may_rest=may_rest,
                may_skip=hint.may_skip,
                is_jolted=felt.is_jolted,
            )
            tracked = TrackedImage(image, view)
            return stereo.add(tracked, is_starting=hint.is_starting) if stereo else tracked

        return work

    def needs_no_result(self, now: TrackedImage) -> bool:
        return now.view.is_skipped and self.is_tracking and not self._is_first_pair(now)

    def estimate(self, now: TrackedImage) -> Way:
        """All the other stages."""
        if self.needs_no_result(now):
            return (yield from self._propagate_to(now))
        if self.is_tracking:
            self.clock.follow(float(self._followed_s[0]))
        if is_first_pair := self._is_first_pair(now):
            self._take_up_second_camera()
        self._remember(now)

        start_kind = ""
        match self._mode:
            case Waiting() | Lost():
                try:
                    tracking, pending = self._start(now)
                except NotYet as reason:
                    return self._wait(now, str(reason))
                start_kind = "from rest" if now.view.resting_s else "in motion"
            case Tracking() as tracking if is_first_pair:
                steps = tracking.run.recent_steps
                last = next((step for step in reversed(steps) if not step.tracked.view.is_repeat), steps[-1])
                tracking, pending = self._replay(Replay(former_state(last.report), [last.tracked, now]))
            case Tracking() as tracking:
                tracking, pending = self._rewind_if_clock_is_off(now, tracking) or self._begin_step(now, tracking)

        yield  # The filter is at work.

        return self._conclude(tracking, pending(), start_kind)

    def _propagate_to(self, now: TrackedImage) -> Way:
        """Until it yields, this reads nothing that the end of an earlier image's way could change."""
        assert isinstance(self._mode, Tracking)
        pending = self._mode.run.begin_step(now, self.clock.offset_s)
        yield
        self._remember(now)
        if isinstance(self._mode, Tracking):
            return self._conclude(self._mode, pending(), start_kind="")
        return self._wait(now, "")

    def _conclude(self, tracking: Tracking, step: Step, start_kind: str) -> list[Estimate]:
        symptoms, fault = divergence.examine(tracking.symptoms, step.time_s, step.report, self.clock.is_settled)
        if fault:
            return self._give_up(step, fault, was_starting=bool(start_kind))
        self._mode = replace(tracking, symptoms=symptoms)
        self._accept(tracking.run, step, gives_pose=True)
        if step.report.update.passes or not step.tracked.view.is_skipped:
            tracking.evidence.weigh(step.time_s + step.offset_s, step.report)
        self._learn_from(step)
        return self.publisher.tracked(step, self._take_depth_maps(), start_kind)

    def hint(self) -> TrackingHint:
        may_skip = self.is_tracking and not self._inspector.wants_every_image
        return TrackingHint(self._gyro_bias, self.clock.offset_s, is_starting=not self.is_tracking, may_skip=may_skip)

    def needs_imu_until_s(self, image: Image) -> float:
        """A start goes through many images at once, and the offset may move meanwhile."""
        margin_s = 0.0 if self.is_tracking else MARGIN_S
        return image.time_s + max(self.clock.offset_s + margin_s, *self._followed_s)

    @property
    def is_tracking(self) -> bool:
        return isinstance(self._mode, Tracking)

    def latest_depth(self) -> DepthMap | None:
        keyframes = self.machinery.keyframes
        return keyframes.latest_depth() if keyframes and self.is_tracking else None

    def finish(self) -> list[Estimate]:
        keyframes = self.machinery.keyframes
        with self._stopwatch.time("depth"):
            depth_maps = keyframes.finish() if keyframes else []
        return self.publisher.finished(depth_maps)

    def _remember(self, now: TrackedImage) -> None:
        self._recent.add(now)
        if self.recorder:
            self.recorder.add_image(now)
        with self._stopwatch.time("start"):
            known = self._inspector.agreement
            self._inspector.see(now.view, replace(self.clock.calibration, time_offset_s=float(self._followed_s[0])))
        if not known and self._inspector.agreement:
            self.publisher.compared_rotations(self._inspector.agreement)
        if self._stereo_watch:
            self._stereo_watch.see(now, now.time_s + self.clock.offset_s)

    def _is_first_pair(self, now: TrackedImage) -> bool:
        return now.is_pair and self._stereo_watch is None

    def _take_up_second_camera(self) -> None:
        self._stereo_watch = StereoWatch(self._log)
        self.machinery.build_for(self._as_tracked)

    def _start(self, now: TrackedImage) -> tuple[Tracking, PendingStep]:
        with self._stopwatch.time("start"):
            held_pose = self._mode.held.pose if isinstance(self._mode, Lost) else None
            return self._replay(self._starter.attempt(now, ending_at=held_pose))

    def _wait(self, now: TrackedImage, reason: str) -> list[Estimate]:
        self._followed_s = np.full(2, self.clock.offset_s)
        self.publisher.waiting(now.image, self.clock.offset_s, reason)
        if isinstance(self._mode, Lost):
            return self.publisher.hold(self._mode.held, now.image, self.clock.offset_s)
        return []

    def _begin_step(self, now: TrackedImage, tracking: Tracking) -> tuple[Tracking, PendingStep]:
        return tracking, tracking.run.begin_step(now, self.clock.offset_s)

    def _rewind_if_clock_is_off(self, now: TrackedImage, tracking: Tracking) -> tuple[Tracking, PendingStep] | None:
        if not now.view.keep or not self.clock.is_search_due(now.time_s):
            return None
        recent = (step for step in tracking.run.recent_steps if step.time_s >= now.time_s - REWIND_S)
        steps = list(dropwhile(lambda step: step.tracked.view.is_repeat, recent))
        if not steps:
            return None
        with self._stopwatch.time("start"):
            window = [*(step.tracked for step in steps), now]
            last_good = self.publisher.last_good
            replay = self._starter.rewind(
                window, steps[0].report, self._gyro_bias, ending_at=last_good.pose if last_good else None
            )
            if replay is None:
                return None
            self.publisher.clock_moved(now.image, self.clock.offset_s)
            return self._replay(replay)

    def _replay(self, replay: Replay) -> tuple[Tracking, PendingStep]:
        """A new run of the filter, up to the newest image."""
        *earlier, now = replay.images
        self._gyro_bias = replay.start.navigation.gyro_bias
        run = FilterRun(self.machinery, replay.start, first_s=replay.images[0].time_s, offset_s=self.clock.offset_s)
        for tracked in earlier:
            step = run.begin_step(tracked, self.clock.offset_s)()
            if divergence.is_finite(step.report):
                self._accept(run, step, gives_pose=False)
        return self._begin_step(now, Tracking(run, divergence.Symptoms(), Evidence(self.clock.calibration, self._log)))

    def _accept(self, run: FilterRun, step: Step, *, gives_pose: bool) -> None:
        run.accept(step, gives_pose=gives_pose)
        if self.recorder:
            self.recorder.add_report(step.time_s, step.report)

    def _give_up(self, step: Step, fault: str, was_starting: bool) -> list[Estimate]:
        last_good = self.publisher.last_good
        self._mode = Waiting() if last_good is None else Lost(last_good)
        self._gyro_bias = np.zeros(3)
        self._starter.forget_before(step.time_s)
        depth_maps = self.machinery.keyframes.abandon() if self.machinery.keyframes else []
        if was_starting:
            return self._wait(step.tracked, f"a start failed: {fault}")
        self.publisher.lost(step, fault, depth_maps)
        return self._wait(step.tracked, "")

    def _learn_from(self, step: Step) -> None:
        progress = step.progress
        gyro_bias = step.report.navigation.gyro_bias
        if np.abs(gyro_bias - self._gyro_bias).max() > _MAX_BIAS_LAG:
            self._gyro_bias = gyro_bias
        self._followed_s = progress.coming_offsets_s
        self._inspector.filter_offset_s = float(step.report.rig.time_offset_s)
        self._inspector.accel_factor = float(progress.noise_factors[OF_ACCEL])

    def _take_depth_maps(self) -> list[DepthMap]:
        keyframes = self.machinery.keyframes
        with self._stopwatch.time("depth"):
            return keyframes.take_depth_maps() if keyframes else []


def _loop_closer(config: Config) -> "LoopCloser | None":
    if not (config.loops or config.map):
        return None
    from codevio_jax.odometry.loop_closer import LoopCloser  # only now, since it brings in SciPy's solvers

    return LoopCloser(config)
