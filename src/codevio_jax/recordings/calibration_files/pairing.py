"""A stereo rig's second camera from several files.

Its pose is taken against the first camera, and from one source: two calibrations against the IMU differ by far more
than stereo can stand.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from codevio_jax.calibration import Calibration, Camera, SecondCamera
from codevio_jax.errors import InputError
from codevio_jax.recordings.calibration_files import merging
from codevio_jax.recordings.calibration_files.merging import Files, Request, is_numbered
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens, relative_pose
from codevio_jax.recordings.calibration_files.ros import CameraInfoFile

_COUNTERPARTS = {"cam0": "cam1", "cam1": "cam0", "left": "right", "right": "left"}
_WAY_OUT = (
    "Add --calib with a file that has both cameras, such as Kalibr's camchain-imucam.yaml, or with one file for each, "
    "the first camera's first."
)


class Pair(Protocol):
    """What one source says of the second camera. Each part is asked for only if later sources leave it open."""

    def lens(self) -> Lens | None: ...

    def first_from_second(self) -> np.ndarray | None: ...


class GivenSecond(NamedTuple):
    camera: Camera
    size_place: str
    first_from_second: np.ndarray
    mask: np.ndarray | None

    def beside(self, first: Calibration) -> SecondCamera:
        return SecondCamera(self.camera, first.imu_from_camera @ self.first_from_second, self.mask)


@dataclass(frozen=True)
class _InOneFile:
    file: CalibrationFile
    first: str
    second: str

    def lens(self) -> Lens | None:
        return self.file.second_lens(self.second)

    def first_from_second(self) -> np.ndarray | None:
        return self.file.first_from_second(self.first, self.second)


@dataclass(frozen=True)
class InTwoFiles:
    """Each is about one camera, and does not say which."""

    first: CalibrationFile
    second: CalibrationFile

    def lens(self) -> Lens | None:
        return self.second.lens("")

    def first_from_second(self) -> np.ndarray | None:
        if isinstance(self.first, CameraInfoFile) and isinstance(self.second, CameraInfoFile):
            pose = relative_pose(self.first.rectified_from_camera(), self.second.rectified_from_camera())
            return pose if pose is not None and pose[:3, 3].any() else None
        return relative_pose(self.first.body_from_camera(""), self.second.body_from_camera(""))


def second_cameras_file(files: Files) -> CalibrationFile | None:
    """Of two lenses in files that name no camera, the later is the second camera's."""
    unnamed = _unnamed(files)
    return unnamed[1] if len(unnamed) == 2 else None


def pairs_in(files: Files, first_names: Sequence[str], second_names: Sequence[str]) -> list[Pair]:
    """In the files' order. A camera may have a name of each kind, such as "cam1" and "right"."""
    pairs: list[Pair] = []
    for file in files:
        if file is second_cameras_file(files):
            pairs.append(InTwoFiles(*_unnamed(files)))
        elif first := next((name for name in first_names if name in file.cameras()), None):
            alike = [name for name in second_names if is_numbered(name) == is_numbered(first)]
            if (second := alike[0] if alike else _COUNTERPARTS.get(first)) and second != first:
                pairs.append(_InOneFile(file, first, second))
    return pairs


def merge_second(pairs: Sequence[Pair], files: Files, request: Request) -> GivenSecond:
    """Of two pairs that give the same part, the later wins. `request` is for the second camera."""
    about = f"{merging.about_files(files)}the calibration has no"
    if (lens := merging.last_answer(pairs, lambda pair: pair.lens())) is None:
        raise InputError(f"{about} lens for a second camera. {_WAY_OUT}")
    if (pose := merging.last_answer(pairs, lambda pair: pair.first_from_second())) is None:
        raise InputError(f"{about} transform between the two cameras. {_WAY_OUT}")
    camera = merging.at_recorded_size(lens, request)
    numbered = next(filter(is_numbered, request.camera_names), "cam1")
    return GivenSecond(camera, lens.place, pose, merging.named_mask(files, numbered, camera))


def _unnamed(files: Files) -> list[CalibrationFile]:
    return [file for file in files if file.has_lens() and not file.cameras()]
