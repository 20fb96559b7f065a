"""The offset between clocks with no common origin, from the images' rotation against the gyro's.

At each offset the two series of rates are correlated under the rotation that aligns them best, which is an orthogonal
Procrustes problem. So the mounting need not be known, and the lens and the gyro's unit hardly matter.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.samples.rows import Rows
from codevio_jax.recordings.samples.sources import ImageSource, StoredImage
from codevio_jax.recordings.samples.streams import Streams
from codevio_jax.recordings.videos.image_turns import Turn, image_turns

_LOGGER = logging.getLogger(__name__)
_STEP_NS = 20_000_000
_LOOKS_S = (15, 30, 60, 120, 240)  # of images, after which the search is tried
_CONFIRMING_LOOKS = 3  # if the stamps seem to be of one clock
_NEAR_START_NS = 10 * 10**9
_SLOW_S = 0.5  # Slower changes are taken out: a gyro's bias, and most of the flow that travel causes.
_LONGEST_STEP_NS = 500_000_000  # of either sensor; a longer one is a gap
_LEAST_OVERLAP_S = 2.0
_PEAK_WIDTH_S = 0.4
# How the best offset's evidence must exceed any other's. Set between true and mismatched pairs of real recordings.
_LEAST_MARGIN = 1.5
_LEAST_RATIO = 1.7
_LEAST_EARLY_RATIO = 3.0  # while there are more images to look at
_AGREEING_NS = 50_000_000
_FAR_FROM_ZERO_NS = 600 * 10**9
_OFFSETS_AT_ONCE = 20_000


class Match(NamedTuple):
    offset_ns: int
    """t_imu = t_camera + offset"""
    correlation: float
    evidence: float
    """-log(1 - correlation^2) sqrt(seconds of overlap)"""
    rival_evidence: float
    """The most at any offset beyond this one's peak."""

    def leads_by(self, ratio: float) -> bool:
        return self.evidence >= max(ratio * self.rival_evidence, self.rival_evidence + _LEAST_MARGIN)


class _Angles(NamedTuple):
    """The integral of a rate of turn. It stands still over the steps in which that is unknown."""

    times_ns: np.ndarray
    angles: np.ndarray
    is_known: np.ndarray
    """For each step."""


def clock_shift_ns(streams: Streams) -> int:
    """To add to the images' stamps. 0 if the motion agrees with them and `offset_ns`, or cannot tell."""
    gyro = _integrated_gyro(streams.imu_blocks())
    if len(gyro.times_ns) < 2:
        return 0  # which the check refuses
    first_ns = streams.first_image_ns + streams.offset_ns
    seem_one = abs(first_ns) > _FAR_FROM_ZERO_NS and gyro.times_ns[0] - _NEAR_START_NS < first_ns < gyro.times_ns[-1]
    looks_s = _LOOKS_S[:_CONFIRMING_LOOKS] if seem_one else _LOOKS_S
    match = _search(image_turns(streams.image_samples(*streams.window_ns(None, None))), gyro, looks_s)
    if match is None:
        _trust_stamps(streams, gyro.times_ns)
        return 0
    shift_ns = match.offset_ns - streams.offset_ns
    if abs(shift_ns) < _AGREEING_NS:
        return 0
    first_imu_ns = int(next(streams.imu_blocks()).times_ns[0])
    start_s = (streams.first_image_ns + match.offset_ns - first_imu_ns) / 1e9
    _LOGGER.info(
        "%s: by its rotation, it starts %.3f s %s the IMU (correlation %.2f). Its stamps are moved to the IMU's clock.",
        streams.images.name,
        abs(start_s),
        "before" if start_s < 0 else "after",
        match.correlation,
    )
    return shift_ns


