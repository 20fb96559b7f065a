"""The images' share of the problem: the reprojection residuals, and the priors on the points."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from codevio_jax.optimize import Cauchy, NormalEquations
from codevio_jax.optimize.sparse import SparseEquations, SparseSchur
from codevio_jax.smoother import models
from codevio_jax.smoother.problem import Observations, Problem, Unknowns

# Corners differ in how well they hold, so each track's innovations are Student's t: it has a sigma of its own, for
# which the common one counts as this many residuals. One jump within a track is set aside by a loss of its own.
_TRACK_DEGREES = 2.0
_TRACK_LOSS, _VIEW_LOSS = Cauchy(_TRACK_DEGREES**0.5), Cauchy(1.5)
_BEHIND_PX = 1000.0
_MEDIAN_LENGTH = 1.177  # of two standard normals
_LEAST_TRACK_SIGMA_PX, _LEAST_MATCH_SIGMA_PX = 0.05, 0.5
_TRACK_REDUNDANCY, _MATCH_REDUNDANCY = 0.8, 0.25  # the share of a residual that fitting the point leaves
_POINT_DAMPING = np.array([1.0, 1.0, 4.0])
_KNOWN_DEPTH_SIGMA = 0.3
_MAX_POINT = 100.0  # Nothing holds a point that has gone behind its cameras, and it would run off to infinity.
_OBSERVATIONS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Vision:
    """At one value of the unknowns."""

    problem: Problem
    unknowns: Unknowns
    cameras: models.Cameras
    reprojections: models.Reprojections
    innovations_px: np.ndarray
    """(n, 2): the residuals, less what those before them in their track foretell. NaN once a point is behind."""
    sigmas_px: np.ndarray
    """Of the innovations, for each group."""

    @classmethod
    def of(cls, problem: Problem, unknowns: Unknowns, sigmas_px: np.ndarray | None = None) -> "Vision":
        """Without `sigmas_px`, they are fitted."""
        cameras = models.cameras(unknowns, problem.nodes)
        found = models.reprojections(unknowns, cameras, problem.points, problem.observations)
        innovations_px = problem.track_whitener @ np.where(found.is_ahead[:, None], found.errors, np.nan)
        if sigmas_px is None:
            sigmas_px = _fitted_sigmas_px(innovations_px, problem.observations)
        return cls(problem, unknowns, cameras, found, innovations_px, sigmas_px)

    def with_fitted_noise(self) -> "Vision":
        return replace(self, sigmas_px=_fitted_sigmas_px(self.innovations_px, self.problem.observations))

    @property
    def cost(self) -> float:
        of_tracks = self._track_gains * _TRACK_LOSS.cost(self._track_chi_squares)
        return float(of_tracks.sum() + np.sum(self._prior_residuals**2))

    def linearized(self) -> SparseSchur:
        """In the cameras' poses, the lens and the points, whose anchors stay where they are."""
        seen = self.problem.observations
        found = self.reprojections
        whitener = self._whitener
        of_lens, residuals = _times(whitener, found.of_lens), _times(whitener, found.errors)
        count = len(seen.nodes)
        shape = (2 * count, 6 * len(self.unknowns.late_s))
        transposed = sparse.bsr_array((found.of_camera, seen.nodes, np.arange(count + 1)), shape).T
        # With J the cameras' Jacobian, (W J)' X = J' (W' X), where J has only one block in each row.
        cameras_and_lens = SparseEquations(
            information=_camera_information(found.of_camera, seen.nodes, whitener.T @ whitener, shape[1]),
            sparse_gradient=transposed @ _times(whitener.T, residuals).ravel(),
            cross=transposed @ _times(whitener.T, of_lens).reshape(2 * count, -1),
            border=NormalEquations.of(of_lens.reshape(2 * count, -1), residuals.ravel()),
        )
        coupling = _times(whitener.T, self._of_point).mT @ found.of_camera
        bounds = np.append(seen.firsts, count)
        return SparseSchur(
            shared=cameras_and_lens,
            own=self._point_equations,
            coupling=sparse.bsr_array((coupling, seen.nodes, bounds), (3 * len(seen.firsts), shape[1])),
            border_coupling=np.add.reduceat(self._of_point.mT @ of_lens, seen.firsts),
        )

    def moved_points(self, point_steps: np.ndarray, camera_steps: np.ndarray) -> np.ndarray:
        """In anchors that have moved with their cameras."""
        points = self.unknowns.points
        anchors = self.problem.points.anchors
        in_anchors = camera_steps[anchors].reshape(-1, 2, 3) @ self.cameras.world_from_camera[anchors]
        turns, shifts = in_anchors.swapaxes(0, 1)
        carried = np.cross(turns, np.column_stack([points[:, :2], np.ones(len(points))])) + points[:, 2:] * shifts
        steps = point_steps - np.pad(carried[:, :2], ((0, 0), (0, 1))) + points * carried[:, 2:]
        moved = points + steps
        # A change of scale is linear in the depth, and a point without parallax in its inverse.
        is_known = self._inverse_depth_sigmas < _KNOWN_DEPTH_SIGMA * points[:, 2]
        is_known &= np.abs(steps[:, 2]) < points[:, 2] / 2
        moved[is_known, 2] = points[is_known, 2] ** 2 / (points[is_known, 2] - steps[is_known, 2])
        return moved.clip(-_MAX_POINT, _MAX_POINT)

    @property
    def _sigmas(self) -> np.ndarray:
        return self.sigmas_px[self.problem.observations.groups]

    @cached_property
    def _squares(self) -> np.ndarray:
        return (_lengths_px(self.innovations_px) / self._sigmas) ** 2

    @cached_property
    def _track_chi_squares(self) -> np.ndarray:
        return np.add.reduceat(_VIEW_LOSS.cost(self._squares), self.problem.observations.firsts)

    @property
    def _track_gains(self) -> np.ndarray:
        """Student's loss is Cauchy's times 1 + k / degrees, for k residuals beyond the point's three unknowns."""
        return 1 + (2 * np.bincount(self.problem.observations.points) - 3) / _TRACK_DEGREES

    @cached_property
    def _whitener(self) -> sparse.csr_array:
        """(n, n), with the losses' weights."""
        of_tracks = np.sqrt(self._track_gains) * _TRACK_LOSS.root_weight(self._track_chi_squares)
        weights = _VIEW_LOSS.root_weight(self._squares) * of_tracks[self.problem.observations.points] / self._sigmas
        weights[np.isnan(self.innovations_px[:, 0])] = 0.0
        return sparse.diags_array(weights) @ self.problem.track_whitener

    @cached_property
    def _of_point(self) -> np.ndarray:
        return _times(self._whitener, self.reprojections.of_point)

    @cached_property
    def _point_equations(self) -> NormalEquations:
        firsts = self.problem.observations.firsts
        by_view = NormalEquations.of(self._of_point, _times(self._whitener, self.reprojections.errors))
        by_point = NormalEquations(*(np.add.reduceat(part, firsts) for part in (by_view.information, by_view.gradient)))
        of_prior = self.problem.points.prior_weights[:, None, None] * np.array([0.0, 0.0, 1.0])
        return (by_point + NormalEquations.of(of_prior, self._prior_residuals[:, None])).damped(_POINT_DAMPING)

    @cached_property
    def _inverse_depth_sigmas(self) -> np.ndarray:
        return np.sqrt(self._point_equations.covariance()[:, 2, 2])

    @property
    def _prior_residuals(self) -> np.ndarray:
        points = self.problem.points
        return points.prior_weights * (self.unknowns.points[:, 2] - points.prior_inverse_depths)


