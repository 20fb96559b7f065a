"""The map while it grows, for a planner: how far a point is from the nearest surface, where that is known."""

import numpy as np

from codevio_jax.estimates import DepthMap
from codevio_jax.mapping.fusion import DenseMap
from codevio_jax.mapping.mesh import Mesh
from codevio_jax.mapping.seen_space import SeenSpace, cell_m
from codevio_jax.mapping.view import SurfaceView

# In cells of the seen space.
_BEHIND_SURFACE = 1.5  # An unseen cell this near to a surface is taken for its inside.
_ASSURED = 5.0  # Unseen space that is further away than this does not make a distance unknown.


class Surroundings:
    """The map at one instant. It never changes, so any thread may ask it."""

    def __init__(self, mesh: Mesh, seen: SeenSpace) -> None:
        from scipy.spatial import KDTree  # only now, since it would delay the first frame

        self.mesh = mesh
        self._seen = seen
        self._surfaces = KDTree(mesh.positions, balanced_tree=False, compact_nodes=False)
        self._frontiers = {}
        for level in seen.cells:
            cells = seen.frontier(level)
            to_surface_m, _ = self._surfaces.query(cells, distance_upper_bound=_BEHIND_SURFACE * cell_m(level))
            self._frontiers[level] = KDTree(cells[np.isinf(to_surface_m)], balanced_tree=False, compact_nodes=False)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """NaN in space that was not seen, and where such space could hide a nearer surface."""
        distances_m = np.full(len(points), np.nan)
        if not len(self.mesh.positions):
            return distances_m
        is_finite = np.isfinite(points).all(axis=1)
        points = points[is_finite]
        is_seen = self._seen.holds(points)
        found_m = np.empty(len(points))
        found_m[is_seen] = self._surfaces.query(points[is_seen])[0]
        at_surface_m = cell_m(min(self._frontiers)) / 2
        found_m[~is_seen] = self._surfaces.query(points[~is_seen], distance_upper_bound=at_surface_m)[0]
        is_known = np.isfinite(found_m)
        for level, frontier in self._frontiers.items():
            width_m = cell_m(level)
            to_centre_m, _ = frontier.query(points[is_known], distance_upper_bound=(_ASSURED + 0.5) * width_m)
            is_known[is_known] = to_centre_m - width_m / 2 >= found_m[is_known]
        distances_m[is_finite] = np.where(is_known, found_m, np.nan)
        return distances_m


class LiveMap:
    def __init__(self) -> None:
        self._surfaces = DenseMap()
        self._seen = SeenSpace({})
        self._surroundings: Surroundings | None = None

    def add(self, depth_map: DepthMap) -> None:
        view = SurfaceView.of(depth_map)
        if view.weight.any() and np.isfinite(depth_map.world_from_camera).all():
            self._surfaces.add(depth_map)
            self._seen = self._seen.with_view(view)
            self._surroundings = None

    def surroundings(self) -> Surroundings:
        if self._surroundings is None:
            self._surroundings = Surroundings(self._surfaces.mesh(), self._seen)
        return self._surroundings
