"""The host's side of the pure estimator: its parameters, its setup and its inputs."""

from dataclasses import replace

import numpy as np

from codevio_jax.calibration import Calibration, Camera, SecondCamera
from codevio_jax.estimator.clock import INSIDE, cell_edges_s
from codevio_jax.estimator.sequence import ImuCells, Parameters, Setup
from codevio_jax.filter.frame import Capture, Observations
from codevio_jax.frontend.view import View
from codevio_jax.models.rig import rig_of
from codevio_jax.odometry.config import Config
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate, believed_noise
from codevio_jax.sensors.intervals import turn_noise


def parameters_of(calibration: Calibration, config: Config) -> Parameters:
    """Without a network."""
    noise = believed_noise(calibration.imu_noise, config.min_imu_noise)
    return Parameters(
        sigma_px=np.float64(config.filter.sigma_px),
        drift_px=np.float64(config.filter.drift_px),
        gyro_noise=np.float64(noise.gyro_noise),
        accel_noise=np.float64(noise.accel_noise),
        intrinsics=np.array(calibration.camera.intrinsics),
        network=None,
    )


def setup_of(calibration: Calibration, tracked: Camera, config: Config, second: SecondCamera | None = None) -> Setup:
    """`tracked` is the camera of the images as tracked. So is `second`, if one is used."""
    floor = config.min_imu_noise
    noise = believed_noise(calibration.imu_noise, floor)
    return Setup(
        filter=config.filter,
        rig=rig_of(replace(calibration, camera=tracked, second_camera=second)),
        resizing=np.divide((tracked.width, tracked.height), (calibration.camera.width, calibration.camera.height)),
        bias_walks=np.array([noise.gyro_random_walk, noise.accel_random_walk], float),
        noise_floors=np.array([floor.gyro_noise, floor.accel_noise], float),
        gives_points=config.depth.sparse_input,
        keyframe_interval=config.depth.keyframe_interval,
        joint_codes=bool(config.filter.depth_pose_share > 0),
    )


def imu_cells(imu: ImuHistory, noise: NoiseEstimate, start_s: float, end_s: float, config: Config) -> ImuCells:
    """Only the readings in the margin depend on samples from after `end_s`."""
    duration_s = np.float64(end_s - start_s)
    readings = cell_readings(imu, start_s, duration_s)
    return ImuCells(
        duration_s=duration_s,
        readings=readings,
        loudness=noise.white(end_s) / noise.least_white,
        turn_noise=turn_noise(readings[INSIDE], config.gyro_gain_noise),
        added_noise=imu.added_noise(start_s, end_s),
    )


def cell_readings(imu: ImuHistory, start_s: float, duration_s: np.floating) -> np.ndarray:
    return imu.means(start_s + cell_edges_s(np.asarray(duration_s)))  # NumPy 2.0's scalars have no namespace.


def capture_of(view: View, offset_s: float, sigma_s: float, still: bool, cameras: int = 1) -> Capture:
    pixels = view.pixels[:, None] if cameras == 1 else np.stack([view.pixels, view.second_pixels], axis=1)
    return Capture(
        observations=Observations(view.ids.astype(np.int32), pixels),
        time_offset_s=float(offset_s),
        time_sigma_s=float(sigma_s),
        keep=view.keep,
        still=still,
        is_repeat=view.is_repeat,
    )
