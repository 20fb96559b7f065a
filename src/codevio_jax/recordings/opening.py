"""From a path and the user's choices to a `Recording`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.errors import InputError
from codevio_jax.recordings.asl import AslImages, choose_sensor, has_stamps
from codevio_jax.recordings.calibration_files import FORMATS, Paths, merging, read_file, read_files
from codevio_jax.recordings.calibration_files.merging import (
    Given,
    OwnCalibration,
    Request,
    camera_topics,
    is_numbered,
    merge,
)
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Shutter
from codevio_jax.recordings.checks import check_images, check_streams
from codevio_jax.recordings.locate import (
    find_asl_root,
    find_table,
    is_bag,
    is_image_folder,
    is_video,
    recording_name,
    unreadable_is_bad_input,
)
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.recording import Recording
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.sources import ImageSource, ImuSource
from codevio_jax.recordings.samples.streams import Streams, readable, size_text
from codevio_jax.recordings.samples.units import ImuUnits
from codevio_jax.recordings.tables import columns, gcsv
from codevio_jax.recordings.tables.app_exports import ImuFiles, imu_files
from codevio_jax.recordings.tables.imu_tables import TableImu, open_imu
from codevio_jax.recordings.tables.table import Table
from codevio_jax.recordings.videos.synchronise import ShiftedImages, clock_shift_ns
from codevio_jax.text_files import AnyPath, parent_of

if TYPE_CHECKING:
    from codevio_jax.recordings.videos.frames import VideoImages

_LOGGER = logging.getLogger(__name__)
_AXES_SEARCH_S = 20.0
_GIVE_CALIBRATION = f"Give one with --calib ({FORMATS})."


@dataclass(frozen=True)
class Choices:
    """Which sensors to read, and how. `open_recording` describes each."""

    camera: str | int | None = None
    imu_topic: str | None = None
    accel_unit: str | None = None
    gyro_unit: str | None = None
    accel_axes: str | None = None
    gyro_axes: str | None = None
    imu: Paths = ()
    frame_times: str | Path | None = None

    @property
    def stream(self) -> str | None:
        """The camera's folder or topic."""
        return self._camera_names[-1] if self._camera_names else None

    @property
    def calibrated_as(self) -> str | None:
        """The camera's name in the calibration, if that was given apart."""
        return self._camera_names[0] if len(self._camera_names) == 2 else None

    @property
    def imu_paths(self) -> list[Path]:
        return [Path(path) for path in ([self.imu] if isinstance(self.imu, str | Path) else self.imu)]

    @property
    def _camera_names(self) -> list[str]:
        names = [] if self.camera is None else str(self.camera).strip().split("=", 1)
        return [f"cam{name}" if name.isdecimal() else name for name in names]


class _Parts(NamedTuple):
    """A recording's sensors, and where their calibration is to be had."""

    images: ImageSource
    imu: ImuSource
    files: Callable[[], list[CalibrationFile]]
    request: Request
    own: OwnCalibration
    has_one_clock: bool = True
    topic: str | None = None
    """Of a bag's images."""
    frames: "VideoImages | None" = None
    """The images, if they may have to be turned for a lens."""
    imu_files: ImuFiles | None = None
    """If the IMU's log was given apart."""


@dataclass(frozen=True, eq=False)
class Source:
    """A recording with as much of a calibration as it was given, which may be none. Not public."""

    name: str
    given: Given
    parts: _Parts
    choices: Choices
    clock: Clock
    notices: Notices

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
        shape = _shape_of(self._images(camera))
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
        return Recording(self.name, calibration, streams)

    def _images(self, camera: Camera | None) -> ImageSource:
        return self.parts.frames.oriented(camera) if self.parts.frames else self.parts.images

    def _streams(self, camera: Camera | None, offset_s: float, shift_ns: int) -> Streams:
        images = self._images(camera)
        choices = self.choices
        logs = self.parts.imu_files or ImuFiles([])
        if (shape := (camera.height, camera.width) if camera else _shape_of(images)) is None:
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
    )
    return open_source(path, choices, calib, mask).recording()


@unreadable_is_bad_input()
def open_source(path: str | Path, choices: Choices, calib: Paths = (), mask: str | Path | None = None) -> Source:
    notices = Notices()
    clock = Clock(notices)
    parts = _open_parts(Path(path), read_files(calib), choices, clock, notices)
    request = replace(
        parts.request, mask=None if mask is None else Path(mask), image_shape=partial(_shape_of, parts.images)
    )
    if parts.imu_files and parts.imu_files.accel_axes and choices.accel_axes is None:
        _LOGGER.info("%s: by its metadata it is from iOS, so the acceleration's signs are reversed.", parts.imu.name)
    given = merge(parts.files(), request, parts.own)
    return Source(recording_name(Path(path)), given, parts, choices, clock, notices)


