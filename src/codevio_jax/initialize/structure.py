"""The tracked points of a window: the path's shape that they show, and their reprojection from given camera poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codevio_jax.frontend.view import View
from codevio_jax.geometry.triangulation import triangulate
from codevio_jax.models.track_noise import whitener
from codevio_jax.optimize import Cauchy, NormalEquations, Schur

_MIN_VIEWS_OF_A_POINT = 3
_MIN_POINTS, _POINTS_OF_A_VIEW = 25, 70
# White, and per square root of a second. Far above a tracker's own, since the lens and the shutter are not yet refined.
_SIGMA_PX, _DRIFT_PX = 0.5, 0.7
_LOSS = Cauchy(2.0)
_POINT_DAMPING = 1e-6


def spread_evenly(views: Sequence[View], count: int) -> list[View]:
    """At most `count` of them, with the first and the last."""
    return [views[i] for i in np.unique(np.linspace(0, len(views) - 1, count).round().astype(int))]


@dataclass(frozen=True, eq=False)
class Tracks:
    """P points in K views."""

    bearings: np.ndarray
    """(P, K, 3)"""
    seen: np.ndarray
    whitener: np.ndarray
    """(P, K, K): for a track's errors along one image axis, in radians."""
    focal_px: float

    @classmethod
    def of(cls, views: Sequence[View], focal_px: float) -> "Tracks":
        """The longest of each view, so that a stretch of short tracks is not left out."""
        all_ids = np.concatenate([view.ids for view in views])
        ids, counts = np.unique(all_ids[all_ids >= 0], return_counts=True)
        ids = ids[np.argsort(-counts, kind="stable")[: np.sum(counts >= _MIN_VIEWS_OF_A_POINT)]]
        ids = np.unique(np.concatenate([ids[np.isin(ids, view.ids)][:_POINTS_OF_A_VIEW] for view in views]))
        bearings = np.tile([0.0, 0.0, 1.0], (len(ids), len(views), 1))
        seen = np.zeros(bearings.shape[:2], bool)
        for index, view in enumerate(views):
            points, slots = np.nonzero(ids[:, None] == view.ids)
            bearings[points, index] = view.bearings[slots]
            seen[points, index] = True
        times_s = np.array([view.time_s for view in views])
        ages_s = (times_s - times_s[seen.argmax(1), None]) * seen
        return cls(bearings, seen, focal_px * whitener(ages_s, _SIGMA_PX, _DRIFT_PX), focal_px)

    @property
    def are_enough(self) -> bool:
        return len(self.seen) >= _MIN_POINTS and self.seen.sum(0).min() >= _MIN_POINTS / 4

    @cached_property
    def axes(self) -> np.ndarray:
        """(K, P, 3, 3): as rows in the camera, its x and y turned to lie across each bearing, and the bearing."""
        bearings = self.bearings.swapaxes(0, 1)
        halfway = (bearings + np.array([0.0, 0.0, 1.0])) / (1 + bearings[..., 2:])
        across = np.eye(2, 3) - bearings[..., :2, None] * halfway[..., None, :]
        return np.concatenate([across, bearings[..., None, :]], axis=-2)

    def rays(self, rotations: np.ndarray) -> np.ndarray:
        return (self.bearings.swapaxes(0, 1) @ rotations.mT).swapaxes(0, 1)

    def shape(self, rotations: np.ndarray) -> np.ndarray:
        """(K, 3): the cameras' positions but for scale, where the rays come nearest to meeting."""
        rays = self.rays(rotations)
        count = len(rotations)
        weights = self.seen.astype(float)
        centring = np.kron(np.linalg.svd(np.ones((1, count)))[2][1:].T, np.eye(3))
        for _ in range(3):
            # The squared distance of point x from the ray of camera p is (x - p)' across (x - p).
            across = weights[..., None, None] * (np.eye(3) - rays[..., None] * rays[..., None, :])
            of_cameras = (np.eye(count)[:, None, :, None] * across.sum(0)[:, :, None]).reshape(3 * count, -1)
            equations = Schur(
                shared=NormalEquations(of_cameras, np.zeros(3 * count)),
                own=NormalEquations(across.sum(1), np.zeros((len(rays), 3))),
                coupling=-across.reshape(len(rays), -1, 3).mT,
            ).damped(1e-9)
            flat = centring @ np.linalg.eigh(equations.reduced().chained(centring).information)[1][:, 0]
            positions = flat.reshape(count, 3)
            offsets = equations.own_steps(flat)[:, None] - positions
            ranges = np.linalg.norm(offsets, axis=-1)
            ranges = np.maximum(ranges, np.median(ranges[self.seen]) / 2)
            angles = np.linalg.norm(np.cross(offsets, rays), axis=-1) / ranges
            robust = Cauchy(3 * np.median(angles[self.seen]) + 1e-9).root_weight(angles**2)
            weights = self.seen * (robust * np.median(ranges[self.seen]) / ranges) ** 2
        return (positions - positions[0]) * np.sign(np.median(np.sum(offsets * rays, -1)[self.seen]))


