"""The simulated device: what it really is, and what its calibration files claim."""

from dataclasses import asdict, dataclass, replace

import cv2
import numpy as np

from codevio_jax.calibration import Calibration, Camera, ImuNoise, SecondCamera
from codevio_jax.errors import InputError
from codevio_jax.geometry.host_rotations import pose_matrix

_LIMITS = {
    "image_rate_hz": (1, 240),
    "imu_rate_hz": (10, 4000),
    "time_offset_s": (-10, 10),
    "readout_s": (0, 0.1),
    "accel_axes_sigma": (0, 0.2),
    "gyro_axes_sigma": (0, 0.2),
    "accel_rate_hz": (10, 4000),
    "imu_batch_s": (0, 1),
    "imu_latency_s": (0, 1),
    "stabilisation": (0, 1),
}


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
    stated_noise: ImuNoise | None = None
    """Written in place of the true densities, before `stated_noise_factor`."""
    states_distortion: bool = True
    """If not, the calibration files give a pinhole camera."""
    accel_axes_sigma: float = 0.0
    """Of each axis's gain and of what it reads of the other two, as shares. The seed draws them."""
    gyro_axes_sigma: float = 0.0
    """The same for the gyro."""
    accel_rate_hz: float | None = None
    """The accelerometer's own rate. Each of its samples is the mean since the last, and the driver interpolates."""
    imu_batch_s: float = 0.0
    """The IMU's samples are fetched this often, and stamped as they arrive."""
    imu_latency_s: float = 0.0
    """The mean of the exponential time for which each fetch, or else each sample, then waits for its stamp."""
    stabilisation: float = 0.0
    """The share of quick pitch and yaw that an optical stabiliser takes out of the images."""
    stereo: bool = False
    """Add a second camera: the followed recording's, or else one like the first, 11 cm to its right."""
    second_camera: SecondCamera | None = None
    """In place of that one."""

    def __post_init__(self) -> None:
        for name, (lowest, highest) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None and not lowest <= value <= highest:
                raise InputError(f"{name} is {value:g}. Choose from {lowest:g} to {highest:g}.")

    def true_calibration(self, rig: Calibration) -> Calibration:
        """`rig` with everything that is set here put in its place."""
        imu_from_camera = rig.imu_from_camera if self.imu_from_camera is None else self.imu_from_camera
        noise = self.imu_noise or rig.imu_noise
        calibration = Calibration(
            camera=self.camera or rig.camera,
            imu_from_camera=imu_from_camera,
            time_offset_s=self.time_offset_s,
            imu_noise=noise,
        )
        if not (self.stereo or self.second_camera):
            return calibration
        of_rig = rig.second_camera if self.camera is None and self.imu_from_camera is None else None
        return replace(calibration, second_camera=self.second_camera or of_rig or _second_beside(calibration))

    def stated_calibration(self, truth: Calibration) -> Calibration:
        """What the device's owner believes."""

        def stated(camera: Camera) -> Camera:
            pinhole = Camera.pinhole(camera.width, camera.height, *camera.intrinsics[:4])
            return camera if self.states_distortion else pinhole

        second = truth.second_camera and replace(truth.second_camera, camera=stated(truth.second_camera.camera))
        noise = scaled_noise(self.stated_noise or truth.imu_noise, self.stated_noise_factor)
        return replace(truth, camera=stated(truth.camera), time_offset_s=0.0, imu_noise=noise, second_camera=second)


def _second_beside(first: Calibration) -> SecondCamera:
    """No two lenses are alike, and no two cameras parallel."""
    fx, fy, cx, cy, *coefficients = first.camera.intrinsics
    intrinsics = (0.996 * fx, 0.997 * fy, cx + 0.02 * fx, cy + 0.012 * fy, *coefficients)
    first_from_second = pose_matrix(cv2.Rodrigues(np.array([0.012, -0.006, 0.004]))[0], np.array([0.11, 0.001, -0.002]))
    return SecondCamera(replace(first.camera, intrinsics=intrinsics), first.imu_from_camera @ first_from_second)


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
    # Like a RealSense D435i's colour camera and its BMI055, which leaves the factory without a calibration.
    "handheld": Sensors(
        camera=Camera(
            model="radtan",
            width=640,
            height=480,
            intrinsics=(612.0, 611.5, 322.0, 243.0, 0.11, -0.22, 5e-4, -4e-4, 0.0),
        ),
        states_distortion=False,
        imu_from_camera=pose_matrix(np.eye(3), np.array([-0.02, 0.005, 0.012])),
        imu_noise=ImuNoise(gyro_noise=2.4e-4, gyro_random_walk=2e-5, accel_noise=1.5e-3, accel_random_walk=5e-4),
        # VINS-Fusion's figures for this camera, which are deviations of a sample, copied as if they were densities.
        stated_noise=ImuNoise(gyro_noise=0.01, gyro_random_walk=1e-4, accel_noise=0.1, accel_random_walk=1e-3),
        accel_axes_sigma=0.015,
        gyro_axes_sigma=0.004,
        accel_rate_hz=62.5,
        gyro_bias_sigma=0.003,
        accel_bias_sigma=0.15,
        image_rate_hz=30.0,
        time_offset_s=0.05,
        stamp_jitter_s=0.0005,
        image_noise=3.0,
        exposure_s=0.016,
        readout_s=0.03,
    ),
    "phone": Sensors(
        camera=Camera(
            model="radtan", width=640, height=360, intrinsics=(505.0, 505.0, 323.0, 177.0, 0.07, -0.15, 0.0, 0.0, 0.0)
        ),
        imu_from_camera=pose_matrix(np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1.0]]), np.array([0.02, 0.05, -0.005])),
        imu_noise=ImuNoise(gyro_noise=2e-4, gyro_random_walk=2e-5, accel_noise=2e-3, accel_random_walk=1e-3),
        accel_axes_sigma=0.005,
        gyro_axes_sigma=0.005,
        gyro_bias_sigma=0.002,
        accel_bias_sigma=0.08,
        imu_rate_hz=100.0,
        imu_batch_s=0.02,
        imu_latency_s=0.007,
        image_rate_hz=30.0,
        time_offset_s=-0.04,
        image_noise=3.0,
        exposure_s=0.016,
        readout_s=0.025,
        stabilisation=0.5,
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
