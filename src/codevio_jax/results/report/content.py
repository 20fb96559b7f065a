"""Everything that the report is drawn from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codevio_jax.estimates import DepthMap, Estimate, Status
from codevio_jax.mapping import Mesh
from codevio_jax.results.history import History
from codevio_jax.results.refined import Refined
from codevio_jax.results.scoring import Comparison
from codevio_jax.results.summary import RunSummary

_MAX_VERTICES = 2**16  # The page numbers them in 16 bits. With their triangles they take under 3 MB.


@dataclass(frozen=True, eq=False)
class Content:
    summary: RunSummary
    history: History
    mesh: Mesh | None
    """None for a run without depth."""
    comparison: Comparison | None
    """None for a run without ground truth."""
    refined: Refined | None = None

    @cached_property
    def estimates(self) -> list[Estimate]:
        return self.history.estimates

    @property
    def keyframes(self) -> list[DepthMap]:
        return self.history.keyframes.items

    @cached_property
    def shown_mesh(self) -> Mesh | None:
        """As much of the mesh as the page has room for. None if there is nothing to show."""
        mesh = self.mesh.simplified(_MAX_VERTICES) if self.mesh else None
        return mesh if mesh and len(mesh.triangles) else None

    @cached_property
    def origin_ns(self) -> int:
        """The zero of the report's clock: the recording's first image, or else the first event or pose."""
        if self.summary.first_image_ns is not None:
            return self.summary.first_image_ns
        return min([self.history.first.time_ns, *(event.time_ns for event in self.summary.events)])

    def seconds(self, time_ns: int) -> float:
        return (time_ns - self.origin_ns) / 1e9

    @cached_property
    def times_s(self) -> np.ndarray:
        return np.array([self.seconds(estimate.time_ns) for estimate in self.estimates])

    @cached_property
    def positions(self) -> np.ndarray:
        return np.array([estimate.pose[:3, 3] for estimate in self.estimates])

    @cached_property
    def breaks(self) -> np.ndarray:
        """Indices of the estimates that are the first after a fresh start."""
        restarts = [self.seconds(event.time_ns) for event in self.summary.events if event.kind == "restarted"]
        indices = np.unique(np.searchsorted(self.times_s, restarts))
        return indices[indices < len(self.times_s)]

    @cached_property
    def path(self) -> np.ndarray:
        """The positions with a row of NaN, which interrupts a line, at each break."""
        return np.insert(self.positions, self.breaks, np.nan, axis=0)

    @cached_property
    def refined_paths(self) -> dict[str, np.ndarray]:
        """The refined positions, and the loops as pairs of ends with a row of NaN between them.

        If the run was not refined: its positions in the map, or nothing.
        """
        if self.refined is None:
            return self._path_in_map()
        paths = {"refined": self.refined.positions_at([estimate.time_ns for estimate in self.estimates])}
        if loops_ns := self.refined.refinement.loops_ns:
            ends = self.refined.positions_at(np.ravel(loops_ns).tolist()).reshape(-1, 2, 3)
            paths["loops"] = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 3)
        return paths

    def _path_in_map(self) -> dict[str, np.ndarray]:
        """Moved to begin on the filter's."""
        placed = [estimate for estimate in self.estimates if estimate.map_from_odom is not None]
        if not placed:
            return {}
        corrections = np.array([estimate.map_from_odom for estimate in placed])
        poses = np.linalg.inv(corrections[0]) @ corrections @ np.array([estimate.pose for estimate in placed])
        return {"in the map": poses[:, :3, 3]}

    def spans_s(self, status: Status) -> np.ndarray:
        """(N, 2): from when to when the estimator was in this state."""
        inside = np.array([False, *(estimate.status == status for estimate in self.estimates), False])
        edges = np.flatnonzero(np.diff(inside)).reshape(-1, 2)
        return self.times_s[np.minimum(edges, len(self.times_s) - 1)]