@unreadable_is_bad_input()
def read_calibration(paths: Paths, camera: str | int | None = None) -> Calibration:
    """One camera's calibration from files alone. `camera` is a name such as "cam1" or its topic; default the first."""
    if not (files := read_files(paths)):
        raise InputError(f"No calibration file. {_GIVE_CALIBRATION}")
    return merge(files, _request_without_topics(files, Choices(camera=camera)), OwnCalibration()).calibration()


@unreadable_is_bad_input()
def read_asl_calibration(path: str | Path) -> Calibration:
    """The calibration of a recording's first camera and IMU. The recording needs no images."""
    root = find_asl_root(Path(path))
    camera = choose_sensor(root, "cam", None)
    imu = choose_sensor(root, "imu", None)
    request = Request(camera_names=(camera,), imu=imu)
    return merge(_own_camera_files(root, camera), request, _AslCalibration(root, camera, imu)).calibration()


def _open_parts(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> _Parts:
    if is_bag(path):
        open_parts = _open_bag
    elif is_video(path):
        open_parts = _open_video
    else:
        open_parts = _open_image_folder if is_image_folder(path) else _open_asl
    parts = open_parts(path, files, choices, clock, notices)
    if open_parts in (_open_bag, _open_asl) and (choices.imu or choices.frame_times):
        cause = "has its own IMU and stamps. --imu and --frame-times are for a video or a folder of images"
        raise InputError(f"{path}: {cause}, such as mav0/cam0.")
    return parts


def _open_asl(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> _Parts:
    root = find_asl_root(path)
    camera = choose_sensor(root, "cam", choices.stream)
    imu = choose_sensor(root, "imu", choices.imu_topic)
    numbered = camera if is_numbered(camera) else "cam0"
    name = choices.calibrated_as or (camera if camera in camera_topics(files) else numbered)
    return _Parts(
        images=AslImages(root / camera, clock, notices),
        imu=TableImu(Table(find_table(root / imu), columns.IMU, notices), clock, notices),
        files=lambda: files if merging.describes_camera(files) else _own_camera_files(root, camera) + files,
        request=Request(camera_names=(name,) if is_numbered(name) else (name, numbered), imu=imu),
        own=_AslCalibration(root, camera, imu),
    )


def _open_video(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> _Parts:
    try:
        from codevio_jax.recordings.videos.frames import VideoImages
        from codevio_jax.recordings.videos.gopro import GoProImu, stated_shutter, warn_if_stabilised, warn_if_stretched
        from codevio_jax.recordings.videos.video import Video
    except ImportError:
        raise InputError(f'{path}: reading a video needs PyAV. Install it: pip install ".[video]"') from None

    video = Video(path, notices)
    warn_if_stabilised(path, notices)
    warn_if_stretched(path, notices)
    images = VideoImages.of(video, Path(choices.frame_times) if choices.frame_times else None, clock, notices)
    logs = imu_files(choices.imu_paths) if choices.imu_paths else None
    imu_paths = logs.paths if logs else []
    return _Parts(
        images=images,
        imu=open_imu(imu_paths, clock, notices) if imu_paths else GoProImu(path, notices),
        files=lambda: files,
        request=_request_without_topics(files, choices),
        own=_NoCalibration(path, _logged_shutter(imu_paths, notices) or stated_shutter(path), images),
        has_one_clock=not (imu_paths or choices.frame_times),
        frames=images,
        imu_files=logs,
    )


def _open_image_folder(
    path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices
) -> _Parts:
    if not choices.imu_paths:
        raise InputError(f"{path}: holds only images. Give the IMU's log with --imu.")
    if not (choices.frame_times or has_stamps(path)):
        raise InputError(f"{path}: the images' names are not stamps. Give one for each with --frame-times.")
    logs = imu_files(choices.imu_paths)
    has_own = (path / "sensor.yaml").is_file() and not merging.describes_camera(files)
    return _Parts(
        images=AslImages(path, clock, notices, Path(choices.frame_times) if choices.frame_times else None),
        imu=open_imu(logs.paths, clock, notices),
        files=lambda: read_file(path / "sensor.yaml") + files if has_own else files,
        request=_request_without_topics(files, choices),
        own=_NoCalibration(path, _logged_shutter(logs.paths, notices)),
        has_one_clock=False,
        imu_files=logs,
    )


def _logged_shutter(imu_paths: list[AnyPath], notices: Notices) -> Shutter | None:
    log = gcsv.read_preamble(imu_paths[0], notices) if len(imu_paths) == 1 else None
    return log.shutter if log else None


def _request_without_topics(files: list[CalibrationFile], choices: Choices) -> Request:
    """The camera that the user named, or else the calibration's first."""
    topics = camera_topics(files)
    wanted = choices.calibrated_as or choices.stream or next(iter(topics), "cam0")
    name = next((name for name, topic in topics.items() if topic == wanted), wanted)
    return Request(camera_names=(name,), imu=choices.imu_topic)


def _open_bag(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> _Parts:
    from codevio_jax.recordings.bags import topics
    from codevio_jax.recordings.bags.bag import Bag
    from codevio_jax.recordings.bags.calibration import BagCalibration
    from codevio_jax.recordings.bags.sensors import BagImages, BagImu

    bag = Bag(path, notices)
    topics.require_both_sensors(bag)
    cameras = camera_topics(files)
    image_topic = topics.choose_camera(bag, choices.stream, cameras)
    imu_topics = topics.choose_imu(bag, choices.imu_topic, merging.imu_topic(files))
    if choices.calibrated_as:
        names: tuple[str, ...] = (choices.calibrated_as,)
    else:
        names = topics.calibrated_names(bag, image_topic, choices.stream, cameras)
    return _Parts(
        images=BagImages(bag, image_topic, clock),
        imu=BagImu(bag, imu_topics, clock),
        files=lambda: [file.for_rectified_images() for file in files] if topics.is_rectified(image_topic) else files,
        request=Request(camera_names=names, imu=imu_topics.gyro),
        own=BagCalibration(bag, image_topic, imu_topics.gyro),
        topic=image_topic,
    )


def _fitting_accel_axes(streams: Streams, calibration: Calibration) -> str | None:
    """Other axes than those that are read, if the first seconds clearly show them."""
    from codevio_jax.odometry.inspection import clear_accel_axes  # slow to import

    try:
        check_streams(streams)
    except InputError:
        return None  # It is for the run's own check to refuse, which knows --start.
    return clear_accel_axes(calibration, streams.merged(*streams.window_ns(-1.0, _AXES_SEARCH_S)))


def _shape_of(images: ImageSource) -> tuple[int, ...] | None:
    return next((image.shape for _, image in readable(images.examples())), None)


@dataclass(frozen=True)
class _AslCalibration(OwnCalibration):
    root: AnyPath
    camera: str
    imu: str

    def imu_files(self) -> list[CalibrationFile]:
        return read_file(path) if (path := _own_file(self.root, self.imu, "imu_config.yaml", "imu.yaml")) else []

    def what_is_lacking(self, part: str) -> str:
        if part == "transform" or _own_camera_files(self.root, self.camera):
            return ""
        return f"{self.root / self.camera / 'sensor.yaml'}: no such file, so there is no calibration. "


@dataclass(frozen=True)
class _NoCalibration(OwnCalibration):
    path: Path
    stored_shutter: Shutter | None
    """Of the images as they are stored."""
    frames: "VideoImages | None" = None

    def shutter(self, camera: Camera | None) -> Shutter | None:
        return self.stored_shutter.turned(self.quarter_turns(camera) or 0) if self.stored_shutter else None

    def quarter_turns(self, camera: Camera | None) -> int | None:
        return self.frames.oriented(camera).quarter_turns if self.frames else None

    def what_is_lacking(self, part: str) -> str:
        return f"{self.path} has no calibration of its own. "


def _own_camera_files(root: AnyPath, camera: str) -> list[CalibrationFile]:
    path = _own_file(root, camera, "camchain-imucam.yaml", "camchain.yaml")
    return read_file(path) if path else []


def _own_file(root: AnyPath, sensor: str, *kalibr_names: str) -> AnyPath | None:
    """TUM-VI has no sensor.yaml: it keeps Kalibr's files in dso, beside mav0."""
    folders = [root, parent_of(root), parent_of(root) / "dso"] if root.name == "mav0" else [root]
    paths = [root / sensor / "sensor.yaml", *(folder / name for folder in folders for name in kalibr_names)]
    return next((path for path in paths if path.is_file()), None)
