"""The cameras and the IMU as a single stream of samples, whatever files they came from."""

from collections.abc import Iterator

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.findings import Finding
from codevio_jax.recordings.samples.streams import ImageSample, ImuSample, Streams
from codevio_jax.recordings.second_camera import ImagePair, SecondSource, paired


class Recording:
    """Made by `open_recording`. It can be streamed any number of times.

    `start_s` and `end_s` count from the first image and include both ends. None cuts nothing, so the IMU's samples from
    before the first image are given too.
    """

    def __init__(
        self, name: str, calibration: Calibration, streams: Streams, _second: SecondSource | None = None
    ) -> None:
        self.name = name
        self.calibration = calibration
        self._streams = streams
        self._second = _second

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The faults that reading repairs, in the whole recording. Before all samples are read, this takes a pass."""
        return self._streams.clock.findings()

    def samples(
        self, start_s: float | None = None, end_s: float | None = None, *, colour: bool = False
    ) -> Iterator[ImuSample | ImageSample]:
        """Everything in time order, the IMU first at equal stamps.

        If the calibration puts the two clocks far apart, the order is that of the IMU's; stamps stay as recorded.
        IMU samples whose stamps are a little off, or shared, come in the order in which they were written.
        With `colour`, the images that have it load as RGB (H, W, 3); the others stay grey (H, W).
        """
        return self._streams.merged(*self._streams.window_ns(start_s, end_s), colour)

    def stereo_samples(
        self, start_s: float | None = None, end_s: float | None = None, *, colour: bool = False
    ) -> Iterator[ImuSample | ImageSample | ImagePair]:
        """As `samples`, with an `ImagePair` for each image that has one of the second camera within 3 ms.

        Raises `InputError`, which says why, if the calibration has no `second_camera`.
        """
        return paired(self.samples(start_s, end_s, colour=colour), self._streams, second_streams_of(self))

    def image_count(self, start_s: float | None = None, end_s: float | None = None) -> int:
        """How many images `samples` gives. For a whole bag it is the number of messages, repeated ones included."""
        if start_s is None and end_s is None:
            return self._streams.images.count()
        start_ns, end_ns = self._streams.window_ns(start_s, end_s)
        return int(np.count_nonzero(self._streams.images.times_ns(end_ns) >= start_ns))


def streams_of(recording: Recording) -> Streams:
    """For this package's checks; not public."""
    return recording._streams


def second_streams_of(recording: Recording) -> Streams:
    """With the second camera's images. Raises InputError if there are none, or they have no calibration."""
    if recording._second is None:
        raise InputError(f"{recording.name}: has no second camera.")
    return recording._second.streams(recording._streams)


def stereo_hint(recording: Recording) -> str | None:
    """For a user who has not asked for stereo."""
    if recording._second is None or (name := recording._second.name) is None:
        return None
    lack = "" if recording.calibration.second_camera else ", given its calibration"
    return f"There is a second camera, {name}. --stereo uses both{lack}."


def first_image_on_imu_clock_ns(recording: Recording) -> int:
    """The time from which those in messages count."""
    return streams_of(recording).first_image_ns + round(recording.calibration.time_offset_s * 1e9)
