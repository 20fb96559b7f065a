"""Whether the rotation seen in the images is the one that the gyro and the calibration give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.frontend.view import View
from codevio_jax.initialize.rotation import OffsetSearch, Pairs, search_time_offset
from codevio_jax.sensors.imu_history import GYRO, ImuHistory

_MIN_PAIRS = 8
_MIN_TURN_RAD = 0.012  # the spread of the pairs' rotations, below which a wrong transform does not show
_MAX_MISFIT_RAD = 0.0015
_BIAS_SIGMA = 0.1  # rad / s


@dataclass(frozen=True)
class Agreement:
    time_offset_s: float | None
    """The best fit, if the rotations agree and pin it down."""
    warning: str | None
    inverse_fits: bool = False


def compare_rotations(
    views: Sequence[View], imu: ImuHistory, calibration: Calibration, reach_s: float
) -> Agreement | None:
    """None if the rig has not turned enough to tell."""
    offset_s = calibration.time_offset_s
    views = [view for view in views if imu.first_s <= view.time_s + offset_s <= imu.last_s - reach_s]
    pairs = Pairs.of(views, calibration.imu_from_camera)
    if len(pairs) < _MIN_PAIRS:
        return None
    turns = np.concatenate([imu.means(times_s + offset_s)[:, GYRO] * np.ptp(times_s) for times_s in pairs.times_s])
    if np.linalg.norm(turns.std(0)) < _MIN_TURN_RAD:
        return None

    def search(of: Pairs) -> OffsetSearch:
        return search_time_offset(of, imu, offset_s, reach_s, np.zeros(3), _BIAS_SIGMA)

    given = search(pairs)
    inverse = search(Pairs.of(views, np.linalg.inv(calibration.imu_from_camera)))
    problem = "The rotation seen in the images disagrees with the gyro"
    if inverse.misfit_rad < min(_MAX_MISFIT_RAD, given.misfit_rad / 2):
        way_out = "The inverse transform would fit: the calibration probably gives IMU-to-camera for camera-to-IMU."
        return Agreement(None, f"{problem}. {way_out} Invert it.", inverse_fits=True)
    if given.misfit_rad > _MAX_MISFIT_RAD:
        way_out = "Check the camera-to-IMU transform, the lens, the gyro's axes and unit, and the clocks"
        return Agreement(None, f"{problem}, and the inverse transform would not fit either. {way_out}.")
    return Agreement(given.best_s if given.sharpness > 2 else None, None)
