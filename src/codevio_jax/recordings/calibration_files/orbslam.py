"""ORB-SLAM3's settings, in the format of version 1.0 and the one before."""

import numpy as np

from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens


class OrbSlamFile(CalibrationFile):
    """IMU.T_b_c1, once Tbc, takes camera points to the IMU, whatever the comment above it says. It has no time offset.

    Camera.newWidth and newHeight are what ORB-SLAM3 resizes to; the intrinsics are those of the recorded size.
    """

    def cameras(self) -> dict[str, str | None]:
        return dict.fromkeys(["cam0", "cam1"] if self.root.find("Camera2.fx") else ["cam0"])

    def has_lens(self) -> bool:
        return bool(self.root.find("Camera1.fx", "Camera.fx"))

    def lens(self, camera: str) -> Lens | None:
        if not self.has_lens():
            return None
        if matrix := self.root.find("LEFT.K"):  # There Camera.fx is of images that ORB-SLAM3 has rectified itself.
            return parts.opencv_lens(
                matrix,
                "radtan",
                width=self.root.get("LEFT.width"),
                height=self.root.get("LEFT.height"),
                pinhole=parts.pinhole_of(matrix.numbers(9).reshape(3, 3)),
                coefficients=list(self.root.get("LEFT.D").numbers(5, 4, 8)),
            )
        prefix = "Camera2." if camera == "cam1" else "Camera1." if self.root.find("Camera1.fx") else "Camera."

        def numbers(names: str, default: float | None = None) -> list[float]:
            return parts.named_numbers(self.root, " ".join(prefix + name for name in names.split()), default)

        where = self.root.get(prefix + "fx")
        size = (self.root.get("Camera.width"), self.root.get("Camera.height"))
        model = parts.optional_text(self.root, "Camera.type") or "PinHole"
        if model.lower() == "rectified":  # ORB-SLAM3 reads no distortion for it, so files keep the raw camera's.
            return parts.opencv_lens(where, "none", *size, numbers("fx fy cx cy"), [])
        if model.lower() == "pinhole":
            return parts.make_lens(where, "radtan", *size, numbers("fx fy cx cy") + numbers("k1 k2 p1 p2 k3", 0.0))
        if model.lower() == "kannalabrandt8":
            return parts.make_lens(where, "equidistant", *size, numbers("fx fy cx cy k1 k2 k3 k4"))
        raise parts.unsupported_lens(self.root.get("Camera.type"), model)

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        if not (value := self.root.find("IMU.T_b_c1", "Tbc")):
            return None
        imu_from_first = parts.read_transform(value)
        if camera == "cam1":
            return imu_from_first @ parts.read_transform(self.root.get("Stereo.T_c1_c2", "Tlr"))
        return imu_from_first

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        return parts.noise_figures(self.root, "IMU.NoiseGyro IMU.GyroWalk IMU.NoiseAcc IMU.AccWalk")
