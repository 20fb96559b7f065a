"""Absolute and relative errors of a trajectory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.errors import InputError
from codevio_jax.evaluation.alignment import Alignment, Similarity, align
from codevio_jax.geometry.host_rotations import skew, small_angles
from codevio_jax.recordings import Trajectory

RPE_INTERVAL_S = 1.0
_RPE_SLACK_S = 0.1
_LONGEST_GAP_NS = 150_000_000  # between two true poses that are still interpolated
_SAME_TIME_NS = 1_000_000
LEAST_SPREAD_M = 0.05
"""A path that spreads less fixes neither a rotation nor a scale."""


@dataclass(frozen=True, eq=False)
class PoseErrors:
    """The estimated poses that have ground truth, beside it."""

    alignment: Alignment
    truth_from_run: Similarity
    has_truth: np.ndarray
    """One flag for each pose of the run. The arrays below hold the flagged ones."""
    times_ns: np.ndarray
    estimated: np.ndarray
    """(N, 4, 4), aligned: in the truth's world."""
    true: np.ndarray
    """(N, 4, 4)"""

    @property
    def position_errors_m(self) -> np.ndarray:
        """(N, 3): estimated minus true, in the truth's axes."""
        return self.estimated[:, :3, 3] - self.true[:, :3, 3]

    @property
    def rotation_errors_rad(self) -> np.ndarray:
        """(N, 3): the rotation vector that turns the true orientation into the estimated one, in the truth's axes."""
        return _rotation_vectors(self.estimated[:, :3, :3] @ self.true[:, :3, :3].swapaxes(1, 2))

    @property
    def ate_m(self) -> float:
        """RMSE of position."""
        return _rms(self.position_errors_m)

    @property
    def ate_deg(self) -> float:
        """RMSE of orientation."""
        return float(np.degrees(_rms(self.rotation_errors_rad)))

    @property
    def has_fixed_rotation(self) -> bool:
        """Whether the path fixes the alignment's rotation. At rest it does not, nor about a straight path's line."""
        centred = self.true[:, :3, 3] - self.true[:, :3, 3].mean(axis=0)
        if self.alignment == "posyaw":
            return _rms(centred[:, :2]) > LEAST_SPREAD_M
        variances = np.linalg.eigvalsh(centred.T @ centred / len(centred))
        return bool(variances[:2].sum() > LEAST_SPREAD_M**2)

    def rpe(self, interval_s: float = RPE_INTERVAL_S) -> tuple[float, float] | None:
        """RMSE in metres and degrees of the motion over every interval of this length; None if the run holds none."""
        last, misses_ns = nearest(self.times_ns, self.times_ns + round(interval_s * 1e9))
        slack_ns = min(0.6 * np.median(np.diff(self.times_ns)), _RPE_SLACK_S * 1e9) if len(last) > 1 else 0
        first = np.flatnonzero((misses_ns <= slack_ns) & (last > np.arange(len(last))))
        if not len(first):
            return None
        estimated, true = (np.linalg.solve(poses[first], poses[last[first]]) for poses in (self.estimated, self.true))
        error = np.linalg.solve(true, estimated)
        return _rms(error[:, :3, 3]), float(np.degrees(_rms(_rotation_vectors(error[:, :3, :3]))))


def pose_errors(estimate: Trajectory, truth: Trajectory, alignment: Alignment = "posyaw") -> PoseErrors:
    """Interpolate the truth at the estimate's stamps and align the two."""
    true, has_truth = poses_at(truth, estimate.times_ns)
    if not has_truth.any():
        raise InputError(
            f"No pose has ground truth: the run covers {_span(estimate)} and the ground truth {_span(truth)}. "
            "Check that both come from the same recording."
        )
    estimated = pose_matrices(estimate)[has_truth]
    true = true[has_truth]
    truth_from_run = align(estimated[:, :3, 3], true[:, :3, 3], alignment)
    aligned = truth_from_run.apply_to_poses(estimated)
    return PoseErrors(
        alignment=alignment,
        truth_from_run=truth_from_run,
        has_truth=has_truth,
        times_ns=estimate.times_ns[has_truth],
        estimated=aligned,
        true=true,
    )


class Interpolated(NamedTuple):
    poses: np.ndarray
    """(N, 4, 4)"""
    sound: np.ndarray
    """Not beyond the ends, and not in a gap."""


class Nearest(NamedTuple):
    indices: np.ndarray
    misses_ns: np.ndarray


def poses_at(trajectory: Trajectory, times_ns: ArrayLike) -> Interpolated:
    """The trajectory between its own stamps."""
    times_ns = np.asarray(times_ns)
    known_ns = trajectory.times_ns
    following = np.searchsorted(known_ns, times_ns)
    before, after = (following - 1).clip(0), following.clip(max=len(known_ns) - 1)
    gaps_ns = known_ns[after] - known_ns[before]
    sound = (gaps_ns > 0) & (gaps_ns <= _LONGEST_GAP_NS) | (nearest(known_ns, times_ns).misses_ns <= _SAME_TIME_NS)
    share = ((times_ns - known_ns[before]) / gaps_ns.clip(1)).clip(0, 1)[:, None]
    positions = (1 - share) * trajectory.positions[before] + share * trajectory.positions[after]
    start, end = trajectory.quaternions_xyzw[before], trajectory.quaternions_xyzw[after]
    same_side = np.where(np.sum(start * end, axis=1, keepdims=True) < 0, -end, end)
    return Interpolated(poses=_matrices(positions, (1 - share) * start + share * same_side), sound=sound)


def nearest(sorted_ns: np.ndarray, times_ns: ArrayLike) -> Nearest:
    """For each time, the index of the nearest stamp and the distance to it."""
    indices = np.searchsorted(sorted_ns[:-1] + np.diff(sorted_ns) // 2, times_ns)
    return Nearest(indices=indices, misses_ns=np.abs(sorted_ns[indices] - times_ns))


def pose_matrices(trajectory: Trajectory) -> np.ndarray:
    """(N, 4, 4)"""
    return _matrices(trajectory.positions, trajectory.quaternions_xyzw)


def _matrices(positions: np.ndarray, quaternions_xyzw: np.ndarray) -> np.ndarray:
    unit = quaternions_xyzw / np.linalg.norm(quaternions_xyzw, axis=1, keepdims=True)
    vector_part, scalar_part = np.split(unit, [3], axis=1)
    cross = skew(vector_part)
    poses = np.tile(np.eye(4), (len(unit), 1, 1))
    poses[:, :3, :3] += 2 * (scalar_part[..., None] * cross + cross @ cross)
    poses[:, :3, 3] = positions
    return poses


def _rotation_vectors(rotations: np.ndarray) -> np.ndarray:
    sines = small_angles(rotations)
    sine = np.linalg.norm(sines, axis=1)
    cosine = (np.trace(rotations, axis1=1, axis2=2) - 1) / 2
    vectors = sines * (np.arctan2(sine, cosine) / sine.clip(1e-300))[:, None]
    for index in np.flatnonzero((cosine < 0) & (sine < 1e-6)):  # half a turn has no skew part to give its axis
        *_, axis = np.linalg.eigh(rotations[index]).eigenvectors.T  # that of the largest eigenvalue, 1
        vectors[index] = np.pi * axis
    return vectors


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))


def _span(trajectory: Trajectory) -> str:
    return f"{trajectory.times_ns[0] / 1e9:.2f} to {trajectory.times_ns[-1] / 1e9:.2f} s"
