import numpy as np
import pytest
from initialize.windows import history, views_of

from codevio_jax.initialize.accel_axes import clear_axes_costs
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.sim import simulate_flight
from codevio_jax.sync.axes import choice_text

FLIGHT = simulate_flight(seconds=9)


@pytest.mark.parametrize("stored_as", ["x,y,z", "-x,-y,-z", "x,z,y", "x,-y,z", "-z,x,-y"])
def test_the_best_choice_undoes_what_was_done_to_the_axes(stored_as):
    stored = Axes.parse(stored_as, "").applied(FLIGHT.imu.accel)
    imu = history((FLIGHT.imu.times_ns - FLIGHT.imu.times_ns[0]) / 1e9, FLIGHT.imu.gyro, stored)
    costs = sum(clear_axes_costs(views_of(FLIGHT, at_s, at_s + 2.5, 0.2), imu, FLIGHT.calibration) for at_s in (3, 6))
    cure = Axes.parse(choice_text(costs.argmin()), "")
    np.testing.assert_array_equal(cure.applied(stored), FLIGHT.imu.accel)


def test_rest_says_nothing_of_the_axes():
    flight = simulate_flight(seconds=1)
    imu = history((flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9, flight.imu.gyro, -flight.imu.accel)
    assert clear_axes_costs(views_of(flight, 0, 0.9), imu, flight.calibration) is None
