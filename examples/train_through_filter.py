"""Train the depth network on the filter's own likelihood: `python examples/train_through_filter.py RECORDING`."""

from dataclasses import replace
from pathlib import Path

import jax
import optax
import tyro

from codevio_jax import estimator, open_recording


@jax.jit
@jax.value_and_grad
def log_likelihood(params: estimator.Parameters, sequence: estimator.Sequence) -> jax.Array:
    return estimator.run(params, sequence).log_likelihood.sum()


def split(recording: Path, seconds: float) -> tuple[estimator.Sequence, estimator.Sequence]:
    """A part to learn from, and the next to hold out. Padded to one length, they share a compilation."""
    opened = open_recording(recording)
    both = estimator.stack([estimator.prepare(opened, start_s=start, end_s=start + seconds) for start in (0, seconds)])
    return jax.tree.map(lambda rows: rows[0], both), jax.tree.map(lambda rows: rows[1], both)


def main(recording: Path, /, seconds: float = 10.0, steps: int = 10, learning_rate: float = 1e-4) -> list[float]:
    """Gives the held-out log-likelihood before each step and after the last."""
    with jax.enable_x64():
        training, held_out = split(recording, seconds)
        params = training.params
        optimizer = optax.chain(optax.scale(-1), optax.adam(learning_rate))
        memory = optimizer.init(params.network)
        update = jax.jit(optimizer.update)

        history = [float(log_likelihood(params, held_out)[0])]
        print(f"Before: {history[0]:.0f} held out")
        for step in range(1, steps + 1):
            value, gradient = log_likelihood(params, training)
            updates, memory = update(gradient.network, memory)
            params = replace(params, network=jax.jit(optax.apply_updates)(params.network, updates))
            history.append(float(log_likelihood(params, held_out)[0]))
            print(f"Step {step}: from {value:.0f} in training; now {history[-1]:.0f} held out")
    return history


if __name__ == "__main__":
    tyro.cli(main)
