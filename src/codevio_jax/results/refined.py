"""A run's results on the smoother's poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from codevio_jax.estimates import DepthMap, Estimate
from codevio_jax.filter import layout as at
from codevio_jax.findings import Finding, Trust, trust_of
from codevio_jax.results import formats
from codevio_jax.results.summary import calibration_fields

if TYPE_CHECKING:
    from codevio_jax.smoother.refinement import Refinement

_ALLOWED_M, _ALLOWED_SIGMAS = 0.2, 4.0
_MAX_SCALE_ERROR, _MAX_DRIFT = 0.08, 0.03  # as shares of the path
_NOTABLE_M = 0.1
_OUTGROWN = {
    *("lost", "diverged", "uncertain", "weak-scale", "disagreement", "jump", "imu-bias", "blind", "clock-drift"),
    *("imu-stamps", "imu-gap", "imu-filled", "imu-noise", "image-repeats", "lens-corrected"),
}
"""Findings that say nothing of the refined poses: the smoother's own figures show what is left of them."""
_LEAST_POINTS = 8
_SCALE_FACTORS = (0.25, 4.0)


@dataclass(frozen=True, eq=False)
class Refined:
    refinement: "Refinement"
    estimates: list[Estimate]
    """The filter's."""
    poses: np.ndarray
    """(N, 4, 4), one for each of those."""

    @classmethod
    def of(cls, refinement: "Refinement") -> "Refined":
        estimates = refinement.scene.book.estimates
        return cls(refinement, estimates, refinement.world_from_imu([estimate.time_ns for estimate in estimates]))

    def positions_at(self, times_ns: list[int]) -> np.ndarray:
        rows = np.searchsorted([estimate.time_ns for estimate in self.estimates], times_ns)
        return self.poses[rows.clip(max=len(self.poses) - 1), :3, 3]

    def trajectory_file(self) -> bytes:
        return formats.tum_file([estimate.time_ns for estimate in self.estimates], self.poses)

    def verdict(self, findings: Sequence[Finding]) -> tuple[Trust, list[str]]:
        """On the refined poses, given the filter's findings; and what speaks against them."""
        refinement = self.refinement
        lasting = [finding for finding in findings if not finding.repaired and finding.kind not in _OUTGROWN]
        reasons = [f"the finding {kind} holds for them too" for kind in dict.fromkeys(f.kind for f in lasting)]
        distance_m = float(np.linalg.norm(np.diff(self.poses[:, :3, 3], axis=0), axis=1).sum())
        reach_m = float(np.linalg.norm(np.ptp(self.poses[:, :3, 3], axis=0)))
        scale_error = min(refinement.scale_error, 1.0)
        if scale_error > _MAX_SCALE_ERROR and scale_error * reach_m > _NOTABLE_M:
            reasons.append(f"their scale may be {scale_error:.0%} off")
        if refinement.breaks:
            reasons.append("they have a break")
        elif refinement.position_sigma_m > _NOTABLE_M + _MAX_DRIFT * distance_m:
            reasons.append(f"their end is uncertain by {refinement.position_sigma_m:.2f} m")
        return (trust_of(lasting) if lasting or not reasons else Trust.DOUBTFUL), reasons

    def findings(self, trust: Trust) -> list[Finding]:
        """Where the filter is further from the smoother than its own sigma allows. `trust` is `verdict`'s."""
        filtered = np.array([estimate.pose[:3, 3] for estimate in self.estimates])
        variances = np.array([np.trace(estimate.covariance[at.POSITION, at.POSITION]) for estimate in self.estimates])
        gaps_m = np.linalg.norm(self.poses[:, :3, 3] - filtered, axis=1)
        beyond = np.flatnonzero(gaps_m > _ALLOWED_M + _ALLOWED_SIGMAS * np.sqrt(np.abs(variances)))
        if not len(beyond):
            return []
        advice = "Prefer trajectory_refined.txt." if trust == Trust.GOOD else "Neither can be trusted."
        detail = (
            f"The filter's trajectory is up to {gaps_m[beyond].max():.2f} m from the refined one, more than its own "
            f"sigma allows. {advice}"
        )
        first, last = self.estimates[beyond[0]], self.estimates[beyond[-1]]
        return [Finding("refined-differs", first.time_ns, last.time_ns, repaired=False, detail=detail)]

    def fields(self) -> dict[str, Any]:
        """For `summary.json`."""
        refinement = self.refinement
        return {
            "status": "done",
            "nodes": len(refinement.scene.problem.nodes.times_s),
            "node_spacing_s": refinement.spacing_s,
            "breaks": refinement.breaks,
            "loop_times_ns": refinement.loops_ns,
            "track_sigma_px": refinement.track_sigma_px,
            "calibration": calibration_fields(refinement.calibration),
        }

    def rescaled(self, depth_map: DepthMap) -> DepthMap:
        """A keyframe that stands at its refined pose, made to fit the refined points."""
        points = self.refinement.points_seen(depth_map.time_ns, depth_map.world_from_camera)
        if not (factor := _scale_factor(depth_map, points)):
            return depth_map
        own_variance = depth_map.sigma**2 - (depth_map.scale_sigma * depth_map.depth) ** 2
        sigma = factor * np.sqrt(np.maximum(own_variance, 0))
        return replace(depth_map, depth=factor * depth_map.depth, sigma=sigma, scale_sigma=0.0)

    def map_file(self) -> bytes:
        from codevio_jax.places.map_file import map_file  # only now, since it brings in SciPy

        return map_file(self.refinement.places)


def _scale_factor(depth_map: DepthMap, points: np.ndarray) -> float | None:
    """The median ratio of the refined points' depths to the map's. None with too few points."""
    points = points[points[:, 2] > 0]
    x, y = np.rint(depth_map.camera.project(points)).T
    inside = (x >= 0) & (x < depth_map.camera.width) & (y >= 0) & (y < depth_map.camera.height)
    mapped = depth_map.depth[y[inside].astype(int), x[inside].astype(int)]
    ratios = points[inside, 2][mapped > 0] / mapped[mapped > 0]
    return float(np.clip(np.median(ratios), *_SCALE_FACTORS)) if len(ratios) >= _LEAST_POINTS else None
