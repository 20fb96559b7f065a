"""The offset between the clocks. One too large for the filter is found from the images' rotation against the gyro's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.frontend.view import View
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sync.epipolar import Pairs, search_time_offset

# Evidence is a sum over pairs of views of the log ratio of two offsets' variances.
_EVIDENCE_TO_MOVE, _EVIDENCE_TO_SETTLE = 2.5, 8.0
_SIGNIFICANCE = 2.0  # standard errors: where tracks are poor, the pairs contradict one another
_FILTER_REACH_S = 0.012  # the filter closes a smaller gap by itself
_CLEAR_SIGMAS = 3.0
_PERIOD_S = 0.19
_MAX_RESIDUAL_RAD = 0.004
_MAX_LAG_S = 0.018  # within `estimator.clock.MARGIN_S`


class Clock:
    """The host's offset: an image stamped t is from about t + `offset_s`. The estimator follows the rest."""

    def __init__(self, stated: Calibration, reach_s: float) -> None:
        self._stated = stated
        self._reach_s = reach_s
        self._offset_s = stated.time_offset_s
        self._searched_s = -np.inf
        self._is_settled = reach_s == 0

    @property
    def offset_s(self) -> float:
        return self._offset_s

    @property
    def calibration(self) -> Calibration:
        """The stated one, with `offset_s`."""
        return replace(self._stated, time_offset_s=self._offset_s)

    @property
    def is_settled(self) -> bool:
        """No other offset can be right, and the search is over."""
        return self._is_settled

    def is_search_due(self, time_s: float) -> bool:
        return not self._is_settled and time_s - self._searched_s >= _PERIOD_S

    def search(self, views: Sequence[View], imu: ImuHistory, gyro_bias: np.ndarray, bias_sigma: float) -> bool:
        """Move to an offset that fits clearly better, if there is one, and say whether there was."""
        self._searched_s = views[-1].time_s
        stated_s = self._stated.time_offset_s
        # Only what the IMU is sure to cover by now, so that the result does not depend on when samples arrive.
        earliest_s = imu.first_s - stated_s
        latest_s = self._searched_s + self._offset_s - stated_s - self._reach_s
        pairs = Pairs.of([v for v in views if earliest_s <= v.time_s <= latest_s], self._stated.imu_from_camera)
        if len(pairs) < 2:
            return False
        search = search_time_offset(pairs, imu, stated_s, self._reach_s, gyro_bias, bias_sigma)
        if search.residual_rad > _MAX_RESIDUAL_RAD:
            return False
        self._is_settled = search.sharpness > _EVIDENCE_TO_SETTLE
        is_other = abs(search.best_s - self._offset_s) > _FILTER_REACH_S
        evidence, standard_error = search.evidence_against(self._offset_s)
        if is_other and evidence > np.clip(_SIGNIFICANCE * standard_error, _EVIDENCE_TO_MOVE, _EVIDENCE_TO_SETTLE):
            self._offset_s = round(search.best_s, 3)
            return True
        return False

    def consider(self, later_s: float, sigma_s: float) -> bool:
        """Move by an estimate from elsewhere if it is clear, and say whether it was."""
        offset_s = round(self._offset_s + later_s, 3)
        is_in_reach = abs(offset_s - self._stated.time_offset_s) <= self._reach_s
        is_clear = abs(later_s) > max(_FILTER_REACH_S, _CLEAR_SIGMAS * sigma_s)
        if moves := is_clear and is_in_reach and not self._is_settled:
            self._offset_s = offset_s
        return moves

    def follow(self, followed_s: float) -> None:
        """Only from afar, so that the estimator's inputs hardly depend on its results."""
        if abs(followed_s - self._offset_s) > _MAX_LAG_S:
            self._offset_s = followed_s
