"""The simulated device: what it really is, and what its calibration files claim."""

from dataclasses import asdict, dataclass, replace

import cv2
import numpy as np

from codevio_jax.calibration import Calibration, Camera, ImuNoise
from codevio_jax.errors import InputError

_LIMITS = {"image_rate_hz": (1, 240), "imu_rate_hz": (10, 4000), "time_offset_s": (-10, 10), "readout_s": (0, 0.1)}


@dataclass(frozen=True, eq=False)
class Sensors:
    """A camera and an IMU. What is left at None comes from the followed recording, or else from a EuRoC-like rig."""

    camera: Camera | None = None
    imu_from_camera: np.ndarray | None = None
    imu_noise: ImuNoise | None = None
    """The true densities."""
    stated_noise_factor: float = 1.0
    """The written densities are the true ones times this."""
    image_rate_hz: float = 20.0
    imu_rate_hz: float = 200.0
    time_offset_s: float = 0.0
    """An image stamped t was taken at t + time_offset_s on the IMU's clock. No written file says so."""
    frame_jitter_s: float = 0.0
    """Standard deviation of when each image is taken. Its stamp follows."""
    stamp_jitter_s: float = 0.0
    """Standard deviation of each image stamp's error."""
    accel_scale: float = 1.0
    """The accelerometer reads this times the specific force."""
    gyro_bias_sigma: float = 0.005
    """rad / s, of the bias at the first sample."""
    accel_bias_sigma: float = 0.03
    """m / s^2, of the bias at the first sample."""
    image_noise: float = 2.0
    """Standard deviation in grey levels, at mid-grey."""
    exposure_s: float = 0.005
    """The usual exposure time, which sets the motion blur."""
    exposure_change: float = 1.0
    """How strongly exposure follows the scene and wanders; 0 holds it fixed."""
    readout_s: float = 0.0
    """A rolling shutter's time from the first row to the last. The stamp is the middle row's."""

    def __post_init__(self) -> None:
        for name, (lowest, highest) in _LIMITS.items():
            if not lowest <= getattr(self, name) <= highest:
                raise InputError(f"{name} is {getattr(self, name):g}. Choose from {lowest:g} to {highest:g}.")

    def true_calibration(self, rig: Calibration) -> Calibration:
        """`rig` with everything that is set here put in its place."""
        imu_from_camera = rig.imu_from_camera if self.imu_from_camera is None else self.imu_from_camera
        noise = self.imu_noise or rig.imu_noise
        return Calibration(
            camera=self.camera or rig.camera,
            imu_from_camera=imu_from_camera,
            time_offset_s=self.time_offset_s,
            imu_noise=noise,
        )

    def stated_calibration(self, truth: Calibration) -> Calibration:
        """What the device's owner believes."""
        return replace(truth, time_offset_s=0.0, imu_noise=scaled_noise(truth.imu_noise, self.stated_noise_factor))


def scaled_noise(noise: ImuNoise, factor: float) -> ImuNoise:
    return ImuNoise(**{name: density * factor for name, density in asdict(noise).items()})


PRESETS = {
    "clean": Sensors(),
    "consumer": Sensors(
        camera=Camera(
            model="radtan",
            width=1280,
            height=720,
            intrinsics=(905.0, 903.0, 644.0, 356.0, 0.08, -0.12, 4e-4, -3e-4, 0.0),
        ),
        image_rate_hz=30.0,
        time_offset_s=0.085,
        frame_jitter_s=0.003,
        stamp_jitter_s=0.0005,
        accel_scale=1.03,
        stated_noise_factor=0.1,
        image_noise=3.0,
        exposure_s=0.008,
    ),
    "fisheye": Sensors(
        camera=Camera(
            model="equidistant", width=640, height=480, intrinsics=(225.0, 224.6, 317.5, 242.0, 4e-3, 1e-3, -2e-3, 2e-4)
        )
    ),
}

LEVEL_FROM_CAMERA = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
"""From a camera's axes (right, down, forward) to forward, left, up."""


def default_rig() -> Calibration:
    """A forward-looking wide-angle camera, mounted a little askew on an industrial MEMS IMU."""
    imu_from_camera = np.eye(4)
    imu_from_camera[:3, :3] = cv2.Rodrigues(np.array([0.015, -0.02, 0.025]))[0] @ LEVEL_FROM_CAMERA
    imu_from_camera[:3, 3] = 0.04, -0.06, 0.02
    camera = Camera(
        model="radtan", width=752, height=480, intrinsics=(460.0, 459.0, 370.0, 246.0, -0.28, 0.075, 2e-4, -1e-4, 0.0)
    )
    return Calibration(
        camera,
        imu_from_camera,
        imu_noise=ImuNoise(gyro_noise=1.7e-4, gyro_random_walk=2e-5, accel_noise=2e-3, accel_random_walk=3e-3),
    )
