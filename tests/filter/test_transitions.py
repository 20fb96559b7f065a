"""Stages that move or add states: each must carry the covariance as it carries a small error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filter.scene import (
    CONFIG,
    FEATURES,
    LANDMARKS,
    NEWEST,
    OLDEST,
    SLOW_NOISE,
    assert_same_matrix,
    brisk_imu,
    cameras_of,
    capture,
    corrected,
    derivative,
    error_between,
    quick_jit,
    scene,
    unobservable,
)

from codevio_jax.calibration import GRAVITY, ImuNoise
from codevio_jax.filter import Navigation, features, landmarks, noise_states, propagation, scale
from codevio_jax.filter import layout as at
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.intervals import imu_interval
from codevio_jax.sim import Sensors, simulate_flight

propagate, clone_pose = quick_jit(propagation.propagate), quick_jit(propagation.clone_pose)
change_anchor = quick_jit(landmarks.change_anchor)


@quick_jit
def promote(state):
    found, _ = features.linearize_features(state, jnp.asarray(FEATURES), np.ones(len(FEATURES), bool), CONFIG)
    merit = np.isin(np.arange(CONFIG.tracks), FEATURES[2:]) * np.arange(CONFIG.tracks, dtype=float)
    state, error, _ = landmarks.promote(
        state, found, jnp.asarray(merit)[FEATURES], jnp.zeros(state.layout.size), CONFIG
    )
    points = state.landmarks.points + state.layout.landmarks.of(error)
    return state._replace(landmarks=state.landmarks._replace(points=points))


STAGES = {
    "propagate": lambda state: propagate(state, brisk_imu()),
    "clone": lambda state: clone_pose(propagate(state, brisk_imu()), brisk_imu(), capture()),
    "clone_late": lambda state: clone_pose(propagate(state, brisk_imu()), brisk_imu(), capture(late_s=0.02)),
    "close_chord": quick_jit(noise_states.close_chord),
    "change_anchor": change_anchor,
}


def carried(stage, state):
    """The stage's result, and its numerical Jacobian."""
    result = jax.tree.map(np.asarray, stage(state))
    return result, derivative(lambda moved: error_between(stage(moved), result), state)


def in_world(state):
    anchors, points = state.landmarks.anchor, state.landmarks.points
    in_camera = np.column_stack([points[:, :2], np.ones(len(points))]) / points[:, 2:]
    rotations, positions = cameras_of(state)
    return np.einsum("nij,nj->ni", rotations[anchors], in_camera) + positions[anchors]


def test_a_correction_moves_the_state_by_the_error():
    state = scene()[0]
    error = np.random.default_rng(0).normal(0, 0.01, state.layout.size)
    error[SLOW_NOISE] = 0.0
    np.testing.assert_allclose(error_between(corrected(state, error), state), error, atol=1e-12)


@pytest.mark.parametrize("name", STAGES)
def test_covariance_follows_numerical_differences(name):
    state = scene()[0]
    if name == "clone_late":  # Over the few milliseconds that it bridges, the filter takes the angular rate as known.
        unknown = np.ones(state.layout.size)
        unknown[at.GYRO_BIAS] = 0.0
        state = state._replace(covariance=state.covariance * np.outer(unknown, unknown))
    result, jacobian = carried(STAGES[name], state)
    noise = STAGES[name](state._replace(covariance=np.zeros_like(state.covariance))).covariance
    assert_same_matrix(result.covariance - noise, jacobian @ state.covariance @ jacobian.T, 1e-4)


@pytest.mark.parametrize("name", [*STAGES, "correct"])
def test_position_and_yaw_are_carried_into_themselves(name):
    state = scene()[0]
    stage = STAGES.get(
        name, lambda state: corrected(state, np.random.default_rng(0).normal(0, 0.01, state.layout.size), True)
    )
    result = stage(state._replace(covariance=unobservable(state) @ unobservable(state).T))
    noise = stage(state._replace(covariance=np.zeros_like(state.covariance))).covariance
    np.testing.assert_allclose(result.covariance - noise, unobservable(result) @ unobservable(result).T, atol=1e-9)


def test_a_landmark_stays_in_place_when_its_anchor_leaves():
    state, points = scene()
    moved = jax.tree.map(np.asarray, change_anchor(state))
    assert OLDEST in state.landmarks.anchor[LANDMARKS]
    assert moved.landmarks.anchor[LANDMARKS].tolist() == [NEWEST, 1, NEWEST]
    np.testing.assert_allclose(in_world(moved)[LANDMARKS], points[LANDMARKS], atol=1e-12)


