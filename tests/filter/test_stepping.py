"""`step` as a pure function: compiled once, scanned, mapped, lowered for a GPU, and at the edges of its sizes."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from filter.factorisations import assert_factorisations_in_one_chain
from filter.flights import SMALL, run, stack, tour, traces, with_frames
from filter.scene import quick_jit

from codevio_jax.filter import FilterConfig, step
from codevio_jax.sim import simulate_flight
from codevio_jax.trials import run_trial, simulate_trial


def first_frame(trial):
    return jax.tree.map(lambda leaf: leaf[0], trial.frames)


def test_step_compiles_once_whatever_the_frames_and_the_tuning():
    trial = tour(0)
    run(trial)
    run(with_frames(trial, still=~trial.frames.keep), replace(SMALL, sigma_px=0.4, first_estimates=False))
    assert len(traces) == 1


def test_scan_under_vmap_agrees_with_single_steps():
    trials = [tour(seed, seconds=3.5) for seed in range(2)]
    _, mapped = quick_jit(jax.vmap(run_trial, (0, None)))(stack(trials), SMALL)
    stepped = stack([run(trial)[1] for trial in trials])
    assert stepped.update.accepted.sum(1).min() > 0
    np.testing.assert_array_equal(mapped.update.accepted, stepped.update.accepted)
    np.testing.assert_allclose(mapped.navigation.position, stepped.navigation.position, atol=1e-6)
    np.testing.assert_allclose(mapped.codes.values, stepped.codes.values, atol=1e-4)


def test_no_two_factorisations_can_run_at_once_under_vmap():
    """On two cores that can deadlock."""
    trials = [tour(seed, seconds=3.5) for seed in range(2)]
    inputs = stack([(trial.state, first_frame(trial)) for trial in trials])
    assert assert_factorisations_in_one_chain(jax.make_jaxpr(jax.vmap(step, (0, 0, None)))(*inputs, SMALL).jaxpr)


def test_a_pure_msckf_without_landmarks_or_codes_follows_the_flight():
    config = replace(SMALL, landmarks=0)
    trial = simulate_trial(simulate_flight(seconds=6.0), config)
    _, reports = quick_jit(run_trial)(trial, config)
    assert np.abs(reports.navigation.position - trial.world_from_imu[:, :3, 3]).max() < 0.08


@pytest.mark.parametrize("landmarks", [0, 3])
def test_the_smallest_sizes_keep_the_states_shapes(landmarks):
    config = FilterConfig(clones=4, tracks=30, landmarks=landmarks, features_per_update=1, depth_rows_per_update=1)
    trial = simulate_trial(simulate_flight(seconds=2.2), config, code_size=1)
    state, _ = jax.eval_shape(step, trial.state, first_frame(trial), config)
    for after, before in zip(jax.tree.leaves(state), jax.tree.leaves(trial.state), strict=True):
        assert (after.shape, after.dtype) == (before.shape, before.dtype)


def test_step_lowers_for_cuda_in_float64_without_a_host_callback():
    config = FilterConfig()
    trial = simulate_trial(simulate_flight(seconds=2.2), config, code_size=32)
    leaves, structure = jax.tree.flatten((trial.state, first_frame(trial), config))

    def flat_step(*leaves):
        return jax.tree.leaves(step(*jax.tree.unflatten(structure, leaves)))

    module = jax.export.export(jax.jit(flat_step), platforms=["cuda"])(*leaves).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert not [call for call in calls if "callback" in call or "lapack" in call]
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert not [line for line in products if "f32" in line]  # which a GPU would round to TF32


def test_float32_is_refused_with_the_way_out():
    trial = tour(0)
    with jax.enable_x64(False), pytest.raises(TypeError, match="enable_x64"):
        jax.eval_shape(step, trial.state, first_frame(trial), SMALL)


def test_the_state_and_the_report_hold_what_they_were_released_with():
    trial = tour(0)
    state, reports = run(trial)
    slot = state.clones.last_kept
    cameras = reports.world_from_cameras[-1]
    np.testing.assert_allclose(state.clones.world_from_camera[slot], cameras[slot, :, :3], atol=1e-9)
    np.testing.assert_allclose(state.clones.position[slot], cameras[slot, :, 3], atol=1e-9)
    assert state.tracks.pixels.shape == (SMALL.tracks, SMALL.clones, 2) and state.layout.lens.width == len(
        state.rig.lens
    )
    assert reports.landmarks._fields == reports.update.marginalized._fields == ("ids", "in_world", "depth_sigma")
