"""Every kind of row, on a window that is exactly true to its measurements."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filter.scene import (
    CALIBRATION,
    CONFIG,
    FEATURES,
    LANDMARKS,
    NEWEST,
    PAIRS,
    assert_same_matrix,
    cameras_of,
    derivative,
    quick_jit,
    scene,
    turn,
    unobservable,
    with_cameras,
)
from scipy.stats import multivariate_normal

from codevio_jax.filter import depth_rows, features, kalman, landmarks, scale
from codevio_jax.filter import layout as at
from codevio_jax.filter.zero_velocity import zero_velocity_rows
from codevio_jax.models.optics import RIGID_SIGMAS_PX

VISUAL = ["features", "landmarks", "geometric_features", "geometric_landmarks", "consistency"]
CLOSING = np.isin(np.arange(CONFIG.tracks), PAIRS)


def widened(state, rows):
    return rows.times(jnp.eye(state.layout.size)), rows.residual


@quick_jit
def reprojection(state):
    found, fit = features.linearize_features(state, FEATURES, np.ones(len(FEATURES), bool), CONFIG)
    rows = {
        "features": features.reprojection_rows(state, found, fit, fit.passed),
        "landmarks": landmarks.reprojection_rows(state, state.landmarks.active, CONFIG)[0],
        "standstill": zero_velocity_rows(state, CONFIG),
    }
    return found, fit.passed, {kind: widened(state, value) for kind, value in rows.items()}


@quick_jit
def depth(state, found, used, closing):
    state, rows = depth_rows.depth_rows(state, found, used, closing, CONFIG)
    return state, widened(state, rows)


def rows_of(kind, state):
    """The whitened Jacobian over the whole state, and the residual."""
    found, passed, rows = reprojection(state)
    if kind not in rows:
        active = np.asarray(state.landmarks.active) & (kind == "geometric_landmarks")
        state = state._replace(landmarks=state.landmarks._replace(active=active))
        used = np.asarray(passed) & (kind == "geometric_features")
        rows[kind] = depth(state, found, used, CLOSING & (kind == "consistency"))[1]
    return tuple(map(np.asarray, rows[kind]))


def at_rest(state):
    clones = jax.tree.map(np.copy, state.clones)
    for ring in (clones.world_from_imu, clones.position):
        ring[NEWEST - 1] = ring[NEWEST]
    return state._replace(clones=clones, navigation=state.navigation._replace(velocity=np.zeros(3)))


def true_state(kind):
    return at_rest(scene()[0]) if kind == "standstill" else scene()[0]


@pytest.mark.parametrize(
    ("kind", "rank"),
    [("features", 20), ("landmarks", 6), ("geometric_features", 10), ("geometric_landmarks", 3), ("consistency", 4)],
)
def test_the_truth_leaves_no_residual(kind, rank):
    jacobian, residual = rows_of(kind, scene()[0])
    assert np.abs(residual).max() < 1e-4
    assert np.linalg.matrix_rank(jacobian, tol=0.1) >= rank


@pytest.mark.parametrize("kind", [*VISUAL, "standstill"])
def test_jacobian_matches_numerical_differences(kind):
    """Compared as H' H against H' dr, since compression and sorting may turn the rows."""
    state = true_state(kind)

    def gradient(moved):
        jacobian, residual = rows_of(kind, moved)
        return jacobian.T @ residual

    jacobian, numerical = rows_of(kind, state)[0], -derivative(gradient, state)
    if kind == "consistency":  # It holds the lens and the optics fixed. Their likely errors must be lost in its noise.
        lens, optics = state.layout.lenses.all, state.layout.optics.all
        of_state = derivative(lambda moved: rows_of(kind, moved)[1], state)
        sigmas = np.repeat([CONFIG.pinhole_sigma_px, CONFIG.distortion_sigma], [4, 2])
        assert np.abs(of_state[:, lens][:, :6] * sigmas).max() < 0.02
        assert np.abs(of_state[:, optics].reshape(-1, 3) * RIGID_SIGMAS_PX).max() < 0.02
        numerical[:, lens] = numerical[:, optics] = 0.0
    assert_same_matrix(numerical, jacobian.T @ jacobian, 1e-3)


@pytest.mark.parametrize("kind", [*VISUAL, "standstill"])
def test_no_row_sees_position_or_yaw(kind):
    state = scene()[0]
    jacobian, directions = rows_of(kind, state)[0], unobservable(state)
    seen = np.linalg.norm(jacobian @ directions, axis=0) / np.linalg.norm(jacobian)
    assert seen.max() < (2e-5 if kind == "features" else 1e-12)  # compression adds a jitter


@pytest.mark.parametrize("kind", ["features", "landmarks", "standstill"])
def test_rows_at_the_latest_estimates_see_yaw(kind):
    state = scene()[0]
    latest = state._replace(
        first=state.first._replace(position=state.navigation.position, velocity=state.navigation.velocity),
        clones=state.clones._replace(first_position=state.clones.position),
    )
    jacobian = rows_of(kind, latest)[0]
    assert np.linalg.norm(jacobian @ unobservable(state)[:, 3]) > 1e-3 * np.linalg.norm(jacobian)


def test_each_pixel_of_a_keyframe_gives_one_depth_row_at_most():
    state, counts = scene()[0], []
    found, passed, _ = reprojection(state)
    closing = ~np.isin(np.arange(CONFIG.tracks), LANDMARKS)
    for _ in range(3):
        state, (jacobian, _) = depth(state, found, np.asarray(passed), closing)
        counts.append(np.count_nonzero(np.any(jacobian, axis=1)))
    # Of two keyframes, a feature gives both rows at once, a landmark one at a time, and a pair needs both for one.
    assert counts == [2 * len(FEATURES) + len(LANDMARKS) + len(PAIRS), len(LANDMARKS), 0]


@pytest.mark.parametrize("columns", [False, True])
def test_a_rolling_shutter_sees_each_line_from_where_the_camera_then_was(columns):
    (state, points), readout_s, camera = scene(), 0.03, CALIBRATION.camera
    rotation, position, twist = (values[NEWEST] for values in state.clones.poses)
    pixels = state.tracks.pixels.copy()
    for track in np.tile(LANDMARKS, 5):
        x, y = pixels[track, NEWEST, 0]
        delay_s = readout_s * ((x / camera.width if columns else y / camera.height) - 0.5)
        then_rotation, then_position = rotation @ turn(twist[:3] * delay_s), position + rotation @ twist[3:] * delay_s
        in_imu = (points[track] - then_position) @ then_rotation
        pixels[track, NEWEST] = camera.project((in_imu - state.rig.camera_in_imu) @ state.rig.imu_from_camera)
    state = state._replace(tracks=state.tracks._replace(pixels=pixels))
    slope = replace(CALIBRATION, reads_columns=columns).shutter_slope()
    rolling = state._replace(
        rig=replace(state.rig, lens=np.append(state.rig.lens[:-1], readout_s), shutter_slope=slope)
    )
    assert np.abs(rows_of("landmarks", rolling)[1]).max() < 0.02 * np.abs(rows_of("landmarks", state)[1]).max()


@pytest.mark.parametrize("miss_px", [8.0, np.nan])
def test_a_track_that_jumped_is_refused_alone(miss_px):
    state = scene()[0]
    pixels = state.tracks.pixels.copy()
    pixels[FEATURES[2], 0, 0, 1] += miss_px
    state = state._replace(tracks=state.tracks._replace(pixels=pixels), covariance=state.covariance * 1e-4)
    _, passed, rows = reprojection(state)
    assert np.asarray(passed).tolist() == [True, True, False, True, True]
    assert np.abs(rows["features"][1]).max() < 1e-4


def test_what_free_slots_hold_reaches_no_row():
    clean = scene()[0]
    state = jax.tree.map(np.copy, clean)
    state.tracks.pixels[FEATURES] = np.where(
        state.tracks.seen[FEATURES, :, None, None], state.tracks.pixels[FEATURES], np.nan
    )
    state.landmarks.points[~state.landmarks.active] = np.nan
    for kind in VISUAL:
        for actual, expected in zip(rows_of(kind, state), rows_of(kind, clean), strict=True):
            np.testing.assert_allclose(actual, expected, atol=1e-9, err_msg=kind)


def test_compression_survives_few_tracks_with_little_parallax():
    """There the Gram matrix is a small difference of large ones, and of low rank."""
    rng, state = np.random.default_rng(0), scene()[0]
    judged = 0
    for motion in np.geomspace(1e-5, 1e-1, 300):
        seen = np.zeros_like(state.tracks.seen)
        rotations = cameras_of(state)[0][0] @ turn(rng.normal(0, motion * rng.uniform() ** 3, (CONFIG.clones, 3)))
        positions = state.clones.position[0] + rng.normal(0, motion, (CONFIG.clones, 3))
        pixels = rng.uniform(5, (747, 475), (CONFIG.tracks, 2))
        points = CALIBRATION.camera.unproject(pixels) @ rotations[0].T * rng.uniform(0.5, 20) + positions[0]
        pixels = CALIBRATION.camera.project(np.einsum("cji,tcj->tci", rotations, points[:, None] - positions))
        seen[FEATURES[: rng.integers(1, 4)], : rng.integers(3, 5)] = True
        tracks = state.tracks._replace(pixels=(pixels + rng.normal(0, 0.1, pixels.shape))[:, :, None], seen=seen)
        _, passed, rows = reprojection(with_cameras(state, rotations, positions)._replace(tracks=tracks))
        judged += np.any(passed)
        assert all(np.isfinite(part).all() for part in rows["features"]), f"with {motion:.1e} m of motion"
    assert judged > 100


def test_conditioning_in_turn_is_one_joint_update():
    rng, state = np.random.default_rng(0), scene()[0]
    columns = at.PROPAGATED, state.layout.depth_columns
    parts = [kalman.Rows(c, rng.normal(0, 100, (7, c.stop - c.start)), rng.normal(size=7)) for c in columns]

    @quick_jit
    def in_turn(state):
        first, _, of_first = kalman.condition(kalman.Belief(jnp.zeros(state.layout.size), state.covariance), parts[0])
        second, _, of_second = kalman.condition(first, parts[1])
        return second, of_first + of_second, [widened(state, rows) for rows in parts]

    belief, log_likelihood, rows = in_turn(state)
    h, r = (np.concatenate(part) for part in zip(*rows, strict=True))
    gain = state.covariance @ h.T @ np.linalg.inv(h @ state.covariance @ h.T + np.eye(len(r)))
    np.testing.assert_allclose(belief.error, gain @ r, atol=1e-12)
    assert_same_matrix(belief.covariance, state.covariance - gain @ h @ state.covariance, 1e-9)
    density = multivariate_normal.logpdf(r, cov=h @ state.covariance @ h.T + np.eye(len(r)))
    assert log_likelihood - len(r) * kalman.LOG_TAU / 2 == pytest.approx(density)


@pytest.mark.parametrize("size", [1.0, 0.05])
def test_features_say_nothing_of_the_scale_however_near_they_are(size):
    state = scene()[0]
    rotations, positions = cameras_of(state)
    off_first = state.clones.first_position - state.clones.position
    state = with_cameras(state, rotations, size * positions)
    state = state._replace(clones=state.clones._replace(first_position=state.clones.position + size * off_first))
    with_near_points = replace(CONFIG, min_depth_m=0.01)
    found, fit = quick_jit(features.linearize_features)(state, FEATURES, np.ones(len(FEATURES), bool), with_near_points)
    jacobian, _ = widened(state, features.reprojection_rows(state, found, fit, fit.passed))
    assert fit.passed.all() and np.sum((jacobian @ scale.stretch(state)) ** 2) < 0.02
