"""What the tracks and the IMU show without the filter. A run and `codevio check` look with the same eyes."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.findings import Finding
from codevio_jax.frontend.recent import RecentImages
from codevio_jax.frontend.standstill import imu_rests
from codevio_jax.frontend.stereo import StereoFrontend, second_as_tracked
from codevio_jax.frontend.tracker import Tracker
from codevio_jax.frontend.view import MIN_SHARED_TRACKS, TrackedImage, View
from codevio_jax.initialize.accel_axes import clear_axes_costs
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.stereo_watch import StereoWatch
from codevio_jax.sensors.accel_gain import shown_gain
from codevio_jax.sensors.images import Image, is_same_picture
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate
from codevio_jax.sensors.imu_stream import ImuStream
from codevio_jax.sensors.log import FindingLog, Kind
from codevio_jax.sync.agreement import Agreement, Cause, compare_rotations
from codevio_jax.sync.axes import ALL_REVERSED, CHOICE_COUNT, choice_text

_REPEATS = Kind(
    "image-repeats",
    "{count:,} images are the picture before again, under a new stamp. They were passed over. Ask the camera for no "
    "higher rate than it has, and look for stalls in its driver.",
)
_BLIND = Kind(
    "blind",
    "The images showed nothing to track for {size:.1f} s. Give the camera light and texture, or shorten its exposure.",
)
_STABILISED = Kind("stabilised", "{remark}")
_DISAGREEMENTS = {
    Cause.INVERTED: Kind("transform-inverted", "{remark}"),
    Cause.MIRRORED: Kind("mirrored", "{remark}"),
    Cause.STABILISED: _STABILISED,
    Cause.LENS_SHIFTS: _STABILISED,
    Cause.UNKNOWN: Kind("rotation", "{remark}"),
}
_SURE_CAUSES = (Cause.INVERTED, Cause.MIRRORED, Cause.STABILISED)
"""The others count only beside a symptom."""
_SLIP = Kind(
    "clock-jump",
    "The images slipped by {size:+.0f} ms against the IMU, while their stamps went on evenly. An encoder that loses a "
    "frame does that. A run follows it if the rig moves enough; the camera's own stamps would avoid it.",
)
_GAIN = Kind(
    "accel-gain",
    "The accelerometer reads {size:.2f} times gravity, so its gain is wrong and the path's scale with it. Check its "
    "range and unit in the driver, and that gravity was not added twice.",
)
_AXES = Kind(
    "accel-axes",
    "The accelerometer's axes are not the gyro's: as read, it disagrees with the motion in the images. Put it right "
    "with --accel-axes={remark}",
)
_NOISE = Kind(
    "imu-noise",
    "The accelerometer is up to {size:.0f} times noisier than stated, and was weighted accordingly. If that is "
    "vibration, mount the IMU more softly, and filter it or log all its samples.",
)

_FIRST_LOOK_S, _LOOK_PERIOD_S = 2.5, 1.0
_EARLY_COMPARISONS, _LATER_COMPARISON_PERIOD_S = 5, 3.0
_LEAST_SLIP_S, _FASTEST_DRIFT, _SLIP_WITHIN_S = 0.012, 0.003, 10.0
_LEAST_SLIP_PERIODS = 0.5  # Sparse images pin the offset less well, and a lost one slips by a whole period.
_MAX_GAIN_ERROR, _GAIN_SPAN_S, _GAIN_WINDOWS = 0.1, 2.0, (2, 30)
_LEAST_BLIND_S = 0.5
# Evidence is a sum over windows of the log ratio of two choices' misfits.
_EVIDENCE_TO_BLAME, _EVIDENCE_PER_WINDOW, _EVIDENCE_TO_SETTLE = 4.0, 0.3, 3.0
_SETTLING_MARGIN = 3.0  # times the evidence to blame
_MAX_AXES_WINDOWS = 30
_LOUD_FACTOR, _LOUD_ACCEL = 10.0, 0.08  # m / s^2 / sqrt(Hz): a well-mounted IMU on a drone stays under this
_WINDOW_S = 3.0
_MAX_CHECKED_IMAGES = 1800


class _Offset(NamedTuple):
    time_s: float
    offset_s: float


class Inspector:
    """Notes repeated and blank pictures, a loud or wrongly scaled IMU, and sensors that disagree about the motion."""

    def __init__(
        self, imu: ImuHistory, noise: NoiseEstimate, recent: RecentImages, log: FindingLog, reach_s: float
    ) -> None:
        self.agreement: Agreement | None = None
        """Of images and gyro, once the rig has turned enough to tell."""
        self.accel_factor = 1.0
        """How many times noisier than it shows the filter finds the accelerometer."""
        self.filter_offset_s: float | None = None
        """Between the clocks, once a filter runs."""
        self._imu = imu
        self._noise = noise
        self._recent = recent
        self._log = log
        self._reach_s = reach_s
        self._last: View | None = None
        self._first_s = np.inf
        self._sighted_s = np.inf
        self._looked_s = -np.inf
        self._judgements: Iterator[None] = iter(())
        self._axes_misfits = np.zeros(CHOICE_COUNT)
        self._axes_windows = 0
        self._is_loud = False
        self._compared_s = -np.inf
        self._pinned: _Offset | None = None
        self._gains: list[float] = []

    @property
    def wants_every_image(self) -> bool:
        """To see the shake, while a stabiliser has not been ruled out."""
        return self.agreement is not None and self.agreement.is_open

    def see(self, view: View, calibration: Calibration) -> None:
        """`view` is the newest of the recent images."""
        now_s = view.time_s + calibration.time_offset_s
        self._first_s = min(self._first_s, now_s)
        self._judge_picture(view, now_s)
        if now_s >= max(self._first_s + _FIRST_LOOK_S, self._looked_s + _LOOK_PERIOD_S):
            self._looked_s = now_s
            deque(self._judgements, maxlen=0)
            self._judgements = self._look(view.time_s, calibration)
        next(self._judgements, None)

    def _look(self, time_s: float, calibration: Calibration) -> Iterator[None]:
        """At the last seconds, as far as the IMU is sure to cover them. It takes two images, to hold none up long."""
        now_s = time_s + calibration.time_offset_s
        covered_s = max(self._imu.first_s - calibration.time_offset_s, time_s - _WINDOW_S)
        views = [image.view for image in self._recent.since(covered_s) if image.time_s < time_s - self._reach_s]
        shown = self._noise.shown(now_s)
        accel_noise = shown.accel_noise * self.accel_factor
        was_loud = self._is_loud
        self._is_loud = accel_noise > max(_LOUD_FACTOR * calibration.imu_noise.accel_noise, _LOUD_ACCEL)
        if was_loud and self._is_loud:  # Once may be a shock.
            factor = accel_noise / max(calibration.imu_noise.accel_noise, 1e-6)
            self._log.note(_NOISE, now_s - _LOOK_PERIOD_S, now_s, size=factor)
        as_shown = replace(calibration, imu_noise=shown)
        self._judge_gain(now_s - self._reach_s)
        self._judge_rotation(views, as_shown, now_s)
        yield
        self._judge_axes(views, as_shown, now_s)

    def _judge_gain(self, now_s: float) -> None:
        fewest, most = _GAIN_WINDOWS
        if len(self._gains) < most and (gain := shown_gain(self._imu, now_s - _GAIN_SPAN_S, now_s)) is not None:
            self._gains.append(gain)
        self._log.withdraw(_GAIN)
        usual_gain = float(np.median(self._gains)) if len(self._gains) >= fewest else 1.0
        if abs(usual_gain - 1) > _MAX_GAIN_ERROR:
            self._log.note(_GAIN, self._first_s, now_s, repaired=False, size=usual_gain)

    def _judge_rotation(self, views: list[View], calibration: Calibration, now_s: float) -> None:
        is_early = self.agreement is None or len(self.agreement.looks) < _EARLY_COMPARISONS
        if is_early or now_s >= self._compared_s + _LATER_COMPARISON_PERIOD_S:
            self._compared_s = now_s
            self.agreement = compare_rotations(views, self._imu, calibration, self._reach_s, self.agreement)
            if self.agreement and self.agreement.latest_offset_s is not None:
                period_s = (views[-1].time_s - views[0].time_s) / (len(views) - 1) if len(views) > 1 else 0.0
                self._judge_slip(_Offset(now_s, self.agreement.latest_offset_s), period_s)
        for kind in _DISAGREEMENTS.values():
            self._log.withdraw(kind)
        if self.agreement and (cause := self.agreement.cause):
            words = self.agreement.warning or ""
            self._log.note(
                _DISAGREEMENTS[cause], self._first_s, now_s, repaired=cause not in _SURE_CAUSES, remark=words
            )

    def _judge_slip(self, now: _Offset, image_period_s: float) -> None:
        """The offset between the clocks has changed faster than any drift would change it."""
        before = self._pinned
        self._pinned = now
        if before and (elapsed_s := now.time_s - before.time_s) < _SLIP_WITHIN_S:
            slip_s = now.offset_s - before.offset_s
            if abs(slip_s) > max(_LEAST_SLIP_S, _LEAST_SLIP_PERIODS * image_period_s) + _FASTEST_DRIFT * elapsed_s:
                is_missed = (
                    self.filter_offset_s is not None and abs(self.filter_offset_s - now.offset_s) > _LEAST_SLIP_S
                )
                start_s = before.time_s - _WINDOW_S / 2
                self._log.note(_SLIP, start_s, now.time_s, repaired=not is_missed, size=1000 * slip_s)

    def _judge_picture(self, view: View, now_s: float) -> None:
        last = self._last
        self._last = view
        if view.is_repeat and not view.is_skipped:
            self._log.note(_REPEATS, now_s, now_s)
        if last is None or view.shared_with(last).sum() >= MIN_SHARED_TRACKS:
            self._sighted_s = now_s
        elif (blind_s := now_s - self._sighted_s) >= _LEAST_BLIND_S:
            self._log.note(_BLIND, self._sighted_s, now_s, size=blind_s)

    def clear_axes(self, margin: float = 1.0) -> int | None:
        """The one choice of the accelerometer's axes that fits, once there is one. 0 is as they are read."""
        best, second = np.argsort(self._axes_misfits)[:2]
        leads = self._axes_misfits[second] - self._axes_misfits[best] > _EVIDENCE_TO_SETTLE
        return int(best) if leads and (best == 0 or self._blames_axes(margin)) else None

    def likeliest_axes(self) -> int | None:
        """An axis that hardly moves leaves its sign open. If all reversed is among those that fit, it is iOS' way."""
        if (clear := self.clear_axes()) is not None:
            return clear
        fits_reversed = self._axes_misfits[ALL_REVERSED] - self._axes_misfits.min() < _EVIDENCE_TO_SETTLE
        return ALL_REVERSED if fits_reversed and self._blames_axes(_SETTLING_MARGIN) else None

    def _judge_axes(self, views: list[View], calibration: Calibration, now_s: float) -> None:
        if self.clear_axes(_SETTLING_MARGIN) is None and self._axes_windows < _MAX_AXES_WINDOWS:
            try:
                misfits = clear_axes_costs(views, self._imu, calibration)
            except np.linalg.LinAlgError:
                misfits = None
            if misfits is not None and np.isfinite(misfits).all():
                self._axes_misfits += misfits
                self._axes_windows += 1
        self._log.withdraw(_AXES)
        if self._blames_axes():
            choice = choice_text(int(self._axes_misfits.argmin()))
            self._log.note(_AXES, self._first_s, now_s, repaired=False, remark=choice)

    def _blames_axes(self, margin: float = 1.0) -> bool:
        """A wrong lens favours another choice a little in every window, which must not add up to a verdict."""
        if self.agreement and self.agreement.cause in _SURE_CAUSES:
            return False
        evidence = self._axes_misfits[0] - self._axes_misfits.min()
        return bool(evidence > margin * max(_EVIDENCE_TO_BLAME, _EVIDENCE_PER_WINDOW * self._axes_windows))


