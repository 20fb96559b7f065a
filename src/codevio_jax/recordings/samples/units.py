"""The IMU's units: converting those that are stated, and noticing those that are not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import GRAVITY
from codevio_jax.errors import InputError
from codevio_jax.models.preintegration import preintegrate
from codevio_jax.recordings.samples.rows import StampedRows

_STANDARD_GRAVITY = 9.80665  # the unit g, as against the local GRAVITY
_GYRO_UNITS = {"rad/s": 1.0, "deg/s": math.pi / 180}
_ACCEL_UNITS = {"m/s^2": 1.0, "g": _STANDARD_GRAVITY, "mg": _STANDARD_GRAVITY / 1000}

_PEAK_RAD_S = 25.0  # four turns a second
_SUSTAINED_RAD_S = 8.0  # more than one, for half of the time
_FULL_SCALE_DEG_S = 4000.0
_LEAST_GAIN = 0.2
_STEADY_SHARE = 0.2  # of the size, for its standard deviation
_WINDOW_NS = 2 * 10**9
_WINDOWS = 5
_SWAPPED = (
    "the gyro's columns read like gravity, and the accelerometer's do not. Put the gyro first, or name the columns "
    "in a header: time, wx, wy, wz, ax, ay, az."
)


class StatedUnits(NamedTuple):
    """Where a header gives one other than rad/s and m/s^2."""

    gyro: str | None = None
    accel: str | None = None


@dataclass(frozen=True)
class ImuUnits:
    """Of the stored values. The rows that its methods take are already converted."""

    gyro: str
    accel: str
    is_gyro_forced: bool
    """The user insists on rad/s, as for a rig that really spins."""

    @classmethod
    def choose(cls, stated: StatedUnits, gyro_flag: str | None, accel_flag: str | None) -> "ImuUnits":
        """A flag wins over what a header has `stated`."""
        for flag, units in ((gyro_flag, _GYRO_UNITS), (accel_flag, _ACCEL_UNITS)):
            if flag is not None and flag not in units:
                raise InputError(f"Unknown unit {flag!r}. Choose from {', '.join(units)}.")
        return cls(
            gyro=gyro_flag or stated.gyro or "rad/s",
            accel=accel_flag or stated.accel or "m/s^2",
            is_gyro_forced=gyro_flag == "rad/s",
        )

    @property
    def scales(self) -> np.ndarray:
        """Factors to rad/s and m/s^2 for the six columns."""
        return np.repeat([_GYRO_UNITS[self.gyro], _ACCEL_UNITS[self.accel]], 3)

    def faults(self, rows: StampedRows) -> list[str]:
        """Each with its way out."""
        if seem_swapped(rows):
            return [_SWAPPED]
        accel_fault = self._accel_fault(rows)
        gyro_fault = self.gyro_warning(rows)
        if not (accel_fault or gyro_fault) and _tumbles_only_as_radians(rows):
            gyro_fault = self._gyro_fault(rows, "but gravity does not turn with it")
        return [fault for fault in (accel_fault, None if self.is_gyro_forced else gyro_fault) if fault]

    def gyro_warning(self, rows: StampedRows) -> str | None:
        is_too_fast = _peak_rate(rows) > _PEAK_RAD_S or _usual_size(rows.gyro) > _SUSTAINED_RAD_S
        return self._gyro_fault(rows, "faster than a camera turns") if is_too_fast else None

    def _gyro_fault(self, rows: StampedRows, evidence: str) -> str:
        peak = _peak_rate(rows) / _GYRO_UNITS[self.gyro]
        cause = f"the gyro reads up to {peak:.3g}, {evidence}"
        if self.gyro == "deg/s" or peak > _FULL_SCALE_DEG_S:
            return f"{cause}: these may be raw counts. Convert them to rad/s."
        way_out = "Pass --gyro-unit deg/s, or write [deg/s] in the header. If they are right, pass --gyro-unit rad/s."
        return f"{cause}: the rates seem to be in deg/s, not rad/s. {way_out}"

    def _accel_fault(self, rows: StampedRows) -> str | None:
        """Whatever carries an IMU stays near the ground, so on average it reads gravity, plus turns and vibration.

        A gain that is merely wrong passes here. The estimator makes a finding of it.
        """
        size = _usual_size(rows.accel)
        keeps_gravity = size > 0.5 * GRAVITY or lasting_size(rows.times_ns, rows.accel) > _LEAST_GAIN * GRAVITY
        if keeps_gravity and size < 5 * GRAVITY:
            return None
        stored = size / _ACCEL_UNITS[self.accel]
        expected = f"{GRAVITY / _ACCEL_UNITS[self.accel]:.3g} {self.accel}"
        cause = f"the acceleration's usual size is {stored:.3g}, where gravity alone gives {expected}"
        for unit, factor in _ACCEL_UNITS.items():
            if _is_like_gravity(stored * factor):
                return f"{cause}: it seems to be in {unit}. Pass --accel-unit {unit}, or write [{unit}] in the header."
        if size < GRAVITY and np.linalg.norm(rows.accel, axis=1).std() < _STEADY_SHARE * size:
            return f"{cause}, and it is as steady as gravity: its gain seems to be wrong. Convert it to m/s^2."
        if size < GRAVITY:
            return f"{cause}: gravity seems to have been removed. Record the raw accelerometer, with gravity."
        return f"{cause}: these may be raw counts. Convert them to m/s^2."


def seem_swapped(rows: StampedRows) -> bool:
    """Whether the accelerometer's columns, in m/s^2, stand in the gyro's place."""
    is_weak = _usual_size(rows.accel) < 0.5 * GRAVITY
    return _is_like_gravity(_usual_size(rows.gyro)) and is_weak and is_steadier(rows.gyro, rows.accel)


def lasting_size(times_ns: np.ndarray, vectors: np.ndarray) -> float:
    """The usual size of their mean over a second, which gravity keeps, and steps and vibration do not."""
    _, second = np.unique((times_ns - times_ns[0]) // 10**9, return_inverse=True)
    return _usual_size(np.column_stack([np.bincount(second, axis) / np.bincount(second) for axis in vectors.T]))


def _usual_size(vectors: np.ndarray) -> float:
    return float(np.median(np.linalg.norm(vectors, axis=1)))


def _peak_rate(rows: StampedRows) -> float:
    """Without the few samples of a knock."""
    return float(np.quantile(np.abs(rows.gyro).max(axis=1), 0.98, method="lower"))


def _is_like_gravity(size: float) -> bool:
    return 0.75 < size / GRAVITY < 1.6


def is_steadier(vectors: np.ndarray, than: np.ndarray) -> bool:
    """Gravity keeps its size and a rate of turn does not, which tells swapped columns from deg/s together with g."""
    sizes = [np.linalg.norm(columns, axis=1) for columns in (vectors, than)]
    return bool(sizes[0].std() * sizes[1].mean() <= sizes[1].std() * sizes[0].mean())


def _tumbles_only_as_radians(rows: StampedRows) -> bool:
    """Turned into one frame by the right rates, accelerations average to gravity; by 57 times those they cancel.

    That shows even at rest, from the gyro's bias alone.
    """
    cuts = np.flatnonzero(np.diff((rows.times_ns - rows.times_ns[0]) // _WINDOW_NS)) + 1
    windows = [rows[a:b] for a, b in zip([0, *cuts], [*cuts, len(rows)], strict=True) if b - a > 20]
    fastest = sorted(windows, key=lambda window: -np.abs(window.gyro).mean())[:_WINDOWS]
    votes = sum(_net_force_g(window, 1.0) < 0.75 and _net_force_g(window, math.pi / 180) > 0.9 for window in fastest)
    return 2 * votes > len(fastest)


def _net_force_g(window: StampedRows, gyro_scale: float) -> float:
    """The size of the mean acceleration in a frame that does not turn."""
    steps_s = np.diff(window.times_ns, append=window.times_ns[-1]) / 1e9
    increments = preintegrate(window.gyro * gyro_scale, window.accel, steps_s).velocity_increments
    return float(np.linalg.norm(increments.sum(0)) / steps_s.sum() / GRAVITY)
