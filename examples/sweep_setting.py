"""Run a recording with several pixel noises at once, and plot them: `python examples/sweep_setting.py RECORDING`."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import tyro
from matplotlib.figure import Figure

from codevio_jax import estimator, open_recording

SIGMAS_PX = np.array([0.11, 0.2, 0.4, 0.8])


def run_with(sigma_px: jax.Array, sequence: estimator.Sequence) -> estimator.Result:
    return estimator.run(replace(sequence.params, sigma_px=sigma_px), sequence)


def plot(results: estimator.Result, out: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    likelihood, paths = figure.subplots(1, 2)
    likelihood.plot(SIGMAS_PX, results.log_likelihood.sum(axis=1), "o-")
    likelihood.set(xlabel="sigma_px", ylabel="log-likelihood")
    for sigma_px, positions in zip(SIGMAS_PX, results.position, strict=True):
        paths.plot(positions[:, 0], positions[:, 1], label=f"{sigma_px} px")
    paths.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", adjustable="datalim")
    paths.legend()
    figure.savefig(out)


def main(recording: Path, /, end_s: float = 10.0, out: Path = Path("sweep.png")) -> estimator.Result:
    with jax.enable_x64():
        sequence = estimator.prepare(open_recording(recording), end_s=end_s)
        sweep = jax.jit(jax.vmap(run_with, in_axes=(0, None)))
        results = jax.device_get(sweep(SIGMAS_PX, sequence))
    plot(results, out)
    print(f"Wrote {out}")
    return results


if __name__ == "__main__":
    tyro.cli(main)
