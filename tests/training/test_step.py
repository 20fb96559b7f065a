import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from jax.sharding import Mesh

from codevio_jax.depth.conditioning import CodePosterior
from codevio_jax.depth.network import initialize_network
from codevio_jax.settings_file import read_toml
from codevio_jax.training import step
from codevio_jax.training.batches import Batches
from codevio_jax.training.losses import Target, kl_divergence
from codevio_jax.training.recipe import Data, Recipe
from codevio_jax.training.sources import open_frames

# Halves the wait for a program that runs only a few times.
QUICK_COMPILE = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


def prepare(name, pairs):
    recipe = read_toml(Path(__file__).parents[2] / "train" / name, Recipe)
    recipe = replace(recipe, optimizer=replace(recipe.optimizer, batch_size=1))
    batch = Batches(open_frames(pairs, "train", Data()), recipe).at(1, [0])
    return recipe, initialize_network(recipe.network).weights, batch, Mesh(jax.devices()[:1], (step.BATCH_AXIS,))


def test_the_gradient_reaches_every_weight_and_points_downhill(pairs):
    recipe, weights, batch, mesh = prepare("compact.toml", pairs)
    gradient_of = jax.jit(step.gradient_function(recipe, mesh), compiler_options=QUICK_COMPILE)
    gradient, before = jax.device_get(gradient_of(weights, batch, 0.001))
    assert [name for name, part in gradient.items() if not 0 < np.abs(part).max() < np.inf] == []
    norm = np.sqrt(sum(np.sum(part**2) for part in gradient.values()))
    _, after = gradient_of(jax.tree.map(lambda w, g: w - 0.02 * g / norm, weights, gradient), batch, 0.001)
    assert before["loss"] - after["loss"] == pytest.approx(0.02 * norm, rel=0.5)
    # A frame that is all hole and has no points must not end a run.
    empty = jax.tree.map(np.zeros_like, batch)
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(gradient_of(weights, empty, 0.001)))


@pytest.mark.parametrize("name", ["compact.toml", "paper.toml"])
def test_the_training_step_lowers_for_cuda_without_callbacks(pairs, name, monkeypatch):
    monkeypatch.setattr(step, "_sum_in_turn", step._sum_at_once)  # as on a mesh of GPUs
    recipe, weights, batch, mesh = prepare(name, pairs)
    state = jax.eval_shape(lambda: step.initial_state(weights, recipe.optimizer))
    advance = step.step_function(recipe, mesh)

    def flat(leaves, batch):
        return jax.tree.leaves(advance(jax.tree.unflatten(jax.tree.structure(state), leaves), batch, 0.001))

    module = jax.export.export(jax.jit(flat), platforms=["cuda"])(jax.tree.leaves(state), batch).mlir_module()
    assert not re.search(r"@\w*callback", module)
    assert "stablehlo.convolution" in module


def batched_lapack_calls(lowered):
    """Two of these side by side can deadlock a CPU's threads. One of a single matrix runs where it is called."""
    matrices = re.findall(r"@lapack_.* : \(tensor<((?:\d+x)+)f\d+>", lowered.as_text())
    assert matrices
    return [shape for shape in matrices if shape.count("x") > 2]


def test_training_on_a_cpu_makes_no_batched_lapack_call(pairs):
    recipe, weights, batch, mesh = prepare("compact.toml", pairs)
    batch = jax.tree.map(lambda rows: np.repeat(rows, 2, axis=0), batch)
    state = jax.eval_shape(lambda: step.initial_state(weights, recipe.optimizer))
    assert batched_lapack_calls(jax.jit(step.step_function(recipe, mesh)).lower(state, batch, 0.001)) == []
    assert batched_lapack_calls(jax.jit(jax.vmap(jax.numpy.linalg.cholesky)).lower(np.ones((2, 3, 3)))) == ["2x3x3x"]


def test_cpus_and_accelerators_sum_a_batch_alike():
    def loss(weights, example):
        value = jax.numpy.sum(jax.numpy.sin(weights["w"] * example))
        return value, {"loss": value}

    arguments = {"w": np.arange(3.0, dtype=np.float32)}, np.random.default_rng(0).random((4, 3), np.float32)
    in_turn, at_once = (jax.jit(f, static_argnums=0)(loss, *arguments) for f in (step._sum_in_turn, step._sum_at_once))
    assert optax.tree.norm(optax.tree.sub(in_turn, at_once)) < 1e-5


def test_the_laplace_loss_is_least_at_the_true_scale_and_ignores_holes():
    errors = np.random.default_rng(0).laplace(0, 0.1, (100, 100)).astype(np.float32)
    shares = np.repeat([0, 1 / 5000], 5000).reshape(100, 100).astype(np.float32)
    target = Target(np.where(shares > 0, errors, 50), shares)
    scales = np.linspace(0.05, 0.2, 16, dtype=np.float32)
    assert scales[jax.vmap(target.laplace, (None, 0))(0.0, scales).argmin()] == pytest.approx(0.1)


def test_the_kl_divergence_is_the_sampled_one():
    mean, root = np.array([0.5, -1.0]), np.array([[0.5, 0.7], [0.0, 1.2]])
    noise = np.random.default_rng(0).standard_normal((200_000, 2))
    log_ratios = (np.sum((mean + noise @ root.T) ** 2, 1) - np.sum(noise**2, 1)) / 2 - np.log(np.linalg.det(root))
    assert kl_divergence(CodePosterior(mean, root)) == pytest.approx(log_ratios.mean(), abs=0.02)
