"""A finished run beside its recording's ground truth, for the summary and the report."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from codevio_jax.evaluation import Scores, evaluate_run
from codevio_jax.geometry.host_rotations import best_yaw, pose_matrix
from codevio_jax.recordings import has_ground_truth
from codevio_jax.results.history import History

_MAX_SCORED_KEYFRAMES = 12  # `codevio eval` scores them all


@dataclass(frozen=True, eq=False)
class Comparison:
    """The arrays have a row for each of the history's estimates, which is NaN where there is no ground truth."""

    scores: Scores
    true_positions: np.ndarray
    """(N, 3) in the run's world, fitted to the whole trajectory."""
    errors: np.ndarray
    """(N, 6) in the order and axes of `Estimate.covariance`, with the truth fitted to the first pose."""
    true_depths: list[np.ndarray | None]
    """For each of the history's keyframes."""


def compare_with_truth(run_dir: Path, recording: Path, history: History) -> Comparison | None:
    """None if the recording has no ground truth."""
    if not has_ground_truth(recording):
        return None
    scores = evaluate_run(run_dir, recording, max_keyframes=_MAX_SCORED_KEYFRAMES)
    estimates = history.estimates
    known = scores.errors
    _, rows, known_rows = np.intersect1d([item.time_ns for item in estimates], known.times_ns, return_indices=True)
    run_from_truth = np.linalg.inv(known.truth_from_run.matrix)
    true = run_from_truth @ known.true[known_rows]
    first_fit = _fit_in_position_and_yaw(run_from_truth @ known.true[0], run_from_truth @ known.estimated[0])
    true_positions = np.full((len(estimates), 3), np.nan)
    errors = np.full((len(estimates), 6), np.nan)
    true_positions[rows] = true[:, :3, 3]
    for row, true_pose in zip(rows, first_fit @ true, strict=True):
        errors[row] = _pose_error(estimates[row].pose, true_pose)
    true_depths = [scores.reference_depth(keyframe.time_ns) for keyframe in history.keyframes.items]
    return Comparison(scores=scores, true_positions=true_positions, errors=errors, true_depths=true_depths)


def _fit_in_position_and_yaw(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The 4 x 4 transform that lays one pose on another as well as it can without tilting."""
    yaw = best_yaw(target[:3, :3] @ source[:3, :3].T)
    return pose_matrix(yaw, target[:3, 3] - yaw @ source[:3, 3])


def _pose_error(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    turn = cv2.Rodrigues(estimated[:3, :3] @ true[:3, :3].T)[0].ravel()
    return np.concatenate([turn, estimated[:3, 3] - true[:3, 3]])
