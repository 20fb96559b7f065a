"""The gradient of `estimator.run` is right, lowers for a GPU, and trains the network."""

import re
from dataclasses import fields

import jax
import numpy as np
import pytest
from examples.programs import example, unoptimised

from codevio_jax import estimator
from codevio_jax.sim import Sensors, write_recording

SECONDS = 3.0
training = unoptimised(example("train_through_filter"))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gradients") / "flight"
    write_recording(folder, seconds=2 * SECONDS, sensors=Sensors(readout_s=0.02))
    return folder


@pytest.fixture(scope="module")
def sequence(recording):
    """It begins at rest."""
    return training.split(recording, SECONDS)[0]


def test_training_through_the_filter_raises_the_held_out_likelihood(recording):
    history = training.main(recording, seconds=SECONDS, steps=2)
    assert history[-1] > history[0]


def test_the_gradient_is_that_of_central_differences(sequence):
    """Along one direction, in which every field of the parameters has an equal share of the slope."""
    rng, params, step = np.random.default_rng(0), sequence.params, 1e-3
    with jax.enable_x64():
        gradient = jax.device_get(training.log_likelihood(params, sequence)[1])

    def with_unit_slope(name):
        drawn = jax.tree.map(lambda leaf: leaf * (1 + rng.standard_normal(leaf.shape)), getattr(params, name))
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, getattr(gradient, name), drawn)))
        return jax.tree.map(lambda leaf: leaf / slope, drawn)

    direction = estimator.Parameters(**{field.name: with_unit_slope(field.name) for field in fields(params)})

    def at(distance):
        moved = jax.tree.map(lambda leaf, change: np.asarray(leaf + distance * change), params, direction)
        with jax.enable_x64():
            return float(training.log_likelihood(moved, sequence)[0])

    assert (at(step) - at(-step)) / (2 * step) == pytest.approx(len(fields(params)), abs=0.02)


def test_the_gradient_lowers_for_cuda_without_a_host_callback(sequence):
    with jax.enable_x64():
        traced = training.log_likelihood.trace(sequence.params, sequence)
        calls = set(re.findall(r"custom_call @(\w+)", traced.lower(lowering_platforms=("cuda",)).as_text()))
    assert calls and not [call for call in calls if "callback" in call or "lapack" in call]
