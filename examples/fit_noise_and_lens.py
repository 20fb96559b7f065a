"""Fit a simulated rig's pixel noise and focal length to its tracks: `python examples/fit_noise_and_lens.py`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import optax
import tyro

from codevio_jax import Config, estimator
from codevio_jax.filter import FilterConfig
from codevio_jax.sim import simulate_flight
from codevio_jax.trials import simulate_sequence

# The filter would otherwise raise a noise that is too low by itself. A wide gate lets it use tracks under a wrong lens.
SETTINGS = FilterConfig(
    clones=9, tracks=60, landmarks=12, features_per_update=16, sigma_px=0.5, max_noise_factor=1.0, gate_sigmas=3.0
)


def changed(params: estimator.Parameters, logs: dict[str, jax.Array]) -> estimator.Parameters:
    """By the factors whose logarithms are given. The focal length's is in tenths, as it matters that much more."""
    intrinsics = jnp.asarray(params.intrinsics).at[:2].multiply(jnp.exp(logs["focal"] / 10))
    return replace(params, sigma_px=params.sigma_px * jnp.exp(logs["noise"]), intrinsics=intrinsics)


@jax.jit
@jax.value_and_grad
def cost(logs: dict[str, jax.Array], guess: estimator.Parameters, sequence: estimator.Sequence) -> jax.Array:
    return -estimator.run(changed(guess, logs), sequence).log_likelihood.mean()


def main(seed: int = 0, seconds: float = 8.0, steps: int = 20) -> tuple[float, float]:
    """Gives the pixel noise and the focal length that it found, each over the true one."""
    with jax.enable_x64():
        sequence = simulate_sequence(simulate_flight(seconds=seconds, seed=seed), Config(filter=SETTINGS))
        true = sequence.params
        guess = changed(true, {"noise": jnp.log(2.0), "focal": jnp.array(0.3)})  # twice the noise, and 3 % too long

        logs = {"noise": jnp.zeros(()), "focal": jnp.zeros(())}
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.5, b2=0.9)
        memory = optimizer.init(logs)
        for step in range(steps):
            value, gradient = cost(logs, guess, sequence)
            updates, memory = optimizer.update(gradient, memory)
            logs = optax.apply_updates(logs, updates)
            found = changed(guess, logs)
            print(f"{step:2}: cost {value:6.2f}, then sigma_px {found.sigma_px:.3f} and fx {found.intrinsics[0]:.1f}")
        print(f"The truth: sigma_px {true.sigma_px:.3f} and fx {true.intrinsics[0]:.1f}")
        return float(found.sigma_px / true.sigma_px), float(found.intrinsics[0] / true.intrinsics[0])


if __name__ == "__main__":
    tyro.cli(main)
