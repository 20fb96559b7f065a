"""A recording's sensors as streams on one clock, before its calibration is complete."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.errors import InputError
from codevio_jax.recordings.calibration_files.merging import (
    Given,
)
from codevio_jax.recordings.checks import check_images, check_streams
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.locate import (
    unreadable_is_bad_input,
)
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.parts import (
    Parts,
    shape_of,
)
from codevio_jax.recordings.recording import Recording
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.sources import ImageSource
from codevio_jax.recordings.samples.streams import Streams, size_text
from codevio_jax.recordings.samples.units import ImuUnits
from codevio_jax.recordings.second_camera import SecondSource
from codevio_jax.recordings.tables.app_exports import ImuFiles
from codevio_jax.recordings.videos.synchronise import ShiftedImages, clock_shift_ns

_LOGGER = logging.getLogger(__name__)
_AXES_SEARCH_S = 20.0


@dataclass(frozen=True, eq=False)
class Source:
    """A recording with as much of a calibration as it was given, which may be none. Not public."""

    name: str
    given: Given
    parts: Parts
    choices: Choices
    clock: Clock
    notices: Notices
    second: SecondSource

    @cached_property
    def streams(self) -> Streams:
        """For the given lens, or else at the images' own size. On the IMU's clock, but for the given offset."""
        return self._streams(self.given.camera, self.given.time_offset_s, self.shift_ns)

    @cached_property
    def shift_ns(self) -> int:
        """What `streams` adds to the images' stamps."""
        if self.parts.has_one_clock:
            return 0
        streams = self._streams(self.given.camera, self.given.time_offset_s, shift_ns=0)
        with unreadable_is_bad_input():
            check_images(streams, *streams.window_ns(None, None))  # A fault of theirs would pass for a want of motion.
            return clock_shift_ns(streams)

    @property
    def image_topic(self) -> str | None:
        return self.parts.topic

    @property
    def quarter_turns(self) -> int | None:
        """From a video's frames as stored to those of `streams`."""
        return self.parts.own.quarter_turns(self.given.camera)

    def without_lens_of_other_size(self) -> "Source":
        camera = self.given.camera
        shape = shape_of(self._images(camera))
        if camera is None or shape is None or shape[:2] == (camera.height, camera.width):
            return self
        sizes = f"{size_text((camera.height, camera.width))}, but the images are {size_text(shape)}"
        _LOGGER.warning("%s: the lens is for %s. It is not used.", self.given.size_place, sizes)
        return replace(self, given=replace(self.given, camera=None, size_place=""))

    def recording(self) -> Recording:
        """With the given calibration. Raises InputError if that lacks the lens or the transform."""
        calibration = self.given.calibration()
        if self.parts.imu_files is None or self.choices.accel_axes is not None:
            return self.recording_with(calibration)
        return self.with_accel_axes(_fitting_accel_axes(self.streams, calibration)).recording_with(calibration)

    def with_accel_axes(self, correction: str | None) -> "Source":
        """`correction` is as --accel-axes takes it, for the readings as `streams` gives them."""
        if correction is None:
            return self
        axes = self.streams.accel_axes.then(Axes.parse(correction, "--accel-axes"))
        cause = "as read, the accelerometer disagrees with the motion in the images"
        _LOGGER.warning("%s: %s. It fits with --accel-axes=%s, and is read so.", self.parts.imu.name, cause, axes)
        corrected = replace(self, choices=replace(self.choices, accel_axes=str(axes)))
        vars(corrected)["shift_ns"] = self.shift_ns  # The search for it is slow, and reads only the gyro.
        return corrected

    def recording_with(self, calibration: Calibration) -> Recording:
        """The calibration is for `streams`."""
        frames = self.parts.frames
        if frames and frames.oriented(calibration.camera).quarter_turns:
            _LOGGER.info("%s: the frames are turned upright, as its rotation tag says.", frames.name)
        streams = self._streams(calibration.camera, calibration.time_offset_s, self.shift_ns)
        if second := self.second.given:
            calibration = replace(calibration, second_camera=second.beside(calibration))
        return Recording(self.name, calibration, streams, self.second)

    def _images(self, camera: Camera | None) -> ImageSource:
        return self.parts.frames.oriented(camera) if self.parts.frames else self.parts.images

    def _streams(self, camera: Camera | None, offset_s: float, shift_ns: int) -> Streams:
        images = self._images(camera)
        choices = self.choices
        logs = self.parts.imu_files or ImuFiles([])
        if (shape := (camera.height, camera.width) if camera else shape_of(images)) is None:
            raise InputError(f"{images.name}: no image that was tried can be read. Export or copy the images again.")
        return Streams(
            images=ShiftedImages(images, shift_ns) if shift_ns else images,
            imu=self.parts.imu,
            units=ImuUnits.choose(
                self.parts.imu.stated_units, choices.gyro_unit, choices.accel_unit or logs.accel_unit
            ),
            gyro_axes=Axes.parse(choices.gyro_axes, "--gyro-axes"),
            accel_axes=Axes.parse(
                logs.accel_axes if choices.accel_axes is None else choices.accel_axes, "--accel-axes"
            ),
            image_shape=(shape[0], shape[1]),
            image_shape_place=self.given.size_place or images.name,
            offset_ns=round(offset_s * 1e9),
            clock=self.clock,
            notices=self.notices,
        )


def _fitting_accel_axes(streams: Streams, calibration: Calibration) -> str | None:
    """Other axes than those that are read, if the first seconds clearly show them."""
    from codevio_jax.odometry.inspection import clear_accel_axes  # slow to import

    try:
        check_streams(streams)
    except InputError:
        return None  # It is for the run's own check to refuse, which knows --start.
    return clear_accel_axes(calibration, streams.merged(*streams.window_ns(-1.0, _AXES_SEARCH_S)))
