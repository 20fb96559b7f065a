"""The training loop."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from codevio_jax.depth.network import Network, initialize_network
from codevio_jax.depth.weights import read_network
from codevio_jax.errors import EstimatorError, InputError
from codevio_jax.training.batches import Batches
from codevio_jax.training.features import FeatureCache
from codevio_jax.training.recipe import Recipe
from codevio_jax.training.run_examples import RunBatches
from codevio_jax.training.run_folder import RunFolder
from codevio_jax.training.run_frames import open_runs
from codevio_jax.training.sources import open_frames
from codevio_jax.training.step import BATCH_AXIS, TrainState, Weights, initial_state, kl_weight, step_function
from codevio_jax.training.validation import HeldOut, validate, validation_set

logger = logging.getLogger(__name__)


def train(
    recipe: Recipe,
    data: Sequence[Path],
    out: Path,
    *,
    init_weights: Path | None = None,
    feature_folder: Path | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Path:
    """Train on all devices, resuming if `out` holds a checkpoint. Returns the weights file.

    `data` is one folder of frames, or the folders of runs.
    """
    mesh = _device_mesh(recipe.optimizer.batch_size)
    start = initial_state(_first_network(recipe, init_weights).weights, recipe.optimizer)
    frames = open_runs(data) if recipe.data.runs else open_frames(data[0], "train", recipe.data)
    training, validation = frames.hold_out(recipe.data.held_out_share)
    held_out = validation_set(validation, recipe.network.channels)
    with closing(RunFolder(out, recipe, len(frames))) as folder:
        logger.info(
            "%d frames to train on, %d held out; %d x %s.", len(training), len(validation), mesh.size, _kind(mesh)
        )
        features = None
        if recipe.network.preset == "large":
            features = FeatureCache(feature_folder or out / "features")
            examples = [example._replace(pretrained=features.of(example.image)) for example in held_out.examples]
            held_out = held_out._replace(examples=examples)
        state = folder.restore(jax.device_put(start, NamedSharding(mesh, PartitionSpec())))
        report = partial(_report_validation, start=start.weights, recipe=recipe, folder=folder, held_out=held_out)
        if int(state.step) == 0:
            report(state)
        batches = (RunBatches if recipe.data.runs else Batches)(training, recipe, features)
        state = _run_steps(state, batches, mesh, folder, report, progress)
        report(state)
        return folder.weights_path


def _run_steps(
    state: TrainState,
    batches: Batches,
    mesh: Mesh,
    folder: RunFolder,
    report: Callable[[TrainState], None],
    progress: Callable[[int, int], None],
) -> TrainState:
    recipe, last = batches.recipe, batches.recipe.optimizer.steps
    advance = step_function(recipe, mesh)
    to_devices = partial(jax.make_array_from_process_local_data, NamedSharding(mesh, PartitionSpec(BATCH_AXIS)))
    window, window_start = [], time.perf_counter()
    for done, batch in batches.stream(int(state.step), _own_rows(recipe.optimizer.batch_size)):
        progress(done, last)
        epoch = done * recipe.optimizer.batch_size / len(batches.frames)
        state, terms = advance(state, jax.tree.map(to_devices, batch), kl_weight(recipe.loss, epoch))
        step = done + 1
        window.append(_finite(terms, step, folder))
        if step % recipe.reporting.log_every == 0 or step == last:
            means = {name: float(np.mean([terms[name] for terms in window])) for name in window[0]}
            seconds = (time.perf_counter() - window_start) / len(window)
            folder.log(step, "training", means | {"epoch": epoch, "seconds_per_step": seconds})
            window, window_start = [], time.perf_counter()
        if step % recipe.reporting.validate_every == 0 and step < last:
            report(state)
        if step % recipe.reporting.checkpoint_every == 0 or step == last:
            folder.checkpoint(step, state)
    progress(last, last)
    return state


def _finite(terms: dict[str, jax.Array], step: int, folder: RunFolder) -> dict[str, float]:
    values = {name: float(term) for name, term in terms.items()}
    if faulty := [name for name, value in values.items() if not math.isfinite(value)]:
        raise EstimatorError(
            f"Training stopped at step {step}: not finite: {', '.join(faulty)}. Whatever {folder.path} holds is from "
            "before that. Lower optimizer.learning_rate, and go on in another --out with --init-weights."
        )
    return values


def _report_validation(state: TrainState, start: Weights, recipe: Recipe, folder: RunFolder, held_out: HeldOut) -> None:
    weights = {name: weight.addressable_data(0) for name, weight in state.averaged.items()}
    if share := recipe.optimizer.start_share:
        weights = {name: (1 - share) * np.asarray(weight) + share * start[name] for name, weight in weights.items()}
    network, scores, picture = validate(Network(weights, recipe.network), held_out)
    step = int(state.step)
    folder.log(step, "validation", scores)
    folder.write_validation(step, network, picture)
    figures = (scores[name] for name in ("rmse_m", "mape", "delta1", "update_ratio"))
    text = "Step %d, held out: RMSE %.3f m, relative error %.3f, delta1 %.3f, RMSE after a code update %.3f x."
    logger.info(text, step, *figures)


def _first_network(recipe: Recipe, init_weights: Path | None) -> Network:
    if init_weights is None:
        return _assembled_network(recipe)
    network = read_network(init_weights)
    if network.config != recipe.network:
        raise InputError(
            f"{init_weights}: holds {network.config}, but the recipe has {recipe.network}. Make them agree."
        )
    return network


def _assembled_network(recipe: Recipe) -> Network:
    weights = initialize_network(recipe.network, recipe.seed).weights
    for source in recipe.start_from:
        offered = read_network(source).weights
        fitting = {name: w for name, w in offered.items() if name in weights and w.shape == weights[name].shape}
        if not fitting:
            raise InputError(f"start_from names {source}, which has no layer in common with {recipe.network}.")
        weights |= fitting
    return Network(weights, recipe.network)


def _device_mesh(batch_size: int) -> Mesh:
    devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
    if batch_size % len(devices):
        raise InputError(f"optimizer.batch_size is {batch_size}. Make it a multiple of the {len(devices)} devices.")
    return Mesh(np.array(devices), (BATCH_AXIS,))


def _own_rows(batch_size: int) -> range:
    share = batch_size // jax.process_count()
    return range(jax.process_index() * share, (jax.process_index() + 1) * share)


def _kind(mesh: Mesh) -> str:
    return mesh.devices.flat[0].device_kind
