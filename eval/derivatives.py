"""The pure estimator against `Odometry`, a loop and central differences: `python eval/derivatives.py RECORDING`."""

import resource
import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import tyro

from codevio_jax import Config, Odometry, Status, estimator, open_recording
from codevio_jax.estimator import Parameters, Result, Sequence
from codevio_jax.evaluation.poses import poses_at
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.recordings import Recording
from codevio_jax.recordings.trajectory import read_ground_truth
from codevio_jax.runtime.stopwatch import Stopwatch

Part = Literal["agreement", "batches", "derivatives", "cost", "lowering"]

SIGMAS_PX = (0.11, 0.15, 0.2, 0.3)
STEPS = (1e-4, 1e-5, 1e-6)
"""Of the central differences, as shares of each field."""

run = jax.jit(estimator.run)


def scores(params: Parameters, sequence: Sequence, truth: np.ndarray) -> jax.Array:
    """The log-likelihood and the ATE."""
    return scores_of(estimator.run(params, sequence), truth)


def scores_of(result: Result, truth: np.ndarray) -> jax.Array:
    ours, true = (points - points.mean(0) for points in (result.position, truth))
    yaw = jnp.arctan2(jnp.sum(ours[:, 0] * true[:, 1] - ours[:, 1] * true[:, 0]), jnp.sum(ours[:, :2] * true[:, :2]))
    cos, sin = jnp.cos(yaw), jnp.sin(yaw)
    errors = ours @ jnp.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) - true
    return jnp.array([result.log_likelihood.sum(), jnp.sqrt(jnp.sum(errors**2, axis=1).mean())])


@jax.jit
def gradient(params: Parameters, sequence: Sequence, truth: np.ndarray, weights: np.ndarray) -> Parameters:
    return jax.grad(lambda params: weights @ scores(params, sequence, truth))(params)


@jax.jit
def slopes(params: Parameters, sequence: Sequence, truth: np.ndarray, direction: Parameters) -> jax.Array:
    return jax.jvp(lambda params: scores(params, sequence, truth), (params,), (direction,))[1]


def timed(function: Callable[[], Any]) -> tuple[Any, str, float]:
    """Its result; and of the best of three calls after the first, the times in words and the wall time."""
    result = jax.block_until_ready(function())
    times = []
    for _ in range(3):
        wall, processor = time.perf_counter(), time.process_time()
        jax.block_until_ready(function())
        times.append((time.perf_counter() - wall, time.process_time() - processor))
    wall, processor = min(times)
    return result, f"{wall:.2f} s ({processor:.2f} s of processor time)", wall


def agreement(recording: Recording, config: Config, span: dict[str, float], sequence: Sequence) -> None:
    for sigma_px in SIGMAS_PX[::2]:
        result = jax.device_get(run(replace(sequence.params, sigma_px=np.array(sigma_px)), sequence))
        with jax.enable_x64(False):
            odometry = Odometry(
                recording.calibration, replace(config, filter=replace(config.filter, sigma_px=sigma_px))
            )
            live = [
                one for some in estimates_by_image(odometry, recording.samples(**span), Stopwatch()) for one in some
            ]
            live = [one for one in (*live, *odometry.finish()) if one.status != Status.FINISHED]
        rows = [np.abs(result.time_s - one.time_ns / 1e9).argmin() for one in live]
        apart_m = np.linalg.norm(result.position[rows] - [one.pose[:3, 3] for one in live], axis=1).max()
        print(f"sigma_px {sigma_px}: run and Odometry are at most {apart_m:.1e} m apart over {len(live)} poses")


def batches(sequence: Sequence, shorter: Sequence) -> None:
    def positions(sigma_px: jax.Array, sequence: Sequence) -> jax.Array:
        return estimator.run(replace(sequence.params, sigma_px=sigma_px), sequence).position

    settings = [replace(sequence.params, sigma_px=np.array(sigma_px)) for sigma_px in SIGMAS_PX]
    looped, loop_times, loop_s = timed(lambda: [run(params, sequence).position for params in settings])
    sweep = jax.jit(jax.vmap(positions, (0, None)))
    batched, batch_times, batch_s = timed(partial(sweep, np.array(SIGMAS_PX), sequence))
    print(f"{len(settings)} settings: a loop takes {loop_times}, vmap {batch_times}: {batch_s / loop_s:.2f} times")
    print(f"  they are at most {np.abs(batched - np.stack(looped)).max():.1e} m apart")

    both = estimator.stack([sequence, shorter])
    batched = jax.jit(jax.vmap(estimator.run))(both.params, both).position
    alone = looped[0], run(shorter.params, shorter).position
    apart_m = max(np.abs(padded[: len(own)] - own).max() for padded, own in zip(batched, alone, strict=True))
    print(
        f"Recordings of {len(alone[0])} and {len(alone[1])} images: vmap and a loop are at most {apart_m:.1e} m apart"
    )


