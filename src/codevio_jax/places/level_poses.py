"""Poses in position and yaw, which are all that drifts when gravity is seen. One is (x, y, z, yaw), (..., 4)."""

from typing import NamedTuple

import numpy as np

from codevio_jax.geometry.host_rotations import pose_matrix


def turn(poses: np.ndarray) -> np.ndarray:
    """(..., 3, 3)"""
    cosines, sines = np.cos(poses[..., 3]), np.sin(poses[..., 3])
    rotations = np.zeros((*poses.shape[:-1], 3, 3))
    rotations[..., 0, 0] = rotations[..., 1, 1] = cosines
    rotations[..., 1, 0], rotations[..., 0, 1] = sines, -sines
    rotations[..., 2, 2] = 1.0
    return rotations


def matrix(poses: np.ndarray) -> np.ndarray:
    return pose_matrix(turn(poses), poses[..., :3])


def at(position: np.ndarray) -> np.ndarray:
    return np.append(position, 0.0)


def compose(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """a_from_c, of a_from_b and b_from_c."""
    return first + _turned(first, second)


def inverse(poses: np.ndarray) -> np.ndarray:
    return -_turned(-poses, poses)


def difference(poses: np.ndarray, others: np.ndarray) -> np.ndarray:
    """With the yaw the short way round."""
    gaps = poses - others
    gaps[..., 3] = (gaps[..., 3] + np.pi) % (2 * np.pi) - np.pi
    return gaps


def compose_jacobians(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., 4, 4) by each of the two."""
    lever = _turned(first, second)
    by_first = np.tile(np.eye(4), (*lever.shape[:-1], 1, 1))
    by_second = by_first.copy()
    by_first[..., 0, 3], by_first[..., 1, 3] = -lever[..., 1], lever[..., 0]
    by_second[..., :3, :3] = turn(first)
    return by_first, by_second


def inverse_jacobian(poses: np.ndarray) -> np.ndarray:
    by_first, by_second = compose_jacobians(-poses, -poses)
    jacobian = -by_second
    jacobian[..., :2, 3] = -by_first[..., :2, 3]
    return jacobian


def _turned(by: np.ndarray, poses: np.ndarray) -> np.ndarray:
    return np.concatenate([(turn(by) @ poses[..., :3, None])[..., 0], poses[..., 3:]], axis=-1)


class Edge(NamedTuple):
    """A measurement of one pose in the frame of another."""

    start_from_end: np.ndarray
    covariance: np.ndarray
    drift_m: float
    """It cannot be further off than this. Unlike sigmas, these add up along a path."""
    is_loop: bool
    """It is one recognition, and so may be false. One that is joined to other edges has been borne out."""

    def then(self, other: "Edge") -> "Edge":
        by_self, by_other = compose_jacobians(self.start_from_end, other.start_from_end)
        return Edge(
            compose(self.start_from_end, other.start_from_end),
            by_self @ self.covariance @ by_self.T + by_other @ other.covariance @ by_other.T,
            self.drift_m + other.drift_m,
            is_loop=False,
        )

    def reversed(self) -> "Edge":
        jacobian = inverse_jacobian(self.start_from_end)
        covariance = jacobian @ self.covariance @ jacobian.T
        return self._replace(start_from_end=inverse(self.start_from_end), covariance=covariance)

    def fused(self, other: "Edge") -> "Edge":
        """With another measurement of the same two poses."""
        gain = self.covariance @ np.linalg.inv(self.covariance + other.covariance)
        return Edge(
            self.start_from_end + gain @ difference(other.start_from_end, self.start_from_end),
            gain @ other.covariance,
            min(self.drift_m, other.drift_m),
            is_loop=False,
        )
