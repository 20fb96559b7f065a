"""Smooth motion whose velocity, acceleration and angular rate are known exactly."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_lsq_spline
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import GRAVITY
from codevio_jax.sim.sensors import LEVEL_FROM_CAMERA

_DEGREE = 5  # so that acceleration is smooth enough for any integrator
_TAKE_OFF_S = 1.0

# Motion capture is noisy in position, and differentiating twice amplifies that. At these spacings the specific force
# and the angular rate match what the real IMU measured on EuRoC's flights, vibration aside.
_POSITION_KNOT_S = 0.15
_ORIENTATION_KNOT_S = 0.075
_FIT_SAMPLES = 16  # from one knot to the next


@dataclass(frozen=True, eq=False)
class Motion:
    """The IMU's pose over seconds from the start, as splines."""

    position: BSpline
    quaternion: BSpline
    """xyzw of world_from_imu, not normalised."""
    duration_s: float
    swept: np.ndarray
    """(N, 3) places that the motion may pass, however much of it is flown. The room keeps clear of them."""
    wall_margins_m: tuple[float, float] = (1.9, 2.7)
    """The least and the most by which the walls stand beyond those places."""

    def world_from_imu(self, time_s: ArrayLike) -> np.ndarray:
        """Poses (..., 4, 4)."""
        pose = np.zeros((*np.shape(time_s), 4, 4))
        pose[..., :3, :3] = Rotation.from_quat(self.quaternion(time_s)).as_matrix()
        pose[..., :3, 3] = self.position(time_s)
        pose[..., 3, 3] = 1.0
        return pose

    def velocity(self, time_s: ArrayLike) -> np.ndarray:
        """m / s, in the world."""
        return self.position(time_s, 1)

    def angular_rate(self, time_s: ArrayLike) -> np.ndarray:
        """rad / s, in the IMU's frame: 2 Im(q* dq/dt) / |q|^2."""
        q = self.quaternion(time_s)
        vector, scalar = np.split(q, [3], axis=-1)
        vector_rate, scalar_rate = np.split(self.quaternion(time_s, 1), [3], axis=-1)
        product = scalar * vector_rate - scalar_rate * vector - np.cross(vector, vector_rate)
        return 2 * product / np.sum(q * q, axis=-1, keepdims=True)

    def specific_force(self, time_s: ArrayLike) -> np.ndarray:
        """m / s^2, in the IMU's frame: what a perfect accelerometer reads."""
        in_world = self.position(time_s, 2) + np.array([0.0, 0.0, GRAVITY])
        return Rotation.from_quat(self.quaternion(time_s)).apply(in_world, inverse=True)


def control_times_s(duration_s: float, knot_s: float) -> np.ndarray:
    """When each control point of `through` has most weight."""
    return _knots(duration_s, knot_s)[: -_DEGREE - 1] + (_DEGREE + 1) / 2 * knot_s


def moving_time_s(time_s: np.ndarray, still_s: float) -> np.ndarray:
    """A clock that stands at 0 and then speeds up smoothly to the real one's rate."""
    ramp = np.clip((time_s - still_s) / _TAKE_OFF_S, 0, 1)
    return _TAKE_OFF_S * (ramp**3 - ramp**4 / 2) + np.maximum(time_s - still_s - _TAKE_OFF_S, 0)


def through(
    position: np.ndarray,
    yaw_pitch_roll: np.ndarray,
    imu_from_camera: np.ndarray,
    *,
    duration_s: float,
    knot_s: float,
    swept: np.ndarray,
) -> Motion:
    """The splines with these control points: the IMU's places, and the camera's angles from level."""
    knots = _knots(duration_s, knot_s)
    level_from_imu = Rotation.from_matrix(LEVEL_FROM_CAMERA @ imu_from_camera[:3, :3].T)
    quaternions = _without_sign_flips((Rotation.from_euler("ZYX", yaw_pitch_roll) * level_from_imu).as_quat())
    return Motion(
        position=BSpline(knots, position, _DEGREE),
        quaternion=BSpline(knots, quaternions, _DEGREE),
        duration_s=duration_s,
        swept=swept,
    )


def places_in_box(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """(N, 3): a grid that fills it."""
    x, y, z = np.linspace(lowest, highest, 9).T
    return np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3)


def follow(times_s: np.ndarray, positions: np.ndarray, quaternions_xyzw: np.ndarray) -> Motion:
    """The least-squares splines through measured poses, whose times start at 0."""
    position = _fit(times_s, positions, _POSITION_KNOT_S)
    quaternion = _fit(times_s, _without_sign_flips(quaternions_xyzw), _ORIENTATION_KNOT_S)
    return Motion(
        position=position,
        quaternion=quaternion,
        duration_s=float(times_s[-1]),
        swept=position(np.arange(0, times_s[-1], 0.1)),
    )


def _knots(duration_s: float, knot_s: float) -> np.ndarray:
    return np.arange(-_DEGREE, np.ceil(duration_s / knot_s) + _DEGREE + 1) * knot_s


def _without_sign_flips(quaternions: np.ndarray) -> np.ndarray:
    flips = np.where(np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0, -1.0, 1.0)
    return quaternions * np.cumprod(np.r_[1.0, flips])[:, None]


def _fit(times_s: np.ndarray, values: np.ndarray, knot_s: float) -> BSpline:
    # Knots no closer than the samples, and samples filled in across gaps, keep the fit well posed.
    knot_s = max(knot_s, 1.5 * float(np.median(np.diff(times_s))))
    spans = max(round(times_s[-1] / knot_s), 1)
    even_times_s = np.linspace(0, times_s[-1], _FIT_SAMPLES * spans + 1)
    rows = np.column_stack([even_times_s, *(np.interp(even_times_s, times_s, column) for column in values.T)])
    # A spline's free end whips about. Mirrored samples move the ends out of the flight.
    rows = np.pad(rows, ((_FIT_SAMPLES * _DEGREE,) * 2, (0, 0)), mode="reflect", reflect_type="odd")
    padded_times_s, padded_values = np.split(rows, [1], axis=1)
    knots = np.pad(padded_times_s[::_FIT_SAMPLES].ravel(), _DEGREE, mode="edge")
    return make_lsq_spline(padded_times_s.ravel(), padded_values, knots, _DEGREE, method="norm-eq")