def _trust_stamps(streams: Streams, imu_ns: np.ndarray) -> None:
    """Two clocks that both start near zero overlap by chance. Others do so only if they are one."""
    images_ns = streams.images.times_ns() + streams.offset_ns
    cause = (
        f"{streams.images.name} and {streams.imu.name}: the offset between their clocks cannot be found: the motion is "
        "too plain to tell, or they are not of one recording, or the video is stabilised"
    )
    way_out = (
        "Record with some brisk, uneven turns; or give stamps on the IMU's clock with --frame-times, or the offset as "
        "timeshift_cam_imu (t_imu = t_cam + shift) in the calibration."
    )
    if images_ns[0] >= imu_ns[-1] or images_ns[-1] <= imu_ns[0]:
        raise InputError(f"{cause}. {way_out}")
    if abs(images_ns[0]) < _FAR_FROM_ZERO_NS and abs(streams.offset_ns) < _AGREEING_NS:
        streams.notices.warn("unknown offsets", f"{cause}. The stamps are taken as they are. {way_out}")


def _search(turns: Iterable[Turn], gyro: _Angles, looks_s: tuple[int, ...]) -> Match | None:
    """Reads no more images than it must."""
    seen: list[Turn] = []
    for turn in turns:
        seen.append(turn)
        if turn.end_ns - seen[0].start_ns >= looks_s[0] * 10**9:
            if not (looks_s := looks_s[1:]):
                break
            if (match := _best_match(seen, gyro)) and match.leads_by(_LEAST_EARLY_RATIO):
                return match
    return match if (match := _best_match(seen, gyro)) and match.leads_by(_LEAST_RATIO) else None


def _best_match(turns: list[Turn], gyro: _Angles) -> Match | None:
    if not turns:
        return None
    camera = _integrated_turns(turns)
    blur_s = max(float(np.median(np.diff(camera.times_ns))) / 2e9, 0.03)
    count = int(np.ptp(camera.times_ns)) // _STEP_NS
    gyro_count = int(np.ptp(gyro.times_ns)) // _STEP_NS
    if min(count, gyro_count) * _STEP_NS < _LEAST_OVERLAP_S * 1e9:
        return None
    seen = _rates(camera, 0, count, blur_s)
    scores = [
        _correlations(seen, _rates(gyro, first, min(_OFFSETS_AT_ONCE, gyro_count - first) + count - 1, blur_s))
        for first in range(-count, gyro_count, _OFFSETS_AT_ONCE)
    ]
    correlations, overlaps_s = np.hstack(scores)
    # A short overlap fits by chance. The floor under the misfit keeps the repeats of a periodic motion level.
    is_long = overlaps_s >= max(overlaps_s.max() / 3, _LEAST_OVERLAP_S)
    evidence = -np.log(1 - 0.99 * correlations**2) * np.sqrt(overlaps_s.clip(0)) * is_long
    best = int(np.argmax(evidence))
    is_rival = np.abs(np.arange(len(evidence)) - best) * _STEP_NS > _PEAK_WIDTH_S * 1e9
    steps = best - count + _vertex(correlations[max(best - 1, 0) : best + 2])
    return Match(
        offset_ns=int(gyro.times_ns[0]) - int(camera.times_ns[0]) + round(steps * _STEP_NS),
        correlation=float(correlations[best]),
        evidence=float(evidence[best]),
        rival_evidence=float(evidence[is_rival].max()),
    )


def _integrated_turns(turns: list[Turn]) -> _Angles:
    times_ns = np.array([turns[0].start_ns, *(turn.end_ns for turn in turns)])
    is_known = np.array([turn.angles is not None for turn in turns]) & (np.diff(times_ns) <= _LONGEST_STEP_NS)
    steps = np.array([turn.angles if known else np.zeros(3) for turn, known in zip(turns, is_known, strict=True)])
    return _Angles(times_ns, np.vstack([np.zeros(3), np.cumsum(steps, axis=0)]), is_known)


