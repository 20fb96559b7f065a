"""One `Calibration` from several files. Of two that give the same part, the later wins."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from codevio_jax.calibration import Calibration, Camera, ImuNoise
from codevio_jax.errors import InputError
from codevio_jax.recordings.calibration_files import FORMATS
from codevio_jax.recordings.calibration_files.document import MissingFileError
from codevio_jax.recordings.calibration_files.kalibr import NOISE_KEYS, AslFile
from codevio_jax.recordings.calibration_files.masks import read_mask
from codevio_jax.recordings.calibration_files.parts import NOISE_FIELDS, CalibrationFile, Lens, Shutter
from codevio_jax.recordings.calibration_files.turned import turned_camera, turned_extrinsics
from codevio_jax.text_files import AnyPath

_LOGGER = logging.getLogger(__name__)
_IMPLAUSIBLE_NOISE = 100  # times the cautious default
_MAX_TIME_OFFSET_S = 4e9
_MASK_GREY = 127  # OpenVINS ignores what is brighter.

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Files = Sequence[CalibrationFile]


class OwnCalibration:
    """What a recording itself says. Each part is asked for only if the files leave it open."""

    def imu_files(self) -> list[CalibrationFile]:
        return []

    def lens(self) -> Lens | None:
        return None

    def imu_from_camera(self) -> np.ndarray | None:
        return None

    def shutter(self, camera: Camera | None) -> Shutter | None:
        """For the images that this lens gets."""
        return None

    def quarter_turns(self, camera: Camera | None) -> int | None:
        """From a video's frames as stored to the images that this lens gets. None if it is no video."""
        return None

    def what_is_lacking(self, part: str) -> str:
        """Why it has no "lens", or no "transform": a sentence, or nothing."""
        return ""


@dataclass(frozen=True)
class Request:
    """Which calibration is wanted."""

    camera_names: tuple[str, ...]
    """One camera's. Files of two formats may call it differently, such as "left" and "cam0"."""
    imu: str | None = None
    mask: AnyPath | None = None
    """Wins over one that a file names."""
    image_shape: Callable[[], tuple[int, ...] | None] = lambda: None
    """Height and width of the recorded images, for a lens that serves several sizes."""


@dataclass(frozen=True, eq=False)
class Given:
    """As much of a calibration as the files and the recording state."""

    camera: Camera | None
    size_place: str
    """Where the image size is stated."""
    imu_from_camera: np.ndarray | None
    time_offset_s: float
    readout_s: float | None
    reads_columns: bool
    noise_figures: dict[str, float]
    """Fields of `ImuNoise`."""
    mask_for: Callable[[Camera], np.ndarray | None]
    about: str
    """How a message about the files begins."""
    lack: str
    """If the lens or the transform is missing: which, and the way out."""

    @property
    def missing(self) -> str:
        """What a run cannot do without, in words. Empty if it has all that."""
        parts = ["the lens"] * (self.camera is None) + ["the camera-to-IMU transform"] * (self.imu_from_camera is None)
        return " and ".join(parts)

    def calibration(self) -> Calibration:
        if self.camera is None or self.imu_from_camera is None:
            raise InputError(self.lack)
        _warn_of_noise(self.noise_figures, self.about)
        return Calibration(
            camera=self.camera,
            imu_from_camera=self.imu_from_camera,
            time_offset_s=self.time_offset_s,
            imu_noise=ImuNoise(**self.noise_figures),
            readout_s=self.readout_s,
            mask=self.mask_for(self.camera),
            reads_columns=self.reads_columns,
        )


class _Entry(NamedTuple):
    file: CalibrationFile
    camera: str
    """What this file calls it."""


class _Turning(NamedTuple):
    """The quarter turns from the images that the files describe to those of a video that was held another way up."""

    camera: Camera | None
    """After them."""
    of_lens: int
    by_file: dict[CalibrationFile, int]
    """For the files that say which way up they are."""

    @classmethod
    def of(cls, entries: list[_Entry], camera: Camera | None, request: Request, own: OwnCalibration) -> "_Turning":
        stated = {file: turns for file, name in entries if (turns := file.quarter_turns(name)) is not None}
        if not stated or (upright := own.quarter_turns(None)) is None:
            return cls(camera, 0, {})
        lens_file = next((entry.file for entry in reversed(entries) if entry.file.has_lens()), None)
        of_lens = 0
        if camera and lens_file and lens_file in stated:
            as_stored = turned_camera(camera, -stated[lens_file])
            if request.image_shape() != (as_stored.height, as_stored.width):  # An editor has turned the frames, say.
                return cls(camera, 0, {})
            of_lens = upright - stated[lens_file]
            camera = turned_camera(camera, of_lens)
        shown = own.quarter_turns(camera) or 0
        return cls(camera, of_lens, {file: shown - turns for file, turns in stated.items()})

    def needed_by(self, file: CalibrationFile | None) -> int:
        """A file that does not say is for the same images as the lens."""
        return self.by_file.get(file, self.of_lens) if file else self.of_lens


