"""Whether the rotation seen in the images is the one that the gyro and the calibration give; and if not, why.

Each look at a few seconds gives the epipolar residual under the gyro's rotations. Where that is poor, rival accounts
of the rig are tried too. One look may show only one axis, so the verdict is over all of them.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.frontend.view import View
from codevio_jax.sensors.imu_history import GYRO, ImuHistory
from codevio_jax.sync.axes import CHOICE_MATRICES, choice_text
from codevio_jax.sync.epipolar import OffsetSearch, Pairs, search_time_offset
from codevio_jax.sync.gyro import with_reversed_gyro
from codevio_jax.sync.shake import ShownShake, shown_shake

_MIN_PAIRS = 8
_MIN_TURN_RAD = 0.012  # the spread of the pairs' rotations, below which a wrong transform does not show
_GOOD_RESIDUAL_RAD = 0.0006  # Sound rigs stay near 0.0004, and no rival can do much better than that.
_MAX_RESIDUAL_RAD = 0.0015
_MAX_OVER_TRACK_NOISE = 3.5  # where that is more. Sound rigs reach 2.6, and a clock that is far off gives 6 or more.
_BIAS_SIGMA = 0.1  # rad / s
_LEAST_SHARPNESS = 2.0
_PROVING_LOOKS = 3  # good ones
_MAX_LOOKS = 20  # for the verdict. Later ones only follow the clock.
# Evidence is the log ratio of two accounts' residuals.
_EVIDENCE_PER_LOOK, _LEAST_EVIDENCE = 0.5, 0.9
_INVERSE_HEAD_START = 0.1  # for each look: where the motion cannot tell it from a mirror, it is the likelier
_STABILISED_SHARE = 0.6  # of the gyro's shake. Rigid cameras show 0.9 or more.
_RIGID_ROLL_SHARES = (0.75, 1.5)
_PROBLEM = "The rotation seen in the images disagrees with the gyro"


class Cause(enum.Enum):
    INVERTED = enum.auto()
    MIRRORED = enum.auto()
    STABILISED = enum.auto()
    LENS_SHIFTS = enum.auto()
    """Optical stabilisation, which leaves the roll."""
    UNKNOWN = enum.auto()


class _Rival(NamedTuple):
    """Another account of the rig."""

    cause: Cause
    way_out: str
    image_signs: tuple[int, int, int] = (1, 1, 1)
    gyro_axes: int = 0
    """Among `CHOICE_MATRICES`."""


def _flipped_images(how: str, signs: tuple[int, int, int]) -> _Rival:
    way_out = (
        f"The two have opposite hands: it would fit if the images were flipped {how}. Switch off the camera's "
        "mirroring, which front cameras often have. If the images are right, the IMU's axes are left-handed."
    )
    return _Rival(Cause.MIRRORED, way_out, image_signs=signs)


def _left_handed_gyro(axes: str) -> _Rival:
    way_out = (
        f"The two have opposite hands: it would fit with --gyro-axes={axes}. If the accelerometer has the gyro's "
        f"axes, add --accel-axes={axes}. If the IMU is right, the images are mirrored."
    )
    choice = next(index for index in range(len(CHOICE_MATRICES)) if choice_text(index) == axes)
    return _Rival(Cause.MIRRORED, way_out, gyro_axes=choice)


_RIVALS = (
    _Rival(
        Cause.INVERTED,
        "The inverse transform would fit: the calibration probably gives IMU-to-camera for camera-to-IMU. Invert it.",
    ),
    _flipped_images("left for right", (-1, 1, 1)),
    _flipped_images("top for bottom", (1, -1, 1)),
    *map(_left_handed_gyro, ("-x,y,z", "x,-y,z", "x,y,-z", "-x,-y,-z", "y,x,z", "z,y,x", "x,z,y")),
)


@dataclass(frozen=True, eq=False)
class _Look:
    residual_rad: float
    """The pairs' geometric mean, at the time offset that fits best."""
    limit_rad: float
    """The most that the right account would leave."""
    rival_residuals_rad: np.ndarray | None = None
    shake: ShownShake | None = None
    """These two only if the residual is poor."""


@dataclass(frozen=True, eq=False)
class Agreement:
    """The verdict so far."""

    time_offset_s: float | None
    """The first best fit that was sharp, if the rotations agree."""
    warning: str | None
    cause: Cause | None = None
    latest_offset_s: float | None = None
    """The best fit in the latest look alone, if that was sharp and good."""
    looks: tuple[_Look, ...] = ()

    @property
    def is_open(self) -> bool:
        """Further looks will try other accounts of the rig, if their residual is middling."""
        good = sum(look.rival_residuals_rad is None for look in self.looks)
        return len(self.looks) < _MAX_LOOKS and good < max(_PROVING_LOOKS, len(self.looks) / 2)


