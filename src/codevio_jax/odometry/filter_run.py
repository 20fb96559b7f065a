"""Makes the filter's frames from tracked images, and hands its reports to the keyframes."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.filter import FilterState, Frame, Navigation, StepReport, Tracks, initial_state
from codevio_jax.frontend.standstill import stands_still
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.initialize.start import Start
from codevio_jax.initialize.starter import REWIND_S
from codevio_jax.odometry.config import Config
from codevio_jax.runtime.compiled_filter import CompiledFilter
from codevio_jax.runtime.devices import find_device
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate
from codevio_jax.sensors.intervals import imu_interval, no_interval

if TYPE_CHECKING:
    from codevio_jax.keyframes.window import KeyframeWindow


@dataclass(frozen=True, eq=False)
class Step:
    """One image, and what the filter made of it."""

    tracked: TrackedImage
    offset_s: float
    report: StepReport

    @property
    def time_s(self) -> float:
        return self.tracked.time_s


PendingStep = Callable[[], Step]
"""Waits for the filter. It is called once, and before the next step is begun."""


@dataclass(frozen=True, eq=False)
class Machinery:
    """What is made once, and serves every run."""

    config: Config
    imu: ImuHistory
    noise: NoiseEstimate
    stopwatch: Stopwatch
    filter: CompiledFilter
    keyframes: "KeyframeWindow | None"

    @classmethod
    def compile(
        cls, calibration: Calibration, config: Config, imu: ImuHistory, noise: NoiseEstimate, stopwatch: Stopwatch
    ) -> "Machinery":
        keyframes = None
        if config.depth.enabled:
            from codevio_jax.keyframes import window  # only now, since it brings in the network

            device = find_device(config.depth.device or config.device)
            keyframes = window.KeyframeWindow(calibration, config.depth, config.filter, device)
        zero = np.zeros(3)
        any_start = Start(Navigation(np.eye(3), zero, zero, zero, zero, 0.0), np.eye(16), final_pose=np.eye(4))
        any_frame = Frame(
            imu=no_interval(),
            tracks=Tracks(np.zeros(config.filter.tracks, np.int32), np.zeros((config.filter.tracks, 2))),
            time_offset_s=0.0,
            time_sigma_s=0.0,
            keep=False,
            still=False,
            keyframe=keyframes.no_keyframe if keyframes else None,
        )
        any_state = _first_state(any_start, calibration, config, keyframes)
        compiled = CompiledFilter(any_state, any_frame, config.filter, find_device(config.device))
        return cls(config=config, imu=imu, noise=noise, stopwatch=stopwatch, filter=compiled, keyframes=keyframes)


class FilterRun:
    """The filter from one start until it is given up."""

    def __init__(self, machinery: Machinery, start: Start, calibration: Calibration, first_s: float) -> None:
        """`start` is the state at the image from `first_s`, which is to be the first step."""
        self._machinery = machinery
        self._first_s = first_s
        self._reached_s = first_s + calibration.time_offset_s
        self._state = machinery.filter.put(_first_state(start, calibration, machinery.config, machinery.keyframes))
        self.recent_steps: deque[Step] = deque()
        """As far back as a rewind reaches."""
        if machinery.keyframes:
            machinery.keyframes.clear()

    def begin_step(self, tracked: TrackedImage, offset_s: float) -> PendingStep:
        if tracked.time_s == self._first_s:
            tracked = replace(tracked, view=replace(tracked.view, keep=True, resting_s=0.0))
        machinery = self._machinery
        with machinery.stopwatch.time("filter"):
            self._state, report = machinery.filter.step(self._state, self._frame(tracked, offset_s))
        self._reached_s = tracked.time_s + offset_s
        return partial(self._end_step, tracked, offset_s, report)

    def accept(self, step: Step) -> None:
        """Hand a step that was found sound to the keyframes."""
        if keyframes := self._machinery.keyframes:
            with self._machinery.stopwatch.time("depth"):
                keyframes.observe(step.tracked, step.offset_s, step.report)

    def _frame(self, tracked: TrackedImage, offset_s: float) -> Frame:
        machinery = self._machinery
        config = machinery.config
        view = tracked.view
        imu_time_s = view.time_s + offset_s
        with machinery.stopwatch.time("depth"):
            keyframe = machinery.keyframes.next_for_filter() if machinery.keyframes else None
        return Frame(
            imu=imu_interval(
                machinery.imu,
                self._reached_s,
                imu_time_s,
                machinery.noise.least,
                config.gyro_gain_noise,
                machinery.noise.white(imu_time_s),
            ),
            tracks=Tracks(view.ids, view.pixels),
            time_offset_s=offset_s,
            time_sigma_s=tracked.image.stamp_sigma_s,
            keep=view.keep,
            still=stands_still(view, machinery.imu, imu_time_s, view.time_s - self._first_s, config.frontend),
            keyframe=keyframe,
            is_repeat=view.is_repeat,
        )

    def _end_step(self, tracked: TrackedImage, offset_s: float, report: Callable[[], StepReport]) -> Step:
        machinery = self._machinery
        with machinery.stopwatch.time("filter"):
            step = Step(tracked, offset_s, report())
        machinery.noise.learn(step.time_s, step.report.update.imu_noise)
        self.recent_steps.append(step)
        while self.recent_steps[0].time_s < step.time_s - REWIND_S:
            self.recent_steps.popleft()
        return step


def _first_state(
    start: Start, calibration: Calibration, config: Config, keyframes: "KeyframeWindow | None"
) -> FilterState:
    return initial_state(
        calibration,
        start.navigation,
        start.covariance,
        config.filter,
        codes=keyframes.code_slots if keyframes else 0,
        code_size=keyframes.code_size if keyframes else 0,
    )
