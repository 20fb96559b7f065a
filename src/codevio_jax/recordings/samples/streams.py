"""From stored rows and images to samples: units, 8 bits, the cut, and a warning for each dropout."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.images import GreyScale, UnreadableImageError
from codevio_jax.recordings.samples.rows import StampedRows, gap_threshold_ns, gaps_before_ns, usual_step_ns
from codevio_jax.recordings.samples.sources import ImageSource, ImuSource, StoredImage
from codevio_jax.recordings.samples.units import ImuUnits

_MAX_READING = 2000.0  # rad/s or m/s^2. No IMU measures so much: it is a damaged row, or a logger's mark for "none".
_SAME_CLOCK_NS = 500_000_000
_JITTER_NS = 1000  # EuRoC's image at 5 s is stamped 4.999999744 s or so.


class ImuSample(NamedTuple):
    time_ns: int
    gyro: np.ndarray
    """rad / s"""
    accel: np.ndarray
    """m / s^2, gravity included"""


class ImageSample(NamedTuple):
    time_ns: int
    load: Callable[[], np.ndarray | None]
    """Gives uint8 grey (H, W), or None after a warning if the image is unreadable. Safe on any thread.

    From `samples(colour=True)`, an image that has colour gives RGB (H, W, 3).
    """


@dataclass(frozen=True)
class Streams:
    images: ImageSource
    imu: ImuSource
    units: ImuUnits
    gyro_axes: Axes
    accel_axes: Axes
    image_shape: tuple[int, int]
    """Height and width, as calibrated."""
    image_shape_place: str
    """Where the calibration says so."""
    offset_ns: int
    """From the camera's clock to the IMU's."""
    clock: Clock
    notices: Notices

    @property
    def first_image_ns(self) -> int:
        return int(self.images.first_times_ns()[0])

    def window_ns(self, start_s: float | None, end_s: float | None) -> tuple[int, int]:
        """On the camera's clock."""
        start_s, end_s = -math.inf if start_s is None else start_s, math.inf if end_s is None else end_s
        if not start_s < end_s:
            raise InputError(f"--start ({start_s:g} s) must be a number of seconds below --end ({end_s:g} s).")
        start_ns, end_ns = (self.first_image_ns + round(min(max(s, -1e10), 1e10) * 1e9) for s in (start_s, end_s))
        return start_ns - _JITTER_NS, end_ns + _JITTER_NS

    def merged(self, start_ns: int, end_ns: int, colour: bool = False) -> Iterator[ImuSample | ImageSample]:
        shift_ns = self.offset_ns if abs(self.offset_ns) > _SAME_CLOCK_NS else 0
        imu_samples = self.imu_samples(start_ns + shift_ns, end_ns + shift_ns)
        waiting = next(imu_samples, None)
        last_ns = None
        for image in self.image_samples(start_ns, end_ns, colour):
            while waiting is not None and waiting.time_ns <= image.time_ns + shift_ns:
                yield waiting
                last_ns = waiting.time_ns
                waiting = next(imu_samples, None)
            if waiting is None and last_ns is not None:
                self.warn_if_imu_ends_early(last_ns, image.time_ns)
            yield image
        if waiting is not None:
            yield waiting
            yield from imu_samples

    def warn_if_imu_ends_early(self, imu_last_ns: int, image_ns: int) -> None:
        if image_ns + self.offset_ns - imu_last_ns > _SAME_CLOCK_NS:
            seconds = (imu_last_ns - self.offset_ns - self.first_image_ns) / 1e9
            cause = f"the IMU ends {seconds:.2f} s after the first image, before the camera does"
            self.notices.warn("early ends", f"{self.imu.name}: {cause}. Later images get no pose.")

    def image_samples(self, start_ns: int, end_ns: int, colour: bool = False) -> Iterator[ImageSample]:
        gap_ns = gap_threshold_ns(usual_step_ns(self.images.first_times_ns()[:1000]))
        before_ns = None
        for stored in takewhile(lambda image: image.time_ns <= end_ns, self.images.images()):
            if stored.time_ns < start_ns:
                continue
            if before_ns is not None and stored.time_ns - before_ns > gap_ns:
                gap = f"a gap: no images in the {(stored.time_ns - before_ns) / 1e6:,.0f} ms before this one"
                self.notices.warn("gaps in the images", f"{stored.place}: {gap}.")
            before_ns = stored.time_ns
            yield ImageSample(stored.time_ns, partial(self.load, stored, colour))

    def imu_blocks(self) -> Iterator[StampedRows]:
        """In rad/s and m/s^2."""
        before_ns = np.empty(0, np.int64)
        period_ns = 0.0
        for block in filter(len, map(self._converted, self.imu.blocks())):
            period_ns = period_ns or usual_step_ns(block.times_ns)
            gaps_ns = gaps_before_ns(np.append(before_ns, block.times_ns), period_ns)[len(before_ns) :]
            before_ns = block.times_ns[-2:]
            for i in np.flatnonzero(gaps_ns)[:10]:
                gap = f"a gap: no IMU samples in the {gaps_ns[i] / 1e6:,.0f} ms before this one"
                self.notices.warn("gaps in the IMU", f"{self.imu.place(block.numbers[i])}: {gap}.")
            yield block

    def warn_if_too_fast(self, block: StampedRows) -> None:
        """The check before a run sees only the start, when the rig may have stood still."""
        if cause := self.units.gyro_warning(block):
            self.notices.warn("implausible rates", f"{self.imu.place(block.numbers[0])} and on: {cause}")

    def _converted(self, block: StampedRows) -> StampedRows:
        stored = replace(block, values=block.values.clip(-1e12, 1e12) * self.units.scales)
        readings = [self.gyro_axes.applied(stored.gyro), self.accel_axes.applied(stored.accel)]
        rows = replace(block, values=np.hstack(readings))
        is_absurd = np.abs(rows.values).max(axis=1) > _MAX_READING
        if is_absurd.mean() > 0.5:  # a wrong unit, which the check names
            return rows
        for number in rows.numbers[is_absurd][:10]:
            self.notices.warn("absurd readings", f"{self.imu.place(number)}: no IMU reads so much. Skipped.")
        return rows[~is_absurd]

    def imu_samples(self, start_ns: int, end_ns: int) -> Iterator[ImuSample]:
        for block in takewhile(lambda block: int(block.times_ns[0]) <= end_ns, self.imu_blocks()):
            if len(inside := block[(block.times_ns >= start_ns) & (block.times_ns <= end_ns)]):
                self.warn_if_too_fast(inside)
                yield from map(ImuSample, inside.times_ns.tolist(), inside.gyro, inside.accel)

    def load(self, stored: StoredImage, colour: bool) -> np.ndarray | None:
        try:
            image = stored.decode(colour)
            if image.shape[:2] != self.image_shape:
                raise UnreadableImageError(f"it is {size_text(image.shape)}, not {size_text(self.image_shape)}")
        except UnreadableImageError as error:
            self.notices.warn("unreadable images", f"{stored.place}: image skipped: {error}.")
            return None
        return np.ascontiguousarray(image if image.dtype == np.uint8 else self._grey_scale.to_8_bits(image))

    @cached_property
    def _grey_scale(self) -> GreyScale:
        return GreyScale.of(image for _, image in readable(self.images.examples()))


def size_text(shape: tuple[int, ...]) -> str:
    return f"{shape[1]} x {shape[0]}"


def readable(images: Iterator[StoredImage]) -> Iterator[tuple[StoredImage, np.ndarray]]:
    for stored in images:
        try:
            yield stored, stored.decode()
        except UnreadableImageError:
            continue
