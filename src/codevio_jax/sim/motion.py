"""Smooth motion whose velocity, acceleration and angular rate are known exactly."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_lsq_spline
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import GRAVITY
from codevio_jax.sim.sensors import LEVEL_FROM_CAMERA

_DEGREE = 5  # so that acceleration is smooth enough for any integrator
_TOUR_KNOT_S = 0.05
_STILL_S = 1.2
_TAKE_OFF_S = 1.0
_LOOKING_STILL_S = 2.1  # a spline moves two knots before its control points do
_HOVER_CLIMB_M = 0.4
_HOVER_CLIMB_S = 2.0
_LAP_S = 11.0
_LOOP_RADII_M = np.array([1.45, 1.1])
_TOUR_REACH_M = np.array([[-1.8, -1.45, 0.95], [1.8, 1.45, 1.95]])  # no tour leaves this box

# Motion capture is noisy in position, and differentiating twice amplifies that. At these spacings the specific force
# and the angular rate match what the real IMU measured on EuRoC's flights, vibration aside.
_POSITION_KNOT_S = 0.15
_ORIENTATION_KNOT_S = 0.075
_FIT_SAMPLES = 16  # from one knot to the next

_Triple = tuple[float, float, float]
Pattern = Literal["tour", "look-around", "hover"]


@dataclass(frozen=True, eq=False)
class Motion:
    """The IMU's pose over seconds from the start, as splines."""

    position: BSpline
    quaternion: BSpline
    """xyzw of world_from_imu, not normalised."""
    duration_s: float
    swept: np.ndarray
    """(N, 3) places that the motion may pass, however much of it is flown. The room keeps clear of them."""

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


def tour(duration_s: float, imu_from_camera: np.ndarray, rng: np.random.Generator) -> Motion:
    """Stand still, then fly laps looking at the walls, swaying and rocking about every axis.

    A longer tour from the same generator starts with the shorter one.
    """
    flown_s = _flown_time(duration_s, _STILL_S)
    lap_angle = rng.uniform(0, 2 * np.pi) + 2 * np.pi * flown_s / _LAP_S
    loop = np.column_stack([np.cos(lap_angle), np.sin(lap_angle)]) * _LOOP_RADII_M
    position = np.column_stack([loop, np.full_like(flown_s, 1.45)])
    position += _waves(flown_s, (0.2, 0.2, 0.3), (0.23, 0.29, 0.19), rng)
    position += _waves(flown_s, (0.07, 0.07, 0.06), (0.59, 0.53, 0.67), rng)
    yaw_pitch_roll = _waves(flown_s, (0.35, 0.14, 0.18), (0.17, 0.31, 0.27), rng)
    yaw_pitch_roll += _waves(flown_s, (0.06, 0.05, 0.06), (0.61, 0.73, 0.79), rng)
    yaw, pitch, _ = yaw_pitch_roll.T
    yaw += lap_angle + 0.5  # outward, and a little ahead
    pitch += 0.2  # down at the furniture
    return _through(position, yaw_pitch_roll, duration_s, imu_from_camera)


def look_around(duration_s: float, imu_from_camera: np.ndarray, rng: np.random.Generator) -> Motion:
    """Rest for two seconds, then turn by hand on one spot. The hand strays by about a centimetre."""
    flown_s = _flown_time(duration_s, _LOOKING_STILL_S)
    position = _spot(rng) + _waves(flown_s, (0.008, 0.008, 0.005), (0.21, 0.27, 0.33), rng)
    yaw_pitch_roll = _waves(flown_s, (1.1, 0.25, 0.08), (0.08, 0.19, 0.23), rng)
    yaw_pitch_roll += _waves(flown_s, (0.12, 0.05, 0.03), (0.37, 0.47, 0.59), rng)
    yaw_pitch_roll += _waves(flown_s, (0.002, 0.002, 0.002), (2.3, 2.9, 3.1), rng)  # tremor
    yaw_pitch_roll += [rng.uniform(0, 2 * np.pi), 0.15, 0.0]
    return _through(position, yaw_pitch_roll, duration_s, imu_from_camera)


def hover(duration_s: float, imu_from_camera: np.ndarray, rng: np.random.Generator) -> Motion:
    """Stand still, climb a little, then hold the place to a few centimetres and the attitude to a degree or two."""
    flown_s = _flown_time(duration_s, _STILL_S)
    position = _spot(rng) + _waves(flown_s, (0.02, 0.02, 0.012), (0.13, 0.17, 0.23), rng)
    position += _waves(flown_s, (0.003, 0.003, 0.002), (0.59, 0.53, 0.67), rng)
    climbed = np.minimum(flown_s / _HOVER_CLIMB_S, 1)
    _, _, height = position.T
    height += _HOVER_CLIMB_M * (climbed - np.sin(2 * np.pi * climbed) / (2 * np.pi))
    yaw_pitch_roll = _waves(flown_s, (0.02, 0.012, 0.012), (0.11, 0.53, 0.59), rng)
    yaw_pitch_roll += [rng.uniform(0, 2 * np.pi), 0.2, 0.0]
    return _through(position, yaw_pitch_roll, duration_s, imu_from_camera)


PATTERNS = {"tour": tour, "look-around": look_around, "hover": hover}


def _spot(rng: np.random.Generator) -> np.ndarray:
    """A place near the middle of the room."""
    return rng.uniform((-1.0, -0.8, 1.2), (1.0, 0.8, 1.5))


def _through(
    position: np.ndarray, yaw_pitch_roll: np.ndarray, duration_s: float, imu_from_camera: np.ndarray
) -> Motion:
    """The splines with these control points: the IMU's places, and the camera's angles from level."""
    knots = _knots(duration_s)
    level_from_imu = Rotation.from_matrix(LEVEL_FROM_CAMERA @ imu_from_camera[:3, :3].T)
    quaternions = _without_sign_flips((Rotation.from_euler("ZYX", yaw_pitch_roll) * level_from_imu).as_quat())
    lowest, highest = _TOUR_REACH_M
    x, y, z = np.linspace(lowest, highest, 9).T
    swept = np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3)
    return Motion(
        position=BSpline(knots, position, _DEGREE),
        quaternion=BSpline(knots, quaternions, _DEGREE),
        duration_s=duration_s,
        swept=swept,
    )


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


def _knots(duration_s: float) -> np.ndarray:
    return np.arange(-_DEGREE, np.ceil(duration_s / _TOUR_KNOT_S) + _DEGREE + 1) * _TOUR_KNOT_S


def _flown_time(duration_s: float, still_s: float) -> np.ndarray:
    """At each control point, a clock that stands at 0 and then speeds up smoothly to the real one's rate."""
    time_s = _knots(duration_s)[: -_DEGREE - 1] + (_DEGREE + 1) / 2 * _TOUR_KNOT_S
    ramp = np.clip((time_s - still_s) / _TAKE_OFF_S, 0, 1)
    return _TAKE_OFF_S * (ramp**3 - ramp**4 / 2) + np.maximum(time_s - still_s - _TAKE_OFF_S, 0)


def _waves(time_s: np.ndarray, amplitudes: _Triple, rates_hz: _Triple, rng: np.random.Generator) -> np.ndarray:
    cycles = np.outer(time_s, rng.uniform(0.9, 1.1, 3) * rates_hz) + rng.uniform(0, 1, 3)
    return np.sin(2 * np.pi * cycles) * amplitudes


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
