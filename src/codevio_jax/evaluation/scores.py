"""A run's scores, as an object, as JSON and as text."""

from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.evaluation.alignment import Alignment, align
from codevio_jax.evaluation.depth import DepthScores, score_depth
from codevio_jax.evaluation.files import find_keyframes, read_cloud, read_triangles
from codevio_jax.evaluation.maps import RANGE_M, TOLERANCE_M, MapScores, TrueSurfaces, points_on
from codevio_jax.evaluation.metrics import DepthMetrics
from codevio_jax.evaluation.poses import LEAST_SPREAD_M, RPE_INTERVAL_S, PoseErrors, pose_errors
from codevio_jax.evaluation.reference import DepthImages, ProjectedCloud, TrueScene
from codevio_jax.recordings import Trajectory, read_ground_truth, read_tum

_FORMAT_VERSION = 1
_TUM_SUFFIXES = (".txt", ".tum", ".csv")
_ALIGNMENT_NAMES = {"posyaw": "position and yaw", "se3": "SE(3)", "sim3": "Sim(3)"}


@dataclass(frozen=True)
class PoseScores:
    """Over the poses that have ground truth."""

    alignment: Alignment
    poses: int
    poses_with_truth: int
    seconds: float
    seconds_with_truth: float
    distance_m: float
    """The length of the true path."""
    ate_m: float
    ate_deg: float
    worst_m: float
    rpe_m: float | None
    """Over one second; None for a shorter run."""
    rpe_deg: float | None
    scale: float | None
    """The estimated path's size over the true one's. None if the path is too short to tell."""


