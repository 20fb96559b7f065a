"""Bends the path in position and yaw until its loops nearly close, and drops the loops that stand alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from codevio_jax.filter import Navigation
from codevio_jax.geometry.host_rotations import exp
from codevio_jax.smoother.loops import Loop
from codevio_jax.smoother.problem import Nodes

_ODOMETRY_M, _ODOMETRY_RAD = 0.03, 0.002  # per root of a metre, and of a second
_BREAK_SIGMA = 1000.0
_LOOP_DEPTHS, _LOOP_RAD = 0.03, 0.015
_MAX_SIGMAS = 3.0
_WITNESS_S = 5.0
_ITERATIONS = 10
_UP = np.array([0.0, 0.0, 1.0])


def supported(loops: list[Loop], nodes: Nodes, positions: np.ndarray) -> list[Loop]:
    """A loop that would move the path needs a witness: another, from another image, that asks for the same."""

    def agrees(loop: Loop, yaw_rad: float, shift: np.ndarray) -> bool:
        miss = np.append(loop.shift - shift, _wrapped(loop.yaw_rad - yaw_rad))
        return bool(np.linalg.norm(miss / _sigmas(loop)) < _MAX_SIGMAS)

    def is_witness(other: Loop, loop: Loop) -> bool:
        is_near = other.new != loop.new and abs(nodes.times_s[other.new] - nodes.times_s[loop.new]) < _WITNESS_S
        lever = positions[loop.new] - positions[other.new]
        return is_near and agrees(loop, other.yaw_rad, other.shift + exp(other.yaw_rad * _UP) @ lever - lever)

    return [loop for loop in loops if agrees(loop, 0.0, np.zeros(3)) or any(is_witness(other, loop) for other in loops)]


def bend(
    navigation: Navigation, nodes: Nodes, positions: np.ndarray, loops: list[Loop]
) -> tuple[Navigation, list[Loop]]:
    """`positions` are the cameras'. Also gives the loops that the result fits."""
    count = len(positions)
    starts = np.array([*range(count - 1), *(loop.old for loop in loops)])
    ends = np.array([*range(1, count), *(loop.new for loop in loops)])
    is_loop = np.arange(len(starts)) >= count - 1
    measured = np.pad(positions[ends] - positions[starts], ((0, 0), (0, 1)))
    measured[is_loop] += [np.append(loop.shift, loop.yaw_rad) for loop in loops]
    steps_m = np.linalg.norm(np.diff(positions, axis=0), axis=1) + 0.01
    sigmas = np.column_stack([*[_ODOMETRY_M * steps_m**0.5] * 3, _ODOMETRY_RAD * np.diff(nodes.times_s) ** 0.5])
    sigmas[np.diff(nodes.parts) != 0] = _BREAK_SIGMA
    sigmas = np.vstack([sigmas, *map(_sigmas, loops)])

    poses = np.pad(positions, ((0, 0), (0, 1)))  # and the change of yaw
    for iteration in range(_ITERATIONS + 1):
        turned = (exp(poses[starts, 3:] * _UP) @ measured[:, :3, None])[..., 0]
        errors = poses[ends] - poses[starts] - np.column_stack([turned, measured[:, 3]])
        errors[:, 3] = _wrapped(errors[:, 3])
        misses = np.linalg.norm(errors / sigmas, axis=1)
        if iteration < _ITERATIONS:
            weights = 1 / (sigmas * np.sqrt(1 + is_loop * misses**2 / _MAX_SIGMAS**2)[:, None])
            poses[1:] += _step(starts, ends, turned, errors, weights)

    yaws = exp(poses[:, 3:] * _UP)
    bent = navigation._replace(
        world_from_imu=yaws @ navigation.world_from_imu,
        position=poses[:, :3] + (yaws @ (navigation.position - positions)[..., None])[..., 0],
        velocity=(yaws @ navigation.velocity[..., None])[..., 0],
    )
    return bent, [loop for loop, miss in zip(loops, misses[is_loop], strict=True) if miss < _MAX_SIGMAS]


def _step(
    starts: np.ndarray, ends: np.ndarray, turned: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Of every pose but the first."""
    blocks = np.tile(np.stack([-np.eye(4), np.eye(4)]), (len(starts), 1, 1, 1))
    blocks[:, 0, :3, 3] = -np.cross(_UP, turned)
    blocks *= weights[:, None, :, None]
    columns = np.column_stack([starts, ends]).ravel()
    jacobian = sparse.bsr_array((blocks.reshape(-1, 4, 4), columns, 2 * np.arange(len(starts) + 1))).tocsc()[:, 4:]
    return -spsolve(sparse.csc_array(jacobian.T @ jacobian), jacobian.T @ (weights * errors).ravel()).reshape(-1, 4)


def _sigmas(loop: Loop) -> np.ndarray:
    return np.array([*[_LOOP_DEPTHS * loop.depth_m] * 3, _LOOP_RAD])


def _wrapped(angle_rad: np.ndarray | float) -> np.ndarray:
    return np.asarray((angle_rad + np.pi) % (2 * np.pi) - np.pi)
