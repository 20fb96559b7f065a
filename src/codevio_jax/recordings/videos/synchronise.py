"""The offset between clocks with no common origin, from the images' rotation against the gyro's."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.samples.rows import StampedRows
from codevio_jax.recordings.samples.sources import ImageSource, StoredImage
from codevio_jax.recordings.samples.streams import Streams
from codevio_jax.recordings.videos.image_turns import Turn, image_turns
from codevio_jax.sync.correlation import STEP_NS, Angles, correlate

_LOGGER = logging.getLogger(__name__)
_LOOKS_S = (15, 30, 60, 120, 240)  # of images, after which the search is tried
_CONFIRMING_LOOKS = 3  # if the stamps seem to be of one clock
_NEAR_START_NS = 10 * 10**9
_LEAST_BLUR_S, _SLOW_S = 0.03, 0.5
_LONGEST_STEP_NS = 500_000_000  # of either sensor; a longer one is a gap
_PEAK_WIDTH_NS = 400_000_000
# How the best offset's evidence must exceed any other's. Set between true and mismatched pairs of real recordings.
_LEAST_MARGIN = 1.5
_LEAST_RATIO = 1.7
_LEAST_EARLY_RATIO = 3.0  # while there are more images to look at
_AGREEING_NS = 50_000_000
_FAR_FROM_ZERO_NS = 600 * 10**9


class Match(NamedTuple):
    offset_ns: int
    """t_imu = t_camera + offset"""
    correlation: float
    evidence: float
    rival_evidence: float
    """The most at any offset beyond this one's peak."""

    def leads_by(self, ratio: float) -> bool:
        return self.evidence >= max(ratio * self.rival_evidence, self.rival_evidence + _LEAST_MARGIN)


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


def _search(turns: Iterable[Turn], gyro: Angles, looks_s: tuple[int, ...]) -> Match | None:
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


def _best_match(turns: list[Turn], gyro: Angles) -> Match | None:
    if not turns:
        return None
    camera = _integrated_turns(turns)
    blur_s = max(float(np.median(np.diff(camera.times_ns))) / 2e9, _LEAST_BLUR_S)
    if (found := correlate(camera, gyro, blur_s, _SLOW_S)) is None:
        return None
    best = int(found.evidence.argmax())
    is_rival = np.abs(found.offsets_ns - found.offsets_ns[best]) > _PEAK_WIDTH_NS
    return Match(
        offset_ns=found.offset_ns(best),
        correlation=float(found.correlations[best]),
        evidence=float(found.evidence[best]),
        rival_evidence=float(found.evidence[is_rival].max()),
    )


def _integrated_turns(turns: list[Turn]) -> Angles:
    times_ns = np.array([turns[0].start_ns, *(turn.end_ns for turn in turns)])
    is_gap = np.diff(times_ns) > _LONGEST_STEP_NS
    return Angles.of_turns(times_ns, np.where(is_gap[:, None], np.nan, [turn.angles for turn in turns]))


def _integrated_gyro(blocks: Iterable[StampedRows]) -> Angles:
    """Keeps one sample in each step of the search."""
    times_ns = [np.empty(0, np.int64)]
    angles = [np.empty((0, 3))]
    last_ns = None
    angle = np.zeros(3)
    for block in blocks:
        rising_ns = np.maximum.accumulate(np.append(block.times_ns[0] if last_ns is None else last_ns, block.times_ns))
        steps_ns = np.diff(rising_ns)
        integral = angle + np.cumsum(block.gyro * (steps_ns * (steps_ns <= _LONGEST_STEP_NS))[:, None] / 1e9, axis=0)
        is_kept = np.diff(rising_ns // STEP_NS) > 0
        times_ns.append(rising_ns[1:][is_kept])
        angles.append(integral[is_kept])
        last_ns = rising_ns[-1]
        angle = integral[-1]
    kept_ns = np.concatenate(times_ns)
    return Angles(kept_ns, np.concatenate(angles), np.diff(kept_ns) <= _LONGEST_STEP_NS)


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
