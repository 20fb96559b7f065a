"""A pose graph in position and yaw, from which nodes can be taken out again (Johannsson et al., ICRA 2013)."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from codevio_jax.optimize import Cauchy, minimize
from codevio_jax.optimize.sparse import SparseEquations
from codevio_jax.places.level_poses import Edge, compose, compose_jacobians, difference, inverse, inverse_jacobian

_LOOP_LOSS = Cauchy(3.0)
_MAX_SIGMAS, _LOOSENED_SIGMAS = 5.0, 2.0
_ITERATIONS, _TOLERANCE = 20, 0.1
_DAMPING = 1e-6  # holds a part that nothing ties to the rest


class PoseGraph:
    """Nodes are rising numbers that the caller chooses."""

    def __init__(self) -> None:
        self.poses: dict[int, np.ndarray] = {}
        """map_from_node"""
        self.edges: dict[tuple[int, int], Edge] = {}
        """From the lower number to the higher."""
        self.neighbours: dict[int, set[int]] = {}

    def add(self, node: int, pose: np.ndarray) -> None:
        self.poses[node] = pose
        self.neighbours[node] = set()

    def link(self, start: int, end: int, edge: Edge) -> None:
        """Two edges between the same nodes become one."""
        if start > end:
            start, end, edge = end, start, edge.reversed()
        known = self.edges.get((start, end))
        self.edges[start, end] = known.fused(edge) if known else edge
        self.neighbours[start].add(end)
        self.neighbours[end].add(start)

    def unlink(self, start: int, end: int) -> Edge:
        self.neighbours[start].remove(end)
        self.neighbours[end].remove(start)
        return self.edges.pop((start, end)) if start < end else self.edges.pop((end, start)).reversed()

    def relative(self, start: int, end: int) -> np.ndarray:
        """start_from_end, as the poses stand."""
        return compose(inverse(self.poses[start]), self.poses[end])

    def fits(self, start: int, end: int, edge: Edge) -> bool:
        residual = difference(self.relative(start, end), edge.start_from_end)
        return bool(residual @ np.linalg.solve(edge.covariance, residual) < _MAX_SIGMAS**2)

    def contract(self, node: int) -> tuple[int, np.ndarray]:
        """Take a node out, and hand its edges to the older neighbour that it is tied to best.

        Gives that neighbour, and the node's pose in its frame.
        """
        older = sorted(other for other in self.neighbours[node] if other < node)
        heir = min(older, key=lambda other: np.trace(self.edges[other, node].covariance[:3, :3]))
        heir_from_node = self.relative(heir, node)
        to_node = self.unlink(heir, node)
        for other in sorted(self.neighbours[node]):
            self.link(heir, other, to_node.then(self.unlink(node, other)))
        del self.poses[node], self.neighbours[node]
        return heir, heir_from_node

    def drifts_m(self, sources: Iterable[int]) -> dict[int, float]:
        """How far each node can be off from the nearest source, by the surest path. Infinite where there is none."""
        return self._surest_paths(sources)[0]

    def loosen(self, starts: Iterable[int], end: int, gap: np.ndarray) -> None:
        """A loop has shown the surest path to `end` to be off by `gap`. Add variance along it, until that is likely.

        Otherwise an odometry that is worse than it says would have its true loops taken for false ones.
        """
        drifts_m, towards_start = self._surest_paths(starts)
        added = np.diag([*[gap[:3] @ gap[:3]] * 3, gap[3] ** 2]) / _LOOSENED_SIGMAS**2
        node = end
        while node in towards_start:
            pair = min(node, towards_start[node]), max(node, towards_start[node])
            edge = self.edges[pair]
            self.edges[pair] = edge._replace(covariance=edge.covariance + added * edge.drift_m / drifts_m[end])
            node = towards_start[node]

    def move(self, nodes: Iterable[int], by: np.ndarray) -> None:
        for node in nodes:
            self.poses[node] = compose(by, self.poses[node])

    def optimize(self, free: Collection[int]) -> None:
        """The other nodes are held."""
        fit = minimize(GraphFit.of(self, free), _ITERATIONS, tolerance=_TOLERANCE).fit
        self.poses.update(zip(free, fit.poses, strict=False))

    def _surest_paths(self, sources: Iterable[int]) -> tuple[dict[int, float], dict[int, int]]:
        """Each node's drift, and the next node on its way to a source."""
        nodes = np.array(list(self.poses))
        ends = nodes.searchsorted(np.array(list(self.edges), int).reshape(-1, 2))
        lengths = np.array([edge.drift_m for edge in self.edges.values()])
        graph = sparse.csr_matrix((lengths, ends.T), shape=(len(nodes), len(nodes)))
        rows = nodes.searchsorted(list(sources))
        drifts_m, before, _ = dijkstra(graph, directed=False, indices=rows, return_predecessors=True, min_only=True)
        steps = np.column_stack([nodes, nodes[before.clip(min=0)]])[before >= 0]
        return dict(zip(nodes.tolist(), drifts_m.tolist(), strict=True)), dict(steps.tolist())


@dataclass(frozen=True, eq=False)
class GraphFit:
    """The edges of some nodes. A step is of the first `free` poses."""

    starts: np.ndarray
    ends: np.ndarray
    measured: np.ndarray
    whiteners: np.ndarray
    is_loop: np.ndarray
    poses: np.ndarray
    free: int

    @classmethod
    def of(cls, graph: PoseGraph, free: Collection[int]) -> "GraphFit":
        pairs = sorted({(min(node, other), max(node, other)) for node in free for other in graph.neighbours[node]})
        nodes = [*free, *sorted({node for pair in pairs for node in pair}.difference(free))]
        row_of = {node: row for row, node in enumerate(nodes)}
        starts, ends = np.array([(row_of[start], row_of[end]) for start, end in pairs]).T
        measured, covariances, _, is_loop = map(np.array, zip(*(graph.edges[pair] for pair in pairs), strict=True))
        whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
        poses = np.array([graph.poses[node] for node in nodes])
        return cls(starts, ends, measured, whiteners, is_loop, poses, len(free))

    @property
    def cost(self) -> float:
        return float(np.where(self.is_loop, _LOOP_LOSS.cost(self._squares), self._squares).sum())

    def linearized(self) -> SparseEquations:
        weights = np.where(self.is_loop, _LOOP_LOSS.root_weight(self._squares), 1.0)[:, None]
        starts = self.poses[self.starts]
        by_inverse, by_end = compose_jacobians(inverse(starts), self.poses[self.ends])
        blocks = np.stack([by_inverse @ inverse_jacobian(starts), by_end], axis=1)
        blocks = (weights[..., None] * self.whiteners)[:, None] @ blocks
        columns = np.column_stack([self.starts, self.ends])
        is_free = columns < self.free
        row_starts = np.append(0, np.cumsum(is_free.sum(1)))
        jacobian = sparse.bsr_array((blocks[is_free], columns[is_free], row_starts), (4 * len(starts), 4 * self.free))
        equations = SparseEquations.of(jacobian, (weights * self._residuals).ravel())
        return equations.damped(np.full(4 * self.free, _DAMPING))

    def moved(self, step: np.ndarray) -> "GraphFit":
        poses = self.poses.copy()
        poses[: self.free] += step.reshape(-1, 4)
        return replace(self, poses=poses)

    @cached_property
    def _residuals(self) -> np.ndarray:
        found = compose(inverse(self.poses[self.starts]), self.poses[self.ends])
        return (self.whiteners @ difference(found, self.measured)[..., None])[..., 0]

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.sum(self._residuals**2, axis=1)
