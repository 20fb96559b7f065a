"""The rows of features and landmarks when the rig has a second camera."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from filter.scene import (
    CONFIG,
    FEATURES,
    LANDMARKS,
    NEWEST,
    assert_same_matrix,
    derivative,
    quick_jit,
    scene,
    turn,
    unobservable,
)

from codevio_jax.filter import features, landmarks, scale
from codevio_jax.filter.state import starting_state
from codevio_jax.geometry import lenses

KINDS = ["features", "landmarks"]


@cache
def stereo_state():
    """The scene with a second camera of another pose and lens. It misses some views, and holds wrong pixels there."""
    state, points = scene()
    (first,) = state.rig.cameras
    second = replace(
        first,
        imu_from_camera=first.imu_from_camera @ turn([0.04, -0.08, 0.2]),
        camera_in_imu=first.camera_in_imu + first.imu_from_camera @ [0.11, 0.01, -0.02],
        lens=first.lens * np.linspace(0.9, 1.1, len(first.lens)),
    )
    rig = state.rig.with_cameras(first, second)
    in_imu = np.einsum("cji,tcj->tci", state.clones.world_from_imu, points[:, None] - state.clones.position)
    pixels = np.array(
        lenses.project(second.model, second.lens, (in_imu - second.camera_in_imu) @ second.imu_from_camera)
    )
    found = np.ones((CONFIG.tracks, CONFIG.clones, 2), bool)
    found[FEATURES[2], :2, 1] = found[LANDMARKS[1], NEWEST, 1] = False
    pixels[~found[..., 1]] += 50.0
    empty = starting_state(rig, state.navigation, np.eye(16), CONFIG, codes=0, code_size=0)
    return state._replace(
        rig=rig,
        tracks=state.tracks._replace(pixels=np.stack([state.tracks.pixels[:, :, 0], pixels], axis=2), found=found),
        codes=empty.codes,
        covariance=1e-6 * np.eye(empty.layout.size),
    )


@quick_jit
def all_rows(state):
    found, fit = features.linearize_features(state, FEATURES, np.ones(len(FEATURES), bool), CONFIG)
    rows = {
        "features": features.reprojection_rows(state, found, fit, fit.passed),
        "landmarks": landmarks.reprojection_rows(state, state.landmarks.active, CONFIG)[0],
    }
    return fit.passed, {kind: (of.times(jnp.eye(state.layout.size)), of.residual) for kind, of in rows.items()}


def rows_of(kind, state):
    """The whitened Jacobian over the whole state, and the residual."""
    passed, rows = all_rows(state)
    assert passed.all()
    return tuple(map(np.asarray, rows[kind]))


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_leaves_no_residual(kind):
    assert np.abs(rows_of(kind, stereo_state())[1]).max() < 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_jacobian_matches_numerical_differences(kind):
    """Compared as H' H against H' dr, since compression turns the rows."""
    state = stereo_state()

    def gradient(moved):
        jacobian, residual = rows_of(kind, moved)
        return jacobian.T @ residual

    jacobian = rows_of(kind, state)[0]
    sizes = np.linalg.norm(jacobian, axis=0)
    assert state.layout.extrinsics.of(sizes)[1].min() > 0.1 and state.layout.lenses.of(sizes)[1].min() > 0.01
    assert_same_matrix(-derivative(gradient, state), jacobian.T @ jacobian, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_no_row_sees_position_or_yaw(kind):
    state = stereo_state()
    jacobian = rows_of(kind, state)[0]
    seen = np.linalg.norm(jacobian @ unobservable(state), axis=0) / np.linalg.norm(jacobian)
    assert seen.max() < (2e-5 if kind == "features" else 1e-12)  # compression adds a jitter


def test_the_cameras_start_far_surer_of_each_other_than_of_the_imu():
    state = stereo_state()
    prior = starting_state(state.rig, state.navigation, np.eye(16), CONFIG, codes=0, code_size=0).covariance
    first, second = state.rig.cameras
    baseline = second.camera_in_imu - first.camera_in_imu
    block = state.layout.extrinsics.all
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(12), prior[block, block], 4000).reshape(-1, 4, 3)
    turn, shift, other_turn, other_shift = errors.swapaxes(0, 1)
    slip = other_shift - shift - np.cross(turn, baseline)
    assert shift.std() == pytest.approx(CONFIG.extrinsic_sigma_m, rel=0.05)
    assert (other_turn - turn).std() == pytest.approx(CONFIG.stereo_sigma_rad, rel=0.05)
    assert slip.std() == pytest.approx(CONFIG.baseline_sigma * np.linalg.norm(baseline), rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_second_camera_shows_the_scale(kind):
    state = stereo_state()
    alone = state._replace(tracks=state.tracks._replace(found=state.tracks.found & np.array([True, False])))
    of_both, of_first = (np.sum((rows_of(kind, each)[0] @ scale.stretch(state)) ** 2) for each in (state, alone))
    assert of_first < 0.02 and of_both > 100
