"""The images' share of the normal equations, with the points eliminated by the Schur complement."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from codevio_jax.smoother import models
from codevio_jax.smoother.problem import LENS, MOUNT, Problem, Unknowns

# A track slides off its corner, so each error repeats this share of the one before. Only the rest is news.
_CARRIED_SHARE = 0.6
# Tracks share their errors, and the median misses their tails. Trusted as they fit, they make the world too small.
_TRACK_CAUTION = 1.3
_CAUCHY_SIGMAS = 0.5  # Narrow, since a track that fits worse than most is sliding.
_BEHIND_PX = 1000.0
_MEDIAN_LENGTH = 1.177  # of two standard normals
_LEAST_TRACK_SIGMA_PX, _LEAST_MATCH_SIGMA_PX = 0.05, 0.5
_TRACK_REDUNDANCY, _MATCH_REDUNDANCY = 0.8, 0.25  # the share of an error that fitting the point leaves
_POINT_DAMPING = np.array([1.0, 1.0, 4.0])
_KNOWN_DEPTH_SIGMA = 0.3
_MAX_POINT = 100.0  # Nothing holds a point that has gone behind its cameras, and it would run off to infinity.


@dataclass(frozen=True, eq=False)
class Vision:
    """The reprojections at one value of the unknowns."""

    problem: Problem
    unknowns: Unknowns
    cameras: models.Cameras
    reprojections: models.Reprojections
    carried: np.ndarray
    """For each observation, the share of the error before it."""
    errors: np.ndarray

    @classmethod
    def of(cls, problem: Problem, unknowns: Unknowns) -> "Vision":
        seen = problem.observations
        cameras = models.cameras(unknowns, problem.nodes)
        found = models.reprojections(unknowns, cameras, problem.points, seen)
        carried = _CARRIED_SHARE * (~seen.is_first & (seen.groups == 0))
        is_sound = found.is_ahead & (np.roll(found.is_ahead, 1) | (carried == 0))
        errors = np.where(is_sound[:, None], _news(found.errors, carried), np.nan)
        return cls(problem, unknowns, cameras, found, carried, errors)

    def lengths_px(self) -> np.ndarray:
        return np.nan_to_num(np.linalg.norm(self.errors, axis=1), nan=_BEHIND_PX)

    def sigmas_px(self) -> np.ndarray:
        """For each group, from its median error. A loop that fits badly so pulls little."""
        seen = self.problem.observations
        order = np.argsort(seen.groups, kind="stable")
        by_group = np.split(self.lengths_px()[order], np.cumsum(np.bincount(seen.groups))[:-1])
        sigmas = np.array([np.median(lengths) for lengths in by_group]) / _MEDIAN_LENGTH
        sigmas[0] = max(sigmas[0] / _TRACK_REDUNDANCY**0.5, _LEAST_TRACK_SIGMA_PX)
        sigmas[1:] = np.maximum(sigmas[1:] / _MATCH_REDUNDANCY**0.5, _LEAST_MATCH_SIGMA_PX)
        return sigmas

    def cost(self, sigmas_px: np.ndarray) -> float:
        return float(_CAUCHY_SIGMAS**2 * np.log(self._losses(sigmas_px)).sum() + np.sum(self._prior_errors() ** 2))

    def reduced(self, sigmas_px: np.ndarray) -> "Reduced":
        seen = self.problem.observations
        found = self.reprojections
        weights = ~np.isnan(self.errors[:, 0]) / (self._sigmas(sigmas_px) * np.sqrt(self._losses(sigmas_px)))
        weights = weights[:, None, None]
        errors = weights * np.nan_to_num(self.errors)[..., None]
        of_point = weights * _news(found.of_point, self.carried)
        # The errors ride along as a last column of the lens's, so that one elimination serves both.
        border = np.concatenate([weights * _news(found.of_lens, self.carried), errors], axis=-1)
        count = len(seen.nodes)
        blocks = np.stack([-self.carried[:, None, None] * np.roll(found.of_camera, 1, 0), found.of_camera], axis=1)
        columns = np.column_stack([np.where(self.carried > 0, np.roll(seen.nodes, 1), seen.nodes), seen.nodes])
        of_cameras = sparse.bsr_array(
            ((weights[:, None] * blocks).reshape(-1, 2, 6), columns.ravel(), 2 * np.arange(count + 1)),
            shape=(2 * count, 6 * len(self.unknowns.late_s)),
        )

        firsts = np.flatnonzero(seen.is_first)
        prior_weights = self.problem.points.prior_weights
        information = np.add.reduceat(of_point.swapaxes(1, 2) @ of_point, firsts) + np.diag(_POINT_DAMPING)
        information[:, 2, 2] += prior_weights**2
        whitener = np.linalg.inv(np.linalg.cholesky(information))
        explained = np.add.reduceat(of_point.swapaxes(1, 2) @ border, firsts)
        explained[:, 2, -1] += prior_weights * self._prior_errors()
        explained = (whitener @ explained).reshape(3 * len(firsts), -1)
        of_points = sparse.bsr_array(
            (of_point @ whitener[seen.points].swapaxes(1, 2), seen.points, np.arange(count + 1)),
            shape=(2 * count, 3 * len(firsts)),
        )
        transposed = of_cameras.T
        coupling = transposed @ of_points
        border = border.reshape(2 * count, -1)
        return Reduced(
            vision=self,
            of_cameras=transposed @ of_cameras - coupling @ coupling.T,
            cross=transposed @ border - coupling @ explained,
            of_lens=border.T @ border - explained.T @ explained,
            coupling=coupling,
            explained=explained,
            whitener=whitener,
        )

    def _sigmas(self, sigmas_px: np.ndarray) -> np.ndarray:
        seen = self.problem.observations
        starts_track = (seen.groups == 0) & (self.carried == 0)
        caution = np.where(seen.groups == 0, _TRACK_CAUTION, 1.0)
        return caution * sigmas_px[seen.groups] / np.where(starts_track, np.sqrt(1 - _CARRIED_SHARE**2), 1.0)

    def _losses(self, sigmas_px: np.ndarray) -> np.ndarray:
        return 1 + (self.lengths_px() / self._sigmas(sigmas_px) / _CAUCHY_SIGMAS) ** 2

    def _prior_errors(self) -> np.ndarray:
        points = self.problem.points
        return points.prior_weights * (self.unknowns.points[:, 2] - points.prior_inverse_depths)


@dataclass(frozen=True, eq=False)
class Reduced:
    """Normal equations in the cameras' poses and the lens. A last column holds the gradient."""

    vision: Vision
    of_cameras: sparse.sparray
    cross: np.ndarray
    of_lens: np.ndarray
    coupling: sparse.sparray
    explained: np.ndarray
    whitener: np.ndarray
    """These three give the points back."""

    def moved_points(self, node_steps: np.ndarray, sensor_step: np.ndarray, share: float) -> np.ndarray:
        """After a share of the step, in anchors that have moved with their nodes."""
        cameras = self.vision.cameras
        changes = (cameras.of_node @ node_steps[..., None])[..., 0] + cameras.of_mount @ sensor_step[MOUNT]
        pulled = self.explained @ np.append(sensor_step[LENS], 1.0) + self.coupling.T @ changes.ravel()
        steps = -(self.whitener.swapaxes(1, 2) @ pulled.reshape(-1, 3, 1))[..., 0]
        points = self.vision.unknowns.points
        anchors = self.vision.problem.points.anchors
        turns, shifts = (changes[anchors].reshape(-1, 2, 3) @ cameras.world_from_camera[anchors]).swapaxes(0, 1)
        carried = np.cross(turns, np.column_stack([points[:, :2], np.ones(len(points))])) + points[:, 2:] * shifts
        steps = share * (steps - np.pad(carried[:, :2], ((0, 0), (0, 1))) + points * carried[:, 2:])
        moved = points + steps
        # A change of scale is linear in the depth, and a point without parallax in its inverse.
        is_known = self.whitener[:, 2, 2] < _KNOWN_DEPTH_SIGMA * points[:, 2]
        is_known &= np.abs(steps[:, 2]) < points[:, 2] / 2
        moved[is_known, 2] = points[is_known, 2] ** 2 / (points[is_known, 2] - steps[is_known, 2])
        return moved.clip(-_MAX_POINT, _MAX_POINT)


def _news(values: np.ndarray, carried: np.ndarray) -> np.ndarray:
    return values - carried.reshape(-1, *(1,) * (values.ndim - 1)) * np.roll(values, 1, axis=0)
