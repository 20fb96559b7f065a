"""`codevio eval`."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path

import tyro

from codevio_jax.evaluation import Alignment, evaluate_run

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Options:
    """Score a run's poses, depth and map against ground truth."""

    run_dir: tyro.conf.Positional[Path]
    """The folder that `codevio run` wrote, or a TUM trajectory."""
    truth: Path
    """A recording with ground truth, or a TUM trajectory of the IMU."""
    align: Alignment = "posyaw"
    """What is fitted before poses are compared: position and yaw, a rigid motion, or that and a scale."""
    max_keyframes: int | None = None
    """Score depth on at most this many evenly spread keyframes, and the map on samples. 0 scores poses only."""
    json: bool = False
    """Print one JSON object instead of text."""


def main(arguments: list[str]) -> None:
    options = tyro.cli(_Options, args=arguments, prog="codevio eval", config=(tyro.conf.FlagCreatePairsOff,))
    scores = evaluate_run(options.run_dir, options.truth, options.align, max_keyframes=options.max_keyframes)
    if options.run_dir.is_dir() and not (options.run_dir / "summary.json").exists():
        logger.warning("%s has no summary.json, so the run did not finish. Scored what is there.", options.run_dir)
    print(json.dumps(scores.as_dict(), indent=2) if options.json else scores.text())
