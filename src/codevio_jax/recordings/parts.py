"""Finds the sensors and the calibration files in each kind of recording."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from codevio_jax.calibration import Camera
from codevio_jax.errors import InputError
from codevio_jax.recordings.asl import AslImages, choose_second_camera, choose_sensor, has_stamps
from codevio_jax.recordings.calibration_files import merging, read_file
from codevio_jax.recordings.calibration_files.merging import (
    OwnCalibration,
    Request,
    camera_topics,
    is_numbered,
)
from codevio_jax.recordings.calibration_files.pairing import InTwoFiles, Pair, pairs_in, second_cameras_file
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Shutter
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.locate import (
    find_asl_root,
    find_table,
    is_bag,
    is_image_folder,
    is_video,
)
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.sources import ImageSource, ImuSource
from codevio_jax.recordings.samples.streams import readable
from codevio_jax.recordings.tables import columns, gcsv
from codevio_jax.recordings.tables.app_exports import ImuFiles, imu_files
from codevio_jax.recordings.tables.imu_tables import TableImu, open_imu
from codevio_jax.recordings.tables.table import Table
from codevio_jax.text_files import AnyPath, parent_of

if TYPE_CHECKING:
    from codevio_jax.recordings.videos.frames import VideoImages


class SecondParts(NamedTuple):
    """A stereo rig's second camera. Nothing of it is read until it is asked for."""

    name: str
    images: Callable[[], ImageSource]
    camera_names: tuple[str, ...]
    pairs: Callable[[], list[Pair]]
    """Where its calibration is to be had, the recording's own first."""


class Parts(NamedTuple):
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
    second: Callable[[], SecondParts | None] = lambda: None


