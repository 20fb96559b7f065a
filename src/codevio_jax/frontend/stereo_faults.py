"""Tells from the images whether a stereo rig's cameras are the wrong way round, or out of step."""

from collections import deque
from functools import cached_property

import numpy as np

from codevio_jax.frontend.matcher import Matcher, Matches
from codevio_jax.frontend.view import StereoFault, TrackedImage, View
from codevio_jax.optimize import Cauchy, NormalEquations

_SOUND_SHARE = 0.4  # of the corners. Sound rigs match 0.6 to 0.9, and swapped ones 0.1.
_SOUND_PAIRS = 5  # after which the cameras cannot be the wrong way round
_LOOK_PERIOD_S = 0.4
_DELAY_PAIRS, _DELAY_MATCHES = 10, 100
_LEAST_DELAY_S, _LEAST_DELAY_PX = 0.004, 0.25
_DELAY_LOSS = Cauchy(0.4)  # pixels


class FaultFinder:
    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._looked_s = -np.inf
        self._sound_pairs = 0
        self._delay_rows: deque[np.ndarray] = deque(maxlen=_DELAY_PAIRS)

    def look(self, now: TrackedImage, last: TrackedImage | None, found: Matches) -> StereoFault | None:
        """`last` is the image before, and `found` the matches of `now`."""
        self._sound_pairs += found.share >= _SOUND_SHARE
        if last is None:
            return None
        self._delay_rows.append(self._rows_for_delay(now.view, last.view, found))
        if now.time_s - self._looked_s < _LOOK_PERIOD_S:
            return None
        self._looked_s = now.time_s
        gross = self._better_match(now, last, found.share) if found.share < _SOUND_SHARE else None
        return gross or self._small_delay()

    def _better_match(self, now: TrackedImage, last: TrackedImage, own_share: float) -> StereoFault | None:
        """The fault under which far more corners match, if there is one."""
        assert now.image.second is not None
        period_s = now.time_s - last.time_s
        trials = [(self._matcher, last, now.image.second, StereoFault("delayed", -period_s))]
        if last.image.second is not None:
            trials.append((self._matcher, now, last.image.second, StereoFault("delayed", period_s)))
        if self._sound_pairs < _SOUND_PAIRS:
            trials += [(matcher, now, now.image.second, StereoFault("reversed")) for matcher in self._reversed]
        shares = [matcher.match(first.image.grey, second, first.view).share for matcher, first, second, _ in trials]
        return trials[int(np.argmax(shares))][-1] if max(shares) > max(2 * own_share, _SOUND_SHARE) else None

    @cached_property
    def _reversed(self) -> list[Matcher]:
        """For a baseline of the wrong sign, an inverted transform, and swapped streams."""
        first, second, pose, config = self._matcher.rig
        inverse = np.linalg.inv(pose)
        rigs = [(first, second, pose * (1, 1, 1, -1)), (first, second, inverse)]
        if (first.width, first.height) == (second.width, second.height):
            rigs.append((second, first, inverse))
        return [Matcher(*rig, config) for rig in rigs]

    def _rows_for_delay(self, view: View, last: View, found: Matches) -> np.ndarray:
        """For each match: terms for an error of the calibration, its speed across its curve, and its distance."""
        is_old = view.shared_with(last)[found.slots]
        slots = found.slots[is_old]
        bearings = view.bearings[slots]
        speeds = self._matcher.across_px(last.bearings[slots], bearings) / (view.time_s - last.time_s)
        return np.column_stack([bearings, bearings[:, 0] * bearings[:, 1], speeds, found.off_curve_px[is_old]])

    def _small_delay(self) -> StereoFault | None:
        """If the second image is late, each match lies off its curve by as far as its corner has moved since."""
        rows = np.concatenate(self._delay_rows)
        if len(rows) < _DELAY_MATCHES:
            return None
        jacobian, off_curve_px = rows[:, :-1], rows[:, -1]
        weights = np.ones(len(rows))
        for _ in range(4):
            equations = NormalEquations.of(jacobian * weights[:, None], -off_curve_px * weights).damped(1e-6)
            fit = equations.solve()
            weights = _DELAY_LOSS.root_weight((jacobian @ fit - off_curve_px) ** 2)
        delay_s = float(fit[-1])
        explained_px = abs(delay_s) / np.sqrt(equations.covariance()[-1, -1] * np.sum(weights**2))
        is_clear = abs(delay_s) > _LEAST_DELAY_S and explained_px > _LEAST_DELAY_PX
        return StereoFault("delayed", delay_s) if is_clear else None
