"""Calibration files of any supported format. `merging` makes one `Calibration` of them."""

import re
from collections.abc import Iterable
from pathlib import Path

from codevio_jax.errors import InputError
from codevio_jax.recordings.calibration_files.basalt import BasaltFile
from codevio_jax.recordings.calibration_files.depthai import DepthAiFile
from codevio_jax.recordings.calibration_files.document import Value, read_document
from codevio_jax.recordings.calibration_files.gyroflow import GyroflowFile
from codevio_jax.recordings.calibration_files.kalibr import NOISE_KEYS, AslFile, KalibrFile, OpenVinsSettings
from codevio_jax.recordings.calibration_files.okvis import OkvisFile
from codevio_jax.recordings.calibration_files.orbslam import OrbSlamFile
from codevio_jax.recordings.calibration_files.parts import CalibrationFile
from codevio_jax.recordings.calibration_files.ros import CameraInfoFile
from codevio_jax.recordings.calibration_files.vins import VinsFile
from codevio_jax.text_files import AnyPath

FORMATS = "ASL sensor.yaml, Kalibr, OpenVINS, VINS, ORB-SLAM3, Basalt, OKVIS, Kimera, ROS, DepthAI or Gyroflow"
_TELLING_KEYS: tuple[tuple[type[CalibrationFile], str], ...] = (
    (BasaltFile, "value0"),
    (OrbSlamFile, r"Camera1?\.fx|IMU\.T_b_c1|Tbc"),
    (VinsFile, r"model_type|body_T_cam\d|cam\d_calib|extrinsicRotation|acc_n"),
    (OkvisFile, "cameras"),
    (DepthAiFile, "cameraData"),
    (GyroflowFile, "calib_dimension"),
    (CameraInfoFile, "camera_matrix|K|k"),
    (AslFile, "T_BS|T_cam_imu|T_imu_cam|sensor_type|intrinsics|imu_time_shift"),
    (KalibrFile, r"cam\d\d?|imu\d|" + NOISE_KEYS.replace(" ", "|")),
)

Paths = str | Path | Iterable[str | Path]


def read_files(paths: Paths) -> list[CalibrationFile]:
    listed = [paths] if isinstance(paths, str | Path) else paths
    return [file for path in listed for file in read_file(Path(path))]


def read_file(path: AnyPath) -> list[CalibrationFile]:
    """One file; or an OpenVINS estimator_config.yaml, and the chains that it refers to."""
    root = read_document(path)
    references = [value for key in ("relative_config_imu", "relative_config_imucam") if (value := root.find(key))]
    if not references:
        return [_recognised(root)]
    return [*(_recognised(read_document(value.file())) for value in references), OpenVinsSettings(root)]


def _recognised(root: Value) -> CalibrationFile:
    if BasaltFile.is_unwrapped(root):
        return BasaltFile(root)
    for kind, keys in _TELLING_KEYS:
        if any(re.fullmatch(keys, name) for name in root.names()):
            return kind(root)
    raise InputError(f"{root.path}: is not a calibration in a known format. Give one of: {FORMATS}.")
