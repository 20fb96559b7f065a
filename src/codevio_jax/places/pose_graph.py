"""Pose-graph optimisation in position and yaw, and the check of the loops against each other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from codevio_jax.geometry.host_rotations import exp
from codevio_jax.optimize import Cauchy, minimize
from codevio_jax.optimize.sparse import SparseEquations
from codevio_jax.places.loops import Loop
from codevio_jax.places.path import CameraPath

_ODOMETRY_M, _ODOMETRY_RAD = 0.03, 0.002  # per root of a metre, and of a second
_BREAK_SIGMA = 1000.0
_LOOP_DEPTHS, _LOOP_RAD = 0.03, 0.015
_MAX_SIGMAS = 3.0
_LOOP_LOSS = Cauchy(_MAX_SIGMAS)
_NEAR_S = 5.0
_ITERATIONS, _TOLERANCE = 20, 1e-3
_UP = np.array([0.0, 0.0, 1.0])


class Correction(NamedTuple):
    position: np.ndarray
    """(N, 3): the cameras' new ones."""
    turn: np.ndarray
    """(N, 3, 3): each camera's, about the vertical."""
    loops: list[Loop]
    """Those that the result fits."""


def consistent(loops: list[Loop], path: CameraPath) -> list[Loop]:
    """A loop that would move the path needs another, from another image, that asks for the same."""

    def agrees(loop: Loop, yaw_rad: float, shift: np.ndarray) -> bool:
        residual = np.append(loop.shift - shift, _wrapped(loop.yaw_rad - yaw_rad))
        return bool(np.linalg.norm(residual / _sigmas(loop)) < _MAX_SIGMAS)

    def confirms(other: Loop, loop: Loop) -> bool:
        is_near = other.new != loop.new and abs(path.times_s[other.new] - path.times_s[loop.new]) < _NEAR_S
        lever = path.position[loop.new] - path.position[other.new]
        return is_near and agrees(loop, other.yaw_rad, other.shift + exp(other.yaw_rad * _UP) @ lever - lever)

    return [loop for loop in loops if agrees(loop, 0.0, np.zeros(3)) or any(confirms(other, loop) for other in loops)]


def optimize(path: CameraPath, loops: list[Loop]) -> Correction:
    graph = minimize(PoseGraph.of(path, loops), _ITERATIONS, tolerance=_TOLERANCE).fit
    fits = graph.chi_squares[graph.is_loop] < _MAX_SIGMAS**2
    kept = [loop for loop, is_fitted in zip(loops, fits, strict=True) if is_fitted]
    return Correction(graph.poses[:, :3], exp(graph.poses[:, 3:] * _UP), kept)


@dataclass(frozen=True, eq=False)
class PoseGraph:
    """An edge joins each node to the next, and then come the loops. A step is of every pose but the first."""

    starts: np.ndarray
    ends: np.ndarray
    measured: np.ndarray
    """(edges, 4): the end's pose less the start's, if the start has not turned."""
    sigmas: np.ndarray
    poses: np.ndarray
    """(N, 4): the position, and the change of yaw."""

    @classmethod
    def of(cls, path: CameraPath, loops: list[Loop]) -> "PoseGraph":
        poses = np.pad(path.position, ((0, 0), (0, 1)))
        count = len(poses)
        starts = np.array([*range(count - 1), *(loop.old for loop in loops)])
        ends = np.array([*range(1, count), *(loop.new for loop in loops)])
        measured = poses[ends] - poses[starts]
        measured[count - 1 :] += np.reshape([(*loop.shift, loop.yaw_rad) for loop in loops], (-1, 4))
        steps_m = np.linalg.norm(np.diff(path.position, axis=0), axis=1) + 0.01
        sigmas = np.column_stack([*[_ODOMETRY_M * steps_m**0.5] * 3, _ODOMETRY_RAD * np.diff(path.times_s) ** 0.5])
        sigmas[np.diff(path.parts) != 0] = _BREAK_SIGMA
        return cls(starts, ends, measured, np.vstack([sigmas, *map(_sigmas, loops)]), poses)

    @property
    def is_loop(self) -> np.ndarray:
        return np.arange(len(self.starts)) >= len(self.poses) - 1

    @property
    def chi_squares(self) -> np.ndarray:
        return np.sum(self._residuals**2, axis=1)

    @property
    def cost(self) -> float:
        return float(np.where(self.is_loop, _LOOP_LOSS.cost(self.chi_squares), self.chi_squares).sum())

    def linearized(self) -> SparseEquations:
        count = len(self.starts)
        weights = np.where(self.is_loop, _LOOP_LOSS.root_weight(self.chi_squares), 1.0)[:, None]
        blocks = np.tile(np.stack([-np.eye(4), np.eye(4)]), (count, 1, 1, 1))
        blocks[:, 0, :3, 3] = -np.cross(_UP, self._turned)
        blocks *= (weights / self.sigmas)[:, None, :, None]
        columns = np.column_stack([self.starts, self.ends]).ravel()
        jacobian = sparse.bsr_array((blocks.reshape(-1, 4, 4), columns, 2 * np.arange(count + 1)))
        return SparseEquations.of(jacobian.tocsc()[:, 4:], (weights * self._residuals).ravel())

    def moved(self, step: np.ndarray) -> "PoseGraph":
        return replace(self, poses=self.poses + np.pad(step.reshape(-1, 4), ((1, 0), (0, 0))))

    @cached_property
    def _turned(self) -> np.ndarray:
        return (exp(self.poses[self.starts, 3:] * _UP) @ self.measured[:, :3, None])[..., 0]

    @cached_property
    def _residuals(self) -> np.ndarray:
        found = self.poses[self.ends] - self.poses[self.starts]
        residuals = np.column_stack([found[:, :3] - self._turned, _wrapped(found[:, 3] - self.measured[:, 3])])
        return residuals / self.sigmas


def _sigmas(loop: Loop) -> np.ndarray:
    return np.array([*[_LOOP_DEPTHS * loop.depth_m] * 3, _LOOP_RAD])


def _wrapped(angle_rad: np.ndarray | float) -> np.ndarray:
    return np.asarray((angle_rad + np.pi) % (2 * np.pi) - np.pi)
