"""Makes the estimator's inputs from tracked images, runs its compiled step, and hands the reports to the keyframes."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from codevio_jax.estimator.sequence import NO_RESTART, Inputs, Restart
from codevio_jax.estimator.stepping import Progress
from codevio_jax.filter import StepReport
from codevio_jax.frontend.standstill import stands_still
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.initialize.start import Start
from codevio_jax.initialize.starter import REWIND_S
from codevio_jax.odometry.inputs import capture_of, imu_cells
from codevio_jax.odometry.machinery import Machinery, TapedStep


@dataclass(frozen=True, eq=False)
class Step:
    """One image, and what the estimator made of it."""

    tracked: TrackedImage
    inputs: Inputs
    progress: Progress

    @property
    def time_s(self) -> float:
        return self.tracked.time_s

    @property
    def offset_s(self) -> float:
        return float(self.progress.offset_s)

    @property
    def report(self) -> StepReport:
        return self.progress.report


PendingStep = Callable[[], Step]
"""Waits for the filter. It is called once, in the order of the steps."""


class FilterRun:
    """The filter from one start until it is given up."""

    def __init__(self, machinery: Machinery, start: Start, first_s: float, offset_s: float) -> None:
        """`start` is the state at the image from `first_s`, which is to be the first step."""
        self._machinery = machinery
        self._restart = Restart(np.True_, start.navigation, start.covariance)
        self._first_s = first_s
        self._reached_s = first_s + offset_s
        self._for_tape: list[TapedStep] = []
        self.recent_steps: deque[Step] = deque()
        """As far back as a rewind reaches."""
        machinery.own_readings.rewind(self._reached_s)
        if machinery.keyframes:
            machinery.keyframes.clear()

    def begin_step(self, tracked: TrackedImage, offset_s: float) -> PendingStep:
        """`offset_s` is the host's."""
        if tracked.time_s == self._first_s:
            tracked = replace(tracked, view=replace(tracked.view, keep=True, resting_s=0.0))
        machinery = self._machinery
        with machinery.stopwatch.time("filter"):
            inputs = self._inputs(tracked, offset_s)
            with machinery.stopwatch.time("depth"):
                keyframe = machinery.keyframes.next_for_filter(tracked.view.keep) if machinery.keyframes else None
            machinery.state, progress = machinery.filter(machinery.state, (inputs, keyframe))
        self._reached_s = tracked.time_s + offset_s
        self._restart = NO_RESTART
        return partial(self._end_step, tracked, inputs, progress)

    def accept(self, step: Step, *, gives_pose: bool) -> None:
        """Hand on a step that was found sound."""
        shown = None
        if keyframes := self._machinery.keyframes:
            with self._machinery.stopwatch.time("depth"):
                shown = keyframes.observe(step.tracked, step.offset_s, step.report)
        if tape := self._machinery.tape:
            self._for_tape.append(TapedStep(step.tracked.image.stamp_ns, step.inputs, shown() if shown else None))
            if gives_pose:  # A start that fails at once leaves no trace.
                tape.steps += self._for_tape
                self._for_tape.clear()

    def _inputs(self, tracked: TrackedImage, offset_s: float) -> Inputs:
        machinery = self._machinery
        config = machinery.config
        view = tracked.view
        end_s = view.time_s + offset_s
        still = stands_still(view, machinery.imu, end_s, view.time_s - self._first_s, config.frontend)
        return Inputs(
            time_s=view.time_s,
            imu=imu_cells(machinery.imu, machinery.noise, self._reached_s, end_s, config),
            capture=capture_of(view, offset_s, tracked.image.stamp_sigma_s, still, len(machinery.setup.rig.cameras)),
            restart=self._restart,
            readings=machinery.own_readings.take(self._reached_s, end_s),
        )

    def _end_step(self, tracked: TrackedImage, inputs: Inputs, progress: Callable[[], Progress]) -> Step:
        with self._machinery.stopwatch.time("filter"):
            step = Step(tracked, inputs, progress())
        self.recent_steps.append(step)
        while self.recent_steps[0].time_s < step.time_s - REWIND_S:
            self.recent_steps.popleft()
        return step
