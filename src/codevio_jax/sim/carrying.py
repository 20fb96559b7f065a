"""How a person moves a camera: an unsteady hand, and footsteps."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from codevio_jax.sim.motion import Motion, control_times_s, moving_time_s, places_in_box, through

_KNOT_S = 0.01  # fine enough for tremor and for a heel strike
_WALL_MARGINS_M = (1.3, 1.7)
_STILL_S = 1.5
_WAVES = 12  # in each band of frequencies
_TREMOR_HZ = (7.0, 12.0)

_SCAN_RADII_M = np.array([0.7, 0.5])
_SCAN_LAP_S = 22.0
_SCAN_REACH_M = np.array([[-0.95, -0.75, 1.0], [0.95, 0.75, 1.7]])

_ROUTE_RADII_M = np.array([3.2, 1.9])
_STEP_M = 0.35  # short, as someone walks who films
_STEP_HZ = 1.9
_CARRYING_HEIGHT_M = 1.35
_RINGING_HZ = 11.0  # of the arm, after a heel strike
_RINGING_S = 0.16
_STRIKE_RISE_S = 0.02


def handheld(duration_s: float, imu_from_camera: np.ndarray, rng: np.random.Generator) -> Motion:
    """Rest, then carry the camera round a bedroom at about 0.2 m/s, looking at the walls and the furniture."""
    time_s = moving_time_s(control_times_s(duration_s, _KNOT_S), _STILL_S)
    lap_angle = rng.uniform(0, 2 * np.pi) + 2 * np.pi * time_s / _SCAN_LAP_S
    loop = np.column_stack([np.cos(lap_angle), np.sin(lap_angle)]) * _SCAN_RADII_M
    position = np.column_stack([loop, np.full_like(time_s, 1.35)])
    position += _band(time_s, (0.05, 0.25), (0.06, 0.06, 0.07), rng)
    yaw_pitch_roll = _band(time_s, (0.04, 0.2), (0.25, 0.1, 0.03), rng)
    yaw, pitch, _ = yaw_pitch_roll.T
    yaw += 0.6 * lap_angle
    pitch += 0.3
    position += _band(time_s, (0.3, 0.8), (0.014, 0.014, 0.01), rng)  # the arm reaches out and draws back
    shifts, turns = _unsteady_hand(time_s, rng)
    swept = places_in_box(*_SCAN_REACH_M)
    return _indoors(position + shifts, yaw_pitch_roll + turns, imu_from_camera, duration_s, swept)


def walk(duration_s: float, imu_from_camera: np.ndarray, rng: np.random.Generator) -> Motion:
    """Stand with the camera in hand, then walk a round of some 18 m again and again, looking ahead and aside."""
    time_s = control_times_s(duration_s, _KNOT_S)
    walked_s = moving_time_s(time_s, _STILL_S)
    steps = _STEP_HZ * (walked_s + _band(walked_s, (0.05, 0.3), [0.05], rng).ravel())
    route = _route(rng)
    places, heading = _along(route, _STEP_M * steps + _band(walked_s, (0.04, 0.15), [0.3], rng).ravel())
    position = np.column_stack([places, np.full_like(time_s, _CARRYING_HEIGHT_M)])
    yaw_pitch_roll = _band(walked_s, (0.05, 0.35), (0.25, 0.07, 0.025), rng)
    yaw, pitch, _ = yaw_pitch_roll.T
    yaw += heading
    pitch += 0.25

    shifts, turns = _unsteady_hand(time_s, rng)
    vigour = np.gradient(walked_s, time_s)[:, None]
    gait_shifts, gait_turns = _gait(steps, rng)
    forward, left, up = (vigour * gait_shifts).T
    level = (forward + 1j * left) * np.exp(1j * heading)
    position += shifts + np.column_stack([level.real, level.imag, up])
    yaw_pitch_roll += turns + vigour * gait_turns
    swept = np.vstack([np.column_stack([route, np.full(len(route), z)]) for z in (0.95, 1.45)])
    return _indoors(position, yaw_pitch_roll, imu_from_camera, duration_s, swept)


def _unsteady_hand(time_s: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Shifts (m) and turns (rad): the arm's sway, its small corrections, and physiological tremor."""
    bands = (((0.3, 1.0), 4e-3, 8e-3), ((1.0, 4.0), 3e-4, 1.5e-3), (_TREMOR_HZ, 1.5e-5, 2e-4))
    shifts = np.sum([_band(time_s, band_hz, [shift_m] * 3, rng) for band_hz, shift_m, _ in bands], axis=0)
    turns = np.sum([_band(time_s, band_hz, [turn_rad] * 3, rng) for band_hz, _, turn_rad in bands], axis=0)
    return shifts, turns


