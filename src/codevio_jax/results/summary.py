"""What a run says about itself: `summary.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import codevio_jax
from codevio_jax.calibration import Calibration
from codevio_jax.estimates import Event
from codevio_jax.evaluation import Scores
from codevio_jax.findings import Finding, Trust, trust_of
from codevio_jax.mapping import Mesh
from codevio_jax.results.formats import FORMAT_VERSION
from codevio_jax.results.history import History


@dataclass(frozen=True)
class RunSummary:
    """What only the caller of the estimator knows."""

    name: str
    """The recording's."""
    settings: Mapping[str, Any]
    events: Sequence[Event]
    timings_ms: Mapping[str, float]
    """Mean time per frame, by stage."""
    wall_s: float
    frames: int
    """Images given to the estimator."""
    warnings: Sequence[str] = ()
    findings: Sequence[Finding] = ()
    first_image_ns: int | None = None
    """The recording's, on the IMU's clock. Times in messages count from it."""
    refined: Mapping[str, Any] | None = None
    """What became of refining, if it was asked for."""
    places: Mapping[str, Any] | None = None
    """What became of closing loops and of an earlier map, if either was asked for. `RunWriter` fills it in."""

    @property
    def trust(self) -> Trust:
        return trust_of(self.findings)


def summary_fields(summary: RunSummary, history: History, mesh: Mesh | None, scores: Scores | None) -> dict[str, Any]:
    """The content of `summary.json`."""
    return {
        "format_version": FORMAT_VERSION,
        "codevio_version": codevio_jax.__version__,
        "recording": summary.name,
        "trust": summary.trust.value,
        "findings": [asdict(finding) for finding in summary.findings],
        "frames": summary.frames,
        "poses": history.poses,
        "poses_by_status": dict(history.statuses),
        "duration_s": history.duration_s,
        "distance_m": history.distance_m,
        "depth_maps": history.keyframes.count,
        "map_points": len(mesh.positions) if mesh else 0,
        "mesh_triangles": len(mesh.triangles) if mesh else 0,
        "events": [asdict(event) for event in summary.events],
        "warnings": list(summary.warnings),
        "timings": {"wall_s": summary.wall_s, "per_frame_ms": dict(summary.timings_ms)},
        "calibration": calibration_fields(history.last.calibration),
        "settings": summary.settings,
        **({} if scores is None else {"scores": scores.as_dict()}),
        **({} if summary.places is None else {"places": summary.places}),
        **_refined_fields(summary, scores),
    }


def calibration_fields(calibration: Calibration) -> dict[str, Any]:
    fields = {key: value for key, value in asdict(calibration).items() if key not in ("mask", "second_camera")}
    if second := calibration.second_camera:
        fields["second_camera"] = {"camera": asdict(second.camera), "imu_from_camera": second.imu_from_camera}
    return fields


def _refined_fields(summary: RunSummary, scores: Scores | None) -> dict[str, Any]:
    if summary.refined is None:
        return {}
    own_scores = {"scores": {"poses": asdict(scores.refined)}} if scores and scores.refined else {}
    return {"loops": len(summary.refined.get("loop_times_ns", ())), "refined": {**summary.refined, **own_scores}}