def open_parts(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> Parts:
    if is_bag(path):
        opener = _open_bag
    elif is_video(path):
        opener = _open_video
    else:
        opener = _open_image_folder if is_image_folder(path) else _open_asl
    parts = opener(path, files, choices, clock, notices)
    if opener in (_open_bag, _open_asl) and (choices.imu or choices.frame_times):
        cause = "has its own IMU and stamps. --imu and --frame-times are for a video or a folder of images"
        raise InputError(f"{path}: {cause}, such as mav0/cam0.")
    return parts


def _open_asl(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> Parts:
    root = find_asl_root(path)
    camera = choose_sensor(root, "cam", choices.stream)
    imu = choose_sensor(root, "imu", choices.imu_topic)
    numbered = camera if is_numbered(camera) else "cam0"
    name = choices.calibrated_as or (camera if camera in camera_topics(files) else numbered)
    names = (name,) if is_numbered(name) else (name, numbered)
    of_first = files_of_first(files, choices)

    def imu_on(its_clock: Clock) -> ImuSource:
        return TableImu(Table(find_table(root / imu), columns.IMU, notices), its_clock, notices)

    def second() -> SecondParts | None:
        if (other := choose_second_camera(root, camera, choices.for_second.stream)) is None:
            return None
        _refuse_same_camera(path, camera, other)
        as_stored = (other,) if is_numbered(other) or other in camera_topics(files) else ()
        other_names = (calibrated_as,) if (calibrated_as := choices.for_second.calibrated_as) else as_stored
        return SecondParts(
            name=other,
            images=lambda: AslImages(root / other, _clock_led_by(imu_on, notices), notices),
            camera_names=other_names,
            pairs=lambda: own_pairs(root, camera, other) + pairs_in(_of_pair(files, choices), names, other_names),
        )

    return Parts(
        images=AslImages(root / camera, clock, notices),
        imu=imu_on(clock),
        files=lambda: of_first if merging.describes_camera(files) else own_camera_files(root, camera) + files,
        request=Request(camera_names=names, imu=imu),
        own=AslCalibration(root, camera, imu),
        second=second,
    )


def files_of_first(files: list[CalibrationFile], choices: Choices) -> list[CalibrationFile]:
    return [file for file in files if not (choices.wants_stereo and file is second_cameras_file(files))]


def _of_pair(files: list[CalibrationFile], choices: Choices) -> list[CalibrationFile]:
    """Unless stereo is asked for, a later lens replaces an earlier one, and is not the second camera's."""
    return [file for file in files if choices.wants_stereo or file is not second_cameras_file(files)]


def pairs_of_files(
    files: list[CalibrationFile], choices: Choices, first: Request
) -> tuple[tuple[str, ...], list[Pair]]:
    """Without a recording: the second camera's names, and what the files say of it."""
    names = request_without_topics(files, choices.for_second).camera_names if choices.for_second.stream else ()
    return names, pairs_in(_of_pair(files, choices), first.camera_names, names)


def own_pairs(root: AnyPath, first: str, second: str) -> list[Pair]:
    firsts, seconds = own_camera_files(root, first), own_camera_files(root, second)
    if firsts and seconds and not seconds[0].cameras():
        return [InTwoFiles(firsts[0], seconds[0])]
    return pairs_in(seconds, (first,), (second,))


def _clock_led_by(imu_on: Callable[[Clock], ImuSource], notices: Notices) -> Clock:
    """One of the second camera's own, which leaves the first's as it is. The IMU shows both the same steps."""
    imu_on(clock := Clock(notices))
    return clock


def _refuse_same_camera(path: Path, first: str, second: str) -> None:
    if first == second:
        raise InputError(f"{path}: {first} is both the first and the second camera. Name another with --second-camera.")


def _open_video(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> Parts:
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
    return Parts(
        images=images,
        imu=open_imu(imu_paths, clock, notices) if imu_paths else GoProImu(path, notices),
        files=lambda: files,
        request=request_without_topics(files, choices),
        own=_NoCalibration(path, _logged_shutter(imu_paths, notices) or stated_shutter(path), images),
        has_one_clock=not (imu_paths or choices.frame_times),
        frames=images,
        imu_files=logs,
    )


def _open_image_folder(
    path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices
) -> Parts:
    if not choices.imu_paths:
        raise InputError(f"{path}: holds only images. Give the IMU's log with --imu.")
    if not (choices.frame_times or has_stamps(path)):
        raise InputError(f"{path}: the images' names are not stamps. Give one for each with --frame-times.")
    logs = imu_files(choices.imu_paths)
    has_own = (path / "sensor.yaml").is_file() and not merging.describes_camera(files)
    return Parts(
        images=AslImages(path, clock, notices, Path(choices.frame_times) if choices.frame_times else None),
        imu=open_imu(logs.paths, clock, notices),
        files=lambda: read_file(path / "sensor.yaml") + files if has_own else files,
        request=request_without_topics(files, choices),
        own=_NoCalibration(path, _logged_shutter(logs.paths, notices)),
        has_one_clock=False,
        imu_files=logs,
    )


def _logged_shutter(imu_paths: list[AnyPath], notices: Notices) -> Shutter | None:
    log = gcsv.read_preamble(imu_paths[0], notices) if len(imu_paths) == 1 else None
    return log.shutter if log else None


def request_without_topics(files: list[CalibrationFile], choices: Choices) -> Request:
    """The camera that the user named, or else the calibration's first."""
    topics = camera_topics(files)
    wanted = choices.calibrated_as or choices.stream or next(iter(topics), "cam0")
    name = next((name for name, topic in topics.items() if topic == wanted), wanted)
    return Request(camera_names=(name,), imu=choices.imu_topic)


def _open_bag(path: Path, files: list[CalibrationFile], choices: Choices, clock: Clock, notices: Notices) -> Parts:
    from codevio_jax.recordings.bags import topics
    from codevio_jax.recordings.bags.bag import Bag
    from codevio_jax.recordings.bags.calibration import BagCalibration, BagPair
    from codevio_jax.recordings.bags.sensors import BagImages, BagImu

    bag = Bag(path, notices)
    topics.require_both_sensors(bag)
    cameras = camera_topics(files)
    image_topic = topics.choose_camera(bag, choices.stream, cameras, of_pair=choices.wants_stereo)
    imu_topics = topics.choose_imu(bag, choices.imu_topic, merging.imu_topic(files))
    if choices.calibrated_as:
        names: tuple[str, ...] = (choices.calibrated_as,)
    else:
        names = topics.calibrated_names(bag, image_topic, choices.stream, cameras)
    if topics.is_rectified(image_topic):
        files = [file.for_rectified_images() for file in files]
    own = BagCalibration(bag, image_topic, imu_topics.gyro)

    def second() -> SecondParts | None:
        wanted = choices.for_second
        if (topic := topics.choose_second_camera(bag, image_topic, wanted.stream, cameras)) is None:
            return None
        _refuse_same_camera(path, image_topic, topic)
        found = (wanted.calibrated_as,) if wanted.calibrated_as else topics.names_of(topic, wanted.stream, cameras)
        in_bag = BagPair(own, BagCalibration(bag, topic, imu_topics.gyro))
        return SecondParts(
            name=topic,
            images=lambda: BagImages(bag, topic, _clock_led_by(partial(BagImu, bag, imu_topics), notices)),
            camera_names=tuple(found),
            pairs=lambda: [in_bag, *pairs_in(_of_pair(files, choices), names, found)],
        )

    return Parts(
        images=BagImages(bag, image_topic, clock),
        imu=BagImu(bag, imu_topics, clock),
        files=lambda: files_of_first(files, choices),
        request=Request(camera_names=names, imu=imu_topics.gyro),
        own=own,
        topic=image_topic,
        second=second,
    )


def shape_of(images: ImageSource) -> tuple[int, ...] | None:
    return next((image.shape for _, image in readable(images.examples())), None)


@dataclass(frozen=True)
class AslCalibration(OwnCalibration):
    root: AnyPath
    camera: str
    imu: str

    def imu_files(self) -> list[CalibrationFile]:
        return read_file(path) if (path := _own_file(self.root, self.imu, "imu_config.yaml", "imu.yaml")) else []

    def what_is_lacking(self, part: str) -> str:
        if part == "transform" or own_camera_files(self.root, self.camera):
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


def own_camera_files(root: AnyPath, camera: str) -> list[CalibrationFile]:
    path = _own_file(root, camera, "camchain-imucam.yaml", "camchain.yaml")
    return read_file(path) if path else []


def _own_file(root: AnyPath, sensor: str, *kalibr_names: str) -> AnyPath | None:
    """TUM-VI has no sensor.yaml: it keeps Kalibr's files in dso, beside mav0."""
    folders = [root, parent_of(root), parent_of(root) / "dso"] if root.name == "mav0" else [root]
    paths = [root / sensor / "sensor.yaml", *(folder / name for folder in folders for name in kalibr_names)]
    return next((path for path in paths if path.is_file()), None)
