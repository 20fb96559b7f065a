"""The fused map as it is handed out."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class PointCloud:
    """Surface points in the run's world."""

    positions: np.ndarray
    """(N, 3), metres."""
    normals: np.ndarray
    """(N, 3), on the side from which the surface was seen."""
    grey: np.ndarray
    """(N,) uint8."""
    sigma_m: np.ndarray
    """(N,): a cautious standard deviation of each point's distance from its surface."""

    def __len__(self) -> int:
        return len(self.positions)

    def thinned(self, limit: int) -> "PointCloud":
        """At most `limit` points, drawn at random so that the order of the points leaves no stripes."""
        if len(self) <= limit:
            return self
        kept = np.sort(np.random.default_rng(0).choice(len(self), limit, replace=False))
        return PointCloud(self.positions[kept], self.normals[kept], self.grey[kept], self.sigma_m[kept])