@dataclass(frozen=True, eq=False)
class Structure:
    """The points as K cameras see them. Each is in anchored inverse depth, from the first camera that sees it."""

    tracks: Tracks
    positions: np.ndarray
    """(K, 3)"""
    axes: np.ndarray
    """(P, K, 3, 3): the tracks', in the world. Zero where the point is not seen."""
    anchor_axes: np.ndarray
    """(P, 3, 3)"""
    baselines: np.ndarray
    """(P, K, 3): from each camera to the anchor."""
    points: np.ndarray
    """(P, 3)"""

    @classmethod
    def at_infinity(cls, tracks: Tracks, rotations: np.ndarray, positions: np.ndarray) -> "Structure":
        axes = (tracks.axes.reshape(len(rotations), -1, 3) @ rotations.mT).reshape(tracks.axes.shape).swapaxes(0, 1)
        anchors = tracks.seen.argmax(1)
        return cls(
            tracks=tracks,
            positions=positions,
            axes=axes * tracks.seen[..., None, None],
            anchor_axes=axes[np.arange(len(axes)), anchors],
            baselines=positions[anchors, None] - positions,
            points=np.zeros((len(axes), 3)),
        )

    @classmethod
    def triangulated(cls, tracks: Tracks, rotations: np.ndarray, positions: np.ndarray) -> "Structure":
        """The best points for these poses of the cameras."""
        far = cls.at_infinity(tracks, rotations, positions)
        forward = np.tile([0.0, 0.0, 1.0], (len(far.points), 1))
        bearings, baselines = (vectors @ far.anchor_axes.mT for vectors in (far.axes[:, :, 2], far.baselines))
        outlier_rad = _LOSS.scale * np.hypot(_SIGMA_PX, _DRIFT_PX) / tracks.focal_px
        points = triangulate(forward, bearings, baselines, tracks.seen, outlier_rad=outlier_rad)
        return far._with_those_in_front(points).improved()

    def seen_from(self, rotations: np.ndarray, positions: np.ndarray) -> "Structure":
        """The best points for other poses: these, grown with the path, and then improved."""
        far = self.at_infinity(self.tracks, rotations, positions)
        shrinkage = np.sum(self.baselines * far.baselines) / np.sum(far.baselines**2)
        return far._with_those_in_front(self.points * (1, 1, shrinkage)).improved().improved()

    def improved(self) -> "Structure":
        """By a Gauss-Newton step of each point, under the tracks' drift."""
        equations = NormalEquations.of(self._weighted(self._of_points()), self._weighted_residuals())
        return self._with_those_in_front(self.points + equations.damped(_POINT_DAMPING).solve())

    def _with_those_in_front(self, points: np.ndarray) -> "Structure":
        """A track near the epipole, as on a car ahead, would fit a point that the camera has passed through."""
        moved = replace(self, points=points)
        is_behind = np.any(np.einsum("pki,pki->pk", self.axes[:, :, 2], moved._rays) < 0, axis=1, keepdims=True)
        return replace(self, points=np.where(is_behind, self.points, points)) if is_behind.any() else moved

    @property
    def inverse_depths(self) -> np.ndarray:
        return self.points[:, 2]

    @property
    def parallax_rad(self) -> float:
        """The median point's, over the whole path."""
        return float(np.median(self.inverse_depths) * np.linalg.norm(np.ptp(self.positions, axis=0)))

    @cached_property
    def residuals(self) -> np.ndarray:
        """(P, K, 2), whitened."""
        return self.tracks.whitener @ self._residuals_rad

    @property
    def cost(self) -> float:
        return float(_LOSS.cost(np.sum(self.residuals**2, axis=-1)).sum())

    def linearized(self) -> Schur:
        """Shared are a turn put before each camera's rotation, and a shift of it. The anchor stays where it is."""
        count = len(self.positions)
        turned = np.cross(self._of_rays, self._rays[:, :, None])
        of_pose = np.concatenate([turned, -self._of_rays * self.inverse_depths[:, None, None, None]], axis=-1)
        mixing = self.tracks.whitener * self._weights
        of_poses = (mixing[:, :, None, :, None] * of_pose.swapaxes(1, 2)[:, None]).reshape(-1, 2 * count, 6 * count)
        return Schur.of(of_poses, self._weighted(self._of_points()), self._weighted_residuals()).damped(_POINT_DAMPING)

    @cached_property
    def _rays(self) -> np.ndarray:
        """(P, K, 3): from each camera to each point, times its inverse depth."""
        from_anchor = self.points[:, None, :2] @ self.anchor_axes[:, :2] + self.anchor_axes[:, 2:]
        return from_anchor + self.inverse_depths[:, None, None] * self.baselines

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self._rays, axis=-1, keepdims=True)

    @cached_property
    def _residuals_rad(self) -> np.ndarray:
        return np.einsum("pkij,pkj->pki", self.axes[:, :, :2], self._rays) / self._lengths

    @cached_property
    def _of_rays(self) -> np.ndarray:
        """(P, K, 2, 3): the Jacobian of `_residuals_rad`."""
        along = self._residuals_rad[..., None] * (self._rays / self._lengths)[:, :, None]
        return (self.axes[:, :, :2] - along) / self._lengths[..., None]

    def _of_points(self) -> np.ndarray:
        sideways = self._of_rays.reshape(len(self.points), -1, 3) @ self.anchor_axes[:, :2].mT
        of_inverse_depth = np.einsum("pkij,pkj->pki", self._of_rays, self.baselines)
        return np.concatenate([sideways.reshape(*of_inverse_depth.shape, 2), of_inverse_depth[..., None]], axis=-1)

    @cached_property
    def _weights(self) -> np.ndarray:
        return _LOSS.root_weight(np.sum(self.residuals**2, axis=-1, keepdims=True))

    def _weighted(self, jacobian: np.ndarray) -> np.ndarray:
        """(P, 2 K, n) from (P, K, 2, n)."""
        rows = (self.tracks.whitener * self._weights) @ jacobian.reshape(*jacobian.shape[:2], -1)
        return rows.reshape(len(rows), -1, jacobian.shape[-1])

    def _weighted_residuals(self) -> np.ndarray:
        return (self.residuals * self._weights).reshape(len(self.points), -1)
