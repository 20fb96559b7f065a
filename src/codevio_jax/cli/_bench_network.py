"""`codevio bench network`"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import tyro

if TYPE_CHECKING:
    from codevio_jax.benchmarks.network import Subject


@dataclass(frozen=True)
class NetworkOptions:
    """Time the network: depth at the zero code, its two halves, and the Jacobian at tracked pixels."""

    weights: Path | None = None
    """Another trained network: a file, or a shipped one's name."""
    preset: Literal["compact", "large", "paper"] | None = None
    """Another architecture: large with the weights of large-grey-sparse, or paper with untrained ones."""
    code_size: int | None = None
    """Another size of code, with untrained weights."""
    device: str | None = None
    """Such as cpu, gpu or gpu:1. By default a GPU if there is one."""
    one_thread: bool = False
    """Use one CPU core."""
    repeats: int = 30
    """Rounds of timing. In each, every function runs for at least 0.1 s."""
    json: bool = False
    """Print one JSON object."""

    def subject(self) -> "Subject":
        from codevio_jax.benchmarks.network import choose_subject, use_one_core

        if self.one_thread:
            use_one_core()
        return choose_subject(self.weights, self.preset, self.code_size, self.device)


def main(arguments: list[str]) -> None:
    config = (tyro.conf.FlagCreatePairsOff,)
    options = tyro.cli(NetworkOptions, args=arguments, prog="codevio bench network", config=config)

    from codevio_jax.benchmarks.network import benchmark_network

    result = benchmark_network(options.subject(), options.repeats)
    print(json.dumps(result.as_dict()) if options.json else result.text())
