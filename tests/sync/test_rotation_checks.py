"""The images' rotation against the gyro's: the offset between the clocks, and the camera-to-IMU transform."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from filter.flights import steady_flight
from initialize.windows import history, imu_of, views_of
from scipy.spatial.transform import Rotation

from codevio_jax.initialize.clock import Clock
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.sensors.imu_history import ACCEL, GYRO
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sync.agreement import Cause, compare_rotations

REACH_S = 0.16


@cache
def turning():
    flight = simulate_flight(seconds=5.3, sensors=Sensors(gyro_bias_sigma=0.02))
    return views_of(flight, 2.4, 5.0, sigma_px=0.3), imu_of(flight), flight.calibration


def stamped_early(views, offset_s):
    return [replace(view, time_s=view.time_s - offset_s) for view in views]


@pytest.mark.parametrize("offset_s", [-0.13, -0.03, 0.05, 0.085, 0.15])
def test_an_offset_too_large_for_the_filter_is_found(offset_s):
    views, imu, calibration = turning()
    clock = Clock(calibration, REACH_S)
    assert clock.search(stamped_early(views, offset_s), imu, np.zeros(3), 0.1)
    assert clock.offset_s == pytest.approx(offset_s, abs=0.005)
    assert clock.is_settled


def test_the_search_is_centred_on_the_stated_offset():
    views, imu, calibration = turning()
    clock = Clock(replace(calibration, time_offset_s=0.5), REACH_S)
    assert clock.search(stamped_early(views, 0.57), imu, np.zeros(3), 0.1)
    assert clock.offset_s == pytest.approx(0.57, abs=0.005)


def test_clocks_that_agree_are_left_alone_and_the_search_ends():
    views, imu, calibration = turning()
    clock = Clock(calibration, REACH_S)
    assert not clock.search(views, imu, np.zeros(3), 0.1)
    assert not clock.is_search_due(1e3)


def test_a_rig_that_does_not_turn_tells_nothing():
    flight = steady_flight(0.5, 3.0)
    views, imu, clock = views_of(flight, 0.3, 2.7), imu_of(flight), Clock(flight.calibration, REACH_S)
    assert not clock.search(stamped_early(views, 0.08), imu, np.zeros(3), 0.1)
    assert clock.is_search_due(1e3)
    assert compare_rotations(views, imu, flight.calibration, REACH_S) is None


def test_a_right_transform_gives_no_warning_even_with_an_offset():
    views, imu, calibration = turning()
    agreement = compare_rotations(stamped_early(views, 0.07), imu, calibration, REACH_S)
    assert agreement.warning is None
    assert agreement.time_offset_s == pytest.approx(0.07, abs=0.005)


def test_tracks_as_noisy_as_a_compressed_videos_give_no_warning():
    flight = simulate_flight(seconds=5.3)
    views = views_of(flight, 2.4, 5.0, sigma_px=1.0)
    agreement = compare_rotations(views, imu_of(flight), flight.calibration, REACH_S)
    assert agreement.looks[0].residual_rad > 0.0015 and agreement.warning is None


def test_an_inverted_transform_is_named():
    views, imu, calibration = turning()
    inverted = replace(calibration, imu_from_camera=np.linalg.inv(calibration.imu_from_camera))
    agreement = compare_rotations(views, imu, inverted, REACH_S)
    assert "The inverse transform would fit" in agreement.warning
    assert agreement.time_offset_s is None


def test_swapped_axes_are_not_blamed_on_an_inversion():
    views, imu, calibration = turning()
    swapped = calibration.imu_from_camera.copy()
    swapped[:3, :3] = Rotation.from_euler("x", 90, degrees=True).as_matrix() @ swapped[:3, :3]
    agreement = compare_rotations(views, imu, replace(calibration, imu_from_camera=swapped), REACH_S)
    assert "would not fit either" in agreement.warning


@pytest.mark.parametrize(("signs", "words"), [([-1, 1, 1], "left for right"), ([1, -1, 1], "top for bottom")])
def test_mirrored_images_are_named(signs, words):
    views, imu, calibration = turning()
    mirrored = [replace(view, bearings=view.bearings * signs) for view in views]
    agreement = compare_rotations(mirrored, imu, calibration, REACH_S)
    assert agreement.cause is Cause.MIRRORED and words in agreement.warning


@pytest.mark.parametrize("axes", ["x,-y,z", "-x,-y,-z", "y,x,z"])
def test_a_left_handed_gyro_is_named_with_the_axes_that_put_it_right(axes):
    views, imu, calibration = turning()
    times_s, readings = imu.around(0, 10)
    left_handed = history(times_s, Axes.parse(axes, "").applied(readings[:, GYRO]), readings[:, ACCEL])
    agreement = compare_rotations(views, left_handed, calibration, REACH_S)
    assert agreement.cause is Cause.MIRRORED and f"--gyro-axes={axes}." in agreement.warning


def verdict_with_shaking_gyro(shake, calibration=None):
    """The gyro reads a shake, about the camera's axes, that the images do not show. Two looks give a verdict."""
    views, imu, stated = turning()
    times_s, readings = imu.around(0, 10)
    gyro = readings[:, GYRO] + shake(times_s) @ stated.imu_from_camera[:3, :3].T
    shaking = history(times_s, gyro, readings[:, ACCEL])
    first = compare_rotations(views[:-10], shaking, calibration or stated, REACH_S)
    return compare_rotations(views[10:], shaking, calibration or stated, REACH_S, first).cause


@pytest.mark.parametrize(("sizes", "cause"), [([0.2, 0.2, 0.2], Cause.STABILISED), ([0.2, 0.2, 0], Cause.LENS_SHIFTS)])
def test_a_stabiliser_is_named(sizes, cause):
    assert verdict_with_shaking_gyro(lambda t: np.sin(np.outer(t, [17, 23, 20])) * sizes) is cause


def test_a_noisy_gyro_is_not_taken_for_a_stabiliser():
    calibration = turning()[2]
    density = 0.02
    noisy = replace(calibration, imu_noise=replace(calibration.imu_noise, gyro_noise=density))

    def white(times_s):
        return np.random.default_rng(0).normal(0, density / np.sqrt(times_s[1] - times_s[0]), (len(times_s), 3))

    assert verdict_with_shaking_gyro(white, noisy) in (None, Cause.UNKNOWN)
