"""Tells from the images whether a stereo rig's cameras are the wrong way round, out of line, or out of step."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from codevio_jax.frontend.matcher import Matcher, Matches
from codevio_jax.frontend.view import StereoFault, TrackedImage, View
from codevio_jax.optimize import Cauchy, NormalEquations

_SOUND_SHARE = 0.4  # of the corners. Sound rigs match 0.6 to 0.9, and swapped ones 0.1.
_CLEAR_LEAD = 0.08  # of one cause's share over another's. Under an even motion, a delay looks like a tilt.
_SOUND_PAIRS = 5  # after which the calibration is not to blame
_LOOK_PERIOD_S = 0.29
_EAGER_LOOKS, _LATER_LOOKS = 6, 8  # After so many in a row that find no cause, only every so-manyth seeks one.
_OFF_CURVE_PX = (-12, -8, -4, 4, 8, 12)
_DELAY_PAIRS, _DELAY_MATCHES = 10, 100
_LEAST_DELAY_S, _LEAST_DELAY_PX = 0.004, 0.25
_DELAY_LOSS = Cauchy(0.4)  # pixels


class FaultFinder:
    """A fault begins, and ends, when two looks in a row say so. One image may be dark or blurred."""

    def __init__(self, matcher: Matcher) -> None:
        self.fault: StereoFault | None = None
        self.suspected: StereoFault | None = None
        """By the last look."""
        self._matcher = matcher
        self._looked_s = -np.inf
        self._sound_pairs = 0
        self._poor_looks = 0
        self._delay_rows: deque[np.ndarray] = deque(maxlen=_DELAY_PAIRS)

    def see(self, now: TrackedImage, last: TrackedImage | None, found: Matches) -> None:
        """`last` is the image before, and `found` the matches of `now`."""
        self._sound_pairs += found.share >= _SOUND_SHARE and not self.suspected
        if last is None:
            return
        self._delay_rows.append(self._rows_for_delay(now.view, last.view, found))
        if now.time_s - self._looked_s >= _LOOK_PERIOD_S:
            self._looked_s = now.time_s
            before, self.suspected = self.suspected, self._look(now, last, found.share)
            if (before and before.cause) == (self.suspected and self.suspected.cause):
                self.fault = self.suspected

    def _look(self, now: TrackedImage, last: TrackedImage, share: float) -> StereoFault | None:
        if share >= _SOUND_SHARE:
            self._poor_looks = 0
            return self._small_delay()
        self._poor_looks += 1
        is_due = self.suspected or self._poor_looks <= _EAGER_LOOKS or self._poor_looks % _LATER_LOOKS == 0
        return self.fault or (self._better_match(now, last, share) if is_due else None) or self._small_delay()

    def _better_match(self, now: TrackedImage, last: TrackedImage, own_share: float) -> StereoFault | None:
        """The fault under which far more corners match, if there is one."""
        trials = [(matches.share, fault) for matches, fault in self._trials(now, last)]
        share, fault = max(trials, key=lambda trial: trial[0])
        rival_share = max((share for share, other in trials if other.cause != fault.cause), default=0.0)
        return fault if share > max(2 * own_share, _SOUND_SHARE, rival_share + _CLEAR_LEAD) else None

    def _trials(self, now: TrackedImage, last: TrackedImage) -> Iterator[tuple[Matches, StereoFault]]:
        first, second = now.image.grey, now.image.second
        assert second is not None
        period_ms = 1000 * (now.time_s - last.time_s)
        yield self._matcher.match(last.image.grey, second, last.view), StereoFault("delayed", -period_ms)
        if last.image.second is not None:
            yield self._matcher.match(first, last.image.second, now.view), StereoFault("delayed", period_ms)
        if self._sound_pairs < _SOUND_PAIRS:
            for matcher in self._reversed:
                yield matcher.match(first, second, now.view), StereoFault("reversed")
            for off_curve_px in _OFF_CURVE_PX:
                found = self._matcher.match(first, second, now.view, off_curve_px)
                yield found, StereoFault("misaligned", abs(np.median(found.off_curve_px)) if found.share else 0.0)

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
        return StereoFault("delayed", 1000 * delay_s) if is_clear else None
