from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from initialize.windows import imu_of, views_of
from jacobians import assert_gradient, assert_jacobian

from codevio_jax.frontend.view import ImageTracks
from codevio_jax.geometry.host_rotations import exp, small_angles
from codevio_jax.sim import simulate_flight
from codevio_jax.sync.alignment import Alignment, AlignmentFit, Matches, first_guesses, plain_lens, refine
from codevio_jax.sync.epipolar import BiasFit, Pairs
from codevio_jax.sync.gyro import GyroPath
from codevio_jax.sync.image_rotation import rotation_from_tracks


@cache
def tour():
    flight = simulate_flight(seconds=9)
    return views_of(flight, 2.0, 8.0, 0.2), imu_of(flight), flight.calibration


def matches_of(views, imu, early_s=0.0):
    images = [ImageTracks(v.time_s - early_s, 0.002, v.ids[v.ids >= 0], v.pixels[v.ids >= 0]) for v in views if v.keep]
    return Matches.of(images, imu)


def test_a_turn_is_found_among_stray_tracks():
    rng = np.random.default_rng(0)
    first = np.column_stack([rng.uniform(-0.6, 0.6, (80, 2)), np.ones(80)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    turn = np.array([0.02, -0.03, 0.01])
    second = first @ exp(turn)
    second[:8] = second[8:16]
    np.testing.assert_allclose(rotation_from_tracks(first, second), turn, atol=3e-4)


def test_offset_and_extrinsic_rotation_are_found_from_nothing():
    views, imu, calibration = tour()
    matches = matches_of(views, imu, early_s=0.3)
    guesses = first_guesses(matches, imu, (calibration.camera.width, calibration.camera.height), reach_s=0.5)
    best = min((refine(guess, matches, imu, 12) for guess in guesses), key=lambda found: found.residual_px)
    assert best.offset_s == pytest.approx(0.3, abs=0.005)
    assert np.linalg.norm(small_angles(best.imu_from_camera @ calibration.imu_from_camera[:3, :3].T)) < 0.03


def test_the_gyros_jacobians_are_the_numerical_ones():
    imu = tour()[1]
    times_s = np.array([[3.001, 3.303], [4.013, 4.902]])
    at_zero = GyroPath(imu, 2.9, 5.0, np.zeros(3)).between(times_s)

    def turns_after(step):
        rotations = GyroPath(imu, 2.9, 5.0, step[:3]).between(times_s + step[3:]).first_from_second
        return small_angles(rotations @ at_zero.first_from_second.mT)

    assert_jacobian(turns_after, np.concatenate([at_zero.of_bias, at_zero.of_times], axis=-1), tolerance=1e-4)


def test_the_bias_fits_gradient_is_the_numerical_one():
    views, imu, calibration = tour()
    pairs = Pairs.of(views[:30], calibration.imu_from_camera)
    assert_gradient(BiasFit.of(pairs, imu, np.array([0.0, 0.02]), np.full((2, 3), 0.01), 0.1), tolerance=1e-4)


def test_the_alignments_gradient_is_the_numerical_one():
    views, imu, calibration = tour()
    lens = plain_lens(calibration.camera.width, calibration.camera.height)
    guess = Alignment(lens, calibration.imu_from_camera[:3, :3], np.full(3, 0.01), offset_s=0.0013)
    fit = AlignmentFit.of(guess, matches_of(views[:10], imu), imu, holds_lens=False)
    assert_gradient(replace(fit, from_guess=np.full(9, 0.01)), nudge=1e-7, tolerance=2e-3)
