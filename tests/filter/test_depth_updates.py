"""The codes, with a made-up decoder whose true code is known."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from filter.flights import SMALL, run, shared_step, tour, with_covariance, with_frames, without_depth
from filter.scene import CONFIG, cameras_of, corrected, quick_jit, scene, with_cameras

from codevio_jax.filter import layout as at
from codevio_jax.filter import scale, step
from codevio_jax.filter.joint_update import MeasurementModel, joint_update


def final_codes(trial, reports):
    """The true code of each keyframe that lived its whole life, and the values with which it left the window."""
    keyframes, codes, true, found = trial.frames.keyframe, reports.codes, [], []
    for born in np.flatnonzero(keyframes.present):
        held = codes.active[born:] & (codes.clone[born:] == keyframes.clone[born])
        life = min(np.logical_and.accumulate(held.any(1)).sum(), 2 * SMALL.clones - 1)
        if born + life < len(keyframes.present):
            true.append(trial.codes[born])
            found.append(codes.values[born + life - 1][held[life - 1]][0])
    return np.array(true), np.array(found)


def code_error(**switches):
    """As a share of the zero code's."""
    runs = [final_codes(tour(seed), run(tour(seed), replace(SMALL, **switches))[1]) for seed in range(3)]
    true, found = (np.concatenate(part) for part in zip(*runs, strict=True))
    assert len(true) >= 25
    return np.linalg.norm(found[:, :-1] - true) / np.linalg.norm(true)


def test_the_geometric_update_alone_moves_the_code_toward_the_truth():
    assert code_error(consistency_update=False) < 0.6


def test_the_consistency_update_alone_moves_the_code_toward_the_truth():
    assert code_error(geometric_update=False) < 0.8


def test_without_either_update_the_code_stays_zero():
    assert code_error(geometric_update=False, consistency_update=False) == 1.0


def with_log_depth(trial, change):
    keyframe = trial.frames.keyframe
    return with_frames(trial, keyframe=keyframe._replace(log_depth=keyframe.log_depth + change))


def test_a_map_of_the_wrong_scale_is_rescaled_and_leaves_the_path_alone():
    trial = tour(0)
    _, plain = run(trial)
    _, scaled = run(with_log_depth(trial, 0.15))
    shifts = final_codes(trial, scaled)[1][:, -1] - final_codes(trial, plain)[1][:, -1]
    assert np.median(shifts) == pytest.approx(-0.15, abs=0.03)
    assert np.abs(scaled.navigation.position - plain.navigation.position).max() < 0.005


def scale_sigma(state):
    """Of the distance from the window's first camera to its last, as a share of it."""
    clones, block = state.clones, state.layout.clones
    first, last = (clones.newest + 1) % block.count, (clones.newest - 1) % block.count
    span, gradient = clones.position[last] - clones.position[first], np.zeros((block.count, 6))
    gradient[last, 3:], gradient[first, 3:] = span / (span @ span), -span / (span @ span)
    return np.sqrt(gradient.ravel() @ state.covariance[block.all, block.all] @ gradient.ravel())


def test_depth_does_not_make_the_filter_surer_of_its_scale():
    """The accelerometer is declared so noisy that it shows the scale to about 5 % only."""
    trial = tour(0)
    covariance, noise = trial.state.covariance.copy(), trial.frames.imu.noise.copy()
    covariance[at.VELOCITY, at.VELOCITY], noise[:, 2] = 0.1**2 * np.eye(3), 0.15
    trial = with_frames(with_covariance(trial, covariance), imu=trial.frames.imu._replace(noise=noise))
    sparse, dense = (scale_sigma(run(variant)[0]) for variant in (without_depth(trial), trial))
    assert sparse > 0.035  # the images alone must not seem to show it either
    assert dense > 0.95 * sparse


@pytest.mark.parametrize("error", [3.0, np.nan])
def test_a_bad_depth_does_not_cost_a_good_track(error):
    trial = tour(0)
    _, plain = run(trial)
    _, spoilt = run(with_log_depth(trial, np.where(np.arange(SMALL.tracks) % 4, 0.0, error)))
    assert spoilt.update.accepted.sum() >= 0.99 * plain.update.accepted.sum()
    assert np.abs(spoilt.navigation.position - plain.navigation.position).max() < 0.005
    true, found = final_codes(trial, spoilt)
    assert np.linalg.norm(found[:, :-1] - true) < 0.7 * np.linalg.norm(true)


def with_codes_apart(state):
    first, size = state.layout.codes.start, state.codes.values.size
    codes = state.codes._replace(covariance=np.zeros((size, size)))
    return state._replace(codes=codes, covariance=state.covariance[:first, :first])


def test_codes_outside_the_joint_covariance_come_as_near_to_the_truth():
    errors = []
    apart = tour(0)._replace(state=with_codes_apart(tour(0).state))
    for trial, its_step in ((tour(0), shared_step), (apart, jax.jit(step))):
        true, found = final_codes(trial, run(with_log_depth(trial, 0.15), step=its_step)[1])
        errors.append(np.linalg.norm(found[:, :-1] - true))
        assert np.median(found[:, -1]) == pytest.approx(-0.15, abs=0.04)
    assert errors[1] < 1.1 * errors[0]


@pytest.mark.parametrize(("window_m", "growth"), [(0.5, 0.5), (0.005, 1.0)])
def test_maps_shrink_with_the_window_unless_it_is_too_short_to_have_a_scale(window_m, growth):
    state = with_codes_apart(scene()[0])
    rotations, positions = cameras_of(state)
    state = with_cameras(state, rotations, positions * window_m / np.linalg.norm(np.ptp(positions, axis=0)))
    state = state._replace(landmarks=state.landmarks._replace(active=np.zeros_like(state.landmarks.active)))
    after = corrected(state, -0.5 * quick_jit(scale.stretch)(state))
    np.testing.assert_allclose(np.exp(after.codes.values - state.codes.values)[:, at.LOG_SCALE], growth, atol=0.01)


def test_features_move_away_by_the_same_factor_as_the_world_grows():
    def grow(update, _config):
        features = update.features._replace(solution=update.features.solution.at[:, 2, -1].set(-0.3))
        belief = update.belief._replace(error=0.3 * scale.stretch(update.state))
        return update._replace(features=features, belief=belief)

    @quick_jit
    def features_after(state, yes):
        return joint_update(state, [MeasurementModel(yes, grow)], CONFIG, may_iterate=~yes, most_passes=1)[1].features

    np.testing.assert_allclose(1 / features_after(scene()[0], np.array(True)).points[:, 2], 1.3)
