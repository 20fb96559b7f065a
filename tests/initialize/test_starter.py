from types import SimpleNamespace

import numpy as np
import pytest
from initialize.windows import history, views_of

from codevio_jax.calibration import ImuNoise
from codevio_jax.filter import Navigation
from codevio_jax.frontend.recent import RecentImages
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.initialize import StartConfig
from codevio_jax.initialize.clock import Clock
from codevio_jax.initialize.start import NotYet
from codevio_jax.initialize.starter import Starter
from codevio_jax.sensors.imu_noise import NoiseEstimate, shown_noise
from codevio_jax.sim import Sensors, simulate_flight


@pytest.mark.parametrize("shock", [100.0, 1e30])
def test_a_start_waits_until_a_shock_no_longer_counts_as_noise(shock):
    flight, config = simulate_flight(seconds=8), StartConfig()
    times_s = (flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9
    imu = history(times_s, flight.imu.gyro, flight.imu.accel + shock * (np.abs(times_s - 3.0) < 0.03)[:, None])
    recent = RecentImages(config.window_max_s)
    noise = NoiseEstimate(imu, flight.calibration.imu_noise, floor=ImuNoise())
    starter = Starter(imu, noise, recent, Clock(flight.calibration, reach_s=0.0), config)
    reasons = []
    for view in views_of(flight, 2.4, 7.9):
        recent.add(now := TrackedImage(None, view))
        try:
            first_s = starter.attempt(now, ending_at=None).images[0].time_s
            break
        except NotYet as reason:
            reasons.append(str(reason))
    assert "the IMU's readings show a shock" in reasons
    assert first_s > 3.03 and shown_noise(imu, first_s).max() < 2.0


def rewound(flight, views, late_s=0.0, gyro_bias=(0.0, 0.0, 0.0), variance=1.0):
    """The clock's offset, and the replay, for a moving filter that has found `gyro_bias`."""
    config, gyro_bias = StartConfig(), np.array(gyro_bias)
    imu = history((flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9 + late_s, flight.imu.gyro, flight.imu.accel)
    noise = NoiseEstimate(imu, flight.calibration.imu_noise, floor=ImuNoise())
    clock = Clock(flight.calibration, config.max_time_offset_s)
    starter = Starter(imu, noise, RecentImages(config.window_max_s), clock, config)
    moving = Navigation(np.eye(3), np.zeros(3), np.ones(3), gyro_bias, np.zeros(3), np.zeros(()))
    report = SimpleNamespace(navigation=moving, covariance=variance * np.eye(16))
    replay = starter.rewind([TrackedImage(None, view) for view in views], report, gyro_bias, None)
    return clock.offset_s, replay


@pytest.mark.parametrize(("late_s", "starts_anew"), [(0.017, False), (0.06, True)])
def test_a_moving_filter_is_not_started_anew_for_an_offset_that_it_finds_itself(late_s, starts_anew):
    flight = simulate_flight(seconds=8)
    offset_s, replay = rewound(flight, views_of(flight, 4.0, 6.5), late_s)
    assert offset_s == pytest.approx(late_s, abs=0.004) and (replay is not None) == starts_anew


@pytest.mark.parametrize(("first_s", "gyro_bias"), [(2, (0.03, 0, 0)), (3, (-0.03, 0, 0)), (6, (-0.03, 0, 0))])
def test_a_moving_starts_error_of_bias_is_not_taken_for_a_time_offset(first_s, gyro_bias):
    flight = simulate_flight(seconds=8, seed=1, pattern="handheld", sensors=Sensors(readout_s=0.033))
    views = views_of(flight, first_s, first_s + 1.2, sigma_px=0.1)
    assert rewound(flight, views, gyro_bias=gyro_bias, variance=0.01**2) == (0.0, None)
