"""Kalibr's camera chains and IMU files, which OpenVINS and TUM-VI use too, and ASL's sensor.yaml."""

import math
import re

import numpy as np

from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import Value
from codevio_jax.recordings.calibration_files.parts import EQUIDISTANT, RADIAL_TANGENTIAL, CalibrationFile, Lens
from codevio_jax.text_files import AnyPath

NOISE_KEYS = "gyroscope_noise_density gyroscope_random_walk accelerometer_noise_density accelerometer_random_walk"
OWN_SECTION, FORMAT_VERSION = "codevio", 2
"""Within a camera, where Kalibr passes over what it does not know: the readout time and the IMU's noise."""
ONE_OFF_SHIFT = "timeshift_of_one_recording"
"""In that section: a `timeshift_cam_imu` of this value says only when one recording's two files were started."""
ROTATION_TAG = "frames_turned_deg"
"""In that section, from version 2 on: how far a video's frames were turned anticlockwise for this calibration."""


class KalibrFile(CalibrationFile):
    """T_cam_imu takes IMU points to the camera; T_cn_cnm1 takes the previous camera's points to this one."""

    def cameras(self) -> dict[str, str | None]:
        return {name: parts.optional_text(self.root.get(name), "rostopic") for name in self._sections("cam")}

    def has_lens(self) -> bool:
        return any(self.root.get(name).find("intrinsics") for name in self.cameras())

    def lens(self, camera: str) -> Lens | None:
        section = self.root.find(camera)
        return _read_lens(section) if section and section.find("intrinsics") else None

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        if (section := self.root.find(camera)) is None:
            return None
        if (imu_from_camera := _imu_from_camera(section)) is not None:
            return imu_from_camera
        camera_from_previous = section.find("T_cn_cnm1")
        if camera_from_previous and (body_from_previous := self.body_from_camera(_previous(camera))) is not None:
            return body_from_previous @ np.linalg.inv(parts.read_transform(camera_from_previous))
        return None

    def first_from_second(self, first: str, second: str) -> np.ndarray | None:
        """A chain without an IMU still joins its cameras."""
        if (through_imu := super().first_from_second(first, second)) is not None:
            return through_imu
        links = {
            name: parts.Link(_previous(name), parts.inverted(parts.read_transform(value)))
            for name in self.cameras()
            if (value := self.root.get(name).find("T_cn_cnm1"))
        }
        return parts.between_frames(links, target=first, source=second)

    def body_from_imu(self, imu: str | None) -> np.ndarray | None:
        """The body is imu0; T_i_b matters only for a further IMU."""
        section = self._imu(imu)
        if parts.optional_number(section, "time_offset"):
            section.get("time_offset").warn("is not applied. The run estimates the offset.")
        if section.key in ("", "imu0") or not (imu_from_body := section.find("T_i_b")):
            return None
        return np.linalg.inv(parts.read_transform(imu_from_body))

    def time_offset_s(self, camera: str) -> float | None:
        """Kalibr defines t_imu = t_cam + shift."""
        section = self.root.find(camera)
        shift_s = parts.optional_number(section, "timeshift_cam_imu") if section else None
        own = self._own(camera)
        return None if own and parts.optional_number(own, ONE_OFF_SHIFT) == shift_s else shift_s

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        own = self._own("cam0")
        return (parts.noise_figures(own, NOISE_KEYS) if own else {}) | parts.noise_figures(self._imu(imu), NOISE_KEYS)

    def readout_s(self, camera: str) -> float | None:
        """Negative if the last line is read first."""
        own = self._own(camera)
        if not own or not (value := own.find("readout_s")):
            return None
        return math.copysign(parts.checked_readout_s(value, abs(value.number())), value.number())

    def reads_columns(self, camera: str) -> bool:
        own = self._own(camera)
        return own is not None and parts.is_on(own, "reads_columns")

    def quarter_turns(self, camera: str) -> int | None:
        own = self._own(camera)
        if not own or not (value := own.find(ROTATION_TAG)):
            return None
        if value.number() % 90:
            raise value.error("must be 0, 90, 180 or 270.")
        return round(value.number() / 90) % 4

    def imu_intrinsics(self, imu: str | None) -> list[Value]:
        """OpenVINS' names, and then Kalibr's."""
        section = self._imu(imu)
        return [
            *parts.differing(section, "Tw Ta R_IMUtoGYRO R_IMUtoACC", np.eye(3)),
            *parts.differing(section, "Tg", np.zeros(9)),
            *parts.differing(section.find("accelerometers"), "M", np.eye(3)),
            *parts.differing(section.find("gyroscopes"), "M C_gyro_i", np.eye(3)),
            *parts.differing(section.find("gyroscopes"), "A", np.zeros(9)),
        ]

    def imu_topic(self) -> str | None:
        return parts.optional_text(self._imu(None), "rostopic")

    def _own(self, camera: str) -> Value | None:
        section = self.root.find(camera)
        own = section.find(OWN_SECTION) if section else None
        if own and (version := own.find("format_version")) and version.number() > FORMAT_VERSION:
            raise version.error("shows that a newer codevio wrote this file. Upgrade, or calibrate again.")
        return own

    def _sections(self, kind: str) -> list[str]:
        return sorted(name for name in self.root.names() if re.fullmatch(rf"{kind}\d\d?", name))

    def _imu(self, imu: str | None) -> Value:
        """Kalibr's input has the figures at the top; its output has a section for each IMU."""
        sections = [self.root.get(name) for name in self._sections("imu")] or [self.root]
        return next((s for s in sections if imu and imu in (s.key, parts.optional_text(s, "rostopic"))), sections[0])


