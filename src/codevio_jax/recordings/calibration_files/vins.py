"""The configurations of VINS-Mono and VINS-Fusion, and the lens files that the second refers to."""

import math

import numpy as np

from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import Value, read_document
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens
from codevio_jax.text_files import AnyPath

_TUNED_AT_HZ = 200


class VinsFile(CalibrationFile):
    """body_T_cam, like extrinsicRotation with extrinsicTranslation, takes camera points to the IMU."""

    def cameras(self) -> dict[str, str | None]:
        if self.root.find("extrinsicRotation", "image_topic"):
            return {"cam0": parts.optional_text(self.root, "image_topic")}
        numbers = [n for n in range(10) if self.root.find(f"body_T_cam{n}", f"cam{n}_calib")]
        return {f"cam{n}": parts.optional_text(self.root, f"image{n}_topic") for n in numbers}

    def has_lens(self) -> bool:
        return bool(self.root.find("model_type", *(f"{camera}_calib" for camera in self.cameras())))

    def lens(self, camera: str) -> Lens | None:
        if reference := self.root.find(f"{camera}_calib"):
            return _read_lens(read_document(reference.file()))
        return _read_lens(self.root) if self.root.find("model_type") else None

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        if parts.optional_number(self.root, "estimate_extrinsic") == 2:  # "unknown": any matrix there is a placeholder
            return None
        if imu_from_camera := self.root.find(f"body_T_{camera}"):
            return parts.read_transform(imu_from_camera)
        if not (rotation := self.root.find("extrinsicRotation")):
            return None
        position = self.root.get("extrinsicTranslation").numbers(3)
        return parts.rigid(rotation, pose_matrix(rotation.numbers(9).reshape(3, 3), position))

    def time_offset_s(self, camera: str) -> float | None:
        """VINS defines image clock + td = IMU clock."""
        return parts.optional_number(self.root, "td")

    def readout_s(self, camera: str) -> float | None:
        """VINS reads the time only if the switch is on. Its stamp is that of the middle row."""
        if self.root.find("rolling_shutter") and not parts.is_on(self.root, "rolling_shutter"):
            return 0.0
        value = self.root.find("rolling_shutter_tr")
        return parts.checked_readout_s(value, value.number()) if value and value.number() else None

    def mask(self, camera: str) -> AnyPath | None:
        if parts.is_on(self.root, "fisheye"):
            way_out = "Give it with --mask, inverted: VINS uses the white pixels."
            self.root.get("fisheye").warn(
                f"asks for the mask that VINS' launch file finds; it is not applied. {way_out}"
            )
        return None

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        """gyr_n and acc_n are deviations of one sample, not densities.

        The walks stay as written: VINS' own files have them at or below the densities that Kalibr gives for the
        same IMUs, so converting them too would make them far too hopeful.
        """
        figures = parts.noise_figures(self.root, "gyr_n gyr_w acc_n acc_w")
        return {f: value / math.sqrt(_TUNED_AT_HZ) if f.endswith("noise") else value for f, value in figures.items()}

    def imu_topic(self) -> str | None:
        return parts.optional_text(self.root, "imu_topic")


def _read_lens(root: Value) -> Lens:
    model = root.get("model_type")
    projection = root.get("projection_parameters")
    size = root.get("image_width"), root.get("image_height")
    distortion = root.find("distortion_parameters") or projection
    match model.text().upper():
        case "PINHOLE" | "PINHOLE_FULL" | "FULL_PINHOLE":
            coefficients = parts.named_numbers(distortion, "k1 k2 p1 p2 k3 k4 k5 k6", 0.0)
            pinhole = parts.named_numbers(projection, "fx fy cx cy")
            return parts.opencv_lens(projection, "radtan", *size, pinhole, coefficients)
        case "KANNALA_BRANDT":  # its k1 is the angle's own factor, 1
            values = parts.named_numbers(projection, "mu mv u0 v0 k2 k3 k4 k5")
            return parts.make_lens(projection, "equidistant", *size, values)
        case "MEI":
            pinhole = parts.named_numbers(projection, "gamma1 gamma2 u0 v0")
            coefficients = parts.named_numbers(distortion, "k1 k2 p1 p2", 0.0)
            xi = root.get("mirror_parameters").get("xi").number()
            return parts.make_lens(projection, "omni", *size, [*pinhole, *coefficients, xi])
    raise parts.unsupported_lens(model, model.text())
