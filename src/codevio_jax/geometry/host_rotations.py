"""Rotation matrices in NumPy, for the work around the filter that is not worth compiling."""

import numpy as np

_IDENTITY = np.eye(3)
_GENERATORS = np.cross(_IDENTITY, _IDENTITY[:, None]).reshape(3, 9)


def exp(rotation_vectors: np.ndarray) -> np.ndarray:
    """Rodrigues' formula over the leading axes."""
    angles = np.sqrt(np.add.reduce(rotation_vectors * rotation_vectors, -1))[..., None, None] / np.pi
    cross = skew(rotation_vectors)
    return _IDENTITY + _sinc(angles) * cross + _sinc(angles / 2) ** 2 / 2 * cross @ cross


def _sinc(half_turns: np.ndarray) -> np.ndarray:
    """`np.sinc` of what is not negative. For a few values, NumPy's own takes three times as long."""
    angles = np.maximum(np.pi * half_turns, 1e-20)
    return np.sin(angles) / angles


def skew(vectors: np.ndarray) -> np.ndarray:
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def chain(turns: np.ndarray) -> np.ndarray:
    """(..., N + 1, 3, 3): the orientation before and after each of the rotation vectors (..., N, 3), by doubling."""
    rotations = exp(np.concatenate([np.zeros_like(turns[..., :1, :]), turns], axis=-2))
    stride = 1
    while stride < rotations.shape[-3]:
        rotations[..., stride:, :, :] = rotations[..., :-stride, :, :] @ rotations[..., stride:, :, :]
        stride *= 2
    return rotations


def small_angles(rotations: np.ndarray) -> np.ndarray:
    """Each axis times the sine of its angle: for small rotations, the rotation vectors to second order."""
    return rotations.reshape(*rotations.shape[:-2], 9) @ _GENERATORS.T / 2


def best_rotation(moved: np.ndarray, original: np.ndarray) -> np.ndarray:
    """The rotation that best takes the vectors `original` (N, 3) to `moved`."""
    left, _, right = np.linalg.svd(moved.T @ original)
    return left * [1.0, 1.0, np.linalg.det(left @ right)] @ right


def best_yaw_rad(matrix: np.ndarray) -> float:
    """The turn about z that is nearest to a rotation, or that fits best given the sum of `moved @ original.T`."""
    return float(np.arctan2(matrix[1, 0] - matrix[0, 1], matrix[0, 0] + matrix[1, 1]))


def best_yaw(matrix: np.ndarray) -> np.ndarray:
    """The same as a rotation matrix."""
    return exp(np.array([0.0, 0.0, best_yaw_rad(matrix)]))


def tangents(directions: np.ndarray) -> np.ndarray:
    """(..., 2, 3): two unit vectors at right angles to each unit direction."""
    first = np.cross(directions, np.eye(3)[np.abs(directions).argmin(-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return np.stack([first, np.cross(directions, first)], axis=-2)


def pose_matrix(rotation: np.ndarray, position: np.ndarray) -> np.ndarray:
    pose = np.zeros((*np.shape(rotation)[:-2], 4, 4))
    pose[..., :3, :3] = rotation
    pose[..., :3, 3] = position
    pose[..., 3, 3] = 1.0
    return pose
