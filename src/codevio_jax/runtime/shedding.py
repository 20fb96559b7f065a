"""What a live estimator leaves out when it falls behind: depth work first, and then images.

A start or a rewind leaves a backlog that is soon worked off, and is no reason to lose anything. So only a backlog that
stands counts, as in CoDel (Nichols and Jacobson, 2012). All times are the sensors'.
"""

import enum
import math
from collections.abc import Sequence

_TARGET_LAG_S = 0.2
_PATIENCE_S = 1.0  # for which the lag may stay beyond its target, before the next thing is shed
_RECOVERY_S = 3.0  # for which it must stay within it, before the last thing is taken up again
_LONGEST_STRIDE_S = 0.21  # Corners are lost over longer ones, so those are taken only against a long lag:
_STRIDE_IN_LAGS = 0.25
_MOST_LAG_S = 3.0


class Shed(enum.IntEnum):
    NOTHING = 0
    DEPTH = 1
    IMAGES = 2
    """And depth."""


class Shedding:
    def __init__(self) -> None:
        self.level = Shed.NOTHING
        self._is_behind = False
        self._since_s = -math.inf
        self._least_lag_s = math.inf
        self._taken_s = -math.inf

    def images_to_skip(self, waiting_s: Sequence[float]) -> int:
        """Of the images that could be worked on now, which have these times. The one after them is to be taken."""
        lag_s = waiting_s[-1] - waiting_s[0]
        self._judge(waiting_s[-1], lag_s)
        skipped = 0
        if self.level == Shed.IMAGES:
            reach_s = self._taken_s + max(_LONGEST_STRIDE_S, _STRIDE_IN_LAGS * lag_s)
            in_reach = sum(time_s <= reach_s for time_s in waiting_s)
            skipped = min(int(lag_s / _TARGET_LAG_S), max(in_reach - 1, 0))
        skipped = max(skipped, sum(time_s < waiting_s[-1] - _MOST_LAG_S for time_s in waiting_s))
        self._taken_s = waiting_s[skipped]
        return skipped

    def _judge(self, now_s: float, lag_s: float) -> None:
        is_behind = lag_s > _TARGET_LAG_S
        is_catching_up = is_behind and lag_s < self._least_lag_s
        if is_behind != self._is_behind or is_catching_up:
            self._is_behind = is_behind
            self._since_s = now_s
            self._least_lag_s = lag_s
        if lag_s > _MOST_LAG_S:
            self.level = Shed.IMAGES
        elif now_s - self._since_s > (_PATIENCE_S if is_behind else _RECOVERY_S):
            self.level = Shed(min(self.level + 1, Shed.IMAGES) if is_behind else max(self.level - 1, Shed.NOTHING))
            self._since_s = now_s
            self._least_lag_s = lag_s
