"""Whole runs on simulated tracks: the filter learns only what can be known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from filter.flights import (
    CODE_SIZE,
    SMALL,
    miscalibrated,
    run,
    tour,
    with_covariance,
    with_frames,
    without_depth,
)
from filter.scene import unobservable
from scipy.spatial.transform import Rotation

from codevio_jax.filter import layout as at
from codevio_jax.sim import simulate_flight
from codevio_jax.trials import simulate_trial


def gauge_kept(first_estimates):
    """The share of an added uncertainty of yaw and of position that outlives a run, and how far it moves the path."""
    trial, config, variances = (
        tour(0),
        replace(SMALL, first_estimates=first_estimates),
        np.array([0.1, 0.1, 0.1, 0.03]) ** 2,
    )
    directions = unobservable(trial.state)
    directions[trial.state.layout.clones.all] = 0.0
    _, plain = run(trial, config)
    _, unsure = run(with_covariance(trial, trial.state.covariance + directions * variances @ directions.T), config)
    added = np.diag(unsure.covariance[-1] - plain.covariance[-1])
    moved_m = np.abs(unsure.navigation.position - plain.navigation.position).max()
    return added[at.ORIENTATION][2] / variances[3], added[at.POSITION][2] / variances[2], moved_m


def test_a_run_learns_nothing_of_yaw_or_position():
    yaw, height, moved_m = gauge_kept(first_estimates=True)
    assert yaw == pytest.approx(1, abs=0.01)
    assert height == pytest.approx(1, abs=0.01)
    assert moved_m < 1e-3


def test_without_first_estimates_the_filter_believes_that_it_sees_yaw():
    yaw, _, _ = gauge_kept(first_estimates=False)
    assert yaw < 0.9


@cache
def calibration_errors():
    """Of each part, at the start and at the end of a flight, with the final sigmas."""
    flight = simulate_flight(seconds=22.0, seed=1)
    config = replace(
        SMALL, extrinsic_sigma_rad=0.02, extrinsic_sigma_m=0.04, pinhole_sigma_px=5.0, distortion_sigma=0.01
    )
    truth = flight.calibration
    believed = miscalibrated(truth, (0.02, -0.015, 0.02), (0.04, -0.04, 0.04), 0.012, (5, -4, 5, -5, 0.012, -0.008))
    trial = simulate_trial(flight, config, code_size=CODE_SIZE, believed=believed)
    final, _ = run(without_depth(trial), config)

    def errors(state):
        error, rig = np.zeros(state.layout.size), state.rig
        turn = Rotation.from_matrix(truth.imu_from_camera[:3, :3] @ rig.imu_from_camera.T).as_rotvec()
        error[state.layout.extrinsics.all] = [*turn, *(truth.imu_from_camera[:3, 3] - rig.camera_in_imu)]
        error[at.TIME_OFFSET] = truth.time_offset_s - rig.time_offset_s
        error[state.layout.lenses.all] = np.append(truth.camera.intrinsics, 0.0) - rig.lens
        return error

    lens, table = (
        final.layout.lenses.start,
        np.stack([errors(trial.state), errors(final), np.diag(final.covariance) ** 0.5]),
    )
    return {
        "rotation": table[:, final.layout.extrinsics.all][:, :3],
        "lever": table[:, final.layout.extrinsics.all][:, 3:],
        "time_offset": table[:, at.TIME_OFFSET],
        "pinhole": table[:, lens : lens + 4],
        "distortion": table[:, lens + 4 : lens + 6],
    }


@pytest.mark.parametrize("part", ["rotation", "lever", "time_offset", "pinhole", "distortion"])
def test_a_wrong_calibration_converges(part):
    before, after, sigmas = calibration_errors()[part]
    assert np.linalg.norm(after) < 0.25 * np.linalg.norm(before)
    assert np.all(np.abs(after) < 4 * sigmas)


def test_the_calibration_is_held_when_asked():
    config = replace(SMALL, online_calibration=False)
    trial = simulate_trial(simulate_flight(seconds=3.5), config, code_size=CODE_SIZE)
    final, _ = run(trial, config)
    for name in ("imu_from_camera", "camera_in_imu", "time_offset_s", "lens"):
        np.testing.assert_array_equal(getattr(final.rig, name), getattr(trial.state.rig, name))


def final_miss_m(trial, reports):
    return np.linalg.norm(reports.navigation.position[-1] - trial.world_from_imu[-1, :3, 3])


def test_images_that_are_not_kept_update_the_landmarks_after_a_pause():
    trial = tour(0)
    _, waiting = run(trial, replace(SMALL, landmark_pause_s=0.08))
    _, eager = run(trial, replace(SMALL, landmark_pause_s=0.04))
    assert not waiting.update.accepted[~trial.frames.keep].any()
    accepted = eager.update.accepted[~trial.frames.keep][-20:]
    assert accepted.min() > 0 and accepted.mean() > SMALL.landmarks / 2
    assert final_miss_m(trial, eager) < 0.08


def test_tracks_that_jump_are_gated_out():
    trial, rng = tour(0), np.random.default_rng(0)
    tracks = trial.frames.tracks
    jumps = rng.normal(0, 10, tracks.pixels.shape) * (rng.random(tracks.ids.shape) < 0.02)[..., None]
    _, reports = run(with_frames(trial, tracks=tracks._replace(pixels=tracks.pixels + jumps)))
    assert reports.update.refused.sum() > run(trial)[1].update.refused.sum() + 20
    assert final_miss_m(trial, reports) < 0.08


def test_the_filter_comes_through_a_second_of_darkness():
    trial = tour(1)
    ids, pixels = (value.copy() for value in trial.frames.tracks)
    ids[30:50], pixels[30:50] = -1, np.nan
    _, reports = run(with_frames(trial, tracks=trial.frames.tracks._replace(ids=ids, pixels=pixels)))
    assert reports.update.accepted[34:50].sum() == 0
    assert np.all(reports.update.accepted[trial.frames.keep][-5:] > 0)
    assert final_miss_m(trial, reports) < 0.08


def test_the_noise_level_rises_to_that_of_noisier_tracks():
    flight = simulate_flight(seconds=10.0)
    noisier = replace(SMALL, sigma_px=3 * SMALL.sigma_px, drift_px=3 * SMALL.drift_px)
    _, reports = run(simulate_trial(flight, noisier, code_size=CODE_SIZE))
    assert np.median(reports.noise_factor[-60:]) == pytest.approx(3, rel=0.2)
