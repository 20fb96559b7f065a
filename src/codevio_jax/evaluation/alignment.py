"""The transform that lays an estimated path on the true one, in the least-squares sense."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.geometry.host_rotations import best_yaw

Alignment = Literal["posyaw", "se3", "sim3"]


@dataclass(frozen=True, eq=False)
class Similarity:
    """Takes a point x to `scale * rotation @ x + translation`."""

    rotation: np.ndarray
    translation: np.ndarray
    scale: float = 1.0

    @property
    def matrix(self) -> np.ndarray:
        """4 x 4, with the scale in it."""
        return np.block([[self.scale * self.rotation, self.translation[:, None]], [np.zeros(3), 1.0]])

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Move points (..., 3)."""
        return self.scale * points @ self.rotation.T + self.translation

    def apply_to_poses(self, poses: np.ndarray) -> np.ndarray:
        """Move poses (..., 4, 4), which stay rigid."""
        moved = self.matrix @ poses
        moved[..., :3, :3] /= self.scale
        return moved


def align(estimated: np.ndarray, true: np.ndarray, alignment: Alignment = "posyaw") -> Similarity:
    """The transform of the given kind that brings positions (N, 3) nearest to the true ones (Umeyama, 1991).

    "posyaw" turns about the vertical only, which leaves exactly what an IMU and a camera cannot observe.
    """
    if alignment not in get_args(Alignment):
        raise InputError(f"Unknown alignment {alignment!r}. Choose from {', '.join(get_args(Alignment))}.")
    estimated_mean = estimated.mean(axis=0)
    true_mean = true.mean(axis=0)
    covariance = (true - true_mean).T @ (estimated - estimated_mean)
    rotation = best_yaw(covariance) if alignment == "posyaw" else _best_rotation(covariance)
    agreement = np.sum(rotation * covariance)
    spread = np.sum((estimated - estimated_mean) ** 2)
    scale = float(agreement / spread) if alignment == "sim3" and min(agreement, spread) > 1e-18 else 1.0
    return Similarity(rotation, true_mean - scale * rotation @ estimated_mean, scale)


def _best_rotation(covariance: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(covariance)
    return left @ np.diag([1, 1, np.sign(np.linalg.det(left @ right))]) @ right
