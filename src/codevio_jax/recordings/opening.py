"""From a path and the user's choices to a `Recording`."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.recordings.asl import AslImages, AslImu, choose_sensor
from codevio_jax.recordings.axes import Axes
from codevio_jax.recordings.calibration_files import FORMATS, Paths, merging, read_file, read_files
from codevio_jax.recordings.calibration_files.merging import OwnCalibration, Request, camera_topics, is_numbered, merge
from codevio_jax.recordings.calibration_files.parts import CalibrationFile
from codevio_jax.recordings.clock import Clock
from codevio_jax.recordings.locate import find_asl_root, is_bag, recording_name, unreadable_is_bad_input
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.recording import Recording
from codevio_jax.recordings.sources import ImageSource, ImuSource
from codevio_jax.recordings.streams import Streams, readable
from codevio_jax.recordings.units import ImuUnits
from codevio_jax.text_files import AnyPath, parent_of

_GIVE_CALIBRATION = f"Give one with --calib ({FORMATS})."


class _Parts(NamedTuple):
    """A recording's sensors, and where their calibration is to be had."""

    images: ImageSource
    imu: ImuSource
    files: list[CalibrationFile]
    request: Request
    own: OwnCalibration


class _Choice(NamedTuple):
    camera: str | None
    calibrated_as: str | None
    """The camera's name in the calibration, if that was given apart."""
    imu: str | None

    @classmethod
    def of(cls, camera: str | int | None, imu: str | None) -> "_Choice":
        if camera is None:
            return cls(camera=None, calibrated_as=None, imu=imu)
        names = [f"cam{name}" if name.isdecimal() else name for name in str(camera).strip().split("=", 1)]
        return cls(camera=names[-1], calibrated_as=names[0] if len(names) == 2 else None, imu=imu)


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
    parts = open_parts(path, read_files(calib), choice, clock, notices)
    request = replace(
        parts.request, mask=None if mask is None else Path(mask), image_shape=partial(_shape_of, parts.images)
    )
    calibration, size_place = merge(parts.files, request, parts.own)
    streams = Streams(
        images=parts.images,
        imu=parts.imu,
        units=ImuUnits.choose(parts.imu.stated_units, gyro_unit, accel_unit),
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
    name = next((name for name, topic in topics.items() if topic == wanted), wanted)
    return merge(files, Request(camera_names=(name,)), OwnCalibration()).calibration


@unreadable_is_bad_input()
def read_asl_calibration(path: str | Path) -> Calibration:
    """The calibration of a recording's first camera and IMU. The recording needs no images."""
    root = find_asl_root(Path(path))
    camera = choose_sensor(root, "cam", None)
    imu = choose_sensor(root, "imu", None)
    request = Request(camera_names=(camera,), imu=imu)
    return merge(_own_camera_files(root, camera), request, _AslCalibration(root, imu)).calibration


def _open_asl(path: Path, files: list[CalibrationFile], choice: _Choice, clock: Clock, notices: Notices) -> _Parts:
    root = find_asl_root(path)
    camera = choose_sensor(root, "cam", choice.camera)
    imu = choose_sensor(root, "imu", choice.imu)
    numbered = camera if is_numbered(camera) else "cam0"
    name = choice.calibrated_as or (camera if camera in camera_topics(files) else numbered)
    return _Parts(
        images=AslImages(root / camera, clock, notices),
        imu=AslImu(root / imu, clock, notices),
        files=files if merging.describes_camera(files) else _own_camera_files(root, camera) + files,
        request=Request(camera_names=(name,) if is_numbered(name) else (name, numbered), imu=imu),
        own=_AslCalibration(root, imu),
    )


def _open_bag(path: Path, files: list[CalibrationFile], choice: _Choice, clock: Clock, notices: Notices) -> _Parts:
    from codevio_jax.recordings.bags import topics
    from codevio_jax.recordings.bags.bag import Bag
    from codevio_jax.recordings.bags.calibration import BagCalibration
    from codevio_jax.recordings.bags.sensors import BagImages, BagImu

    bag = Bag(path, notices)
    topics.require_both_sensors(bag)
    cameras = camera_topics(files)
    image_topic = topics.choose_camera(bag, choice.camera, cameras)
    imu_topics = topics.choose_imu(bag, choice.imu, merging.imu_topic(files))
    if choice.calibrated_as:
        names: tuple[str, ...] = (choice.calibrated_as,)
    else:
        names = topics.calibrated_names(bag, image_topic, choice.camera, cameras)
    return _Parts(
        images=BagImages(bag, image_topic, clock),
        imu=BagImu(bag, imu_topics, clock),
        files=[file.for_rectified_images() for file in files] if topics.is_rectified(image_topic) else files,
        request=Request(camera_names=names, imu=imu_topics.gyro),
        own=BagCalibration(bag, image_topic, imu_topics.gyro),
    )


def _shape_of(images: ImageSource) -> tuple[int, ...] | None:
    return next((image.shape for _, image in readable(images.examples())), None)


@dataclass(frozen=True)
class _AslCalibration(OwnCalibration):
    root: AnyPath
    imu: str

    def imu_files(self) -> list[CalibrationFile]:
        return read_file(path) if (path := _own_file(self.root, self.imu, "imu_config.yaml", "imu.yaml")) else []


def _own_camera_files(root: AnyPath, camera: str) -> list[CalibrationFile]:
    if path := _own_file(root, camera, "camchain-imucam.yaml", "camchain.yaml"):
        return read_file(path)
    raise InputError(f"{root / camera / 'sensor.yaml'}: no such file, so there is no calibration. {_GIVE_CALIBRATION}")


def _own_file(root: AnyPath, sensor: str, *kalibr_names: str) -> AnyPath | None:
    """TUM-VI has no sensor.yaml: it keeps Kalibr's files in dso, beside mav0."""
    folders = [root, parent_of(root), parent_of(root) / "dso"] if root.name == "mav0" else [root]
    paths = [root / sensor / "sensor.yaml", *(folder / name for folder in folders for name in kalibr_names)]
    return next((path for path in paths if path.is_file()), None)
