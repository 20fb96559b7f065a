"""The scores of all systems on one recording from one start, over the time that all of them cover."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from codevio_jax.comparison.plan import Entry
from codevio_jax.errors import InputError
from codevio_jax.evaluation import Alignment, Scores, pose_errors
from codevio_jax.evaluation.poses import PoseErrors
from codevio_jax.evaluation.scores import pose_scores
from codevio_jax.recordings import Trajectory

_LONGEST_STEP_S = 2.0  # between two poses. A longer one is a gap; a system that gives only keyframes has none.
_SLACK_NS = 5_000_000  # two systems stamp one image a little apart, each by its own time offset
_LEAST_POSES = 3


@dataclass(frozen=True, eq=False)
class Outcome:
    """One system on one recording from one start."""

    entry: Entry
    system: str
    start_s: float
    path: Path | None = None
    trajectory: Trajectory | None = None
    note: str = ""
    """Why it has no trajectory, or no errors."""
    has_failed: bool = False
    values: dict[str, float | str] = field(default_factory=dict)
    """By column. What is not known, or means nothing, is absent."""
    errors: PoseErrors | None = None
    """Over the common span."""
    scores: Scores | None = None
    """Of a run of ours, over all of it."""


def scored_together(outcomes: list[Outcome], images_ns: tuple[int, int] | None, alignment: Alignment) -> list[Outcome]:
    """`images_ns` is the time from the start to the last image, if known. No system counts outside it."""
    truth = outcomes[0].entry.truth
    outcomes = [_with_coverage(outcome, images_ns) for outcome in outcomes]
    if truth is None:
        return [replace(outcome, note=outcome.note or "No ground truth.") for outcome in outcomes]
    outcomes = [_with_own_error(outcome, truth, alignment) for outcome in outcomes]
    spans_ns = [outcome.errors.times_ns[[0, -1]] for outcome in outcomes if outcome.errors]
    if not spans_ns:
        return outcomes
    common_ns = max(first for first, _ in spans_ns), min(last for _, last in spans_ns)
    return [_on_span(outcome, truth, common_ns, alignment) if outcome.errors else outcome for outcome in outcomes]


def _with_coverage(outcome: Outcome, images_ns: tuple[int, int] | None) -> Outcome:
    if outcome.trajectory is None:
        return outcome
    trajectory = _cut(outcome.trajectory, images_ns, slack_ns=10**8) if images_ns else outcome.trajectory
    if len(trajectory) < _LEAST_POSES:
        note = f"Fewer than {_LEAST_POSES} of its poses lie in the recording's time. Is it on the IMU's clock?"
        return replace(outcome, trajectory=None, note=note)
    steps_s = np.diff(trajectory.times_ns) / 1e9
    is_held = np.all(np.diff(np.hstack([trajectory.positions, trajectory.quaternions_xyzw]), axis=0) == 0, axis=1)
    values = {"poses": len(trajectory), "covered_s": float(steps_s[(steps_s <= _LONGEST_STEP_S) & ~is_held].sum())}
    if images_ns and images_ns[1] > images_ns[0]:
        values["coverage"] = min(values["covered_s"] * 1e9 / (images_ns[1] - images_ns[0]), 1.0)
        values["first_pose_s"] = max(int(trajectory.times_ns[0]) - images_ns[0], 0) / 1e9
    return replace(outcome, trajectory=trajectory, values={**outcome.values, **values})


def _with_own_error(outcome: Outcome, truth: Trajectory, alignment: Alignment) -> Outcome:
    if outcome.trajectory is None:
        return outcome
    try:
        errors = pose_errors(outcome.trajectory, truth, alignment)
    except InputError as error:
        return replace(outcome, note=str(error))
    return replace(outcome, errors=errors, values={**outcome.values, "own_span_ate_m": errors.ate_m})


def _on_span(outcome: Outcome, truth: Trajectory, span_ns: tuple[int, int], alignment: Alignment) -> Outcome:
    assert outcome.trajectory is not None and outcome.errors is not None
    if np.count_nonzero(_is_within(outcome.errors.times_ns, span_ns, _SLACK_NS)) < _LEAST_POSES:
        return replace(outcome, errors=None, note="The systems have no time in common.")
    trajectory = _cut(outcome.trajectory, span_ns, _SLACK_NS)
    errors = pose_errors(trajectory, truth, alignment)
    scores = pose_scores(errors, trajectory.times_ns)
    values = {
        "common_s": float(span_ns[1] - span_ns[0]) / 1e9,
        "ate_m": scores.ate_m,
        "ate_deg": scores.ate_deg if errors.has_fixed_rotation else None,
        "rpe_m": scores.rpe_m,
        "rpe_deg": scores.rpe_deg,
        "scale": scores.scale,
    }
    known = {name: value for name, value in values.items() if value is not None}
    return replace(outcome, errors=errors, values={**outcome.values, **known})


def _cut(trajectory: Trajectory, span_ns: tuple[int, int], slack_ns: int) -> Trajectory:
    kept = _is_within(trajectory.times_ns, span_ns, slack_ns)
    return Trajectory(trajectory.times_ns[kept], trajectory.positions[kept], trajectory.quaternions_xyzw[kept])


def _is_within(times_ns: np.ndarray, span_ns: tuple[int, int], slack_ns: int) -> np.ndarray:
    return (times_ns >= span_ns[0] - slack_ns) & (times_ns <= span_ns[1] + slack_ns)