@dataclass(frozen=True, eq=False)
class Scores:
    """What `evaluate_run` found. `depth`, `map` and `mesh` are None where the run or the recording lacks them."""

    poses: PoseScores
    errors: PoseErrors
    """The aligned trajectory beside the true one, pose by pose."""
    depth: DepthScores | None = None
    map: MapScores | None = None
    notes: tuple[str, ...] = ()
    """What was not scored, and why."""
    _reference: DepthImages | ProjectedCloud | None = field(default=None, repr=False)
    refined: PoseScores | None = None
    """Of `trajectory_refined.txt`, if the run has one. The map is then aligned by that."""
    mesh: MapScores | None = None
    """Of `mesh.ply`, as `map` is of `map.ply`."""
    in_map: PoseScores | None = None
    """Of `trajectory_map.txt`, if the run has one. Without refined poses, the map is then aligned by that."""

    def reference_depth(self, stamp_ns: int) -> np.ndarray | None:
        """A keyframe's true depth in the run's depth camera, in metres and 0 where unknown; None if it has none."""
        if self._reference is None or not self._reference.covers(np.array([stamp_ns]))[0]:
            return None
        return self._reference.depth(stamp_ns).copy()

    def as_dict(self) -> dict[str, Any]:
        """In JSON's types."""
        parts = {"poses": self.poses, "depth": self.depth, "map": self.map, "mesh": self.mesh}
        fields = {name: part and asdict(part) for name, part in parts.items()}
        fields |= {"refined": asdict(self.refined)} if self.refined else {}
        fields |= {"in_map": asdict(self.in_map)} if self.in_map else {}
        return {"format_version": _FORMAT_VERSION, **fields, "notes": list(self.notes)}

    def text(self) -> str:
        """For a terminal."""
        refined = ["Refined poses", *_pose_lines(self.refined)[1:]] if self.refined else []
        in_map = ["Poses in the map", *_pose_lines(self.in_map)[1:]] if self.in_map else []
        maps = [_map_lines("Map", "points", self.map), _map_lines("Mesh", "points spread by area", self.mesh)]
        sections = [_pose_lines(self.poses), in_map, refined, _depth_lines(self.depth), *maps, self.notes]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def evaluate_run(
    run_dir: str | Path, truth_path: str | Path, alignment: Alignment = "posyaw", *, max_keyframes: int | None = None
) -> Scores:
    """Score the folder that `codevio run` wrote against a recording's ground truth.

    Either path may instead be a TUM trajectory, and then only poses are scored. `max_keyframes` bounds the cost: depth
    is scored on at most that many evenly spread keyframes and the map on samples, and neither at all if it is 0.
    """
    run_dir = Path(run_dir)
    truth_path = Path(truth_path)
    if max_keyframes is not None and max_keyframes < 0:
        raise InputError(f"Cannot score at most {max_keyframes} keyframes. Choose 0 or more.")
    estimate = read_tum(run_dir / "trajectory.txt" if run_dir.is_dir() else run_dir)
    truth = _read_truth(truth_path)
    try:
        errors = pose_errors(estimate, truth, alignment)
    except InputError as error:
        raise InputError(f"Cannot score {run_dir} against {truth_path}. {error}") from None
    poses = pose_scores(errors, estimate.times_ns)
    refined = in_map = None
    errors_of_map = errors
    if (run_dir / "trajectory_map.txt").is_file():
        with suppress(InputError):  # It may begin too late to be scored.
            estimate_in_map = read_tum(run_dir / "trajectory_map.txt")
            errors_of_map = pose_errors(estimate_in_map, truth, alignment)
            in_map = pose_scores(errors_of_map, estimate_in_map.times_ns)
    if (run_dir / "trajectory_refined.txt").is_file():
        refined_estimate = read_tum(run_dir / "trajectory_refined.txt")
        errors_of_map = pose_errors(refined_estimate, truth, alignment)
        refined = pose_scores(errors_of_map, refined_estimate.times_ns)
    notes = [] if poses.scale else ["The path is too short to fix the alignment's rotation: degrees mean little."]
    keyframes = None if max_keyframes == 0 or _is_tum(truth_path) else find_keyframes(run_dir)
    if keyframes is None:
        return Scores(poses, errors, notes=tuple(notes), refined=refined, in_map=in_map)

    scene = TrueScene(truth_path, truth, keyframes.camera)
    if scene.lacks_calibration():
        note = "Depth is not scored: the recording has no readable calibration of its own to place its true depth by."
        return Scores(poses, errors, notes=(*notes, note), refined=refined, in_map=in_map)
    depth = score_depth(keyframes, scene.reference, max_keyframes) if scene.reference else None
    if scene.reference is None or depth is None:
        note = "Depth is not scored: the recording has no depth images or point cloud for these keyframes."
        return Scores(poses, errors, notes=(*notes, note), refined=refined, in_map=in_map)
    maps = _read_maps(run_dir)
    map_scores = {}
    if maps:
        span_ns = int(errors.times_ns[0]), int(errors.times_ns[-1])
        surfaces = TrueSurfaces.of(scene.reference, scene.cloud, span_ns, bounded=max_keyframes is not None)
        if len(surfaces.seen):
            moved = errors_of_map.truth_from_run.apply
            map_scores = {name: surfaces.score(moved(points)) for name, points in maps.items()}
        else:
            notes.append(f"The map is not scored: the camera saw no true surface within {RANGE_M:g} m.")
    return Scores(
        poses=poses,
        errors=errors,
        depth=depth,
        map=map_scores.get("map"),
        mesh=map_scores.get("mesh"),
        notes=tuple(notes),
        _reference=scene.reference,
        refined=refined,
        in_map=in_map,
    )


def _read_maps(run_dir: Path) -> dict[str, np.ndarray]:
    """The points of the cloud and of the mesh, as far as the run has them."""
    maps = {}
    if (run_dir / "map.ply").is_file():
        maps["map"] = read_cloud(run_dir / "map.ply")
    if (run_dir / "mesh.ply").is_file():
        maps["mesh"] = points_on(read_triangles(run_dir / "mesh.ply"))
    return maps


