"""Poses, depth and map of any recordings with ground truth, one row each: `python eval/flights.py RECORDING...`."""

import tempfile
from pathlib import Path

import tyro

from codevio_jax import Config, open_recording, pipeline
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation import Scores, evaluate_run
from codevio_jax.recordings import ImageSample
from codevio_jax.results import RunWriter
from codevio_jax.smoother.logbook import Logbook

COLUMNS = "Recording, Start, First pose, Poses, Lost, ATE m, ATE deg, Maps, Zero code, Updated, Final, δ1, Scale, Mesh"
COLUMNS += ", Trust, Findings, Refined ATE m, Loops, Refining s"


def row(path: Path, start_s: float | None, max_keyframes: int, refine: bool) -> list[str]:
    recording = open_recording(path)
    job = pipeline.Job(recording, Config(), start_s, logbook=Logbook(recording.calibration) if refine else None)
    with tempfile.TemporaryDirectory() as out:
        with RunWriter(out, keep_zero_code=True) as writer:
            summary, outcome = pipeline.run(job, writer)
            refined = pipeline.refine(job, writer, summary)[0].refined if refine else None
        scores = evaluate_run(out, path, max_keyframes=max_keyframes)
    first_image_ns = next(sample.time_ns for sample in recording.samples(start_s) if isinstance(sample, ImageSample))
    first_pose_ns = next(event.time_ns for event in summary.events if event.kind == "start")
    return [
        *(recording.name, f"{start_s or 0:g} s", f"{(first_pose_ns - first_image_ns) / 1e9:.2f} s", str(outcome.poses)),
        str(sum(event.kind == "lost" for event in summary.events)),
        *(f"{scores.poses.ate_m:.4f}", f"{scores.poses.ate_deg:.2f}", str(outcome.depth_maps), *depth_cells(scores)),
        summary.trust,
        " ".join(dict.fromkeys(finding.kind + "*" * finding.repaired for finding in summary.findings)),
        *refined_cells(refined, scores),
    ]


def refined_cells(refined: dict | None, scores: Scores) -> list[str]:
    if not scores.refined:
        return [refined["status"] if refined else "", "", ""]
    return [f"{scores.refined.ate_m:.4f}", str(len(refined["loop_times_ns"])), f"{refined['wall_s']:.1f}"]


def depth_cells(scores: Scores) -> list[str]:
    """RMSE in metres with no factor removed, and the mesh's accuracy and coverage."""
    if not scores.depth:
        return [""] * 6
    rows = scores.depth.rows
    figures = [*(rows[name].as_is.rmse for name in ("zero_code", "updated_code", "depth")), rows["depth"].as_is.delta1]
    of_map = f"{scores.mesh.accuracy:.0%} / {scores.mesh.coverage:.0%}" if scores.mesh else ""
    return [*(f"{figure:.3f}" for figure in (*figures, scores.depth.scale)), of_map]


def main(
    recordings: list[Path], /, starts: tuple[float, ...] = (), max_keyframes: int = 60, refine: bool = False
) -> None:
    """Run each recording whole, and then from each of `starts` seconds. A star marks a repaired finding."""
    use_compilation_cache()
    print("|", COLUMNS.replace(",", " |"), "|\n" + "|---" * len(COLUMNS.split(",")) + "|")
    for path in recordings:
        for start_s in (None, *starts):
            print("|", " | ".join(row(path, start_s, max_keyframes, refine)), "|", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
