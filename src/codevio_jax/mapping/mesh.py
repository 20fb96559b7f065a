"""The fused map as it is handed out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Mesh:
    """Surfaces in the run's world. The vertices alone are the map's point cloud."""

    positions: np.ndarray
    """(N, 3) float32, metres."""
    colours: np.ndarray
    """(N, 3) uint8 RGB."""
    sigma_m: np.ndarray
    """(N,): a cautious standard deviation of each vertex's distance from its surface."""
    triangles: np.ndarray
    """(M, 3) indices of vertices, anticlockwise from the side from which the surface was seen."""

    @cached_property
    def normals(self) -> np.ndarray:
        """(N, 3) unit vectors: at each vertex, the mean over its triangles by their areas."""
        first, second, third = self.positions.take(self.triangles.T, axis=0)
        by_area = np.cross(second - first, third - first)
        sums = _sums(self.triangles.ravel(), np.repeat(by_area, 3, axis=0), len(self.positions))
        return (sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-30)).astype(np.float32)

    def moved(self, pose: np.ndarray) -> "Mesh":
        return replace(self, positions=(self.positions @ pose[:3, :3].T + pose[:3, 3]).astype(np.float32))

    def with_only(self, chosen: np.ndarray) -> "Mesh":
        """The triangles that these flags choose, and their vertices."""
        triangles = self.triangles.compress(chosen, axis=0)
        used = np.zeros(len(self.positions), bool)
        used[triangles] = True
        return Mesh(
            positions=self.positions.compress(used, axis=0),
            colours=self.colours.compress(used, axis=0),
            sigma_m=self.sigma_m[used],
            triangles=(np.cumsum(used) - 1)[triangles],
        )

    def simplified(self, limit: int) -> "Mesh":
        """With at most `limit` vertices and twice as many triangles, by clustering (Rossignac and Borrel, 1993)."""
        if self._size <= limit:
            return self
        first, second, third = self.positions[self.triangles[:: len(self.triangles) // 1000 + 1].T]
        squares_m2 = np.linalg.norm(np.cross(second - first, third - first), axis=1)
        cell_m = max(float(np.sqrt(np.median(squares_m2))), 1e-3)
        mesh = self
        while mesh._size > limit:
            cell_m *= 1.05 * np.sqrt(mesh._size / limit)
            mesh = self._clustered(cell_m)
        return mesh

    @property
    def _size(self) -> float:
        return max(len(self.positions), len(self.triangles) / 2)

    def _clustered(self, cell_m: float) -> "Mesh":
        x, y, z = ((self.positions - self.positions.min(axis=0)) / cell_m).astype(np.int64).T
        _, cells, counts = np.unique((x << 42) + (y << 21) + z, return_inverse=True, return_counts=True)

        def means(values: np.ndarray) -> np.ndarray:
            return _sums(cells, values, len(counts)) / counts[:, None]

        merged = Mesh(
            positions=means(self.positions).astype(np.float32),
            colours=np.rint(means(self.colours)).astype(np.uint8),
            sigma_m=means(self.sigma_m[:, None]).ravel(),
            triangles=cells[self.triangles],
        )
        first, second, third = merged.triangles.T
        return merged.with_only((first != second) & (second != third) & (third != first))


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count, K): the rows of `values` (N, K) added up in their groups."""
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])
