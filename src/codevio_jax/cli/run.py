"""`codevio run`."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import tyro

from codevio_jax import pipeline
from codevio_jax.cli._estimator_options import EstimatorOptions
from codevio_jax.cli._progress import progress_bar
from codevio_jax.cli._recording_options import StereoRecordingOptions, WindowOptions
from codevio_jax.cli._runtime import prepare_to_estimate, use_compilation_cache
from codevio_jax.errors import InputError
from codevio_jax.findings import Trust, finding_lines
from codevio_jax.odometry import Config
from codevio_jax.recordings import Recording
from codevio_jax.recordings.recording import stereo_hint
from codevio_jax.recordings.source import Source
from codevio_jax.results import LiveView, RunOutcome, RunSummary, RunWriter
from codevio_jax.results.origin import Origin
from codevio_jax.smoother.logbook import Logbook

_LOGGER = logging.getLogger(__name__)
_TRUST_WORDS = {
    Trust.GOOD: "Nothing suggests that the poses are wrong.",
    Trust.DOUBTFUL: "The poses may be wrong.",
    Trust.FAILED: "The poses are wrong.",
}


@dataclass(frozen=True, kw_only=True)
class _Options(EstimatorOptions, WindowOptions, StereoRecordingOptions):
    """Estimate poses and dense depth from one camera or two, and an IMU."""

    out: Annotated[Path, tyro.conf.arg(metavar="DIR")]
    """The folder for the results."""
    refine: bool = False
    """Then solve the whole recording again, close its loops, and build the map on those poses."""
    keep_zero_code: bool = False
    """Also write each keyframe's depth as it was before any update, and as its updated code gives it."""
    overwrite: bool = False
    """Replace an earlier run in DIR. Files that codevio did not write are never removed."""
    view: bool = False
    """Show the run live in Rerun (needs the viewer extra)."""
    save_rrd: bool = False
    """Save that view as DIR/view.rrd."""


def main(arguments: list[str]) -> None:
    options = tyro.cli(_Options, args=arguments, prog="codevio run", config=(tyro.conf.FlagCreatePairsOff,))
    config = options.settings()
    if config.stereo or options.choices().wants_stereo:
        options, config = replace(options, stereo=True), replace(config, stereo=True)
    view = LiveView(window=options.view, rrd=options.save_rrd) if options.view or options.save_rrd else None
    inputs = [*options.calib, *([Path(config.map).expanduser()] if config.map else [])]
    with RunWriter(options.out, options.overwrite, options.keep_zero_code, view, inputs=inputs) as writer:
        run_and_summarize(_job(options, config, writer), writer)


def _job(options: _Options, config: Config, writer: RunWriter) -> pipeline.Job:
    with pipeline.collected_warnings() as warnings:
        source = options.source()
        writer.keep_origin(Origin(options.recording, source.choices, options.calib))
        recording = _calibrated(source, options, config, writer) if source.given.missing else source.recording()
    if not config.stereo and (hint := stereo_hint(recording)):
        _LOGGER.info("%s", hint)
    job = pipeline.Job(recording, config, options.start, options.end, options.recording, tuple(warnings))
    if options.refine:
        job = replace(job, logbook=Logbook(recording.calibration))
    return job


def _calibrated(source: Source, options: _Options, config: Config, writer: RunWriter) -> Recording:
    from codevio_jax.self_calibration.procedure import calibrate  # only now, since it brings in SciPy's solvers

    path = writer.calibration_path()
    _LOGGER.info("No calibration gives %s. Calibrating from the recording itself.", source.given.missing)
    use_compilation_cache()
    try:
        with progress_bar("Calibrating") as progress:
            outcome = calibrate(source, replace(config, stereo=False), options.start, options.end, progress)
    except InputError as error:
        raise InputError(f"{error}\n{source.given.lack}") from None
    writer.keep_calibration(outcome.file_text())
    source = source.with_accel_axes(outcome.accel_axes)
    also = f" --accel-axes={source.choices.accel_axes}" if outcome.accel_axes else ""
    print(f"{outcome.text()}\n\nThis calibration is saved with the run. To use it again: --calib {path}{also}\n")
    return source.recording_with(outcome.calibration)


def run_and_summarize(job: pipeline.Job, writer: RunWriter) -> None:
    prepare_to_estimate()
    with progress_bar("Images") as progress:
        summary, outcome = pipeline.run(replace(job, progress=progress), writer)
    if job.logbook:
        with progress_bar("Refining") as progress:
            summary, outcome = pipeline.refine(replace(job, progress=progress), writer, summary)
    print(_closing_summary(summary, outcome))


def _closing_summary(summary: RunSummary, outcome: RunOutcome) -> str:
    lines = [
        f"{outcome.poses} poses from {summary.frames} images, over {outcome.distance_m:.1f} m, "
        f"in {summary.wall_s:.1f} s ({1000 * summary.wall_s / summary.frames:.1f} ms an image)."
    ]
    if outcome.depth_maps:
        fused = f"{outcome.map_points:,} points and {outcome.mesh_triangles:,} triangles"
        lines.append(f"{outcome.depth_maps} depth maps, fused into {fused}.")
    if lost := Counter(event.kind for event in summary.events)["lost"]:
        lines.append(f"Tracking was lost {'once' if lost == 1 else f'{lost} times'}: the trajectory has breaks.")
    if summary.refined and summary.refined["status"] == "done":
        refined = summary.refined
        breaks = f" Breaks that remain: {refined['breaks']}." if refined["breaks"] else ""
        lines.append(f"Refined in {refined['wall_s']:.1f} s. Loops closed: {len(refined['loop_times_ns'])}.{breaks}")
    if outcome.places:
        lines.append(_places_line(outcome.places))
    if outcome.scores:
        lines += ["", outcome.scores.text(), ""]
    lines.append(f"Trust: {summary.trust}. {_TRUST_WORDS[summary.trust]}")
    lines += [f"  {line}" for line in finding_lines(summary.findings, summary.first_image_ns or 0)]
    if summary.refined and summary.refined["status"] == "done":
        reasons = "; ".join(summary.refined["reasons"])
        advice = f"Do not rely on them: {reasons}." if reasons else "Prefer trajectory_refined.txt."
        lines.append(f"Trust in the refined poses: {summary.refined['trust']}. {advice}")
    if summary.trust == Trust.DOUBTFUL and summary.refined is None:
        lines.append("Try --refine: it solves the whole recording again, and stands faults that the filter does not.")
    return "\n".join([*lines, f"Report: {outcome.report}"])


def _places_line(places: Mapping[str, Any]) -> str:
    if "earlier_map" not in places:
        return f"Loops closed while running: {places['loops']}. The map has {places['places']} places."
    if not places["recognized"]:
        return f"The map in {places['earlier_map']} was never recognised, so no pose is in its frame."
    return f"Localised in the map in {places['earlier_map']}: trajectory_map.txt has the poses in its frame."
