"""Scores a run's depth maps and sparse points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codevio_jax.evaluation.files import Keyframes, evenly_spread
from codevio_jax.evaluation.metrics import DepthMetrics, depth_metrics, mean_metrics
from codevio_jax.evaluation.reference import DepthImages, ProjectedCloud

_FOLDERS = {"depth": "depth", "zero_code": "depth_zero_code", "updated_code": "depth_updated_code"}
_LOG_SCALE_STEP = 1e-4  # a histogram finds the median of any number of pixels in bounded memory
_LOG_SCALE_LIMIT = 8.0


@dataclass(frozen=True)
class DepthRow:
    """One kind of estimate. Each measure is taken per keyframe, then averaged."""

    keyframes: int
    pixels: int
    as_is: DepthMetrics
    scale_removed: DepthMetrics


@dataclass(frozen=True)
class DepthScores:
    """A run's depth against the truth."""

    reference: str
    """"depth images" or "point cloud"."""
    keyframes: int
    """In the run."""
    keyframes_with_truth: int
    keyframes_scored: int
    scale: float
    """The median over all scored pixels of `depth` / truth. Every row is divided by this one factor."""
    rows: dict[str, DepthRow]
    """"depth" and, where the run has them, "zero_code", "updated_code", "input_points" and "tracked_points"."""


def score_depth(keyframes: Keyframes, reference: DepthImages | ProjectedCloud, most: int | None) -> DepthScores | None:
    """Score at most `most` evenly spread keyframes. None if no pixel has a true depth."""
    with_truth_ns = keyframes.stamps_ns[reference.covers(keyframes.stamps_ns)]
    stamps_ns = evenly_spread(with_truth_ns, most)
    scale = _median_ratio((keyframes.depth("depth", ns), reference.depth(ns)) for ns in stamps_ns)
    measured: dict[str, list[DepthRow]] = {}
    for stamp_ns in stamps_ns:
        for name, depth, true in _estimates(keyframes, reference, stamp_ns):
            if pixels := int(np.count_nonzero(true)):
                row = DepthRow(
                    keyframes=1,
                    pixels=pixels,
                    as_is=depth_metrics(depth, true),
                    scale_removed=depth_metrics(depth / scale, true),
                )
                measured.setdefault(name, []).append(row)
    if "depth" not in measured:
        return None
    rows = {name: _mean(measured[name]) for name in (*_FOLDERS, "input_points", "tracked_points") if name in measured}
    return DepthScores(
        reference=reference.source,
        keyframes=len(keyframes.stamps_ns),
        keyframes_with_truth=len(with_truth_ns),
        keyframes_scored=rows["depth"].keyframes,
        scale=scale,
        rows=rows,
    )


def _estimates(
    keyframes: Keyframes, reference: DepthImages | ProjectedCloud, stamp_ns: int
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each row's name, with its depths in one keyframe and the true ones."""
    true = reference.depth(stamp_ns)
    for name, subfolder in _FOLDERS.items():
        if (keyframes.folder / subfolder).is_dir():
            yield name, keyframes.depth(subfolder, stamp_ns), true
    for role, points in keyframes.points(stamp_ns).items():
        x, y, depths = points.T
        yield f"{role}_points", depths, reference.depth(stamp_ns, np.column_stack([x, y]))


def _median_ratio(pairs: Iterator[tuple[np.ndarray, np.ndarray]]) -> float:
    middle = round(_LOG_SCALE_LIMIT / _LOG_SCALE_STEP)
    counts = np.zeros(2 * middle + 1, np.int64)
    for depth, true in pairs:
        both = (depth > 0) & (true > 0)
        bins = np.rint(np.log(depth[both] / true[both]) / _LOG_SCALE_STEP).clip(-middle, middle).astype(int) + middle
        np.add.at(counts, bins, 1)
    median = np.searchsorted(np.cumsum(counts), counts.sum() / 2) if counts.any() else middle
    return float(np.exp((median - middle) * _LOG_SCALE_STEP))


def _mean(per_keyframe: list[DepthRow]) -> DepthRow:
    return DepthRow(
        keyframes=len(per_keyframe),
        pixels=sum(row.pixels for row in per_keyframe),
        as_is=mean_metrics([row.as_is for row in per_keyframe]),
        scale_removed=mean_metrics([row.scale_removed for row in per_keyframe]),
    )
