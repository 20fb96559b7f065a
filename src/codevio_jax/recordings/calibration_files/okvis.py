"""The configurations of OKVIS and OKVIS2."""

import numpy as np

from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import Value
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens


class OkvisFile(CalibrationFile):
    """T_SC takes camera points to the IMU. Its T_BS only chooses the frame in which OKVIS publishes poses."""

    def cameras(self) -> dict[str, str | None]:
        return dict.fromkeys(self._entries())

    def has_lens(self) -> bool:
        return True

    def lens(self, camera: str) -> Lens | None:
        entry = self._entries()[camera]
        focal_length = entry.get("focal_length")
        return parts.opencv_lens(
            focal_length,
            entry.get("distortion_type").text(),
            *parts.width_and_height(entry.get("image_dimension")),
            pinhole=[*focal_length.numbers(2), *entry.get("principal_point").numbers(2)],
            coefficients=list(entry.get("distortion_coefficients").numbers(4, 5, 8, 0)),
        )

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        return parts.read_transform(value) if (value := self._entries()[camera].find("T_SC")) else None

    def time_offset_s(self, camera: str) -> float | None:
        """OKVIS subtracts the delay from an image's stamp."""
        section = self.root.find("camera_parameters") or self.root
        delay_s = parts.optional_number(section, "image_delay", "imageDelay")
        return None if delay_s is None else 0.0 - delay_s

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        return parts.noise_figures(self._imu(), "sigma_g_c sigma_gw_c sigma_a_c sigma_aw_c")

    def imu_intrinsics(self, imu: str | None) -> list[Value]:
        return parts.differing(self._imu(), "s_a", np.ones(3))

    def _entries(self) -> dict[str, Value]:
        return {f"cam{i}": entry for i, entry in enumerate(self.root.get("cameras").items())}

    def _imu(self) -> Value:
        return self.root.find("imu_params", "imu_parameters") or self.root
