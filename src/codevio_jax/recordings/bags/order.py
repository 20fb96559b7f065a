"""Whether a ROS 2 bag's messages are to be read as they were written, or by their times of arrival.

A tool that merges or edits bags may write messages in any order, and only sorting restores them. But where the
recorder's clock was set back, the order of writing is the true one, and sorting would mix the two stretches.
"""

import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.recordings.samples.rows import usual_step_ns

_FEW_MESSAGES = 5  # The streams sort in one that is overtaken by fewer.
_SHUFFLED_SHARE = 0.15
_CROWDED = 1.4  # Stretches that overlap have twice the usual density.
_HOLE_NS = 10**9


def needs_sorting(arrivals_ns: ArrayLike) -> bool:
    """From one topic's times, in the order of writing. Messages that are out of place fit holes among the others."""
    times_ns = np.asarray(arrivals_ns, float)
    order = np.argsort(times_ns, kind="stable")
    if np.abs(order - np.arange(len(order))).max(initial=0) < _FEW_MESSAGES:
        return False
    ordered_ns = times_ns[order]
    steps_ns = np.diff(times_ns)
    back = np.flatnonzero(steps_ns < 0)
    if len(back) > max(_SHUFFLED_SHARE * len(times_ns), 2):
        return True
    spanned = np.searchsorted(ordered_ns, times_ns[back], "right") - np.searchsorted(ordered_ns, times_ns[back + 1])
    period_ns = max(usual_step_ns(np.cumsum(steps_ns[steps_ns >= 0])), 1)
    is_crowded = spanned > np.maximum(_CROWDED * (1 - steps_ns[back] / period_ns), _FEW_MESSAGES)
    before_first_ns = ordered_ns[ordered_ns < times_ns[0]]
    is_set_before_start = len(before_first_ns) and times_ns[0] - before_first_ns[-1] > _HOLE_NS + period_ns
    return not (is_set_before_start or is_crowded.any())
