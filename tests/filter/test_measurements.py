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
    derivative,
    quick_jit,
    scene,
    turn,
    unobservable,
)

from codevio_jax.filter import depth_rows, features, kalman, landmarks, scale
from codevio_jax.filter import layout as at
from codevio_jax.filter.standstill import standstill_rows

VISUAL = ["features", "landmarks", "geometric_features", "geometric_landmarks", "consistency"]
CLOSING = np.isin(np.arange(CONFIG.tracks), PAIRS)


def widened(state, rows):
    return jnp.zeros((len(rows.residual), state.layout.size)).at[:, rows.columns].set(rows.jacobian), rows.residual


@quick_jit
def reprojection(state):
    found = features.linearize_features(state, FEATURES, np.ones(len(FEATURES), bool), CONFIG)
    rows = {
        "features": features.reprojection_rows(state, found, found.passed),
        "landmarks": landmarks.reprojection_rows(state, CONFIG),
        "standstill": standstill_rows(state, CONFIG),
    }
    return found, {kind: widened(state, value) for kind, value in rows.items()}


@quick_jit
def depth(state, found, used, closing):
    state, rows = depth_rows.depth_rows(state, found, used, closing, CONFIG)
    return state, widened(state, rows)


def rows_of(kind, state):
    """The whitened Jacobian over the whole state, and the residual."""
    found, rows = reprojection(state)
    if kind not in rows:
        active = np.asarray(state.landmarks.active) & (kind == "geometric_landmarks")
        state = state._replace(landmarks=state.landmarks._replace(active=active))
        used = np.asarray(found.passed) & (kind == "geometric_features")
        rows[kind] = depth(state, found, used, CLOSING & (kind == "consistency"))[1]
    return tuple(map(np.asarray, rows[kind]))


def at_rest(state):
    clones = jax.tree.map(np.copy, state.clones)
    for ring in (clones.world_from_camera, clones.position):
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
    if kind == "consistency":  # It holds the lens fixed. Any likely error of the lens must be lost in its noise.
        lens = state.layout.lens.all
        sigmas = np.repeat([CONFIG.pinhole_sigma_px, CONFIG.distortion_sigma], [4, 2])
        assert np.abs(derivative(lambda moved: rows_of(kind, moved)[1], state)[:, lens][:, :6] * sigmas).max() < 0.02
        numerical[:, lens] = 0.0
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
    found, closing = reprojection(state)[0], ~np.isin(np.arange(CONFIG.tracks), LANDMARKS)
    for _ in range(3):
        state, (jacobian, _) = depth(state, found, np.asarray(found.passed), closing)
        counts.append(np.count_nonzero(np.any(jacobian, axis=1)))
    # Of two keyframes, a feature gives both rows at once, a landmark one at a time, and a pair needs both for one.
    assert counts == [2 * len(FEATURES) + len(LANDMARKS) + len(PAIRS), len(LANDMARKS), 0]


@pytest.mark.parametrize("columns", [False, True])
def test_a_rolling_shutter_sees_each_line_from_where_the_camera_then_was(columns):
    (state, points), readout_s, camera = scene(), 0.03, CALIBRATION.camera
    rotation, position, twist = (
        state.clones.world_from_camera[NEWEST],
        state.clones.position[NEWEST],
        state.clones.twist[NEWEST],
    )
    pixels = state.tracks.pixels.copy()
    for track in np.tile(LANDMARKS, 5):
        x, y = pixels[track, NEWEST]
        delay_s = readout_s * ((x / camera.width if columns else y / camera.height) - 0.5)
        then_rotation, then_position = rotation @ turn(twist[:3] * delay_s), position + rotation @ twist[3:] * delay_s
        pixels[track, NEWEST] = camera.project((points[track] - then_position) @ then_rotation)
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
    pixels[FEATURES[2], 0, 1] += miss_px
    state = state._replace(tracks=state.tracks._replace(pixels=pixels), covariance=state.covariance * 1e-4)
    found, rows = reprojection(state)
    assert np.asarray(found.passed).tolist() == [True, True, False, True, True]
    assert np.abs(rows["features"][1]).max() < 1e-4


def test_what_free_slots_hold_reaches_no_row():
    clean = scene()[0]
    state = jax.tree.map(np.copy, clean)
    state.tracks.pixels[FEATURES] = np.where(
        state.tracks.seen[FEATURES, :, None], state.tracks.pixels[FEATURES], np.nan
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
        clones, seen = state.clones, np.zeros_like(state.tracks.seen)
        rotations = clones.world_from_camera[0] @ turn(rng.normal(0, motion * rng.uniform() ** 3, (CONFIG.clones, 3)))
        positions = clones.position[0] + rng.normal(0, motion, (CONFIG.clones, 3))
        pixels = rng.uniform(5, (747, 475), (CONFIG.tracks, 2))
        points = CALIBRATION.camera.unproject(pixels) @ rotations[0].T * rng.uniform(0.5, 20) + positions[0]
        pixels = CALIBRATION.camera.project(np.einsum("cji,tcj->tci", rotations, points[:, None] - positions))
        seen[FEATURES[: rng.integers(1, 4)], : rng.integers(3, 5)] = True
        found, rows = reprojection(
            state._replace(
                clones=clones._replace(world_from_camera=rotations, position=positions, first_position=positions),
                tracks=state.tracks._replace(pixels=pixels + rng.normal(0, 0.1, pixels.shape), seen=seen),
            )
        )
        judged += np.any(found.passed)
        assert all(np.isfinite(part).all() for part in rows["features"]), f"with {motion:.1e} m of motion"
    assert judged > 100


def test_conditioning_in_turn_is_one_joint_update():
    rng, state = np.random.default_rng(0), scene()[0]
    columns = at.RIG, state.layout.depth_columns
    parts = [kalman.Rows(c, rng.normal(0, 100, (7, c.stop - c.start)), rng.normal(size=7)) for c in columns]

    @quick_jit
    def in_turn(state):
        first, _ = kalman.condition(kalman.prior(state), parts[0])
        return kalman.condition(first, parts[1])[0], [widened(state, rows) for rows in parts]

    belief, rows = in_turn(state)
    h, r = (np.concatenate(part) for part in zip(*rows, strict=True))
    gain = state.covariance @ h.T @ np.linalg.inv(h @ state.covariance @ h.T + np.eye(len(r)))
    np.testing.assert_allclose(belief.error, gain @ r, atol=1e-12)
    assert_same_matrix(belief.covariance, state.covariance - gain @ h @ state.covariance, 1e-9)


@pytest.mark.parametrize("size", [1.0, 0.05])
def test_features_say_nothing_of_the_scale_however_near_they_are(size):
    state = scene()[0]
    clones = state.clones
    clones = clones._replace(position=size * clones.position, first_position=size * clones.first_position)
    state = state._replace(clones=clones)
    with_near_points = replace(CONFIG, min_depth_m=0.01)
    found = quick_jit(features.linearize_features)(state, FEATURES, np.ones(len(FEATURES), bool), with_near_points)
    jacobian, _ = widened(state, features.reprojection_rows(state, found, found.passed))
    assert found.passed.all() and np.sum((jacobian @ scale.stretch(state)) ** 2) < 0.02
