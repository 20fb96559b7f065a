"""Chooses where the filter starts from: rest, motion, or its own past once the clocks' offset has been found."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.filter import StepReport
from codevio_jax.filter import layout as at
from codevio_jax.frontend.recent import RecentImages
from codevio_jax.frontend.standstill import allows_start
from codevio_jax.frontend.view import MIN_SHARED_TRACKS, TrackedImage, View
from codevio_jax.initialize.clock import Clock
from codevio_jax.initialize.moving import start_moving
from codevio_jax.initialize.start import ClockMoved, NotYet, SpoiledWindow, Start, StartConfig
from codevio_jax.initialize.stereo import MIN_PAIRS, start_stereo
from codevio_jax.initialize.still import start_still
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate, shown_noise
from codevio_jax.sync.epipolar import Pairs, guess_gyro_bias

REWIND_S = 2.5
"""How much is run again with a new time offset."""

_RETRY_S, _RETRY_SHARE = 0.19, 0.1  # of the window, whose solve takes longer as it grows
_LONGEST_REST_S = 0.5
_CALM_DOWN_S = 0.4
_TRUSTED_GAIN_SIGMA = 0.001
_MAX_UNSEEN = np.repeat([0.05, 0.5], 3)  # as for a gyro's reading 0.1 s old, and an accelerometer's 0.25 s old
_SHOCK_DENSITY = 2.0  # what a jump of 1.4 m / s shows as, for 0.4 s. A drone's vibration shows a tenth of it.
_RESTING_M_S = 0.05
_FOUND_IN_MOTION_S = 0.022  # A moving filter finds so much by itself, and a fresh start would cost it its scale.
_KNOWN_BIAS_SIGMA = 0.005  # rad / s
_BIAS_SIGMAS = 3.0  # A moving start's bias can be off by so many of its own.
_REWIND_INFLATION = 1.5  # on a covariance that was reached with the wrong time offset


@dataclass(frozen=True, eq=False)
class Replay:
    """A start, and the images from there to the present, which the filter is to run through."""

    start: Start
    images: Sequence[TrackedImage]


class Starter:
    def __init__(
        self, imu: ImuHistory, noise: NoiseEstimate, recent: RecentImages, clock: Clock, config: StartConfig
    ) -> None:
        self._imu = imu
        self._noise = noise
        self._recent = recent
        self._clock = clock
        self._config = config
        self._earliest_s = -np.inf
        self._attempted_s = -np.inf
        self._tried_s = -np.inf
        self._trying_since_s = np.inf

    def attempt(self, now: TrackedImage, ending_at: np.ndarray | None) -> Replay:
        """A start whose window ends at a given pose, if there is one to continue from. Raises `NotYet`."""
        if now.view.is_repeat:
            raise NotYet
        since_s = min(max(self._attempted_s, self._earliest_s, now.time_s - self._config.window_max_s), now.time_s)
        self._attempted_s = now.time_s
        if self._lacks_readings(since_s, now.time_s):
            self._earliest_s = max(self._earliest_s, now.time_s)
            raise NotYet("the IMU's readings are missing")
        if shown_noise(self._imu, now.time_s + self._clock.offset_s).max() > _SHOCK_DENSITY:
            self._earliest_s = max(self._earliest_s, np.nextafter(now.time_s, np.inf))
            raise NotYet("the IMU's readings show a shock")
        if now.view.track_count < MIN_SHARED_TRACKS:
            self._earliest_s = max(self._earliest_s, np.nextafter(now.time_s, np.inf))
            raise NotYet("the images show too few corners")
        if len(window := self._resting_window(now)) > 1:
            return Replay(self._start_still(window).ending_at(ending_at), window)
        window = self._window(now, self._config.window_max_s)
        if pairs := self._stereo_window(window):
            try:
                return Replay(self._start_stereo(pairs, may_move_clock=True).ending_at(ending_at), pairs)
            except ClockMoved:
                raise
            except NotYet:
                pass  # The longer window of one camera searches further for a time offset, and names what is wrong.
        length_s = now.time_s - window[0].time_s if window else 0.0
        if length_s < self._config.window_min_s or now.time_s - self._tried_s < max(_RETRY_S, _RETRY_SHARE * length_s):
            raise NotYet
        self._tried_s = now.time_s
        try:
            return Replay(self._start_moving(window).ending_at(ending_at), window)
        except SpoiledWindow:
            self._earliest_s = max(self._earliest_s, now.time_s - self._config.window_max_s / 2)
            raise

    def rewind(
        self, window: Sequence[TrackedImage], first: StepReport, gyro_bias: np.ndarray, ending_at: np.ndarray | None
    ) -> Replay | None:
        """From rest the time offset shows only once the rig moves. If `window` shows another, it is to be run again.

        `first` is the filter's report at its first image.
        """
        old_offset_s = self._clock.offset_s
        bias_sigma = _bias_sigma(gyro_bias, first)
        if not self._clock.search([image.view for image in window], self._imu, gyro_bias, bias_sigma):
            return None
        later_s = self._clock.offset_s - old_offset_s
        # A state that was reached in motion with the wrong offset is itself wrong.
        was_moving = np.linalg.norm(first.navigation.velocity) > _RESTING_M_S
        if was_moving and abs(later_s) < _FOUND_IN_MOTION_S:
            return None
        if was_moving and not self._lacks_readings(window[0].time_s, window[-1].time_s):
            if pairs := self._stereo_window(window, whole=True):
                with suppress(NotYet):
                    start = self._start_stereo(pairs, may_move_clock=False)
                    former = former_state(first, later_s + pairs[0].time_s - window[0].time_s)
                    return Replay(start.beginning_at(former.first_pose), pairs)
            with suppress(NotYet):
                return Replay(self._start_moving(window).ending_at(ending_at), window)
        return Replay(former_state(first, later_s), window)

    def forget_before(self, time_s: float) -> None:
        """What made the filter diverge must not spoil the next start."""
        self._earliest_s = time_s + _CALM_DOWN_S
        self._trying_since_s = np.inf

    def _lacks_readings(self, first_s: float, last_s: float) -> bool:
        offset_s = self._clock.offset_s
        return bool(np.any(self._imu.unseen(first_s + offset_s, last_s + offset_s) > _MAX_UNSEEN))

    def _resting_window(self, now: TrackedImage) -> list[TrackedImage]:
        if not allows_start(now.view, self._imu, now.time_s + self._clock.offset_s, self._config.rest_s):
            return []
        window = self._window(now, min(now.view.resting_s + 1e-6, _LONGEST_REST_S))
        # The first image becomes a keyframe, and at rest only its partner can show its depth.
        return window[next((index for index, image in enumerate(window) if image.view.second), 0) :]

    def _stereo_window(self, window: Sequence[TrackedImage], *, whole: bool = False) -> Sequence[TrackedImage]:
        """Its shortest end that has pairs enough and begins with one, or its longest. Empty if there is none."""
        if not window or window[-1].view.second is None:
            return []
        pairs = [index for index, image in enumerate(window) if image.view.second]
        latest_s = window[-1].time_s - self._config.stereo_window_s
        firsts = [index for index in pairs[: 1 - MIN_PAIRS] if window[index].time_s <= latest_s]
        return window[firsts[0 if whole else -1] :] if firsts else []

    def _window(self, now: TrackedImage, length_s: float) -> list[TrackedImage]:
        covered_s = self._imu.first_s - self._clock.offset_s - 1e-3
        recent = self._recent.since(max(now.time_s - length_s, self._earliest_s, covered_s))
        return [image for image in recent if not image.view.is_repeat]

    def _start_still(self, window: Sequence[TrackedImage]) -> Start:
        first_s = window[0].time_s + self._clock.offset_s
        last_s = window[-1].time_s + self._clock.offset_s
        return self._with_fitting_gain(partial(start_still, self._imu, first_s, last_s))

    def _start_moving(self, window: Sequence[TrackedImage]) -> Start:
        try:
            return self._solve_moving([image.view for image in window])
        except np.linalg.LinAlgError:
            raise NotYet("the tracks do not determine the motion") from None

    def _start_stereo(self, window: Sequence[TrackedImage], *, may_move_clock: bool) -> Start:
        def on_time_offset(later_s: float, sigma_s: float) -> None:
            if may_move_clock and self._clock.consider(later_s, sigma_s):
                raise ClockMoved(self._clock.offset_s)

        views = [image.view for image in window if image.view.second]
        calibration = self._calibration_at(views[-1])
        try:
            return self._with_fitting_gain(partial(start_stereo, views, self._imu, calibration, on_time_offset))
        except np.linalg.LinAlgError:
            raise NotYet("the tracks do not determine the motion") from None

    def _calibration_at(self, view: View) -> Calibration:
        return replace(self._clock.calibration, imu_noise=self._noise.for_start(view.time_s + self._clock.offset_s))

    def _solve_moving(self, views: Sequence[View]) -> Start:
        config = self._config
        calibration = self._calibration_at(views[-1])
        pairs = Pairs.of(views, calibration.imu_from_camera)
        if len(pairs) < 2:
            raise NotYet("the camera has moved too little, or too few corners can be tracked")
        bias, _ = guess_gyro_bias(pairs, self._imu, calibration.time_offset_s, config.gyro_bias_sigma)
        if not self._clock.is_settled and self._clock.search(views, self._imu, bias, config.gyro_bias_sigma):
            raise ClockMoved(self._clock.offset_s)
        self._trying_since_s = min(self._trying_since_s, views[-1].time_s)
        lateness = (views[-1].time_s - self._trying_since_s) / config.patience_s
        return self._with_fitting_gain(partial(start_moving, views, self._imu, calibration, bias, lateness))

    def _with_fitting_gain(self, solve: Callable[[StartConfig], Start]) -> Start:
        start = solve(replace(self._config, accel_scale_sigma=min(self._config.accel_scale_sigma, _TRUSTED_GAIN_SIGMA)))
        return start if abs(start.gravity_error) < 1.5 * self._config.accel_bias_sigma else solve(self._config)


def _bias_sigma(gyro_bias: np.ndarray, report: StepReport) -> float:
    """If a wrong bias is taken as known, a wrong time offset can make up for it."""
    sigmas = np.sqrt(np.diag(report.covariance)[at.GYRO_BIAS])
    return float(
        np.max([*(_BIAS_SIGMAS * sigmas), *np.abs(gyro_bias - report.navigation.gyro_bias), _KNOWN_BIAS_SIGMA])
    )


def former_state(report: StepReport, later_s: float = 0.0) -> Start:
    """A former state as a start, for an image that turned out to be `later_s` later."""
    old = report.navigation
    speed = float(np.linalg.norm(old.velocity))
    covariance = np.array(report.covariance) * _REWIND_INFLATION
    covariance[at.VELOCITY, at.VELOCITY] += np.eye(3) * (0.2 * speed) ** 2
    covariance[at.ORIENTATION, at.ORIENTATION] += np.eye(3) * (min(speed, 0.5) * later_s) ** 2
    return Start(old._replace(position=old.position + old.velocity * later_s), covariance, final_pose=np.eye(4))
