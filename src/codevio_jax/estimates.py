"""What the estimator gives back."""

import enum
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration, Camera

if TYPE_CHECKING:
    from codevio_jax.places.record import MapRecord


class Status(enum.StrEnum):
    """How far an estimate can be trusted."""

    INITIALIZING = "initializing"
    """No pose yet. Only `Odometry.status` takes this value."""
    TRACKING = "tracking"
    STILL = "still"
    """Standing still, held by zero-velocity updates."""
    COASTING = "coasting"
    """The image gave nothing to correct the IMU with, or the camera has fallen silent."""
    LOST = "lost"
    """The filter diverged. The pose is the last good one, held until a fresh start succeeds."""
    RESTARTED = "restarted"
    """The first pose after a fresh start: a break in the trajectory."""
    FINISHED = "finished"
    """From `Odometry.finish`: repeats the newest pose, to carry the last depth maps and the map of places."""
    STALLED = "stalled"
    """The IMU has fallen silent, so no pose can follow. Only `Odometry.status` and `latest_pose` take this value."""
    LOCALIZING = "localizing"
    """The filter runs, but the map that `Config.map` names has not been recognised. There is no `map_from_odom`."""


@dataclass(frozen=True, eq=False)
class DepthMap:
    """One keyframe's dense depth. Maps are (height, width) float32 metres, 0 where the camera does not see."""

    time_ns: int
    """The image's own stamp."""
    imu_time_ns: int
    """When it was taken, on the IMU's clock."""
    world_from_camera: np.ndarray
    camera: Camera
    """The undistorted pinhole camera of the maps. Its pixels need not be square."""
    image: np.ndarray
    """The image in that camera, uint8 grey."""
    depth: np.ndarray
    """The best z-depth."""
    sigma: np.ndarray
    """The standard deviation of `depth`."""
    depth_zero_code: np.ndarray
    """The decoding of the zero code, before any update."""
    depth_updated_code: np.ndarray
    """The decoding of `code`, from which `depth` is refined. From `Odometry.latest_depth`, the two are the same."""
    code: np.ndarray
    input_points: np.ndarray
    """(N, 3) as x, y, depth: the network's sparse input."""
    tracked_points: np.ndarray
    """(M, 3) as x, y, depth: the features that this keyframe saw and the filter triangulated."""
    colour: np.ndarray | None = field(default=None, kw_only=True)
    """`image` in uint8 RGB, (height, width, 3), if the images were given so."""
    scale_sigma: float = field(default=0.0, kw_only=True)
    """The sigma of the filter's metric scale, as a share. It is part of `sigma`, and common to all pixels."""


class _Inertial(NamedTuple):
    """What else it takes to propagate an estimate with the IMU."""

    covariance: np.ndarray
    """16 x 16, of `models.imu.Navigation`."""
    accel_scale: float
    gyro_gain: np.ndarray
    white_noise: np.ndarray
    """The gyro's density and the accelerometer's, as the filter found them."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimate as it stood at one image, or from `Odometry.latest_pose` at one IMU sample."""

    time_ns: int
    """On the IMU's clock."""
    image_time_ns: int
    status: Status
    pose: np.ndarray
    """4 x 4 world_from_imu, in a world whose z is up."""
    covariance: np.ndarray
    """6 x 6, of the orientation error (rad) and then the position error (m), both in the world's axes."""
    velocity: np.ndarray
    """m / s, in the world."""
    gyro_bias: np.ndarray
    accel_bias: np.ndarray
    calibration: Calibration
    """As refined so far."""
    tracks: int
    """Features tracked in this image."""
    landmarks: int
    """Of those, the ones held in the state."""
    depth_maps: tuple[DepthMap, ...] = ()
    """Keyframes that have left the window and been refined."""
    states: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    """Those of your own measurements, by their names."""
    velocity_covariance: np.ndarray = field(default_factory=lambda: np.full((3, 3), np.nan), kw_only=True)
    """3 x 3, of the velocity's error (m / s), in the world's axes."""
    map_from_odom: np.ndarray | None = field(default=None, kw_only=True)
    """4 x 4, with `Config.loops` or `Config.map`: `map_from_odom @ pose` is the pose in the map. It may jump."""
    _inertial: _Inertial | None = field(default=None, kw_only=True, repr=False)
    _is_still: bool = field(default=False, kw_only=True, repr=False)
    _map: "MapRecord | None" = field(default=None, kw_only=True, repr=False)


@dataclass(frozen=True)
class Event:
    """A change in what the estimator is doing."""

    time_ns: int
    kind: str
    """One of "waiting", "start", "stand-still", "moving", "time-offset", "lost", "restarted" or "localized"."""
    detail: str = ""
