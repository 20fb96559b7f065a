"""What a finished run of ours adds to a comparison."""

from dataclasses import replace
from typing import Any

from codevio_jax.comparison.running import Run
from codevio_jax.comparison.scoring import Outcome
from codevio_jax.errors import InputError
from codevio_jax.evaluation import Alignment, Scores, evaluate_run
from codevio_jax.evaluation.files import read_summary
from codevio_jax.recordings import read_tum
from codevio_jax.results import folder


def system_names(run: Run) -> list[str]:
    """The refined poses count as a system of their own."""
    name = run.setting.name
    return [name, f"{name}, refined"] if "--refine" in run.setting.arguments else [name]


def outcomes_of(run: Run, failure: str | None, alignment: Alignment, max_keyframes: int | None) -> list[Outcome]:
    blanks = [Outcome(run.entry, name, run.start_s, run.folder) for name in system_names(run)]
    if failure is None:
        try:
            return _read(run, blanks, alignment, max_keyframes)
        except InputError as error:
            failure = str(error)
    return [replace(blank, note=failure, has_failed=True) for blank in blanks]


def _read(run: Run, blanks: list[Outcome], alignment: Alignment, max_keyframes: int | None) -> list[Outcome]:
    summary = read_summary(run.folder)
    scores, note = None, ""
    try:
        if run.entry.truth is not None:
            scores = evaluate_run(run.folder, run.entry.path, alignment, max_keyframes=max_keyframes)
    except InputError as error:
        note = str(error)
    trajectory = read_tum(run.folder / folder.TRAJECTORY)
    values = _summary_values(summary) | _depth_values(scores)
    filtered = replace(blanks[0], trajectory=trajectory, values=values, scores=scores, note=note)
    refined = summary.get("refined", {})
    if len(blanks) == 1 or refined.get("status") != "done":
        note = f"Refining failed: {refined.get('reason', refined.get('status'))}."
        failed = [replace(blank, note=note, has_failed=True) for blank in blanks[1:]]
        return [replace(filtered, values=values | _mesh_values(scores)), *failed]
    values = {"trust": refined.get("trust", ""), "loops": summary["loops"], **_mesh_values(scores)}
    trajectory = read_tum(run.folder / folder.TRAJECTORY_REFINED)
    return [filtered, replace(blanks[1], trajectory=trajectory, values=values)]


def _summary_values(summary: dict[str, Any]) -> dict[str, float | str]:
    kinds = (finding["kind"] + "*" * finding["repaired"] for finding in summary["findings"])
    return {
        "trust": summary["trust"],
        "findings": " ".join(dict.fromkeys(kinds)),
        "lost": sum(event["kind"] == "lost" for event in summary["events"]),
        "depth_maps": summary["depth_maps"],
    }


def _depth_values(scores: Scores | None) -> dict[str, float | str]:
    if scores is None or scores.depth is None:
        return {}
    values: dict[str, float | str] = {"depth_scale": scores.depth.scale}
    for name in scores.depth.rows.keys() & {"depth", "zero_code", "updated_code"}:
        measures = scores.depth.rows[name].as_is
        values |= {f"{name}_rmse_m": measures.rmse, f"{name}_mape": measures.mape, f"{name}_delta1": measures.delta1}
    return values


def _mesh_values(scores: Scores | None) -> dict[str, float | str]:
    """The mesh is laid on the truth by the path, so it has no score where that leaves the rotation open."""
    if scores is None or scores.mesh is None or not scores.errors.has_fixed_rotation:
        return {}
    return {"mesh_accuracy": scores.mesh.accuracy, "mesh_coverage": scores.mesh.coverage}