def _gait(steps: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Shifts (forward, left, up) and turns (yaw, pitch, roll). A heel strikes at each whole number of `steps`.

    The body vaults over one leg, so it is lowest and fastest at a strike. It sways and twists once in two steps.
    """
    phase = 2 * np.pi * steps
    shifts = np.column_stack([0.002 * np.sin(phase), 0.01 * np.sin(phase / 2), -0.005 * np.cos(phase)])
    turns = np.column_stack([0.012 * np.cos(phase / 2), 0.008 * np.sin(phase), 0.008 * np.sin(phase / 2)])

    count, share = np.divmod(steps + 1, 1)
    age_s = share / _STEP_HZ
    onset = 1 - np.exp(-((age_s / _STRIKE_RISE_S) ** 2))
    fading = np.exp(-age_s / _RINGING_S) * (1 - share**4)
    ringing = (onset * fading * np.sin(2 * np.pi * _RINGING_HZ * age_s))[:, None]
    # No two strikes are alike. These draws come last, since their number grows with the walk's length.
    draws = rng.standard_normal((int(count.max()) + 1, 6))[count.astype(int)]
    shift_draws, turn_draws = np.split(draws, 2, axis=1)
    shifts += ringing * (np.array([-6e-4, 0.0, 1e-3]) + 4e-4 * shift_draws)
    turns += ringing * (np.array([0.0, 3e-3, 0.0]) + 1.5e-3 * turn_draws)
    return shifts, turns


def _route(rng: np.random.Generator) -> np.ndarray:
    """(N, 2): a closed curve with bends both ways. Its last point is its first."""
    angle = rng.uniform(0, 2 * np.pi) + np.linspace(0, 2 * np.pi, 201)
    radius = 1 + 0.17 * np.cos(3 * angle + rng.uniform(0, 2 * np.pi))
    route = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]) * _ROUTE_RADII_M
    return np.vstack([route[:-1], route[0]])


def _along(route: np.ndarray, distance_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places at these distances along the route, and the headings there."""
    lengths_m = np.append(0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum())
    curve = make_interp_spline(lengths_m, route, k=5, bc_type="periodic")
    along_x, along_y = curve(distance_m, 1).T
    return curve(distance_m), np.unwrap(np.arctan2(along_y, along_x))


def _band(time_s: np.ndarray, band_hz: tuple[float, float], sigmas: ArrayLike, rng: np.random.Generator) -> np.ndarray:
    """(N, len(sigmas)): irregular motion within a band, whose waves all have the same speed."""
    shape = (_WAVES, np.size(sigmas))
    lowest, highest = np.log(band_hz)
    rates_hz = np.exp(rng.uniform(lowest, highest, shape))
    amplitudes = np.sqrt(2) * np.asarray(sigmas) / rates_hz / np.linalg.norm(1 / rates_hz, axis=0)
    motion = np.zeros((len(time_s), np.size(sigmas)))
    for amplitude, rate_hz, phase in zip(amplitudes, rates_hz, rng.random(shape), strict=True):
        motion += amplitude * np.sin(2 * np.pi * (np.outer(time_s, rate_hz) + phase))
    return motion


def _indoors(
    position: np.ndarray, yaw_pitch_roll: np.ndarray, imu_from_camera: np.ndarray, duration_s: float, swept: np.ndarray
) -> Motion:
    motion = through(position, yaw_pitch_roll, imu_from_camera, duration_s=duration_s, knot_s=_KNOT_S, swept=swept)
    return replace(motion, wall_margins_m=_WALL_MARGINS_M)