class Inspection(NamedTuple):
    agreement: Agreement | None
    findings: list[Finding]


def inspect_samples(calibration: Calibration, samples: Iterable[Any], *, stereo: bool = False) -> Inspection:
    """Judge all of a recording's IMU samples, and track its first images."""
    log = FindingLog()
    *_, (inspector, origin_ns) = _inspecting(calibration, samples, log, stereo=stereo)
    return Inspection(inspector.agreement, log.findings(origin_ns))


def clear_accel_axes(calibration: Calibration, samples: Iterable[Any]) -> str | None:
    """As `--accel-axes` takes them, if other axes than those that are read clearly fit. Stops as soon as it is sure."""
    for inspector, _ in _inspecting(calibration, samples, FindingLog()):
        if inspector.clear_axes(_SETTLING_MARGIN) is not None:
            break
    choice = inspector.likeliest_axes()
    return choice_text(choice) if choice else None


def _inspecting(
    calibration: Calibration, samples: Iterable[Any], log: FindingLog, *, stereo: bool = False
) -> Iterator[tuple[Inspector, int]]:
    """The inspector and the stamp of its time 0: after each image that is tracked, and at the end."""
    config = Config()
    stream = ImuStream(log)
    imu = stream.history
    tracker = Tracker(calibration.camera, config.filter.tracks, config.frontend, calibration.mask)
    second = second_as_tracked(calibration.second_camera, config.frontend) if stereo else None
    calibration = replace(calibration, camera=tracker.camera, second_camera=second)
    frontend, watch = StereoFrontend(calibration, config.frontend) if second else None, StereoWatch(log)
    noise = NoiseEstimate(imu, calibration.imu_noise, floor=config.min_imu_noise)
    recent = RecentImages(_WINDOW_S)
    inspector = Inspector(imu, noise, recent, log, config.start.max_time_offset_s)
    origin_ns = None
    last_grey = np.zeros(0)
    count = 0
    for time_ns, *content in samples:
        origin_ns = time_ns if origin_ns is None else origin_ns
        time_s = (time_ns - origin_ns) / 1e9
        if not callable(content[0]):
            stream.add(time_s, *content)
        elif count < _MAX_CHECKED_IMAGES and imu.last_s > -np.inf and (picture := content[0]()) is not None:
            count += 1
            grey = tracker.shrink(picture)
            image = Image(time_ns, time_s, stamp_sigma_s=0.0, grey=grey, is_same=is_same_picture(grey, last_grey))
            last_grey = grey
            may_rest = image.is_same and imu_rests(imu, time_s + calibration.time_offset_s)
            view = tracker.track(time_s, grey, np.eye(3), is_same=image.is_same, may_rest=may_rest)
            recent.add(TrackedImage(image, view))
            if frontend:
                pair = TrackedImage(replace(image, second=content[1]() if len(content) == 2 else None), view)
                watch.see(frontend.add(pair, is_starting=False), time_s + calibration.time_offset_s)
            found_s = inspector.agreement and inspector.agreement.time_offset_s
            inspector.see(view, replace(calibration, time_offset_s=found_s) if found_s else calibration)
            yield inspector, origin_ns
    stream.finish()
    yield inspector, origin_ns or 0
