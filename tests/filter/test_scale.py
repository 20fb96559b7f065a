"""The metric scale: unbiased where acceleration is weak, and open to correction however sure the filter was."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from filter.flights import CODE_SIZE, SMALL, gentle_flight, run, steady_flight, with_frames, without_depth
from filter.scene import CONFIG, assert_same_matrix, quick_jit, scene

from codevio_jax.calibration import ImuNoise
from codevio_jax.filter import fast_band, noise_states, scale
from codevio_jax.filter import layout as at
from codevio_jax.filter.relinearization import keep_scale_open
from codevio_jax.filter.updating import begin_update
from codevio_jax.sim import simulate_flight
from codevio_jax.trials import simulate_trial


def late_log_scale(flight, reports):
    """By the speeds of the last four seconds."""
    true = flight.state_at(flight.capture_times_ns[-80:]).velocity
    return np.log(np.linalg.norm(reports.navigation.velocity[-80:]) / np.linalg.norm(true))


def test_relinearising_reduces_the_bias_of_weak_acceleration():
    errors = []
    for seed in range(4):
        flight = gentle_flight(12.0, seed, ImuNoise())
        trial = without_depth(simulate_trial(flight, SMALL, code_size=CODE_SIZE, first_s=0.0))
        configs = (replace(SMALL, scale_shrinkage=0.0), SMALL)
        errors.append([late_log_scale(flight, run(trial, config)[1]) for config in configs])
    plain, corrected = np.mean(errors, axis=0)
    assert plain > 0.03
    assert abs(corrected) < 0.75 * plain


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_scale_that_the_first_seconds_got_wrong_is_overruled(factor):
    """For three seconds the accelerometer tells of a world of another size."""
    flight = simulate_flight(seconds=18.0)
    trial = without_depth(simulate_trial(flight, SMALL, code_size=CODE_SIZE))
    imu, navigation = trial.frames.imu, trial.state.navigation
    starts_s = 2.0 + np.cumsum(imu.duration_s) - imu.duration_s
    times_s = starts_s[:, None] + imu.duration_s[:, None] * (np.arange(24) + 0.5) / 24
    rotations = flight.state_at(flight.imu.times_ns[0] + np.rint(1e9 * times_s).astype(int)).world_from_imu[..., :3, :3]
    motion = imu.accel - 9.81 * rotations[..., 2, :] - navigation.accel_bias
    accel = imu.accel + (factor - 1) * motion * (times_s < 5.0)[..., None]
    noise = np.maximum(imu.noise, [0, 0, 0.05, 0])
    navigation = navigation._replace(velocity=factor * navigation.velocity)
    trial = with_frames(trial, imu=imu._replace(accel=accel, noise=noise))
    _, reports = run(trial._replace(state=trial.state._replace(navigation=navigation)))
    assert abs(late_log_scale(flight, reports)) < 0.08


def test_relinearising_moves_the_noises_prior_onto_the_corrected_accelerations():
    """Against the same step in information form."""
    rng, state = np.random.default_rng(0), scene()[0]
    size, columns = state.layout.size, state.layout.accel_noise_columns
    count = columns.stop - columns.start
    root = rng.normal(0, 0.01, (count, 2 * count))
    of_noise = np.eye(size)[columns]
    weight = np.linalg.inv(root @ root.T)
    information = np.linalg.inv(1e-4 * (np.eye(size) + np.cov(rng.normal(size=(size, 50)))))
    covariance = np.linalg.inv(information + of_noise.T @ weight @ of_noise)
    window = state.clones.accel._replace(noise=rng.normal(0, 0.05, count), prior=root @ root.T)
    state = state._replace(covariance=covariance, clones=state.clones._replace(accel=window))
    error = of_noise.T @ rng.normal(0, 0.05, count)

    belief = quick_jit(lambda state, error: keep_scale_open(begin_update(state, error, CONFIG), CONFIG))(
        state, error
    ).belief
    moved = np.asarray(noise_states.low_passed(state, error[columns], fast_band.TIME_CONSTANT_S))
    on_device = jax.tree.map(jax.numpy.asarray, state)
    substitution = np.eye(size) + np.outer(
        of_noise.T @ moved, scale.LongAxis.of(on_device, on_device.covariance).reading
    )
    rows = of_noise @ substitution
    expected = np.linalg.inv(information + rows.T @ weight @ rows)
    shift = -expected @ (rows - of_noise).T @ weight @ (window.noise + error[columns])
    np.testing.assert_allclose(belief.error - error, shift, atol=1e-9)
    assert np.abs(shift).max() > 1e-5
    assert_same_matrix(belief.covariance, substitution @ expected @ substitution.T, 1e-7)


def test_the_noise_states_have_their_prior_while_nothing_is_seen():
    trial = without_depth(simulate_trial(simulate_flight(seconds=5.0), SMALL, code_size=CODE_SIZE))
    tracks = trial.frames.tracks
    final, _ = run(with_frames(trial, tracks=tracks._replace(ids=np.full_like(tracks.ids, -1))))
    columns = final.layout.accel_noise_columns
    assert_same_matrix(final.covariance[columns, columns], final.clones.accel.prior, 1e-6)
    for block in (at.SLOW_GYRO_NOISE, at.SLOW_ACCEL_NOISE):
        np.testing.assert_allclose(final.covariance[block, block], np.eye(3), atol=0.01)
    # A chord of 0.1 s on each side: two thirds of the white noise over one of them.
    expected = 2 / 3 * 0.1 * trial.frames.imu.noise[0, 2] ** 2
    np.testing.assert_allclose(np.diag(final.clones.accel.prior)[6:], expected, rtol=0.01)


def test_a_gyros_wrong_gain_is_found():
    flight = simulate_flight(seconds=16.0)
    trial = without_depth(simulate_trial(flight, SMALL, code_size=CODE_SIZE))
    gain = np.diag([0.006, -0.006, 0.006])
    imu = trial.frames.imu
    final, _ = run(with_frames(trial, imu=imu._replace(gyro=imu.gyro @ np.linalg.inv(np.eye(3) + gain))))
    assert np.linalg.norm(np.diag(final.rig.gyro_gain - gain)) < 0.4 * np.linalg.norm(gain)


def test_a_long_rest_teaches_nothing_of_the_gyros_gain():
    flight = steady_flight(0.0, 30.0)
    trial = without_depth(simulate_trial(flight, SMALL, code_size=CODE_SIZE, first_s=0.0))
    imu, first = trial.frames.imu, np.arange(len(trial.frames.keep)) == 0
    density = 0.01
    gyro = imu.gyro + np.random.default_rng(0).normal(0, density * (24 / 0.05) ** 0.5, imu.gyro.shape)
    loud = imu._replace(gyro=gyro, noise=np.maximum(imu.noise, [density, 0, 0, 0]))
    final, _ = run(with_frames(trial, imu=loud, keep=first, still=~first))
    assert np.abs(final.rig.gyro_gain).max() < 0.2 * SMALL.gyro_gain_sigma


def test_two_images_at_one_time_do_not_fix_the_scale():
    trial = without_depth(simulate_trial(gentle_flight(3.0, 0, ImuNoise()), SMALL, code_size=CODE_SIZE, first_s=0.0))
    order = np.sort(np.append(np.arange(len(trial.frames.keep)), 20))
    frames = jax.tree.map(lambda leaf: leaf[order], trial.frames)
    frames.imu.duration_s[21] = 0.0
    _, twice = run(trial._replace(frames=frames, world_from_imu=trial.world_from_imu[order]))
    assert twice.scale_sigma[-1] == pytest.approx(run(trial)[1].scale_sigma[-1], rel=0.2)
