"""The top of the report: whether the run worked, in plain words, and its main figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

from codevio_jax.estimates import Status
from codevio_jax.evaluation import Scores
from codevio_jax.findings import Trust, finding_lines
from codevio_jax.results.report.content import Content

_MAX_COASTING = 0.05  # of the poses
_MIN_POSES = 0.5  # of the images
# Sound odometry drifts by about 1 % of its path. The floor is for runs that hardly move.
_MAX_DRIFT, _MIN_NOTABLE_ATE_M = 0.03, 0.15
_MAX_LISTED, _MAX_CHARACTERS = 100, 600


@dataclass(frozen=True)
class Verdict:
    level: Literal["good", "caution", "bad"]
    headline: str
    explanation: str


def judge(content: Content) -> Verdict:
    """The gravest remark gives the level and the headline; all of them explain."""
    remarks = sorted(_remarks(content), key=lambda remark: remark.level != "bad") or [
        Verdict("good", "The run worked", "Tracking held from the first pose to the last, without a break.")
    ]
    explanation = " ".join(remark.explanation for remark in remarks)
    if content.summary.findings and content.summary.trust == Trust.GOOD:
        explanation += " The faults listed below were repaired."
    if content.comparison is None:
        explanation += " Without ground truth, the accuracy is unknown."
    return Verdict(remarks[0].level, remarks[0].headline, explanation)


def verdict_html(content: Content) -> str:
    verdict = judge(content)
    summary = content.summary
    figures = "".join(
        f"<div><dt>{label}</dt><dd>{value}<small>{remark}</small></dd></div>"
        for label, value, remark in _figures(content)
    )
    findings = finding_lines(summary.findings, content.origin_ns)
    events = [
        f"{content.seconds(event.time_ns):.1f} s: {event.kind}" + (f" ({event.detail})" if event.detail else "")
        for event in summary.events
    ]
    return (
        f'<section id="verdict" class="{verdict.level}"><h2>{verdict.headline}</h2><p>{verdict.explanation}</p>'
        f'<dl id="figures">{figures}</dl>{_list("Findings", findings, unfolded=True)}'
        f"{_list('Warnings', summary.warnings, unfolded=True)}"
        f"{_list('Events', events, unfolded=_losses(content) > 0)}</section>"
    )


def clipped(text: str) -> str:
    """A user's text, safe to place in the page and short enough for its size limit."""
    return escape(text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + "…")


def _remarks(content: Content) -> Iterator[Verdict]:
    history = content.history
    summary = content.summary
    comparison = content.comparison
    if history.last.status == Status.LOST:
        yield Verdict("bad", "Tracking was lost", "It never came back: the last poses only repeat the last good one.")
    kinds = escape(", ".join(dict.fromkeys(finding.kind for finding in summary.findings if not finding.repaired)))
    if summary.trust == Trust.FAILED:
        yield Verdict("bad", "The run failed", f"Its poses are wrong ({kinds}). The findings below give the way out.")
    if comparison and comparison.scores.poses.ate_m > max(_MAX_DRIFT * history.distance_m, _MIN_NOTABLE_ATE_M):
        error = f"The position is off by {comparison.scores.poses.ate_m:.2f} m on a path of {history.distance_m:.1f} m."
        yield Verdict("bad", "The trajectory is far from the ground truth", f"{error} Try <code>codevio check</code>.")
    if restarts := history.statuses[Status.RESTARTED]:
        cause = "After losing track, the estimator started afresh from its last good pose."
        effect = "The motion in between is missing, so trajectory and map do not join up across a break."
        yield Verdict("caution", f"The trajectory has {_counted(restarts, 'break')}", f"{cause} {effect}")
    if summary.trust == Trust.DOUBTFUL:
        explanation = f"Its poses may be wrong ({kinds}). The findings below say when and why."
        yield Verdict("caution", "The run is doubtful", explanation)
    if history.poses < _MIN_POSES * summary.frames:
        share = f"Only {history.poses:,} of {summary.frames:,} images have a pose; the events say what it waited for."
        yield Verdict("caution", "The estimator started late", share)
    if summary.places and summary.places.get("recognized") is False:
        yield Verdict("caution", "The earlier map was never recognised", "No pose is in its frame.")
    if (coasting := history.statuses[Status.COASTING] / history.poses) > _MAX_COASTING:
        share = f"For {coasting:.0%} of the poses the images gave nothing to correct the IMU with."
        yield Verdict("caution", "The run relied on the IMU alone at times", share)
    if summary.warnings:
        headline = f"The run finished, with {_counted(len(summary.warnings), 'warning')}"
        yield Verdict("caution", headline, "Read the warnings below before relying on the results.")


def _figures(content: Content) -> Iterator[tuple[str, str, str]]:
    """Each as label, value and remark."""
    history = content.history
    summary = content.summary
    yield "Path", f"{history.distance_m:,.1f} m", f"{history.poses:,} poses in {history.duration_s:,.1f} s"
    if content.mesh is not None:
        fused = _counted(history.keyframes.count, "depth map")
        yield "Triangles", f"{len(content.mesh.triangles):,}", f"from {fused}"
    if content.refined is not None:
        yield "Loops", f"{len(content.refined.refinement.loops_ns):,}", "closed by refining"
        yield "Refined trust", escape(str((content.summary.refined or {}).get("trust", "unknown"))), "of those poses"
    elif summary.places is not None:
        yield "Loops", f"{summary.places['loops']:,}", "closed while running"
    if content.comparison is not None:
        yield from _score_figures(content.comparison.scores)
    yield "Run time", f"{summary.wall_s:,.1f} s", f"{1e3 * summary.wall_s / max(summary.frames, 1):,.1f} ms per image"


def _score_figures(scores: Scores) -> Iterator[tuple[str, str, str]]:
    poses = scores.poses
    depth = scores.depth
    mesh = scores.mesh
    partly = f" over {poses.poses_with_truth / poses.poses:.0%} of the poses"
    yield "Position error", f"{poses.ate_m:.3f} m", "ATE" + (partly if poses.poses_with_truth < poses.poses else "")
    if scores.refined is not None:
        yield "Refined", f"{scores.refined.ate_m:.3f} m", "ATE"
    if scores.in_map is not None:
        yield "In the map", f"{scores.in_map.ate_m:.3f} m", "ATE"
    if depth is not None:
        yield "Depth error", f"{depth.rows['depth'].as_is.rmse:.2f} m", f"RMSE, {depth.keyframes_scored} keyframes"
    if mesh is not None:
        yield "Mesh accuracy", f"{mesh.accuracy:.0%}", "within 10 cm"
        yield "Mesh coverage", f"{mesh.coverage:.0%}", "of the scene to 5 m"


def _losses(content: Content) -> int:
    return sum(event.kind == "lost" for event in content.summary.events)


def _list(title: str, lines: Sequence[str], unfolded: bool) -> str:
    if not lines:
        return ""
    rest = [f"and {len(lines) - _MAX_LISTED:,} more in summary.json"] if len(lines) > _MAX_LISTED else []
    items = "".join(f"<li>{clipped(line)}</li>" for line in (*lines[:_MAX_LISTED], *rest))
    return (
        f"<details{' open' if unfolded else ''}><summary>{title} ({len(lines):,})</summary><ul>{items}</ul></details>"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
