"""The motions that a simulation can be asked for by name."""

from typing import Literal

import numpy as np

from codevio_jax.sim.carrying import handheld, walk
from codevio_jax.sim.motion import Motion, control_times_s, moving_time_s, places_in_box, through

_KNOT_S = 0.05
_STILL_S = 1.2
_LOOKING_STILL_S = 2.1  # a spline moves two knots before its control points do
_HOVER_CLIMB_M = 0.4
_HOVER_CLIMB_S = 2.0
_LAP_S = 11.0
_LOOP_RADII_M = np.array([1.45, 1.1])
_TOUR_REACH_M = np.array([[-1.8, -1.45, 0.95], [1.8, 1.45, 1.95]])  # no tour leaves this box

_Triple = tuple[float, float, float]
Pattern = Literal["tour", "look-around", "hover", "handheld", "walk"]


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


PATTERNS = {"tour": tour, "look-around": look_around, "hover": hover, "handheld": handheld, "walk": walk}


def _spot(rng: np.random.Generator) -> np.ndarray:
    """A place near the middle of the room."""
    return rng.uniform((-1.0, -0.8, 1.2), (1.0, 0.8, 1.5))


def _through(
    position: np.ndarray, yaw_pitch_roll: np.ndarray, duration_s: float, imu_from_camera: np.ndarray
) -> Motion:
    swept = places_in_box(*_TOUR_REACH_M)
    return through(position, yaw_pitch_roll, imu_from_camera, duration_s=duration_s, knot_s=_KNOT_S, swept=swept)


def _flown_time(duration_s: float, still_s: float) -> np.ndarray:
    return moving_time_s(control_times_s(duration_s, _KNOT_S), still_s)


def _waves(time_s: np.ndarray, amplitudes: _Triple, rates_hz: _Triple, rng: np.random.Generator) -> np.ndarray:
    cycles = np.outer(time_s, rng.uniform(0.9, 1.1, 3) * rates_hz) + rng.uniform(0, 1, 3)
    return np.sin(2 * np.pi * cycles) * amplitudes