def merge(files: Files, request: Request, own: OwnCalibration) -> Given:
    name = request.camera_names[0]
    entries = _entries(files, request.camera_names)
    lens = _lens(entries, files, name, own)
    camera = at_recorded_size(lens, request) if lens else None
    turning = _Turning.of(entries, camera, request, own)
    camera = turning.camera
    extrinsics_file, imu_from_camera = _extrinsics(entries, files, name, own)

    imu_files = [
        file for file in files if not (file is extrinsics_file and isinstance(file, AslFile) and file.is_bare())
    ]
    has_noise = {field for file in files for field in file.imu_noise(request.imu)} == set(NOISE_FIELDS)
    body_from_imu = last_answer(imu_files, lambda file: file.body_from_imu(request.imu))
    needs_body = body_from_imu is None and isinstance(extrinsics_file, AslFile)
    own_files = own.imu_files() if needs_body or not has_noise else []
    if needs_body:
        body_from_imu = last_answer(own_files, lambda file: file.body_from_imu(request.imu))
    if imu_from_camera is not None and body_from_imu is not None and _is_on_body(extrinsics_file, files):
        imu_from_camera = np.linalg.inv(body_from_imu) @ imu_from_camera
    if imu_from_camera is not None:
        imu_from_camera = turned_extrinsics(imu_from_camera, turning.needed_by(extrinsics_file))

    _warn_of_imu_intrinsics([*own_files, *files], request.imu)
    shutter = last_answer(entries, partial(_shutter, turning)) or own.shutter(camera)
    stated = {field: value for file in (*own_files, *files) for field, value in file.imu_noise(request.imu).items()}
    lack = ""
    if camera is None:
        lack = _lack_of_lens(files, own)
    elif imu_from_camera is None:
        lack = _lack_of_transform(files, name, own)
    return Given(
        camera=camera,
        size_place=lens.place if lens else "",
        imu_from_camera=imu_from_camera,
        time_offset_s=_time_offset_s([*(_Entry(file, "") for file in own_files), *entries]),
        readout_s=shutter.readout_s if shutter else None,
        reads_columns=bool(shutter and shutter.reads_columns),
        noise_figures={field: value for field, value in stated.items() if value > 0},
        mask_for=partial(_mask, entries, request),
        about=about_files([*own_files, *files]),
        lack=lack,
    )


def describes_camera(files: Iterable[CalibrationFile]) -> bool:
    return any(file.has_lens() for file in files)


def camera_topics(files: Files) -> dict[str, str | None]:
    topics: dict[str, str | None] = {}
    for file in files:
        topics |= {name: topic or topics.get(name) for name, topic in file.cameras().items()}
    return topics


def imu_topic(files: Files) -> str | None:
    return last_answer(files, lambda file: file.imu_topic())


def is_numbered(camera: str) -> bool:
    return bool(re.fullmatch(r"cam\d+", camera))


def about_files(files: Iterable[CalibrationFile]) -> str:
    """How a message about these files begins."""
    names = " and ".join(dict.fromkeys(str(file.root.path) for file in files))
    return f"{names}: " if names else ""


def last_answer(items: Sequence[Item], ask: Callable[[Item], Answer | None]) -> Answer | None:
    return next((answer for item in reversed(items) if (answer := ask(item)) is not None), None)


def _entries(files: Files, names: tuple[str, ...]) -> list[_Entry]:
    """The files that are about this camera, or about none in particular."""
    entries = []
    is_known = any(name in file.cameras() for file in files for name in names)
    for file in files:
        cameras = list(file.cameras())
        if matches := [name for name in names if name in cameras or not cameras]:
            entries.append(_Entry(file, matches[0]))
        elif is_known and len(cameras) == 1 and is_numbered(cameras[0]) and not any(map(is_numbered, names)):
            entries.append(_Entry(file, cameras[0]))
    if not is_known and not describes_camera(entry.file for entry in entries) and camera_topics(files):
        raise _no_such_camera(files, names[0])
    return entries


def _no_such_camera(files: Files, camera: str) -> InputError:
    names = list(camera_topics(files))
    way_out = f"Choose with --camera; to use {names[0]}'s calibration for it, write --camera {names[0]}={camera}."
    return InputError(f"{about_files(files)}no camera {camera!r}, only {', '.join(names)}. {way_out}")


def _lens(entries: list[_Entry], files: Files, camera: str, own: OwnCalibration) -> Lens | None:
    missing = None
    for entry in reversed(entries):
        try:
            if lens := entry.file.lens(entry.camera):
                return lens
        except MissingFileError as error:  # no fault if another file gives the lens
            missing = error
    if missing:
        raise missing
    if others := [file for file in files if file.has_lens() and all(file is not entry.file for entry in entries)]:
        raise _no_such_camera(others, camera)
    return own.lens()


