"""ORB-SLAM3's settings, in the format of version 1.0 and the one before."""

import numpy as np

from codevio_jax.geometry.host_rotations import pose_matrix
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
        side = "RIGHT" if camera == "cam1" else "LEFT"
        if matrix := self.root.find(f"{side}.K"):  # There Camera.fx is of images that ORB-SLAM3 has rectified itself.
            return parts.opencv_lens(
                matrix,
                "radtan",
                width=self.root.get(f"{side}.width"),
                height=self.root.get(f"{side}.height"),
                pinhole=parts.pinhole_of(matrix.numbers(9).reshape(3, 3)),
                coefficients=list(self.root.get(f"{side}.D").numbers(5, 4, 8)),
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

    def second_lens(self, second: str) -> Lens | None:
        """A pair that is given by its baseline alone is rectified, and has one lens."""
        if second == "cam1" and (self.root.find("RIGHT.K") or self.root.find("Stereo.T_c1_c2", "Tlr")):
            return self.lens(second)
        return self.lens("cam0") if self.root.find("Stereo.b", "Camera.bf") else super().second_lens(second)

    def first_from_second(self, first: str, second: str) -> np.ndarray | None:
        left_from_right = self._left_from_right()
        if left_from_right is None or {first, second} != {"cam0", "cam1"}:
            return None
        return left_from_right if first == "cam0" else parts.inverted(left_from_right)

    def _left_from_right(self) -> np.ndarray | None:
        """Camera.bf is the baseline times fx."""
        root = self.root
        if value := root.find("Stereo.T_c1_c2", "Tlr"):
            return parts.read_transform(value)
        if value := root.find("RIGHT.P"):
            left, right = (
                parts.rectified_pose(
                    root.get(f"{side}.R").numbers(9).reshape(3, 3), root.get(f"{side}.P").numbers(12).reshape(3, 4)
                )
                for side in ("LEFT", "RIGHT")
            )
            return parts.rigid(value, parts.inverted(left) @ right)
        if not (value := root.find("Stereo.b", "Camera.bf")):
            return None
        per_metre = 1.0 if value.key == "Stereo.b" else max(root.get("Camera1.fx", "Camera.fx").number(), 1.0)
        return parts.rigid(value, pose_matrix(np.eye(3), np.array([value.number() / per_metre, 0.0, 0.0])))

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        return parts.noise_figures(self.root, "IMU.NoiseGyro IMU.GyroWalk IMU.NoiseAcc IMU.AccWalk")