class OpenVinsSettings(CalibrationFile):
    """Of estimator_config.yaml, only the masks describe the sensors."""

    def mask(self, camera: str) -> AnyPath | None:
        key = camera.replace("cam", "mask")
        return self.root.get(key).file() if parts.is_on(self.root, "use_mask") else None


class AslFile(CalibrationFile):
    """One sensor, as in EuRoC and Kimera. T_BS takes its points to the body, which need not be the IMU.

    Kalibr's keys for a camera may stand in it too.
    """

    def has_lens(self) -> bool:
        return bool(self.root.find("intrinsics"))

    def lens(self, camera: str) -> Lens | None:
        return _read_lens(self.root) if self.has_lens() else None

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        return self.body_from_sensor() if self._is_camera() and self.root.find("T_BS") else _imu_from_camera(self.root)

    def body_from_imu(self, imu: str | None) -> np.ndarray | None:
        return self.body_from_sensor() if not self._is_camera() and self.root.find("T_BS") else None

    def time_offset_s(self, camera: str) -> float | None:
        """ASL has no key for it. Kalibr and Kimera both define t_imu = t_cam + shift."""
        return parts.optional_number(self.root, "timeshift_cam_imu", "imu_time_shift")

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        return parts.noise_figures(self.root, NOISE_KEYS)

    def is_bare(self) -> bool:
        """Whether it has a T_BS, and nothing to tell whose."""
        is_imu = self.root.find("sensor_type", *NOISE_KEYS.split())
        return bool(self.root.find("T_BS")) and not is_imu and not self._is_camera()

    def body_from_sensor(self) -> np.ndarray:
        return parts.read_transform(self.root.get("T_BS"))

    def _is_camera(self) -> bool:
        has_camera_key = self.root.find("intrinsics", "resolution", "camera_id", "timeshift_cam_imu")
        kind = parts.optional_text(self.root, "sensor_type")
        return kind == "camera" or (kind != "imu" and bool(has_camera_key))


def _imu_from_camera(section: Value) -> np.ndarray | None:
    if camera_from_imu := section.find("T_cam_imu"):
        return np.linalg.inv(parts.read_transform(camera_from_imu))
    imu_from_camera = section.find("T_imu_cam")  # OpenVINS takes either
    return parts.read_transform(imu_from_camera) if imu_from_camera else None


def _previous(camera: str) -> str:
    return f"cam{int(camera[3:]) - 1}"


def _read_lens(section: Value) -> Lens:
    """Kalibr writes a model's own parameters before fu, fv, pu, pv."""
    intrinsics = section.get("intrinsics")
    size = parts.width_and_height(section.get("resolution"))
    model = parts.simplified(parts.optional_text(section, "camera_model") or "pinhole")
    distortion, coefficients = _read_distortion(section)
    if parts.optional_number(section, "line_delay"):
        section.get("line_delay").warn("is not applied: tools write it in different units.")
    if model in ("ds", "doublesphere", "eucm", "extendedunified") and not any(coefficients):
        values = list(np.roll(intrinsics.numbers(6), -2))
        return parts.make_lens(intrinsics, "double_sphere" if model[0] == "d" else "extended_unified", *size, values)
    if model in ("omni", "mei") and distortion in RADIAL_TANGENTIAL and not any(coefficients[4:]):
        xi, *pinhole = intrinsics.numbers(5)
        return parts.make_lens(intrinsics, "omni", *size, [*pinhole, *(coefficients[:4] or [0.0] * 4), xi])
    if model == "pinhole" and distortion in RADIAL_TANGENTIAL + EQUIDISTANT:
        return parts.opencv_lens(intrinsics, distortion, *size, intrinsics.numbers(4), coefficients)
    raise parts.unsupported_lens(section.find("camera_model") or section, f"{model}-{distortion}")


def _read_distortion(section: Value) -> tuple[str, list[float]]:
    value = section.find("distortion_coeffs", "distortion_coefficients")
    name = parts.simplified(parts.optional_text(section, "distortion_model") or "")
    if name == "none" or not (name or value):
        return "none", []
    if not name and value and value.numbers(4, 5, 0).any():
        raise section.error("has coefficients but no distortion_model. Add it: radtan or equidistant.")
    if name and name not in RADIAL_TANGENTIAL + EQUIDISTANT:
        return name, [1.0]
    counts = (4,) if name in EQUIDISTANT else (4, 5, 8, 12, 14, 0)
    return name or "none", list((value or section.get("distortion_coeffs")).numbers(*counts))