def test_new_landmarks_get_the_covariance_of_their_triangulation():
    state, points = scene()
    result, of_state = carried(promote, state)
    assert result.landmarks.active.all()
    assert result.landmarks.track[3:].tolist() == [FEATURES[-1], FEATURES[-2]]
    np.testing.assert_allclose(in_world(result), points[result.landmarks.track], atol=1e-6)

    # Each image axis has white noise, and a random walk that is counted back from the newest view.
    ages_s = state.clones.time_s[NEWEST] - state.clones.time_s
    noise = CONFIG.sigma_px**2 * np.eye(CONFIG.clones) + CONFIG.drift_px**2 * np.minimum.outer(ages_s, ages_s)
    expected = of_state @ state.covariance @ of_state.T
    for track, axis in np.ndindex(2, 2):
        for pattern in np.linalg.cholesky(noise).T:
            pixels = state.tracks.pixels.copy()
            pixels[FEATURES[-1 - track], :, 0, axis] += 1e-3 * pattern
            effect = error_between(promote(state._replace(tracks=state.tracks._replace(pixels=pixels))), result) / 1e-3
            expected += np.outer(effect, effect)
    assert_same_matrix(result.covariance, expected, 1e-3)


def certain(navigation):
    state = scene()[0]
    navigation = jax.tree.map(lambda value: np.array(value, float), navigation)
    return state._replace(
        navigation=navigation,
        first=state.first._replace(position=navigation.position, velocity=navigation.velocity),
        clones=state.clones._replace(accel=state.clones.accel._replace(fast_gain=np.zeros(()))),
        covariance=np.zeros_like(state.covariance),
    )


def test_a_perfect_imu_is_integrated_along_the_true_path():
    flight = simulate_flight(seconds=5.0, sensors=Sensors(imu_noise=ImuNoise(0, 0, 0, 0)))
    imu, times_s = ImuHistory(), (flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9
    for sample in zip(times_s, flight.imu.gyro, flight.imu.accel, strict=True):
        imu.append(*sample)
    first, last = (flight.state_at(flight.imu.times_ns[0] + seconds * 10**9) for seconds in (2, 5))
    state = certain(Navigation(first.world_from_imu[:3, :3], first.world_from_imu[:3, 3], *first[1:], 0.0))
    for start_s in np.arange(40, 100) / 20:
        state = propagate(state, imu_interval(imu, start_s, start_s + 0.05, flight.calibration.imu_noise))
    np.testing.assert_allclose(state.navigation.world_from_imu, last.world_from_imu[:3, :3], atol=1e-4)
    np.testing.assert_allclose(state.navigation.position, last.world_from_imu[:3, 3], atol=1e-3)
    np.testing.assert_allclose(state.navigation.velocity, last.velocity, atol=1e-3)


def test_uncertainty_at_rest_grows_as_integrated_white_noise_does():
    gyro, gyro_walk, accel, accel_walk = noise = np.array([1e-3, 5e-4, 1e-2, 8e-3])
    state, t = certain(Navigation(np.eye(3), *np.zeros((4, 3)), 0.0)), 2.0
    level = np.tile([0.0, 0.0, GRAVITY], (24, 1))
    for _ in range(4):
        state = propagate(state, brisk_imu()._replace(duration_s=t / 4, gyro=0 * level, accel=level, noise=noise))
    variances = np.diag(state.covariance)
    tilt_to_speed = GRAVITY**2 * (gyro**2 * t**3 / 3 + gyro_walk**2 * t**5 / 20)
    speed = accel**2 * t + accel_walk**2 * t**3 / 3
    np.testing.assert_allclose(variances[at.ORIENTATION], gyro**2 * t + gyro_walk**2 * t**3 / 3, rtol=1e-3)
    np.testing.assert_allclose(variances[at.VELOCITY], speed + tilt_to_speed * np.array([1, 1, 0]), rtol=1e-3)
    np.testing.assert_allclose(variances[at.POSITION][2], accel**2 * t**3 / 3 + accel_walk**2 * t**5 / 20, rtol=1e-3)
    np.testing.assert_allclose(variances[at.GYRO_BIAS], gyro_walk**2 * t)
    np.testing.assert_allclose(variances[at.ACCEL_BIAS], accel_walk**2 * t)


def test_a_code_outside_the_joint_covariance_stretches_with_the_world():
    state = scene()[0]
    first, size = state.layout.codes.start, state.codes.values.size
    state = state._replace(
        codes=state.codes._replace(covariance=np.eye(size)), covariance=state.covariance[:first, :first]
    )
    stretched = corrected(state, 0.1 * quick_jit(scale.stretch)(state), True)
    change = stretched.codes.values - state.codes.values
    np.testing.assert_allclose(change, np.log(1.1) * np.eye(change.shape[1])[[-1, -1]], atol=1e-9)