def _lengths_px(innovations_px: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.linalg.norm(innovations_px, axis=1), nan=_BEHIND_PX)


def _fitted_sigmas_px(innovations_px: np.ndarray, seen: Observations) -> np.ndarray:
    """For each group, from its median in the first camera. A loop that fits badly so pulls little."""
    of_first = slice(None) if seen.is_second is None else ~seen.is_second
    innovations_px, groups = innovations_px[of_first], seen.groups[of_first]
    order = np.argsort(groups, kind="stable")
    by_group = np.split(_lengths_px(innovations_px)[order], np.cumsum(np.bincount(groups))[:-1])
    sigmas = np.array([np.median(lengths) for lengths in by_group]) / _MEDIAN_LENGTH
    sigmas[0] = max(sigmas[0] / _TRACK_REDUNDANCY**0.5, _LEAST_TRACK_SIGMA_PX)
    sigmas[1:] = np.maximum(sigmas[1:] / _MATCH_REDUNDANCY**0.5, _LEAST_MATCH_SIGMA_PX)
    return sigmas


def _times(matrix: sparse.sparray, values: np.ndarray) -> np.ndarray:
    return (matrix @ values.reshape(len(values), -1)).reshape(values.shape)


def _camera_information(of_camera: np.ndarray, nodes: np.ndarray, weights: sparse.sparray, size: int) -> sparse.sparray:
    """J' weights J. There is a block for each two views of a track, which is too many to hold at once."""
    half = sparse.csr_array(sparse.tril(weights, -1) + sparse.diags_array(weights.diagonal() / 2))  # it is symmetric
    total = sparse.bsr_array((size, size), blocksize=(6, 6))
    for start in range(0, len(nodes), _OBSERVATIONS_AT_ONCE):
        rows = slice(start, start + _OBSERVATIONS_AT_ONCE)
        part = half[rows]
        shape = (2 * part.shape[0], size)
        blocks = part.data[:, None, None] * of_camera[part.indices]
        weighted = sparse.bsr_array((blocks, nodes[part.indices], part.indptr), shape)
        plain = sparse.bsr_array((of_camera[rows], nodes[rows], np.arange(part.shape[0] + 1)), shape)
        total = total + plain.T @ weighted
    return total + total.T
