"""`codevio train`"""

import argparse
import logging
import sys
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import tyro

from codevio_jax.cli._progress import progress_bar
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.settings_file import read_toml
from codevio_jax.text_files import read_text

_MOST_CHARACTERS = 1_000_000


@dataclass(frozen=True)
class Options:
    """Train the depth network on all devices. If --out holds a checkpoint, training resumes from it."""

    recipe: Annotated[Path, tyro.conf.Positional, tyro.conf.arg(metavar="RECIPE.toml")]
    """A recipe, such as train/compact.toml."""
    data: Path
    """A folder of image and depth pairs, or of NYUv2. For train/adapt.toml a run's folder, which may be repeated."""
    out: Path
    """The folder for weights.safetensors, checkpoints, metrics.jsonl, curves and pictures."""
    init_weights: Annotated[str | None, tyro.conf.arg(metavar="FILE|NAME")] = None
    """Start from these weights, or from a shipped network such as compact or large-grey-sparse."""
    feature_cache: Path | None = None
    """Where a `large` network keeps its encoder's features, 0.8 MB a view. Runs may share it. Default: OUT/features."""
    depth_scale: float | None = None
    """Units of an integer depth image in one metre. Wins over the recipe's, which by default is 1000."""
    steps: int | None = None
    """Wins over the recipe's number of steps. More than a finished run had extend it."""
    coordinator: Annotated[str | None, tyro.conf.arg(metavar="HOST:PORT")] = None
    """To train on several hosts: the address of host 0. Run the same command on each, with a shared --out."""
    hosts: int = 1
    """How many hosts take part."""
    host_index: int = 0
    """Which of them this is, from 0."""


def main(arguments: list[str]) -> None:
    options = tyro.cli(Options, args=arguments, prog="codevio train")

    _quieten_orbax()

    from codevio_jax.depth.weights import SHIPPED_WEIGHTS, read_network
    from codevio_jax.training.hosts import join_hosts
    from codevio_jax.training.loop import train
    from codevio_jax.training.recipe import Recipe

    recipe = read_toml(options.recipe, Recipe)
    if options.depth_scale is not None:
        recipe = replace(recipe, data=replace(recipe.data, depth_scale=options.depth_scale))
    if options.steps is not None:
        recipe = replace(recipe, optimizer=replace(recipe.optimizer, steps=options.steps))
    named = options.init_weights
    init_weights = None if named is None else SHIPPED_WEIGHTS if named == "shipped" else Path(named)
    if init_weights is not None and "network" not in tomllib.loads(read_text(options.recipe, _MOST_CHARACTERS)):
        recipe = replace(recipe, network=read_network(init_weights).config)
    use_compilation_cache()
    join_hosts(options.coordinator, options.hosts, options.host_index)
    with progress_bar("Training") as progress:
        weights = train(
            recipe,
            _every_data(arguments) if recipe.data.runs else [options.data],
            options.out,
            init_weights=init_weights,
            feature_folder=options.feature_cache,
            progress=progress,
        )
    print(f"Weights: {weights}")


def _every_data(arguments: list[str]) -> list[Path]:
    """For frames a later --data replaces an earlier one, as scripts may expect. Runs add up."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--data", type=Path, action="append")
    return parser.parse_known_args(arguments)[0].data


def _quieten_orbax() -> None:
    # Its logging would give the root logger a handler, which would print every message a second time.
    logging.getLogger().addHandler(logging.NullHandler())

    # On a damaged checkpoint it closes its event loop, and each read still under way then prints a traceback.
    report = sys.unraisablehook

    def report_others(unraisable: "sys.UnraisableHookArgs") -> None:
        if not (unraisable.exc_type is RuntimeError and str(unraisable.exc_value) == "Event loop is closed"):
            report(unraisable)

    sys.unraisablehook = report_others
