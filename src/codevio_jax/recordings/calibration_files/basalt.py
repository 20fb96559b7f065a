"""Basalt's calibration.json."""

import numpy as np

from codevio_jax.geometry.lenses import LensModel
from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import Value
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens

_MODELS: dict[str, tuple[LensModel, str]] = {
    "pinhole": ("radtan", ""),
    "pinhole-radtan8": ("radtan", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("equidistant", "k1 k2 k3 k4"),
    "ds": ("double_sphere", "xi alpha"),
    "eucm": ("extended_unified", "alpha beta"),
    "ucm": ("extended_unified", "alpha"),
}


class BasaltFile(CalibrationFile):
    """T_imu_cam takes camera points to the IMU. The noise figures are densities, despite their names."""

    def __init__(self, root: Value) -> None:
        super().__init__(root.find("value0") or root)

    def cameras(self) -> dict[str, str | None]:
        return {f"cam{i}": None for i, _ in enumerate(self.root.get("intrinsics").items())}

    @staticmethod
    def is_unwrapped(root: Value) -> bool:
        """Without "value0" around it. Other formats have a matrix under the same key."""
        poses = root.find("T_imu_cam")
        return bool(poses and poses.is_list() and any(pose.find("qw") for pose in poses.items()))

    def has_lens(self) -> bool:
        return True

    def lens(self, camera: str) -> Lens | None:
        entry = self._of(camera, "intrinsics")
        name = entry.get("camera_type")
        if name.text().lower() not in _MODELS:
            raise parts.unsupported_lens(name, name.text())
        model, names = _MODELS[name.text().lower()]
        section = entry.get("intrinsics")
        size = parts.width_and_height(self._of(camera, "resolution"))
        pinhole = parts.named_numbers(section, "fx fy cx cy")
        coefficients = parts.named_numbers(section, names)
        if model == "radtan":
            return parts.opencv_lens(section, model, *size, pinhole, coefficients)
        if name.text().lower() == "ucm":  # the extended model with beta = 1
            coefficients.append(1.0)
        return parts.make_lens(section, model, *size, pinhole + coefficients)

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        if not self.root.find("T_imu_cam"):
            return None
        pose = self._of(camera, "T_imu_cam")
        wxyz = parts.named_numbers(pose, "qw qx qy qz")
        return parts.rigid(pose, parts.quaternion_pose(wxyz, parts.named_numbers(pose, "px py pz")))

    def time_offset_s(self, camera: str) -> float | None:
        """Basalt defines the stamp on the IMU's clock as the raw one plus this."""
        offset_ns = parts.optional_number(self.root, "cam_time_offset_ns")
        return None if offset_ns is None else offset_ns / 1e9

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        return parts.noise_figures(self.root, "gyro_noise_std gyro_bias_std accel_noise_std accel_bias_std")

    def imu_intrinsics(self, imu: str | None) -> list[Value]:
        """Each list holds a bias, which the run estimates, and then the scales and misalignments."""
        values = [value for name in ("calib_accel_bias", "calib_gyro_bias") if (value := self.root.find(name))]
        return [value for value in values if value.numbers(9, 12)[3:].any()]

    def _of(self, camera: str, key: str) -> Value:
        entries = self.root.get(key).items()
        if int(camera[3:]) >= len(entries):
            raise self.root.get(key).error(f"has no entry for {camera}. Add it.")
        return entries[int(camera[3:])]
