"""A recording's second camera: its calibration, and its images paired with the first camera's by their stamps."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.calibration_files.merging import Files, Request
from codevio_jax.recordings.calibration_files.pairing import GivenSecond, merge_second
from codevio_jax.recordings.locate import unreadable_is_bad_input
from codevio_jax.recordings.notices import duration
from codevio_jax.recordings.parts import SecondParts, shape_of
from codevio_jax.recordings.samples.rows import usual_step_ns
from codevio_jax.recordings.samples.sources import ImageSource
from codevio_jax.recordings.samples.streams import ImageSample, ImuSample, Streams

SAME_INSTANT_NS = 3_000_000  # Drivers stamp a triggered pair this far apart. At 1 rad / s it is a pixel or two.
_LEAST_PAIRED_SHARE = 0.3
_NONE = (
    "has no second camera. In an ASL folder it is cam1, and in a bag the first camera's counterpart, such as right "
    "for left. Name another with --second-camera, or leave out --stereo."
)


class ImagePair(NamedTuple):
    """An image with the second camera's of the same instant."""

    time_ns: int
    load: Callable[[], np.ndarray | None]
    """As `ImageSample.load`."""
    load_second: Callable[[], np.ndarray | None]
    """Likewise, and always grey."""


@dataclass(frozen=True, eq=False)
class SecondSource:
    """Whatever is wrong with it must not stop a run with one camera. So that is kept until stereo is asked for."""

    recording: str
    find: Callable[[], SecondParts | None]
    files: Files

    @property
    def name(self) -> str | None:
        """Of its folder or topic, if there is one."""
        return None if isinstance(self._parts, InputError) else self._parts.name

    @property
    def given(self) -> GivenSecond | None:
        return None if isinstance(self._given, InputError) else self._given

    def require(self) -> GivenSecond:
        """Or raise the InputError that says why it cannot be used."""
        if isinstance(self._given, InputError):
            raise self._given
        return self._given

    def streams(self, first: Streams) -> Streams:
        given = self.require()
        shape = given.camera.height, given.camera.width
        return replace(first, images=self._images, image_shape=shape, image_shape_place=given.size_place)

    @cached_property
    def _parts(self) -> SecondParts | InputError:
        try:
            with quietly():
                return self.find() or InputError(f"{self.recording}: {_NONE}")
        except InputError as error:
            return error

    @cached_property
    def _images(self) -> ImageSource:
        assert not isinstance(self._parts, InputError)
        with unreadable_is_bad_input():
            return self._parts.images()

    @cached_property
    def _given(self) -> GivenSecond | InputError:
        if isinstance(parts := self._parts, InputError):
            return parts
        try:
            with quietly():
                request = Request(parts.camera_names, image_shape=lambda: shape_of(self._images))
                return merge_second(parts.pairs(), self.files, request)
        except InputError as error:
            return InputError(f"The second camera, {parts.name}: {error}")


@contextmanager
def quietly() -> Iterator[None]:
    """What there is to say of the files has been said for the first camera."""
    logger = logging.getLogger(__package__)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with unreadable_is_bad_input():
            yield
    finally:
        logger.setLevel(level)


def paired(
    samples: Iterator[ImuSample | ImageSample], first: Streams, second: Streams
) -> Iterator[ImuSample | ImageSample | ImagePair]:
    """`samples` are those of `first`. An image without a partner stays as it is."""
    reach_ns = _reach_ns(first)
    partners = second.images.images()
    partner = next(partners, None)
    for sample in samples:
        if isinstance(sample, ImageSample):
            while partner and partner.time_ns < sample.time_ns - reach_ns:
                partner = next(partners, None)
            if partner and partner.time_ns <= sample.time_ns + reach_ns:
                yield ImagePair(*sample, partial(second.load, partner, colour=False))
                continue
        yield sample


def check_stamps(first: Streams, second: Streams) -> None:
    """Raises InputError unless the cameras take their images together, where both run."""
    both = f"{first.images.name} and {second.images.name}: the two cameras are not synchronised."
    way_out = "Trigger both together and stamp them from one clock, or leave out --stereo."
    end_ns = max(int(streams.images.first_times_ns()[-1]) for streams in (first, second))
    times_ns, others_ns = (streams.images.times_ns(end_ns) for streams in (first, second))
    reach_ns = _reach_ns(first)
    start_ns, end_ns = max(times_ns[0], others_ns[0]), min(times_ns[-1], others_ns[-1])
    if start_ns > end_ns + reach_ns:
        gap = duration(abs(int(others_ns[0]) - int(times_ns[0])))
        raise InputError(f"{both} Their stamps do not overlap: the first ones are {gap} apart. {way_out}")
    inside = [ns[(ns >= start_ns - reach_ns) & (ns <= end_ns + reach_ns)] for ns in (times_ns, others_ns)]
    fewer_ns, more_ns = (inside[0], others_ns) if len(inside[0]) <= len(inside[1]) else (inside[1], times_ns)
    after = more_ns.searchsorted(fewer_ns).clip(max=len(more_ns) - 1)
    gaps_ns = np.minimum(np.abs(more_ns[after] - fewer_ns), np.abs(more_ns[(after - 1).clip(min=0)] - fewer_ns))
    if len(gaps_ns) and np.mean(gaps_ns <= reach_ns) < _LEAST_PAIRED_SHARE:
        cause = f"Their nearest stamps are {np.median(gaps_ns) / 1e6:.1f} ms apart"
        raise InputError(f"{both} {cause}, and a pair's must be within {reach_ns / 1e6:.1f} ms. {way_out}")


def _reach_ns(first: Streams) -> int:
    return round(min(SAME_INSTANT_NS, usual_step_ns(first.images.first_times_ns()[:1000]) / 3 or np.inf))