def derivatives(sequence: Sequence, truth: np.ndarray) -> None:
    """Along a random direction in each field, which changes each number by about its own size."""
    params, rng = sequence.params, np.random.default_rng(0)
    gradients = [gradient(params, sequence, truth, weights) for weights in np.eye(2)]
    print("| Field | Of | grad | jvp |", *(f"Differences over grad, {step:g} |" for step in STEPS))
    print("|---" * (4 + len(STEPS)) + "|")
    for name in (field.name for field in fields(params) if getattr(params, field.name) is not None):
        own = jax.tree.map(lambda value: value * (1 + rng.standard_normal(value.shape)), getattr(params, name))
        direction = replace(jax.tree.map(np.zeros_like, params), **{name: jax.tree.map(np.asarray, own)})
        forward = slopes(params, sequence, truth, direction)
        differences = [central_difference(sequence, truth, direction, step) for step in STEPS]
        for index, score in enumerate(("log-likelihood", "ATE")):
            reverse = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradients[index], direction)))
            ratios = (f"{difference[index] / reverse:.4f} |" for difference in differences)
            print(f"| `{name}` | {score} | {reverse:.6g} | {forward[index]:.6g} |", *ratios, flush=True)


def central_difference(sequence: Sequence, truth: np.ndarray, direction: Parameters, step: float) -> jax.Array:
    def scores_at(distance: float) -> jax.Array:
        moved = jax.tree.map(lambda value, change: np.asarray(value + distance * change), sequence.params, direction)
        return scores_of(run(moved, sequence), truth)

    return (scores_at(step) - scores_at(-step)) / (2 * step)


def cost(sequence: Sequence, truth: np.ndarray) -> None:
    _, run_times, run_s = timed(partial(run, sequence.params, sequence))
    _, gradient_times, gradient_s = timed(partial(gradient, sequence.params, sequence, truth, np.ones(2)))
    print(f"A run takes {run_times}, and a gradient {gradient_times}: {gradient_s / run_s:.1f} times")
    print(f"This process has taken at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


def lowering(sequence: Sequence, truth: np.ndarray) -> None:
    for name, function, more in (("run", run, ()), ("Its gradient", gradient, (truth, np.ones(2)))):
        text = function.trace(sequence.params, sequence, *more).lower(lowering_platforms=("cuda",)).as_text()
        print(f"{name} lowers for CUDA with {text.count('callback')} callbacks")


def main(
    recording: tyro.conf.Positional[Path],
    start: float = 0.0,
    end: float = 10.0,
    readout_s: float | None = None,
    depth: bool = True,
    only: tuple[Part, ...] = get_args(Part),
) -> None:
    """The recording needs ground truth. `readout_s` states a rolling shutter."""
    opened, config = open_recording(recording), Config()
    config = replace(config, depth=replace(config.depth, enabled=depth))
    if readout_s is not None:
        opened.calibration = replace(opened.calibration, readout_s=readout_s)
    with jax.enable_x64():
        sequence = estimator.prepare(opened, config, start_s=start, end_s=end)
        times_ns = np.rint(np.asarray(run(sequence.params, sequence).time_s) * 1e9).astype(np.int64)
        truth = poses_at(read_ground_truth(recording), times_ns).poses[:, :3, 3]
        parts = {
            "agreement": lambda: agreement(opened, config, {"start_s": start, "end_s": end}, sequence),
            "batches": lambda: batches(sequence, estimator.prepare(opened, config, start_s=start + 3, end_s=end)),
            "derivatives": lambda: derivatives(sequence, truth),
            "cost": lambda: cost(sequence, truth),
            "lowering": lambda: lowering(sequence, truth),
        }
        for part in only:
            parts[part]()


if __name__ == "__main__":
    tyro.cli(main)
