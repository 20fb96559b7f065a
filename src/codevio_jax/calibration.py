"""What the estimator is told about the sensors."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.errors import InputError
from codevio_jax.geometry import lenses

_SHORTEST_BASELINE_M, _LONGEST_BASELINE_M = 0.002, 3.0


@dataclass(frozen=True)
class Camera:
    """A lens and its image size."""

    model: lenses.LensModel
    width: int
    height: int
    intrinsics: tuple[float, ...]
    """fx, fy, cx, cy in pixels, then the model's coefficients (`geometry.lenses.COEFFICIENTS`)."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "intrinsics", tuple(float(value) for value in self.intrinsics))
        if self.model not in lenses.COEFFICIENTS:
            raise InputError(f"Unknown lens model {self.model!r}. Choose from {', '.join(lenses.COEFFICIENTS)}.")
        names = ("fx", "fy", "cx", "cy", *lenses.COEFFICIENTS[self.model])
        if len(self.intrinsics) != len(names) or not np.isfinite(self.intrinsics).all():
            raise InputError(f"A {self.model} lens needs finite {', '.join(names)}; got {self.intrinsics}.")
        if min(self.width, self.height, *self.intrinsics[:2]) <= 0:
            raise InputError("A camera's width, height and focal lengths must be positive.")

    @classmethod
    def pinhole(cls, width: int, height: int, fx: float, fy: float, cx: float, cy: float) -> "Camera":
        """A camera without distortion."""
        return cls("radtan", width, height, (fx, fy, cx, cy, 0.0, 0.0, 0.0, 0.0, 0.0))

    def project(self, points_in_camera: ArrayLike) -> np.ndarray:
        """Pixels (..., 2) of points (..., 3)."""
        return lenses.project(self.model, self.intrinsics, np.asarray(points_in_camera, float))

    def unproject(self, pixels: ArrayLike) -> np.ndarray:
        """Unit bearings (..., 3) of pixels (..., 2); NaN outside the lens's field."""
        return lenses.unproject(self.model, self.intrinsics, np.asarray(pixels, float))

    def resized(self, width: int, height: int) -> "Camera":
        """The camera of this one's images after `cv2.resize`."""
        fx, fy, cx, cy, *coefficients = self.intrinsics
        sx, sy = width / self.width, height / self.height
        pinhole = (fx * sx, fy * sy, (cx + 0.5) * sx - 0.5, (cy + 0.5) * sy - 0.5)
        return Camera(self.model, width, height, (*pinhole, *coefficients))


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise densities, as Kalibr defines them. The defaults are cautious: a consumer MEMS part."""

    gyro_noise: float = 1e-3
    """rad / s / sqrt(Hz)"""
    gyro_random_walk: float = 5e-5
    """rad / s^2 / sqrt(Hz)"""
    accel_noise: float = 1e-2
    """m / s^2 / sqrt(Hz)"""
    accel_random_walk: float = 3e-3
    """m / s^3 / sqrt(Hz)"""


@dataclass(frozen=True, eq=False)
class SecondCamera:
    """The other camera of a stereo rig. It takes its images at the same instants as the first, with the same shutter.

    Its lens and image size may differ from the first's, and the images need not be rectified.
    """

    camera: Camera
    imu_from_camera: np.ndarray
    """4 x 4: takes a point in this camera's frame to the IMU's."""
    mask: np.ndarray | None = None
    """bool (height, width): true at the pixels to ignore."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """One camera or two, rigidly mounted on one IMU."""

    camera: Camera
    imu_from_camera: np.ndarray
    """4 x 4: takes a point in the camera's frame to the IMU's."""
    time_offset_s: float = 0.0
    """An image stamped t was taken at t + time_offset_s on the IMU's clock."""
    imu_noise: ImuNoise = field(default_factory=ImuNoise)
    readout_s: float | None = None
    """A rolling shutter's time from the first row to the last. Zero is a global shutter, and None is not stated."""
    mask: np.ndarray | None = None
    """bool (height, width): true at the pixels to ignore."""
    reads_columns: bool = False
    """The readout runs from the first column to the last instead, as in images that were turned after it."""
    second_camera: SecondCamera | None = None
    """Of a stereo rig. It changes nothing unless its images are given."""

    def shutter_slope(self) -> np.ndarray:
        """Times a pixel (x, y), the share of the readout that has passed when it is read."""
        return shutter_slope(self.camera, self.reads_columns)

    def with_likely_shutter(self) -> "Calibration":
        """Sensors are wide and read row by row. So tall images were turned, unless a readout time is stated."""
        is_tall = self.camera.height > self.camera.width
        return replace(self, reads_columns=True) if is_tall and self.readout_s is None else self


def require_stereo(calibration: Calibration) -> None:
    """Raises InputError unless it has a second camera, at a distance that can be one in metres."""
    if (second := calibration.second_camera) is None:
        raise InputError("Stereo was asked for, but the calibration has no second_camera.")
    baseline_m = np.linalg.norm(np.subtract(second.imu_from_camera, calibration.imu_from_camera)[:3, 3])
    if baseline_m > _LONGEST_BASELINE_M:
        way_out = "Give the baseline in metres, not millimetres or centimetres"
        raise InputError(f"The calibration puts the two cameras {baseline_m:.3g} m apart. {way_out}.")
    if baseline_m < _SHORTEST_BASELINE_M:
        way_out = "Give each camera its own transform, with the baseline in metres"
        raise InputError(f"The calibration puts the two cameras only {1000 * baseline_m:.2g} mm apart. {way_out}.")


def shutter_slope(camera: Camera, reads_columns: bool) -> np.ndarray:
    return np.array([1 / camera.width, 0.0] if reads_columns else [0.0, 1 / camera.height])


GRAVITY = 9.81
"""m / s^2, along the world's -z."""
