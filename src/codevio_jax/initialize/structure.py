"""The tracked points of a window, fitted to given camera poses and then eliminated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codevio_jax.frontend.view import View
from codevio_jax.geometry.host_rotations import tangents

_MIN_VIEWS = 4
_MAX_POINTS = 120
_CAUCHY_SIGMAS = 2.0


@dataclass(frozen=True, eq=False)
class Fit:
    cost: float
    information: np.ndarray
    """(6K, 6K), of each camera's turn and shift."""
    gradient: np.ndarray
    errors: np.ndarray
    """The length of each observation's residual, in sigmas."""
    inverse_depths: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    bearings: np.ndarray
    """(points, K, 3)"""
    seen: np.ndarray
    sigma_rad: float

    @classmethod
    def of(cls, views: Sequence[View], sigma_rad: float) -> "Observations":
        """The longest tracks."""
        ids = np.stack([view.ids for view in views])
        names, counts = np.unique(ids[ids >= 0], return_counts=True)
        longest = np.argsort(-counts, kind="stable")[:_MAX_POINTS]
        matches = names[longest[counts[longest] >= _MIN_VIEWS], None, None] == ids
        bearings = np.stack([view.bearings for view in views])[np.arange(len(views)), matches.argmax(-1)]
        seen = matches.any(-1)
        return cls(np.where(seen[..., None], bearings, (0.0, 0.0, 1.0)), seen, sigma_rad)

    def rays(self, rotations: np.ndarray) -> np.ndarray:
        return (rotations @ self.bearings[..., None])[..., 0]

    def shape(self, rotations: np.ndarray) -> np.ndarray:
        """(K, 3): the cameras' positions but for scale, where the rays come nearest to meeting."""
        rays = self.rays(rotations)
        count = len(rotations)
        weights = self.seen.astype(float)
        centring = np.kron(np.linalg.svd(np.ones((1, count)))[2][1:].T, np.eye(3))
        for _ in range(3):
            across = weights[..., None, None] * (np.eye(3) - rays[..., None] * rays[..., None, :])
            coupling = across.reshape(len(rays), -1, 3)
            to_point = np.linalg.solve(across.sum(1) + 1e-9 * np.eye(3), coupling.swapaxes(1, 2))
            normal = _block_diagonal(across.sum(0)) - np.tensordot(coupling, to_point, ([0, 2], [0, 1]))
            positions = (centring @ np.linalg.eigh(centring.T @ normal @ centring)[1][:, 0]).reshape(count, 3)
            offsets = (to_point @ positions.ravel())[:, None] - positions
            ranges = np.linalg.norm(offsets, axis=-1)
            ranges = np.maximum(ranges, np.median(ranges[self.seen]) / 2)
            angles = np.linalg.norm(np.cross(offsets, rays), axis=-1) / ranges
            weights = self.seen / (1 + (angles / (3 * np.median(angles[self.seen]) + 1e-9)) ** 2)
            weights *= (np.median(ranges[self.seen]) / ranges) ** 2
        return (positions - positions[0]) * np.sign(np.median(np.sum(offsets * rays, -1)[self.seen]))

    def fit(self, rotations: np.ndarray, positions: np.ndarray) -> Fit:
        """A point is a direction m and an inverse range q from the path's middle c: its rays are m + q (c - p)."""
        rays = self.rays(rotations)
        across = tangents(self.bearings) @ rotations.swapaxes(1, 2) * (self.seen / self.sigma_rad)[..., None, None]
        baselines = positions.mean(0) - positions
        mean_ray = np.sum(rays * self.seen[..., None], axis=1)
        mean_ray /= np.linalg.norm(mean_ray, axis=-1, keepdims=True)
        sideways = tangents(mean_ray)
        # Residuals are linear in the point but for the rays' lengths, so reweighted least squares solves it.
        of_point = np.concatenate([across @ sideways.swapaxes(1, 2)[:, None], across @ baselines[..., None]], axis=-1)
        constant = across @ mean_ray[:, None, :, None]
        scale = np.ones(self.seen.shape)
        for _ in range(3):
            jacobian = (of_point * scale[..., None, None]).reshape(len(rays), -1, 3)
            inverse = np.linalg.inv(jacobian.swapaxes(1, 2) @ jacobian + 1e-3 * np.eye(3))
            points = -inverse @ (
                jacobian.swapaxes(1, 2) @ (constant * scale[..., None, None]).reshape(len(rays), -1, 1)
            )
            toward = mean_ray[:, None] + points[:, :2].swapaxes(1, 2) @ sideways + points[:, 2:] * baselines
            lengths = np.linalg.norm(toward, axis=-1)
            residuals = (constant + of_point @ points[:, None])[..., 0] / lengths[..., None]
            losses = 1 + np.sum(residuals**2, -1) / _CAUCHY_SIGMAS**2
            scale = 1 / (lengths * np.sqrt(losses))

        # From here on the lengths count: the residual is that of the unit ray.
        unit = toward / lengths[..., None]
        slope = (across - residuals[..., None] * unit[..., None, :]) * scale[..., None, None]
        of_point = np.concatenate([slope @ sideways.swapaxes(1, 2)[:, None], slope @ baselines[..., None]], axis=-1)
        of_pose = np.concatenate([np.cross(slope, toward[..., None, :]), -slope * points[:, 2:, None]], axis=-1)
        information, gradient = _eliminate(of_point, of_pose, residuals / np.sqrt(losses)[..., None])
        errors = np.linalg.norm(residuals, axis=-1)[self.seen]
        return Fit(_CAUCHY_SIGMAS**2 * np.log(losses).sum(), information, gradient, errors, points[:, 2, 0])


def _eliminate(of_point: np.ndarray, of_pose: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of the poses, by Schur's complement."""
    count = len(of_point)
    stacked = of_point.reshape(count, -1, 3)
    root = np.linalg.inv(np.linalg.cholesky(stacked.swapaxes(1, 2) @ stacked + 1e-3 * np.eye(3)))
    coupling = (root @ (of_pose.swapaxes(-1, -2) @ of_point).reshape(count, -1, 3).swapaxes(1, 2)).reshape(
        3 * count, -1
    )
    explained = (root @ stacked.swapaxes(1, 2) @ residuals.reshape(count, -1, 1)).ravel()
    by_view = of_pose.swapaxes(0, 1).reshape(-1, 2 * count, 6)
    gradient = (residuals.swapaxes(0, 1).reshape(-1, 1, 2 * count) @ by_view).ravel()
    return _block_diagonal(by_view.swapaxes(1, 2) @ by_view) - coupling.T @ coupling, gradient - coupling.T @ explained


def _block_diagonal(blocks: np.ndarray) -> np.ndarray:
    count, size, _ = blocks.shape
    return (np.eye(count)[:, None, :, None] * blocks[:, :, None]).reshape(count * size, -1)
