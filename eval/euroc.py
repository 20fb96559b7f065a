"""The paper's depth and pose tables, from every EuRoC sequence in a folder: `python eval/euroc.py FOLDER`."""

import argparse
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from codevio_jax.comparison.compare import Comparison, compare
from codevio_jax.comparison.plan import Setting, find_entries
from codevio_jax.comparison.tables import markdown
from codevio_jax.errors import InputError
from codevio_jax.evaluation import Scores
from codevio_jax.recordings import open_recording, read_ground_truth
from codevio_jax.recordings.locate import find_asl_root

# Each row of the paper's depth table: the run that gives it, and the row of that run's scores.
DEPTH_ROWS = {
    "VIO (sparse)": ("sparse", "input_points"),
    "zero code": ("image_only", "zero_code"),
    "updated": ("image_only", "updated_code"),
    "Sp zero code": ("sparse", "zero_code"),
    "Sp updated": ("sparse", "updated_code"),
    "Sp final map": ("sparse", "depth"),
}
# Zuo et al., "CodeVIO", ICRA 2021. RMSE, iRMSE, MAPE and the three deltas, for the first five rows above.
PAPER_DEPTH = {
    "V1_01": (
        (0.2402, 0.0499, 0.0457, 0.9666, 0.9791, 0.9847),
        (0.8168, 0.1706, 0.2464, 0.5222, 0.8002, 0.9295),
        (0.8001, 0.1692, 0.2413, 0.5304, 0.8073, 0.9338),
        (0.4867, 0.0932, 0.1108, 0.8644, 0.9489, 0.9771),
        (0.4676, 0.0912, 0.1073, 0.8699, 0.9521, 0.9788),
    ),
    "V1_02": (
        (0.3991, 0.0783, 0.0923, 0.8990, 0.9428, 0.9688),
        (0.8037, 0.1584, 0.2417, 0.5122, 0.8153, 0.9443),
        (0.7923, 0.1573, 0.2386, 0.5192, 0.8200, 0.9460),
        (0.7212, 0.1245, 0.1992, 0.7599, 0.8944, 0.9500),
        (0.6018, 0.1177, 0.1697, 0.7865, 0.9185, 0.9643),
    ),
    "V1_03": (
        (0.4631, 0.0650, 0.1032, 0.8831, 0.9448, 0.9775),
        (0.8907, 0.1722, 0.2603, 0.4293, 0.7505, 0.9150),
        (0.8830, 0.1708, 0.2580, 0.4334, 0.7555, 0.9175),
        (0.8309, 0.1108, 0.2354, 0.7109, 0.8710, 0.9440),
        (0.6871, 0.1032, 0.1981, 0.7393, 0.9020, 0.9646),
    ),
    "V2_01": (
        (0.5056, 0.1125, 0.1123, 0.8642, 0.9293, 0.9603),
        (0.9356, 0.2160, 0.2828, 0.4330, 0.7321, 0.9061),
        (0.9219, 0.2161, 0.2794, 0.4378, 0.7368, 0.9090),
        (0.6940, 0.1192, 0.1726, 0.7647, 0.9006, 0.9550),
        (0.6556, 0.1167, 0.1629, 0.7732, 0.9084, 0.9598),
    ),
    "V2_02": (
        (0.5723, 0.0978, 0.1175, 0.8792, 0.9281, 0.9545),
        (1.3989, 0.2516, 0.3552, 0.2899, 0.5364, 0.7371),
        (1.3892, 0.2501, 0.3525, 0.2937, 0.5407, 0.7403),
        (0.8595, 0.1292, 0.2272, 0.7064, 0.8680, 0.9379),
        (0.7767, 0.1248, 0.2055, 0.7198, 0.8828, 0.9485),
    ),
    "V2_03": (
        (0.4876, 0.0717, 0.1129, 0.8778, 0.9583, 0.9804),
        (1.1357, 0.2353, 0.3254, 0.2867, 0.5705, 0.8053),
        (1.1306, 0.2340, 0.3241, 0.2890, 0.5730, 0.8084),
        (0.6923, 0.0993, 0.1877, 0.7450, 0.9158, 0.9675),
        (0.6516, 0.0970, 0.1771, 0.7557, 0.9245, 0.9727),
    ),
}
# ATE in degrees and metres, of OpenVINS and then of CodeVIO.
PAPER_POSES = {
    "V1_01": (1.138, 0.056, 1.157, 0.054),
    "V1_02": (1.860, 0.072, 1.866, 0.071),
    "V1_03": (2.138, 0.069, 2.167, 0.068),
    "V2_01": (0.908, 0.098, 0.894, 0.097),
    "V2_02": (1.190, 0.061, 1.197, 0.061),
    "V2_03": (1.356, 0.286, 1.241, 0.275),
}
WHOLE_IMAGE_COUNTS = {"V1_01": 2912, "V1_02": 1710, "V1_03": 2149, "V2_01": 2280, "V2_02": 2348, "V2_03": 1922}
WHOLE = "whole sequence"


@dataclass(frozen=True)
class Result:
    """One recording's runs."""

    name: str
    sequence: str
    """The paper's sequence that it is named after, or ""."""
    extent: str
    scores: dict[str, Scores]
    """By run. One that failed is absent."""


