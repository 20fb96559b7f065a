"""What a square-root covariance in float32 would give the filter's update: `python eval/square_root.py RECORDING`.

The update is Andrews' (1968), on a factor U with P = U' U. For the accuracy it takes the place of `kalman.condition` in
a whole run, where U is made from P before each update, and P from U after it. The times are without those two steps.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import tyro
from jax.scipy.linalg import solve_triangular

from codevio_jax import Config, open_recording, pipeline
from codevio_jax.filter import kalman
from codevio_jax.filter.layout import Layout
from codevio_jax.geometry.linear_algebra import cholesky, whitener
from codevio_jax.results import RunWriter
from codevio_jax.runtime import packed_program

CONFIG = Config(depth=replace(Config().depth, enabled=False))
condition_in_float64 = kalman.condition


def updated_root(root: jax.Array, projected: jax.Array, innovation: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From U and A = H U': the new U, and the correction. With A A' + I = L L', U loses A' inv(L)' inv(L + I) A U."""
    identity = jnp.eye(len(projected), dtype=root.dtype)
    factor = cholesky(kalman.outer(projected, projected) + identity)
    whitening, damping = (solve_triangular(lower, identity, lower=True) for lower in (factor, factor + identity))
    whitened = whitening @ projected
    return root - kalman.inner(whitened, (damping @ projected) @ root), (whitening @ innovation) @ whitened @ root


def condition_in_float32(belief: kalman.Belief, rows: kalman.Rows, gate: kalman.Gate | None = None) -> tuple:
    """The gate's verdict and the likelihood stay those of float64."""
    _, weights, log_likelihood = condition_in_float64(belief, rows, gate)
    sigmas = jnp.sqrt(jnp.maximum(jnp.diag(belief.covariance), 1e-300))
    values, vectors = jnp.linalg.eigh(belief.covariance / sigmas[:, None] / sigmas[None])
    root = (jnp.sqrt(jnp.maximum(values, 0.0))[:, None] * vectors.T * sigmas[None]).astype(jnp.float32)
    jacobian = (weights[:, None] * rows.times(jnp.eye(len(root)))).astype(jnp.float32)
    innovation = weights * (rows.residual - rows.times(belief.error[:, None])[:, 0])
    root, correction = updated_root(root, jacobian @ root.T, innovation.astype(jnp.float32))
    root = root.astype(float)
    return kalman.Belief(belief.error + correction, root.T @ root), weights, log_likelihood


def ate_m(path: Path, start_s: float) -> float:
    with TemporaryDirectory() as folder, RunWriter(Path(folder, "run")) as writer:
        _, outcome = pipeline.run(pipeline.Job(open_recording(path), CONFIG, start_s, truth=path), writer)
    return outcome.scores.poses.ate_m


def processor_ms(function: Callable, *arguments: jax.Array) -> float:
    compiled = jax.jit(function)
    times_s = []
    for _ in range(200):
        start_s = time.process_time()
        jax.block_until_ready(compiled(*arguments))
        times_s.append(time.process_time() - start_s)
    return 1000 * float(np.median(times_s))


def print_times() -> None:
    """Of the features' gates and of their update, at the default sizes."""
    sizes = CONFIG.filter
    layout = Layout.of_sizes(
        own=0, cameras=1, lens=10, clones=sizes.clones, landmarks=sizes.landmarks, codes=0, code_width=0
    )
    columns = layout.feature_columns
    width = columns.stop - columns.start
    random = np.random.default_rng(0).standard_normal
    tracks, rows = random((sizes.features_per_update, 2 * sizes.clones, width)), random((width, width))
    root = random((layout.size, layout.size)) / layout.size

    def with_covariance(covariance: jax.Array, tracks: jax.Array, rows: jax.Array) -> tuple:
        spreads = jax.vmap(kalman.outer)(tracks @ covariance[columns, columns], tracks)
        belief = kalman.Belief(jnp.zeros(layout.size), covariance)
        gates = jax.vmap(whitener)(spreads + jnp.eye(tracks.shape[1])[None])
        return gates, kalman.condition(belief, kalman.Rows(columns, rows, rows[0] + 0 * gates[0, 0, 0]))

    def with_root(root: jax.Array, tracks: jax.Array, rows: jax.Array) -> tuple:
        projected = tracks @ root.T[columns]
        identity = jnp.eye(tracks.shape[1], dtype=root.dtype)[None]
        gates = jax.vmap(whitener)(jax.vmap(kalman.outer)(projected, projected) + identity)
        return gates, updated_root(root, rows @ root.T[columns], rows[0] + 0 * gates[0, 0, 0])

    with jax.enable_x64():
        double = jax.device_put((root.T @ root, tracks, rows))
        single = jax.device_put(tuple(array.astype(np.float32) for array in (root, tracks, rows)))
        print(f"Covariance in float64: {processor_ms(with_covariance, *double):.2f} ms")
        print(f"Square root in float32: {processor_ms(with_root, *single):.2f} ms")
        triangular_ms = processor_ms(lambda root: jnp.linalg.qr(root, mode="r"), single[0])
        print(f"One QR of that root, as adding noise or dropping states needs: {triangular_ms:.2f} ms")


def main(recording: Path, /, starts: tuple[float, ...] = (0, 5, 10, 15)) -> None:
    print_times()
    for name, condition in (("float64", condition_in_float64), ("float32", condition_in_float32)):
        built = {}

        def once(_name: str, _example: object, _device: object, build: Callable, built: dict = built) -> object:
            """The stored program would be the unchanged filter."""
            return built.get("filter") or built.setdefault("filter", build())

        with patch.object(kalman, "condition", condition), patch.object(packed_program, "compiled", once):
            print(f"ATE in m, {name}:", *(f"{ate_m(recording, start_s):.3f}" for start_s in starts), flush=True)


if __name__ == "__main__":
    tyro.cli(main)
