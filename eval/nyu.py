"""Print the NYUv2 tables of docs/model-card.md: networks and baselines on the test split, beside the paper's."""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import track

from codevio_jax import InputError, complete_depth
from codevio_jax.depth import Network, load_network
from codevio_jax.training.baselines import BASELINES
from codevio_jax.training.examples import Example, PaddedPoints
from codevio_jax.training.features import FeatureCache
from codevio_jax.training.frames import FrameSet
from codevio_jax.training.recipe import Data
from codevio_jax.training.scoring import depth_errors, mean_scores, predict, protocol_examples, score
from codevio_jax.training.sources import open_frames

Scores = dict[str, float]

TIMED_FRAMES = 21
ACCURACY = {
    "rmse_m": "RMSE m",
    "irmse_per_m": "iRMSE 1/m",
    "mape": "MAPE",
    "delta1": "δ1",
    "delta2": "δ2",
    "delta3": "δ3",
}
CODE_AND_SIGMA = {
    "updated_rmse_m": "RMSE after update m",
    "update_ratio": "Over RMSE before",
    "inside_68": "In 68 % interval",
    "inside_95": "In 95 % interval",
    "inside_1_sigma": "In 1 sigma",
    "inside_2_sigma": "In 2 sigma",
}
# Table I of Zuo et al., ICRA 2021. The last figure is the time in ms on one thread of an i7-8086K.
PAPER = {
    "grey, sparse": (0.315, 0.055, 0.071, 0.939, 0.985, 0.995, 36.4),
    "RGB, sparse": (0.316, 0.052, 0.066, 0.944, 0.986, 0.996, 36.3),
    "grey": (0.535, 0.089, 0.133, 0.833, 0.953, 0.986, 36.2),
    "RGB": (0.545, 0.090, 0.130, 0.830, 0.951, 0.985, 36.4),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="*", help="files or names of further networks to score beside compact")
    parser.add_argument(
        "--data", type=Path, help="NYUv2 in any form that training reads (default: $CODEVIO_DATA/nyu_v2)"
    )
    parser.add_argument("--no-baselines", action="store_true", help="score only the networks")
    parser.add_argument("--feature-cache", type=Path, help="keep the pretrained encoder's features here for next time")
    arguments = parser.parse_args()
    if arguments.data is None and "CODEVIO_DATA" not in os.environ:
        parser.error("give --data, or set CODEVIO_DATA")
    frames = open_frames(arguments.data or Path(os.environ["CODEVIO_DATA"]) / "nyu_v2", "test", Data(nyu_crop=True))
    networks = {name: load_network(name) for name in ("compact", *arguments.weights)}
    learned = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, network in networks.items():
            scores = score_network(network, frames, arguments.feature_cache or Path(scratch))
            learned[f"{describe(network)} ({name})"] = scores | time_network(network, frames)
    others = (
        {} if arguments.no_baselines else {name: score_baseline(f, frames, name) for name, f in baselines().items()}
    )
    paper = {f"The paper: {name}": dict(zip([*ACCURACY, "ms"], row, strict=True)) for name, row in PAPER.items()}
    print(f"{len(frames)} test frames\n")
    print(table(learned | others | paper, ACCURACY | {"ms": "ms"}), table(learned, CODE_AND_SIGMA), sep="\n\n")


def score_network(network: Network, frames: FrameSet, feature_folder: Path) -> Scores:
    """The `large` networks share the encoder's features, which take longest."""
    examples = shown(frames, network.config.channels, describe(network))
    if network.config.preset == "large":
        features = FeatureCache(feature_folder)
        examples = (example._replace(pretrained=features.of(example.image)) for example in examples)
    return mean_scores(score(predict(network, example), example.depth) for example in examples)


def time_network(network: Network, frames: FrameSet) -> Scores:
    """The median time of `complete_depth`, which leaves compilation out."""
    times_ms = []
    for example in islice(protocol_examples(frames, network.config.channels), TIMED_FRAMES):
        start = time.perf_counter()
        complete_depth(example.image, *given_points(example), network=network)
        times_ms.append(1e3 * (time.perf_counter() - start))
    return {"ms": statistics.median(times_ms)}


def score_baseline(complete: Callable[[Example], np.ndarray], frames: FrameSet, label: str) -> Scores:
    return mean_scores(depth_errors(complete(example), example.depth) for example in shown(frames, 1, label))


def baselines() -> dict[str, Callable[[Example], np.ndarray]]:
    """Interpolation without a network, and about the most that a code update could gain from its points."""

    def interpolated(name: str, example: Example) -> np.ndarray:
        return BASELINES[name](*given_points(example))

    def with_all_points(example: Example) -> np.ndarray:
        both = PaddedPoints(*map(np.concatenate, zip(example.points, example.further_points, strict=True)))
        return complete_depth(example.image, *given_points(example._replace(points=both))).depth

    return {name: partial(interpolated, name) for name in BASELINES} | {"compact, given 225 points": with_all_points}


def shown(frames: FrameSet, channels: int, label: str) -> Iterable[Example]:
    return track(protocol_examples(frames, channels), label, len(frames), console=Console(stderr=True))


def given_points(example: Example) -> tuple[np.ndarray, np.ndarray]:
    points = example.points
    return points.pixels[points.valid], points.depths[points.valid]


def describe(network: Network) -> str:
    config = network.config
    return f"{config.preset}: {'RGB' if config.channels == 3 else 'grey'}{', sparse' if config.sparse else ''}"


def table(rows: dict[str, Scores], columns: dict[str, str]) -> str:
    lines = [["Method", *columns.values()], ["---"] * (len(columns) + 1)]
    lines += [[name, *(cell(row, key) for key in columns)] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def cell(row: Scores, key: str) -> str:
    return f"{row[key]:.{0 if key == 'ms' else 3}f}" if key in row else ""


def exit_on_bad_input(program: Callable[[], None]) -> None:
    """Run it, and end as `codevio` does on bad input: with the message and status 2, not a traceback."""
    try:
        program()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    exit_on_bad_input(main)