def describe(path: Path) -> tuple[str, str, str]:
    """The recording's name, the paper's sequence of that name, and how much of that it is."""
    recording = open_recording(path)
    if read_ground_truth(path) is None:
        raise InputError("it has no ground truth")
    match, images = re.search(r"(V[12])[_-](0[1-3])", recording.name.upper()), recording.image_count()
    sequence = "_".join(match.groups()) if match else ""
    if (find_asl_root(path) / "depth0").exists():  # no real EuRoC sequence has depth images
        extent = f"simulation, {images} images"
    elif not sequence:
        extent = f"not in the paper, {images} images"
    elif abs(images / WHOLE_IMAGE_COUNTS[sequence] - 1) < 0.01:
        extent = WHOLE
    else:
        extent = f"clip, {images} of {WHOLE_IMAGE_COUNTS[sequence]} images"
    return recording.name, sequence, extent


def settings(out: Path) -> list[Setting]:
    """With sparse input, without it, and without depth."""
    out.mkdir(parents=True, exist_ok=True)
    (out / "image_only.toml").write_text("[depth]\nsparse_input = false\n")
    return [
        Setting("sparse", ("--keep-zero-code",)),
        Setting("image_only", ("--keep-zero-code", "--config", str(out / "image_only.toml"))),
        Setting("no_depth", ("--no-depth",)),
    ]


def depth_rows(result: Result) -> Iterator[list[str]]:
    if result.scores and not any(scores.depth for scores in result.scores.values()):
        return
    published = dict(zip(DEPTH_ROWS, PAPER_DEPTH.get(result.sequence, ()), strict=False))
    for label, (run, row_name) in DEPTH_ROWS.items():
        depth = result.scores[run].depth if run in result.scores else None
        if depth and (row := depth.rows.get(row_name)):
            unscaled = (row.scale_removed.rmse, row.scale_removed.delta1)
            ours = [_numbers(astuple(row.as_is)[:6]), f"{depth.scale:.3f}", _numbers(unscaled), str(row.keyframes)]
        else:
            ours = ["none" if run in result.scores else "failed", "", "", ""]
        yield [result.name, result.extent, label, *ours, _numbers(published.get(label, ()))]


def pose_rows(results: Sequence[Result]) -> Iterator[list[str]]:
    """An average is given only over the paper's six whole sequences."""
    whole = {}
    for result in results:
        poses = [result.scores[run].poses if run in result.scores else None for run in ("no_depth", "sparse")]
        errors = [(pose.ate_deg, pose.ate_m) if pose else () for pose in poses]
        seconds = f"{poses[1].seconds_with_truth:.1f}" if poses[1] else ""
        paper = PAPER_POSES.get(result.sequence, ())
        ours = [_ate(result.scores.get(run)) for run in ("no_depth", "sparse")]
        yield [result.name, result.extent, seconds, *ours, _numbers(paper[:2]), _numbers(paper[2:])]
        if result.extent == WHOLE and all(errors):
            whole[result.sequence] = (*errors[0], *errors[1], *paper)
    if len(whole) == len(PAPER_POSES):
        yield ["Average", "six whole sequences", "", *map(_numbers, np.mean([*whole.values()], axis=0).reshape(4, 2))]


def tables(results: Sequence[Result]) -> str:
    """Markdown."""
    measures, paper = "RMSE / iRMSE / MAPE / δ1 / δ2 / δ3", "Paper, whole real sequence"
    depth = ["Recording", "Extent", "Depth", measures, "Scale", "RMSE / δ1 without it", "Keyframes", paper]
    poses = ["Recording", "Extent", "Seconds", "Without depth", "With depth", f"{paper}: OpenVINS", f"{paper}: CodeVIO"]
    depth_table = markdown([depth, *(row for result in results for row in depth_rows(result))])
    return (
        f"Depth, in metres. Sp: with sparse input.\n\n{depth_table}\n"
        f"Poses: ATE in degrees / metres, aligned in position and yaw.\n\n{markdown([poses, *pose_rows(results)])}"
    ).rstrip()


def _numbers(values: Iterable[float]) -> str:
    return " / ".join(f"{value:.3f}" for value in values)


def _ate(scores: Scores | None) -> str:
    if scores is None:
        return "failed"
    degrees = f"{scores.poses.ate_deg:.3f}" if scores.errors.has_fixed_rotation else ""
    return f"{degrees} / {scores.poses.ate_m:.3f}".strip()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="searched for ASL folders and zips")
    parser.add_argument("--out", type=Path, default=Path("runs/euroc"), help="as that of `codevio compare`")
    parser.add_argument("--max-keyframes", type=int, help="score depth on at most this many keyframes of each run")
    parser.add_argument("--jobs", type=int, default=2, help="runs at once")
    options = parser.parse_args()
    described = {}
    for entry in find_entries([options.folder]):
        try:
            described[entry] = describe(entry.path)
        except InputError as error:
            print(f"Skipped {entry.path}: {error}", file=sys.stderr)
    if not described:
        raise InputError(f"{options.folder} holds no ASL recording with images and ground truth.")
    comparison = Comparison(list(described), settings(options.out), max_keyframes=options.max_keyframes)
    outcomes = compare(comparison, options.out, options.jobs)
    results = [
        Result(*facts, {item.system: item.scores for item in outcomes if item.entry == entry and item.scores})
        for entry, facts in described.items()
    ]
    print(tables(results))
    return 0 if all(outcome.scores for outcome in outcomes) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