def _integrated_gyro(blocks: Iterable[Rows]) -> _Angles:
    """Keeps one sample in each step of the search."""
    times_ns = [np.empty(0, np.int64)]
    angles = [np.empty((0, 3))]
    last_ns = None
    angle = np.zeros(3)
    for block in blocks:
        rising_ns = np.maximum.accumulate(np.append(block.times_ns[0] if last_ns is None else last_ns, block.times_ns))
        steps_ns = np.diff(rising_ns)
        integral = angle + np.cumsum(block.gyro * (steps_ns * (steps_ns <= _LONGEST_STEP_NS))[:, None] / 1e9, axis=0)
        is_kept = np.diff(rising_ns // _STEP_NS) > 0
        times_ns.append(rising_ns[1:][is_kept])
        angles.append(integral[is_kept])
        last_ns = rising_ns[-1]
        angle = integral[-1]
    kept_ns = np.concatenate(times_ns)
    return _Angles(kept_ns, np.concatenate(angles), np.diff(kept_ns) <= _LONGEST_STEP_NS)


class _Rates(NamedTuple):
    values: np.ndarray
    """(N, 3); zero where unknown."""
    is_known: np.ndarray


def _rates(series: _Angles, first: int, count: int, blur_s: float) -> _Rates:
    """In steps from the series' start, band-passed. Their size is compressed, lest one sharp turn match any other."""
    times = (series.times_ns - series.times_ns[0]) / _STEP_NS
    edges = first + np.arange(count + 1)
    known = np.diff(np.interp(edges, times, np.append(0, np.cumsum(np.diff(times) * series.is_known))))
    steps = np.column_stack([np.diff(np.interp(edges, times, axis)) for axis in series.angles.T])
    band = _smoothed(steps, known, blur_s) - _smoothed(steps, known, _SLOW_S + blur_s)
    is_known = known > 0.5
    return _Rates(band * is_known[:, None] / np.sqrt(np.linalg.norm(band, axis=1, keepdims=True) + 1e-12), is_known)


def _smoothed(steps: np.ndarray, known: np.ndarray, sigma_s: float) -> np.ndarray:
    sigma = sigma_s * 1e9 / _STEP_NS
    reach = round(3 * sigma)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    weight, *sums = (np.convolve(column, kernel)[reach:-reach] for column in (known, *steps.T))
    return np.column_stack(sums) / np.maximum(weight, 1e-3)[:, None]


def _correlations(camera: _Rates, gyro: _Rates) -> np.ndarray:
    """Two rows, by the place of the camera's rates in the gyro's: the correlation, and the seconds of overlap."""
    size = 2 ** len(gyro.values).bit_length()
    places = len(gyro.values) - len(camera.values) + 1

    def sliding_sum(of_camera: np.ndarray, of_gyro: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(of_camera, size, axis=0).conj() * np.fft.rfft(of_gyro, size, axis=0)
        return np.fft.irfft(spectrum, size, axis=0)[:places]

    covariance = sliding_sum(camera.values[:, :, None], gyro.values[:, None, :])
    camera_energy = sliding_sum((camera.values**2).sum(axis=1), gyro.is_known)
    gyro_energy = sliding_sum(camera.is_known, (gyro.values**2).sum(axis=1))
    aligned = np.linalg.svd(covariance, compute_uv=False).sum(axis=1)
    correlations = aligned / np.sqrt(np.maximum(camera_energy * gyro_energy, 1e-12))
    return np.array([correlations.clip(0, 1), sliding_sum(camera.is_known, gyro.is_known) * _STEP_NS / 1e9])


def _vertex(values: np.ndarray) -> float:
    """Where a parabola through three values peaks, from the middle one."""
    if len(values) < 3 or (curvature := values[0] - 2 * values[1] + values[2]) >= 0:
        return 0.0
    return float(np.clip((values[0] - values[2]) / (2 * curvature), -1, 1))


@dataclass(frozen=True)
class ShiftedImages:
    source: ImageSource
    shift_ns: int

    @property
    def name(self) -> str:
        return self.source.name

    def images(self) -> Iterator[StoredImage]:
        return map(self._shifted, self.source.images())

    def examples(self) -> Iterator[StoredImage]:
        return map(self._shifted, self.source.examples())

    def times_ns(self, end_ns: int = 2**63) -> np.ndarray:
        return self.source.times_ns(end_ns - self.shift_ns) + self.shift_ns

    def first_times_ns(self) -> np.ndarray:
        return self.source.first_times_ns() + self.shift_ns

    def count(self) -> int:
        return self.source.count()

    def _shifted(self, image: StoredImage) -> StoredImage:
        return image._replace(time_ns=image.time_ns + self.shift_ns)
