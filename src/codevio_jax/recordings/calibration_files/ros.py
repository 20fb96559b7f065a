"""ROS' camera_info: the file of `camera_calibration`, the message as `topic echo` prints it, or one from a bag."""

from dataclasses import replace

import numpy as np

from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import Value
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens


class CameraInfoFile(CalibrationFile):
    """A lens alone. K and D describe the raw images, and P the rectified ones, both at the sensor's full size."""

    def __init__(self, root: Value, *, is_rectified: bool = False) -> None:
        super().__init__(root)
        self._is_rectified = is_rectified

    def for_rectified_images(self) -> "CameraInfoFile":
        return CameraInfoFile(self.root, is_rectified=True)

    def has_lens(self) -> bool:
        return True

    def lens(self, camera: str) -> Lens | None:
        size = self.root.get("image_width", "width"), self.root.get("image_height", "height")
        projection = self.root.find("projection_matrix", "P", "p")
        if self._is_rectified and projection and (matrix := projection.numbers(12).reshape(3, 4)).any():
            return self._as_delivered(parts.opencv_lens(projection, "none", *size, parts.pinhole_of(matrix), []))
        where = self.root.get("camera_matrix", "K", "k")
        if not (matrix := where.numbers(9).reshape(3, 3))[0, 0]:
            raise where.error("is zero: the camera was never calibrated. Calibrate it, and give that with --calib.")
        distortion = self.root.find("distortion_coefficients", "D", "d")
        coefficients = list(distortion.numbers(5, 4, 8, 12, 14, 0)) if distortion else []
        model = parts.optional_text(self.root, "distortion_model") or "plumb_bob"
        return self._as_delivered(parts.opencv_lens(where, model, *size, parts.pinhole_of(matrix), coefficients))

    def rectified_from_camera(self) -> np.ndarray | None:
        """To the first rectified camera of its stereo pair. The second camera's P has the baseline."""
        if not (projection := self.root.find("projection_matrix", "P", "p")):
            return None
        value = None if self._is_rectified else self.root.find("rectification_matrix", "R", "r")
        rotation = value.numbers(9).reshape(3, 3) if value and value.numbers(9).any() else np.eye(3)
        return parts.rigid(projection, parts.rectified_pose(rotation, projection.numbers(12).reshape(3, 4)))

    def _as_delivered(self, lens: Lens) -> Lens:
        """A driver may crop the sensor's image to a region of interest, and then bin its pixels."""
        camera = lens.camera
        if (region := self.root.find("roi")) and parts.optional_number(region, "width"):
            fx, fy, cx, cy, *coefficients = camera.intrinsics
            left, top = parts.named_numbers(region, "x_offset y_offset", 0.0)
            camera = replace(
                camera,
                width=region.get("width").size(),
                height=region.get("height").size(),
                intrinsics=(fx, fy, cx - left, cy - top, *coefficients),
            )
        binning = np.clip(
            parts.named_numbers(self.root, "binning_x binning_y", 1.0), 1, min(camera.width, camera.height)
        )
        if (binning > 1).any():
            camera = camera.resized(int(camera.width // binning[0]), int(camera.height // binning[1]))
        return lens._replace(camera=camera)
