"""The whole estimator on simulated tracks: its errors are as large as it says."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from filter.flights import CODE_SIZE, SMALL, miscalibrated

from codevio_jax import Config, estimator
from codevio_jax.models.optics import RIGID_SIGMAS_PX
from codevio_jax.sim import simulate_flight
from codevio_jax.trials import result_nees, simulate_sequence

RUNS = 20
step = jax.jit(estimator.step)


@cache
def drawn(seed):
    """The calibration too is off by a draw from the filter's prior."""
    flight, rng = simulate_flight(seconds=8.0, seed=seed), np.random.default_rng([seed, 2])
    believed = miscalibrated(
        flight.calibration,
        turn=rng.normal(0, SMALL.extrinsic_sigma_rad, 3),
        shift_m=rng.normal(0, SMALL.extrinsic_sigma_m, 3),
        offset_s=rng.normal(0, SMALL.time_offset_sigma_s),
        intrinsics=rng.normal(0, np.repeat([SMALL.pinhole_sigma_px, SMALL.distortion_sigma], [4, 2])),
    )
    return flight, simulate_sequence(flight, Config(filter=SMALL), code_size=CODE_SIZE, believed=believed)


def without_keyframes(sequence):
    shown = sequence.inputs.keyframe
    return replace(sequence, inputs=sequence.inputs._replace(keyframe=shown._replace(present=shown.present & False)))


def stepped(sequence):
    """The filter's last state, and the stacked results."""
    results = []
    with jax.enable_x64():
        state = estimator.initial_state(sequence.params, sequence)
        for index in range(len(sequence.inputs.time_s)):
            state, result = step(sequence.params, state, jax.tree.map(lambda rows, i=index: rows[i], sequence.inputs))
            results.append(result)
    return jax.device_get(state.odometer.filter), jax.tree.map(lambda *rows: np.stack(rows), *results)


@pytest.mark.parametrize("depth", [False, True])
def test_errors_are_as_large_as_the_covariance_says(depth):
    scores, misses_m = [], []
    for flight, sequence in map(drawn, range(RUNS)):
        state, result = stepped(sequence if depth else without_keyframes(sequence))
        scores.append(np.mean(result_nees(flight, result), axis=1))
        true = flight.state_at(round(result.time_s[-1] * 1e9)).world_from_imu
        misses_m.append(np.linalg.norm(result.position[-1] - true[:3, 3]))
        assert np.linalg.eigvalsh(state.covariance).min() > -1e-12
        assert np.any(state.codes.values) == depth
    orientation, position = np.mean(scores, axis=0)
    assert 1.5 < orientation < 4.5
    assert 1.5 < position < 4.5
    assert np.mean(misses_m) < 0.04


def test_the_stamps_follow_a_clock_that_is_off():
    flight = simulate_flight(seconds=8.0)
    believed = replace(flight.calibration, time_offset_s=0.018)
    _, result = stepped(simulate_sequence(flight, Config(filter=SMALL), code_size=CODE_SIZE, believed=believed))
    late_s = result.time_s - flight.image_times_ns[-len(result.time_s) :] / 1e9
    assert late_s[0] == pytest.approx(0.018, abs=1e-5) and abs(late_s[-1]) < 0.005


def seen_otherwise(change, **settings):
    """A flight whose observations were changed. Gives the filter's last state, the results, and their worst error."""
    flight = simulate_flight(seconds=8.0, seed=3)
    sequence = simulate_sequence(flight, Config(filter=replace(SMALL, **settings)), code_size=CODE_SIZE)
    inputs = without_keyframes(sequence).inputs
    observations = change(inputs.time_s, inputs.capture.observations, flight.calibration.camera.intrinsics)
    inputs = inputs._replace(capture=inputs.capture._replace(observations=observations))
    state, result = stepped(replace(sequence, inputs=jax.tree.map(lambda rows: rows[:-2], inputs)))
    true = flight.state_at(np.rint(result.time_s * 1e9).astype(np.int64)).world_from_imu[:, :3, 3]
    return state, result, np.linalg.norm(result.position - true, axis=1).max()


def stabilised(times_s, seen, intrinsics):
    shifts_px = 5 * np.sin(np.outer(times_s, [7.0, 11.0]))
    return seen._replace(pixels=seen.pixels + shifts_px[:, None, None])


def focusing(times_s, seen, intrinsics):
    zooms = 0.015 * (1 - np.cos(2.0 * (times_s - times_s[0])))
    return seen._replace(pixels=seen.pixels + zooms[:, None, None, None] * (seen.pixels - intrinsics[2:4]))


@pytest.mark.parametrize(
    ("change", "moving", "most_m"), [(stabilised, slice(0, 2), 0.15), (focusing, slice(2, 3), 0.2)]
)
def test_optics_that_move_are_found_and_followed(change, moving, most_m):
    state, _, error_m = seen_otherwise(change)
    *_, rigid_error_m = seen_otherwise(change, online_calibration=False)
    assert (np.sqrt(state.optics.variances) > RIGID_SIGMAS_PX)[moving].all()
    assert error_m < most_m < rigid_error_m


def test_a_rigid_camera_is_found_to_be_rigid():
    state, *_ = seen_otherwise(lambda times_s, seen, intrinsics: seen)
    assert (np.sqrt(state.optics.variances) < RIGID_SIGMAS_PX / 2).all()


@pytest.mark.parametrize("lost", [1, 2])
def test_the_time_offset_follows_frames_that_are_lost_unseen(lost):
    def moved_up(times_s, seen, intrinsics):
        shown = np.arange(len(times_s)) + lost * (np.arange(len(times_s)) >= 60)
        return jax.tree.map(lambda rows: rows[shown.clip(max=len(rows) - 1)], seen)

    state, _, error_m = seen_otherwise(moved_up)
    assert state.rig.time_offset_s == pytest.approx(lost * 0.05, abs=0.005)
    assert error_m < 0.1
