"""From a path and the user's choices to a `Recording`."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.recordings.asl import choose_second_camera, choose_sensor
from codevio_jax.recordings.calibration_files import FORMATS, Paths, read_files
from codevio_jax.recordings.calibration_files.merging import (
    OwnCalibration,
    Request,
    merge,
)
from codevio_jax.recordings.calibration_files.pairing import GivenSecond, merge_second
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.locate import (
    find_asl_root,
    recording_name,
    unreadable_is_bad_input,
)
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.parts import (
    AslCalibration,
    files_of_first,
    open_parts,
    own_camera_files,
    own_pairs,
    pairs_of_files,
    request_without_topics,
    shape_of,
)
from codevio_jax.recordings.recording import Recording
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.second_camera import SecondSource, quietly
from codevio_jax.recordings.source import Source

_LOGGER = logging.getLogger(__name__)
_GIVE_CALIBRATION = f"Give one with --calib ({FORMATS})."


@unreadable_is_bad_input()
def open_recording(
    path: str | Path,
    *,
    calib: Paths = (),
    camera: str | int | None = None,
    imu_topic: str | None = None,
    accel_unit: str | None = None,
    gyro_unit: str | None = None,
    accel_axes: str | None = None,
    gyro_axes: str | None = None,
    mask: str | Path | None = None,
    imu: Paths = (),
    frame_times: str | Path | None = None,
    stereo: bool = False,
    second_camera: str | int | None = None,
) -> Recording:
    """Open an ASL or TUM-VI folder or zip, a ROS bag, a video or a folder of images. Ground truth is not read.

    Args:
        calib: Calibration files. They win over the recording's own, and a later one over an earlier.
        camera: One camera of a rig: "cam1", or a bag's topic. "cam1=/right" pairs a calibrated camera with a stream.
        imu_topic: One of several IMUs: a bag's topic, or a folder such as "imu1".
        accel_unit: "m/s^2", "g" or "mg". By default what a header says, or else the first.
        gyro_unit: "rad/s" or "deg/s", likewise.
        accel_axes: For the true x, y and z, the stored column and its sign, such as "-x,z,y". With `imu`, they
            are by default those that the app's metadata or the motion show.
        gyro_axes: Likewise, and by default as stored.
        mask: An image of the camera's size. The pixels where it is not black are ignored.
        imu: For a video or a folder of images: one IMU table, one for each sensor, or the zip or folder of a phone's
            app. A GoPro's video needs none.
        frame_times: Likewise: a table with one stamp for each frame. It wins over the frames' own.
        stereo: Insist on a second camera. Without it, the calibration has a `second_camera` if one is found. With it,
            of two files that each hold one lens, the later is the second camera's.
        second_camera: As `camera`, and implies `stereo`. By default "cam1", or the counterpart of a bag's topic.
    """
    choices = Choices(
        camera=camera,
        imu_topic=imu_topic,
        accel_unit=accel_unit,
        gyro_unit=gyro_unit,
        accel_axes=accel_axes,
        gyro_axes=gyro_axes,
        imu=imu,
        frame_times=frame_times,
        stereo=stereo,
        second_camera=second_camera,
    )
    return open_source(path, choices, calib, mask).recording()


@unreadable_is_bad_input()
def open_source(path: str | Path, choices: Choices, calib: Paths = (), mask: str | Path | None = None) -> Source:
    notices = Notices()
    clock = Clock(notices)
    files = read_files(calib)
    parts = open_parts(Path(path), files, choices, clock, notices)
    request = replace(
        parts.request, mask=None if mask is None else Path(mask), image_shape=partial(shape_of, parts.images)
    )
    if parts.imu_files and parts.imu_files.accel_axes and choices.accel_axes is None:
        _LOGGER.info("%s: by its metadata it is from iOS, so the acceleration's signs are reversed.", parts.imu.name)
    given = merge(parts.files(), request, parts.own)
    second = SecondSource(str(path), parts.second, files)
    if choices.wants_stereo:
        second.require()
    return Source(recording_name(Path(path)), given, parts, choices, clock, notices, second)


@unreadable_is_bad_input()
def read_calibration(
    paths: Paths, camera: str | int | None = None, *, stereo: bool = False, second_camera: str | int | None = None
) -> Calibration:
    """A calibration from files alone. `camera` is a name such as "cam1" or its topic; default the first.

    `stereo` and `second_camera` are as `open_recording` takes them.
    """
    if not (files := read_files(paths)):
        raise InputError(f"No calibration file. {_GIVE_CALIBRATION}")
    choices = Choices(camera=camera, stereo=stereo, second_camera=second_camera)
    request = request_without_topics(files, choices)
    calibration = merge(files_of_first(files, choices), request, OwnCalibration()).calibration()
    names, pairs = pairs_of_files(files, choices, request)
    return _with_second(calibration, lambda: merge_second(pairs, files, Request(names)), needed=choices.wants_stereo)


@unreadable_is_bad_input()
def read_asl_calibration(path: str | Path) -> Calibration:
    """The calibration of a recording's first camera and IMU, and of any second camera. It needs no images."""
    root = find_asl_root(Path(path))
    camera = choose_sensor(root, "cam", None)
    imu = choose_sensor(root, "imu", None)
    request = Request(camera_names=(camera,), imu=imu)
    calibration = merge(own_camera_files(root, camera), request, AslCalibration(root, camera, imu)).calibration()
    if (second := choose_second_camera(root, camera, None)) is None:
        return calibration
    return _with_second(calibration, lambda: merge_second(own_pairs(root, camera, second), [], Request((second,))))


def _with_second(calibration: Calibration, read: Callable[[], GivenSecond], *, needed: bool = False) -> Calibration:
    try:
        with quietly():
            return replace(calibration, second_camera=read().beside(calibration))
    except InputError:
        if needed:
            raise
        return calibration
