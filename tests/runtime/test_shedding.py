"""A camera of 20 Hz before a machine whose costs are made up."""

from collections import deque

import numpy as np

from codevio_jax.runtime.shedding import Shed, Shedding


def play(cost_s, seconds=30.0):
    """Rows of time, lag, level and images skipped. `cost_s` is of the time and the level."""
    shedding = Shedding()
    coming = deque(np.arange(0, seconds, 0.05))
    now_s, rows = 0.0, []
    while coming:
        now_s = max(now_s, coming[0])
        skipped = shedding.images_to_skip([time_s for time_s in coming if time_s <= now_s])
        *_, taken_s = (coming.popleft() for _ in range(skipped + 1))
        rows.append((now_s, now_s - taken_s, shedding.level, skipped))
        now_s += cost_s(now_s, shedding.level)
    return np.array(rows).T


def test_a_long_start_costs_nothing_if_its_backlog_is_worked_off():
    _, lags_s, levels, skipped = play(lambda now_s, level: 1.5 if 2 <= now_s < 2.04 else 0.03)
    assert lags_s.max() > 1.4 and not levels.any() and not skipped.any()


def test_no_image_is_shed_if_shedding_depth_is_enough():
    _, lags_s, levels, skipped = play(lambda now_s, level: 0.04 if level else 0.06)
    assert levels.max() == Shed.DEPTH and not skipped.any() and lags_s.max() < 0.5


def test_images_are_thinned_evenly_and_all_is_taken_up_again_afterwards():
    times_s, lags_s, levels, skipped = play(lambda now_s, level: 0.14 if now_s < 15 else 0.02)
    steady = (times_s > 10) & (times_s < 15)
    assert set(skipped[steady]) <= {1, 2} and lags_s[steady].max() < 0.5
    assert not levels[times_s > 23].any()


def test_a_machine_that_needs_long_strides_takes_them_long_before_the_bound():
    times_s, lags_s, _, _ = play(lambda now_s, level: 0.24)
    assert lags_s[(times_s > 15) & (times_s < 30)].max() < 1.1


def test_the_lag_is_bounded_on_any_machine():
    times_s, lags_s, _, _ = play(lambda now_s, level: 1.0)
    assert lags_s[times_s < 30].max() < 3.1
