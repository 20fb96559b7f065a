"""From a path and the user's choices to a `Recording`."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.recordings import calibration_files
from codevio_jax.recordings.asl import AslImages, AslImu, choose_sensor
from codevio_jax.recordings.axes import Axes
from codevio_jax.recordings.calibration_files import Paths, camera_topics, combine, read_file, read_files
from codevio_jax.recordings.calibration_files.parts import CalibrationFile
from codevio_jax.recordings.clock import Clock
from codevio_jax.recordings.locate import find_asl_root, is_bag, recording_name, unreadable_is_bad_input
from codevio_jax.recordings.masks import read_mask
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.recording import Recording
from codevio_jax.recordings.sources import ImageSource, ImuSource
from codevio_jax.recordings.streams import Streams
from codevio_jax.recordings.units import ImuUnits
from codevio_jax.text_files import AnyPath, parent_of

_GIVE_CALIBRATION = f"Give one with --calib ({calibration_files.FORMATS})."

_Parts = tuple[ImageSource, ImuSource, Calibration, str]


class _Choice(NamedTuple):
    camera: str | None
    calibrated_as: str | None
    """The camera's name in the calibration, if that was given apart."""
    imu: str | None

    @classmethod
    def of(cls, camera: str | int | None, imu: str | None) -> "_Choice":
        if camera is None:
            return cls(None, None, imu)
        names = [f"cam{name}" if name.isdecimal() else name for name in str(camera).strip().split("=", 1)]
        return cls(names[-1], names[0] if len(names) == 2 else None, imu)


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
) -> Recording:
    """Open an ASL or TUM-VI folder or zip, or a ROS bag. Ground truth is not read.

    Args:
        calib: Calibration files. They win over the recording's own, and a later one over an earlier.
        camera: One camera of a rig: "cam1", or a bag's topic. "cam1=/right" pairs a calibrated camera with a stream.
        imu_topic: One of several IMUs: a bag's topic, or a folder such as "imu1".
        accel_unit: "m/s^2", "g" or "mg". By default what a header says, or else the first.
        gyro_unit: "rad/s" or "deg/s", likewise.
        accel_axes: For the true x, y and z, the stored column and its sign, such as "-x,z,y".
        gyro_axes: Likewise.
        mask: An image of the camera's size. The pixels where it is not black are ignored.
    """
    path = Path(path)
    notices = Notices()
    clock = Clock(notices)
    open_parts = _open_bag if is_bag(path) else _open_asl
    choice = _Choice.of(camera, imu_topic)
    images, imu, calibration, size_place = open_parts(path, read_files(calib), choice, clock, notices)
    if mask is not None:
        calibration = replace(calibration, mask=read_mask(Path(mask), calibration.camera))
    streams = Streams(
        images=images,
        imu=imu,
        units=ImuUnits.choose(imu.stated_units, gyro_unit, accel_unit),
        gyro_axes=Axes.parse(gyro_axes, "--gyro-axes"),
        accel_axes=Axes.parse(accel_axes, "--accel-axes"),
        image_shape=(calibration.camera.height, calibration.camera.width),
        image_shape_place=size_place,
        offset_ns=round(calibration.time_offset_s * 1e9),
        clock=clock,
        notices=notices,
    )
    return Recording(recording_name(path), calibration, streams)


@unreadable_is_bad_input()
def read_calibration(paths: Paths, camera: str | int | None = None) -> Calibration:
    """One camera's calibration from files alone. `camera` is a name such as "cam1" or its topic; default the first."""
    if not (files := read_files(paths)):
        raise InputError(f"No calibration file. {_GIVE_CALIBRATION}")
    topics = camera_topics(files)
    wanted = _Choice.of(camera, None).camera or next(iter(topics), "cam0")
    return combine(files, next((name for name, topic in topics.items() if topic == wanted), wanted), None, list)[0]


@unreadable_is_bad_input()
def read_asl_calibration(path: str | Path) -> Calibration:
    """The calibration of a recording's first camera and IMU. The recording needs no images."""
    root = find_asl_root(Path(path))
    camera, imu = choose_sensor(root, "cam", None), choose_sensor(root, "imu", None)
    return combine(_own_camera_files(root, camera), camera, imu, partial(_own_imu_files, root, imu))[0]


def _open_asl(path: Path, files: list[CalibrationFile], choice: _Choice, clock: Clock, notices: Notices) -> _Parts:
    root = find_asl_root(path)
    camera, imu = choose_sensor(root, "cam", choice.camera), choose_sensor(root, "imu", choice.imu)
    sources = AslImages(root / camera, clock, notices), AslImu(root / imu, clock, notices)
    if not calibration_files.describes_camera(files):
        files = _own_camera_files(root, camera) + files
    name = choice.calibrated_as or (camera if re.fullmatch(r"cam\d+", camera) else "cam0")
    return *sources, *combine(files, name, imu, partial(_own_imu_files, root, imu))


def _open_bag(path: Path, files: list[CalibrationFile], choice: _Choice, clock: Clock, notices: Notices) -> _Parts:
    from codevio_jax.recordings.bags import topics
    from codevio_jax.recordings.bags.bag import Bag
    from codevio_jax.recordings.bags.sensors import BagImages, BagImu

    bag, cameras = Bag(path, notices), camera_topics(files)
    topics.require_both_sensors(bag)
    image_topic = topics.choose_camera(bag, choice.camera, cameras)
    imu_topics = topics.choose_imu(bag, choice.imu, calibration_files.imu_topic(files))
    if not files:
        raise InputError(f"{path}: a bag needs a calibration file. {_GIVE_CALIBRATION}")
    name = choice.calibrated_as or topics.calibrated_name(bag, image_topic, choice.camera, cameras)
    sources = BagImages(bag, image_topic, clock), BagImu(bag, *imu_topics, clock)
    return *sources, *combine(files, name, imu_topics[0], list)


def _own_camera_files(root: AnyPath, camera: str) -> list[CalibrationFile]:
    if path := _own_file(root, camera, "camchain-imucam.yaml", "camchain.yaml"):
        return read_file(path)
    raise InputError(f"{root / camera / 'sensor.yaml'}: no such file, so there is no calibration. {_GIVE_CALIBRATION}")


def _own_imu_files(root: AnyPath, imu: str) -> list[CalibrationFile]:
    return read_file(path) if (path := _own_file(root, imu, "imu_config.yaml", "imu.yaml")) else []


def _own_file(root: AnyPath, sensor: str, *kalibr_names: str) -> AnyPath | None:
    """TUM-VI has no sensor.yaml: it keeps Kalibr's files in dso, beside mav0."""
    folders = [root, parent_of(root), parent_of(root) / "dso"] if root.name == "mav0" else [root]
    paths = [root / sensor / "sensor.yaml", *(folder / name for folder in folders for name in kalibr_names)]
    return next((path for path in paths if path.is_file()), None)