def _is_tum(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in _TUM_SUFFIXES


def _read_truth(path: Path) -> Trajectory:
    truth = read_tum(path) if _is_tum(path) else read_ground_truth(path)
    if truth is None:
        raise InputError(
            f"{path} has no ground truth. Give a recording with mav0/state_groundtruth_estimate0 or mav0/mocap0, "
            "or a TUM trajectory of the IMU."
        )
    return truth


def pose_scores(errors: PoseErrors, all_times_ns: np.ndarray) -> PoseScores:
    true = errors.true[:, :3, 3]
    estimated = errors.estimated[:, :3, 3]
    steps_s = np.diff(all_times_ns) / 1e9
    has_truth = errors.has_truth
    scale = 1 / (align(estimated, true, "sim3").scale * errors.truth_from_run.scale)
    rpe_m, rpe_deg = errors.rpe() or (None, None)
    return PoseScores(
        alignment=errors.alignment,
        poses=len(has_truth),
        poses_with_truth=len(true),
        seconds=float(steps_s.sum()),
        seconds_with_truth=float(steps_s[has_truth[1:] & has_truth[:-1]].sum()),
        distance_m=float(np.linalg.norm(np.diff(true, axis=0), axis=1).sum()),
        ate_m=errors.ate_m,
        ate_deg=errors.ate_deg,
        worst_m=float(np.linalg.norm(errors.position_errors_m, axis=1).max()),
        rpe_m=rpe_m,
        rpe_deg=rpe_deg,
        scale=scale if np.linalg.norm(true.std(axis=0)) > LEAST_SPREAD_M else None,
    )


def _pose_lines(poses: PoseScores) -> list[str]:
    lines = [
        f"Poses: {poses.poses_with_truth} of {poses.poses} have ground truth ({poses.seconds_with_truth:.1f} of "
        f"{poses.seconds:.1f} s, {poses.distance_m:.1f} m); aligned in {_ALIGNMENT_NAMES[poses.alignment]}",
        f"  ATE    {poses.ate_m:.3f} m  {poses.ate_deg:.2f} deg  (worst {poses.worst_m:.3f} m)",
    ]
    if poses.rpe_m is not None:
        lines.append(f"  RPE    {poses.rpe_m:.3f} m  {poses.rpe_deg:.2f} deg  (over {RPE_INTERVAL_S:g} s)")
    if poses.scale is not None:
        lines.append(f"  scale  {poses.scale:.3f}")
    return lines


def _depth_lines(depth: DepthScores | None) -> list[str]:
    if depth is None:
        return []

    def line(name: str, metrics: DepthMetrics) -> str:
        *measures, missing = astuple(metrics)
        gap = f"  ({missing:.2%} without an estimate)" if missing else ""
        return f"  {name.replace('_', ' '):<16}" + "".join(f"{value:8.3f}" for value in measures) + gap

    heading = "".join(f"{name:>8}" for name in ("RMSE m", "iRMSE", "MAPE", "delta1", "delta2", "delta3"))
    return [
        f"Depth: {depth.keyframes_scored} of {depth.keyframes} keyframes scored against the {depth.reference} "
        f"({depth.keyframes_with_truth} have ground truth); overall scale {depth.scale:.3f}",
        f"{'As is':<18}{heading}",
        *(line(name, row.as_is) for name, row in depth.rows.items()),
        "Scale removed",
        *(line(name, row.scale_removed) for name, row in depth.rows.items()),
    ]


def _map_lines(title: str, points: str, scores: MapScores | None) -> list[str]:
    if scores is None:
        return []
    return [
        f"{title}: {scores.points:,} {points}" + (", scored on a random sample" if scores.sampled else ""),
        f"  accuracy  {scores.accuracy:6.1%}  of them lie within {100 * TOLERANCE_M:g} cm of a true surface",
        f"  coverage  {scores.coverage:6.1%}  of what the camera saw within {RANGE_M:g} m, in {scores.views} views",
    ]