def compare_rotations(
    views: Sequence[View], imu: ImuHistory, calibration: Calibration, reach_s: float, earlier: Agreement | None = None
) -> Agreement | None:
    """The `earlier` verdict with a look at these views added. None until the rig has turned enough to tell."""
    offset_s = calibration.time_offset_s
    views = [view for view in views if imu.first_s <= view.time_s + offset_s <= imu.last_s - reach_s]
    pairs = Pairs.of(views, calibration.imu_from_camera)
    if len(pairs) < _MIN_PAIRS or _turn_spread_rad(pairs, imu, offset_s) < _MIN_TURN_RAD:
        return replace(earlier, latest_offset_s=None) if earlier else None

    given = search_time_offset(pairs, imu, offset_s, reach_s, np.zeros(3), _BIAS_SIGMA)
    residual_rad = _residual_rad(given, pairs)
    limit_rad = max(_MAX_RESIDUAL_RAD, _MAX_OVER_TRACK_NOISE * _track_noise_rad(pairs))
    looks = earlier.looks if earlier else ()
    good_rad = limit_rad if earlier and not earlier.is_open else _GOOD_RESIDUAL_RAD
    if len(looks) < _MAX_LOOKS and residual_rad < good_rad:
        looks += (_Look(residual_rad, limit_rad),)
    elif len(looks) < _MAX_LOOKS:
        rivals_rad = _rival_residuals_rad(pairs, imu, calibration, reach_s)
        looks += (_Look(residual_rad, limit_rad, rivals_rad, shown_shake(views, imu, calibration)),)

    if fault := _fault(looks):
        return Agreement(None, warning=fault[1], cause=fault[0], looks=looks)
    is_pinned = given.sharpness > _LEAST_SHARPNESS and residual_rad < limit_rad
    latest_s = given.best_s if is_pinned else None
    first_s = earlier.time_offset_s if earlier else None
    return Agreement(latest_s if first_s is None else first_s, None, latest_offset_s=latest_s, looks=looks)


def _turn_spread_rad(pairs: Pairs, imu: ImuHistory, offset_s: float) -> float:
    turns = np.concatenate([imu.means(times_s + offset_s)[:, GYRO] * np.ptp(times_s) for times_s in pairs.times_s])
    return float(np.linalg.norm(turns.std(0)))


def _track_noise_rad(pairs: Pairs) -> float:
    """The residual under each pair's best fundamental matrix, at an essential one's norm. A codec can triple it."""
    variances = 2 * np.abs(np.linalg.eigvalsh(pairs.moments)[:, 0])
    return float(np.exp(np.log(variances + 1e-12).mean() / 2))


def _residual_rad(search: OffsetSearch, pairs: Pairs) -> float:
    return float(np.exp(search.costs.min() / len(pairs) / 2))


def _rival_residuals_rad(pairs: Pairs, imu: ImuHistory, calibration: Calibration, reach_s: float) -> np.ndarray:
    offset_s = calibration.time_offset_s
    imu_from_camera = calibration.imu_from_camera[:3, :3]
    reversed_imu = with_reversed_gyro(
        imu, pairs.times_s.min() + offset_s - reach_s, pairs.times_s.max() + offset_s + reach_s
    )

    def residual_rad(rival: _Rival) -> float:
        rotation = imu_from_camera.T if rival.cause is Cause.INVERTED else imu_from_camera * rival.image_signs
        change = CHOICE_MATRICES[rival.gyro_axes].T @ rotation @ imu_from_camera.T  # of every bearing, up to its sign
        of_products = np.kron(change, change)
        changed = replace(pairs, moments=of_products @ pairs.moments @ of_products.T)
        gyro = reversed_imu if rival.gyro_axes else imu
        return _residual_rad(search_time_offset(changed, gyro, offset_s, reach_s, np.zeros(3), _BIAS_SIGMA), pairs)

    return np.array([residual_rad(rival) for rival in _RIVALS])


def _fault(looks: Sequence[_Look]) -> tuple[Cause, str] | None:
    """The likeliest cause and its words, or None if the rotations agree."""
    if fault := _stabiliser(looks):
        return fault
    if rival := _fitting_rival(looks):
        return rival.cause, f"{_PROBLEM}. {rival.way_out}"
    if np.median([look.residual_rad / look.limit_rad for look in looks]) > 1:
        way_out = "Check the camera-to-IMU transform, the lens, the gyro's axes and unit, and the clocks"
        return Cause.UNKNOWN, f"{_PROBLEM}, and the inverse transform would not fit either. {way_out}."
    return None


def _stabiliser(looks: Sequence[_Look]) -> tuple[Cause, str] | None:
    shakes = [look.shake for look in looks if look.shake]
    good_looks = sum(look.rival_residuals_rad is None for look in looks)
    if len(shakes) <= max(good_looks, 1):
        return None
    shake = ShownShake(*np.median(shakes, axis=0))
    has_rigid_roll = _RIGID_ROLL_SHARES[0] < shake.roll < _RIGID_ROLL_SHARES[1]
    if has_rigid_roll and shake.tilt < _STABILISED_SHARE:
        return Cause.LENS_SHIFTS, (
            f"The images show only {shake.tilt:.0%} of the gyro's quick nods and turns, but all of its roll: the lens "
            "seems to be stabilised optically. A run allows for that, but is more accurate with it switched off."
        )
    if shake.total < _STABILISED_SHARE:
        return Cause.STABILISED, (
            f"The images show only {shake.total:.0%} of the shake that the gyro feels: they seem to be stabilised. "
            "Record with stabilisation off, and with no gimbal between the camera and the IMU."
        )
    return None


def _fitting_rival(looks: Sequence[_Look]) -> _Rival | None:
    poor = [look for look in looks if look.rival_residuals_rad is not None]
    if not poor:
        return None
    given = np.mean(np.log([look.residual_rad for look in poor]))
    rivals = np.log(np.array([look.rival_residuals_rad for look in poor])).mean(axis=0)
    head_starts = np.array([_INVERSE_HEAD_START * (rival.cause is Cause.INVERTED) for rival in _RIVALS])
    best = int(np.argmin(rivals - head_starts))
    evidence = len(poor) * (given - rivals[best])
    leads = evidence > max(_EVIDENCE_PER_LOOK * len(poor), _LEAST_EVIDENCE)
    fits = rivals[best] < np.mean(np.log([look.limit_rad for look in poor]))
    return _RIVALS[best] if leads and fits else None
