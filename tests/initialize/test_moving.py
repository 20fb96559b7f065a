from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from filter.flights import steady_flight
from initialize.windows import imu_of, truth_at, views_of

from codevio_jax.filter import layout as at
from codevio_jax.initialize import StartConfig
from codevio_jax.initialize.moving import start_moving
from codevio_jax.initialize.start import NotYet
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sync.epipolar import Pairs, guess_gyro_bias

CONFIG = StartConfig(accel_scale_sigma=0.001)
SEEDS = range(8)


@cache
def window(seed):
    """1.5 s of the tour at full speed, with biases as large as a real IMU's."""
    flight = simulate_flight(seconds=4.0, seed=seed, sensors=Sensors(gyro_bias_sigma=0.05, accel_bias_sigma=0.1))
    return flight, views_of(flight, 2.4, 3.9)


def solve(flight, views, calibration=None, lateness=2.0, config=CONFIG):
    imu, calibration = imu_of(flight), calibration or flight.calibration
    bias, _ = guess_gyro_bias(Pairs.of(views, calibration.imu_from_camera), imu, 0.0, CONFIG.gyro_bias_sigma)
    return start_moving(views, imu, calibration, bias, lateness, config)


def errors(flight, views, start):
    """The start's error state, once the truth is turned to its heading."""
    truth, navigation, error = truth_at(flight, views[0].time_s), start.navigation, np.zeros(16)
    true_up_in_imu, rotation = truth.world_from_imu[2, :3], truth.world_from_imu[:3, :3]
    error[at.ORIENTATION] = tilt = np.cross(navigation.world_from_imu @ true_up_in_imu, [0.0, 0.0, 1.0])
    velocity = navigation.world_from_imu @ rotation.T @ truth.velocity
    error[at.VELOCITY] = velocity + np.cross(tilt, velocity) - navigation.velocity
    error[at.GYRO_BIAS] = truth.gyro_bias - navigation.gyro_bias
    error[at.ACCEL_BIAS] = truth.accel_bias - navigation.accel_bias
    return error


def assert_near_the_truth(flight, views):
    start = solve(flight, views)
    error = errors(flight, views, start)
    assert np.linalg.norm(error[at.ORIENTATION]) < 0.02
    assert np.linalg.norm(error[at.VELOCITY]) < 0.05
    assert np.linalg.norm(error[at.GYRO_BIAS]) < 0.005
    assert error @ np.linalg.solve(start.covariance, error) < 24.7  # 99 % of chi-square with 11 degrees
    return start


@pytest.mark.parametrize("seed", SEEDS)
def test_velocity_gravity_and_biases_are_found_within_their_covariance(seed):
    flight, views = window(seed)
    start = assert_near_the_truth(flight, views)
    sigmas = np.diag(start.covariance) ** 0.5
    assert np.all(sigmas[at.VELOCITY] < 0.3)
    assert np.all(sigmas[at.GYRO_BIAS] < 0.01)
    first, last = (truth_at(flight, view.time_s).world_from_imu for view in (views[0], views[-1]))
    moved, true_move = start.navigation.world_from_imu.T @ start.final_pose[:3, 3], (np.linalg.inv(first) @ last)[:3, 3]
    assert np.linalg.norm(moved - true_move) < 0.15 * np.linalg.norm(true_move)


def test_the_state_is_that_of_the_first_view_even_if_it_is_not_kept():
    flight, views = window(0)
    assert_near_the_truth(flight, [replace(view, keep=index >= 4 and view.keep) for index, view in enumerate(views)])


def test_a_tenth_of_the_tracks_may_slide_away():
    (flight, views), rng = window(1), np.random.default_rng(0)
    slides = rng.normal(0, 0.03, (120, 3)) * (np.arange(120) % 10 == 0)[:, None]
    slid = [view.bearings + slides * (view.time_s - views[0].time_s) + 1e-12 for view in views]
    bearings = slid / np.linalg.norm(slid, axis=-1, keepdims=True)
    assert_near_the_truth(flight, [replace(view, bearings=rays) for view, rays in zip(views, bearings, strict=True)])


@pytest.mark.parametrize("seed", range(3))
def test_at_constant_velocity_it_waits_and_says_why(seed):
    flight = steady_flight(0.6, 3.0, seed)
    with pytest.raises(NotYet, match="too steady to reveal the scale"):
        solve(flight, views_of(flight, 0.1, 2.9))


def test_without_parallax_it_waits():
    flight = steady_flight(0.0, 1.6)
    with pytest.raises(NotYet, match=r"parallax|steady"):
        solve(flight, views_of(flight, 0.05, 1.55))


@pytest.mark.parametrize("config", [CONFIG, replace(CONFIG, scale_sigma=CONFIG.patient_scale_sigma)])
def test_parallax_that_a_stabiliser_could_feign_is_taken_only_once_the_start_is_overdue(config):
    flight = simulate_flight(seconds=4.0)
    views = views_of(flight, 0.75, 1.75, sigma_px=0.1)
    with pytest.raises(NotYet, match="too little parallax"):
        solve(flight, views, lateness=0.0, config=config)
    assert np.linalg.norm(solve(flight, views, config=config).navigation.velocity) < 0.05


def test_too_few_tracks_or_views_are_refused():
    flight, views = window(0)
    with pytest.raises(NotYet, match="moved too little"):
        solve(flight, views[:6])
    bias, few = np.zeros(3), [replace(view, ids=np.where(np.arange(120) < 8, view.ids, -1)) for view in views]
    with pytest.raises(NotYet, match="too few corners"):
        start_moving(few, imu_of(flight), flight.calibration, bias, lateness=0.0, config=CONFIG)


def test_an_inverted_transform_gives_no_start():
    flight, views = window(0)
    with pytest.raises(NotYet, match="disagree"):
        solve(
            flight,
            views,
            replace(flight.calibration, imu_from_camera=np.linalg.inv(flight.calibration.imu_from_camera)),
        )
