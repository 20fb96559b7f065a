"""The paper's measures of one depth map."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class DepthMetrics:
    """Over every pixel that has a reference."""

    rmse: float
    """m"""
    irmse: float
    """1 / m, of inverse depth."""
    mape: float
    """Mean of |error| / reference: 0.1 is 10 %."""
    delta1: float
    """Share of pixels within a factor of 1.25 of the reference."""
    delta2: float
    """Within 1.25^2."""
    delta3: float
    """Within 1.25^3."""
    missing: float
    """Share of pixels without an estimate. In the other measures they count as a depth, and an inverse depth, of 0."""


def depth_metrics(depth: ArrayLike, reference: ArrayLike) -> DepthMetrics:
    """Compare two arrays of one shape, in metres. In either, what is not positive and finite means no depth."""
    depth = np.asarray(depth)
    reference = np.asarray(reference)
    scored = (reference > 0) & (reference < np.inf)
    if not scored.any():
        raise ValueError("The reference holds no depth.")
    depth = depth[scored].astype(float)
    reference = reference[scored].astype(float)
    missing = ~((depth > 0) & (depth < np.inf))
    depth[missing] = np.inf
    inverse_error = 1 / depth - 1 / reference
    ratio = np.maximum(depth / reference, reference / depth)
    depth[missing] = 0.0
    error = np.abs(depth - reference)
    return DepthMetrics(
        rmse=_rms(error),
        irmse=_rms(inverse_error),
        mape=float(np.mean(error / reference)),
        delta1=float(np.mean(ratio < 1.25)),
        delta2=float(np.mean(ratio < 1.25**2)),
        delta3=float(np.mean(ratio < 1.25**3)),
        missing=float(missing.mean()),
    )


def mean_metrics(per_image: Sequence[DepthMetrics]) -> DepthMetrics:
    """Each measure averaged over the images."""
    means = np.mean([astuple(metrics) for metrics in per_image], axis=0).tolist()
    return DepthMetrics(**{measure.name: mean for measure, mean in zip(fields(DepthMetrics), means, strict=True)})


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(values @ values / len(values)))
