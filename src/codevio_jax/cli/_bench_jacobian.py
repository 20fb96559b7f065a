"""`codevio bench jacobian`"""

import json
from dataclasses import dataclass
from pathlib import Path

import tyro

from codevio_jax.cli._bench_network import NetworkOptions


@dataclass(frozen=True)
class JacobianOptions(NetworkOptions):
    """Compare finite differences, forward mode and reverse mode for the code Jacobian, and sweep the step."""

    plot: Path | None = None
    """Draw the error against the step into this .png, .svg or .pdf file."""
    no_sweep: bool = False
    """Leave out the sweep, which takes minutes for the paper preset."""


def main(arguments: list[str]) -> None:
    config = (tyro.conf.FlagCreatePairsOff,)
    options = tyro.cli(JacobianOptions, args=arguments, prog="codevio bench jacobian", config=config)

    from codevio_jax.benchmarks.jacobian import benchmark_jacobian, plot_sweep

    result = benchmark_jacobian(options.subject(), options.repeats, sweep=bool(options.plot) or not options.no_sweep)
    print(json.dumps(result.as_dict()) if options.json else result.text())
    if options.plot:
        plot_sweep(result.sweep, options.plot)