def _lack_of_lens(files: Files, own: OwnCalibration) -> str:
    way_out = f"Add --calib with the camera's file ({FORMATS}), or with one from `codevio calibrate`."
    cause = "no camera intrinsics. " * bool(files)
    return f"{about_files(files)}{cause}{own.what_is_lacking('lens')}{way_out}"


def at_recorded_size(lens: Lens, request: Request) -> Camera:
    camera = lens.camera
    if not lens.is_scalable or (shape := request.image_shape()) is None:
        return camera
    height, width = shape
    if width == camera.width or abs(height - camera.height * width / camera.width) > 1:
        return camera
    _LOGGER.info("%s: the lens is scaled from %d to the images' %d pixels across.", lens.place, camera.width, width)
    return camera.resized(width, height)


def _extrinsics(
    entries: list[_Entry], files: Files, camera: str, own: OwnCalibration
) -> tuple[CalibrationFile | None, np.ndarray | None]:
    """The transform to the body, and the file that gives it."""
    for entry in reversed(entries):
        if (body_from_camera := entry.file.body_from_camera(entry.camera)) is not None:
            return entry.file, body_from_camera
    # A T_BS alone does not say whose it is. If no camera has one, it was given for that.
    if len(bare := [file for file in files if isinstance(file, AslFile) and file.is_bare()]) == 1:
        return bare[0], bare[0].body_from_sensor()
    return None, own.imu_from_camera()


def _lack_of_transform(files: Files, camera: str, own: OwnCalibration) -> str:
    cause = f"no camera-to-IMU transform for {camera} (T_cam_imu, T_BS, body_T_cam0, IMU.T_b_c1 or the like)."
    way_out = (
        "Add --calib with a file that has it, such as the camchain-imucam.yaml of kalibr_calibrate_imu_camera, or one "
        "from `codevio calibrate`."
    )
    return f"{about_files(files)}{f'{cause} ' * bool(files)}{own.what_is_lacking('transform')}{way_out}"


def _is_on_body(extrinsics_file: CalibrationFile | None, files: Files) -> bool:
    """Whether the transform ends in the body that places the IMU. ASL and Kalibr mean different things by it."""
    if isinstance(extrinsics_file, AslFile):
        return bool(extrinsics_file.root.find("T_BS"))
    return extrinsics_file is not None and not any(isinstance(file, AslFile) for file in files)


def _shutter(turning: _Turning, entry: _Entry) -> Shutter | None:
    if (readout_s := entry.file.readout_s(entry.camera)) is None:
        return None
    shutter = Shutter(readout_s, entry.file.reads_columns(entry.camera))
    return shutter.turned(turning.needed_by(entry.file))


def _time_offset_s(entries: list[_Entry]) -> float:
    offset_s = last_answer(entries, lambda entry: entry.file.time_offset_s(entry.camera)) or 0.0
    about = about_files(entry.file for entry in entries)
    if abs(offset_s) > _MAX_TIME_OFFSET_S:
        raise InputError(f"{about}a time offset of {offset_s:g} s is more than a century. Give it in seconds.")
    if 1 < abs(offset_s) < 1000:
        _LOGGER.warning("%sthe time offset is %g s. If milliseconds were meant, correct it.", about, offset_s)
    return offset_s


def _mask(entries: list[_Entry], request: Request, camera: Camera) -> np.ndarray | None:
    if request.mask is not None:
        return read_mask(request.mask, camera)
    path = last_answer(entries, lambda entry: entry.file.mask(entry.camera))
    return None if path is None else read_mask(path, camera, black=_MASK_GREY)


def named_mask(files: Files, name: str, camera: Camera) -> np.ndarray | None:
    return _mask([_Entry(file, name) for file in files], Request((name,)), camera)


def _warn_of_imu_intrinsics(files: Files, imu: str | None) -> None:
    for file in files:
        if values := file.imu_intrinsics(imu):
            keys = ", ".join(dict.fromkeys(value.key for value in values))
            way_out = "If they matter, correct the readings before the run."
            _LOGGER.warning("%s: the IMU's intrinsics (%s) are not applied. %s", values[0].place, keys, way_out)


def _warn_of_noise(figures: dict[str, float], about: str) -> None:
    keys = dict(zip(NOISE_FIELDS, NOISE_KEYS.split(), strict=True))
    if missing := [keys[field] for field in NOISE_FIELDS if field not in figures]:
        what = "no IMU noise figures" if not figures else f"no IMU noise figure for {', '.join(missing)}"
        way_out = "Add --calib with Kalibr's imu.yaml."
        _LOGGER.warning("%s%s; using cautious defaults. %s", about or "The recording has ", what, way_out)
    for field, value in figures.items():
        if (ratio := value / getattr(ImuNoise(), field)) > _IMPLAUSIBLE_NOISE:
            cause = f"{keys[field]} of {value:g} is {math.floor(ratio):,} times that of a cheap IMU"
            _LOGGER.warning("%s%s. It must be a density, in radians or metres.", about, cause)
