"""The gradient of `estimator.run` is right, lowers for a GPU, and trains the network."""

import re
from dataclasses import fields, replace

import jax
import numpy as np
import pytest
from examples.programs import example
from filter.factorisations import assert_factorisations_in_one_chain

from codevio_jax import estimator
from codevio_jax.sim import Sensors, write_recording

SECONDS = 3.0
training = example("train_through_filter")
# These halve the time to compile it.
QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
training.log_likelihood = jax.jit(training.log_likelihood.__wrapped__, compiler_options=QUICKLY)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gradients") / "flight"
    write_recording(folder, seconds=2 * SECONDS, sensors=Sensors(readout_s=0.02))
    return folder


@pytest.fixture(scope="module")
def sequence(recording):
    """It begins at rest."""
    return training.split(recording, SECONDS)[0]


@pytest.fixture(scope="module")
def gradient(sequence):
    with jax.enable_x64():
        return jax.device_get(training.log_likelihood(sequence.params, sequence)[1])


def test_training_through_the_filter_raises_the_held_out_likelihood(recording):
    history = training.main(recording, seconds=SECONDS, steps=3)
    assert history[-1] > history[0]


@pytest.mark.parametrize("name", [field.name for field in fields(estimator.Parameters)])
def test_the_gradient_is_that_of_central_differences(sequence, gradient, name):
    rng, step = np.random.default_rng(0), 1e-6
    value = getattr(sequence.params, name)
    direction = jax.tree.map(lambda leaf: leaf * (1 + rng.standard_normal(leaf.shape)), value)

    def at(distance):
        moved = jax.tree.map(lambda leaf, change: np.asarray(leaf + distance * change), value, direction)
        with jax.enable_x64():
            return float(training.log_likelihood(replace(sequence.params, **{name: moved}), sequence)[0])

    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, getattr(gradient, name), direction)))
    assert slope != 0 and slope == pytest.approx((at(step) - at(-step)) / (2 * step), rel=0.02)


def test_the_gradient_lowers_for_cuda_without_a_host_callback(sequence):
    with jax.enable_x64():
        traced = training.log_likelihood.trace(sequence.params, sequence)
        calls = set(re.findall(r"custom_call @(\w+)", traced.lower(lowering_platforms=("cuda",)).as_text()))
    assert calls and not [call for call in calls if "callback" in call or "lapack" in call]
    assert assert_factorisations_in_one_chain(traced.jaxpr.jaxpr)
