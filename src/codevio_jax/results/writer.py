"""Estimates in, a run's folder out."""

import json
import logging
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from codevio_jax.errors import EstimatorError
from codevio_jax.estimates import DepthMap, Estimate, Status
from codevio_jax.evaluation import Scores
from codevio_jax.mapping import DenseMap, Mesh
from codevio_jax.results import folder, formats
from codevio_jax.results.history import History
from codevio_jax.results.origin import Origin
from codevio_jax.results.refined import Refined
from codevio_jax.results.report import Content, render_report
from codevio_jax.results.scoring import Comparison, compare_with_truth
from codevio_jax.results.summary import RunSummary, summary_fields
from codevio_jax.results.viewer import LiveView
from codevio_jax.results.written_keyframes import WrittenKeyframes

if TYPE_CHECKING:
    from codevio_jax.places.record import MapRecord

_MAX_QUEUED_KEYFRAMES = 8
_CLOSING_FILES = (folder.REPORT, folder.SUMMARY)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunOutcome:
    """What a finished run amounts to."""

    poses: int
    depth_maps: int
    map_points: int
    mesh_triangles: int
    distance_m: float
    scores: Scores | None
    """None without usable ground truth."""
    report: Path
    places: Mapping[str, Any] | None = None
    """As in `summary.json`."""


class RunWriter:
    """Writes estimates as they come, and their depth maps on a thread of its own.

    Nothing in the folder changes before the first `add`, so a run that never starts leaves an earlier one as it was.
    Only `finish` writes `summary.json`, the mark of a finished run. Use it in a `with` block: it holds the folder
    against other runs until that ends.
    """

    def __init__(
        self,
        out: Path | str,
        overwrite: bool = False,
        keep_zero_code: bool = False,
        view: LiveView | None = None,
        *,
        inputs: Sequence[Path] = (),
    ) -> None:
        self._folder = folder.RunFolder(Path(out), overwrite, inputs)
        self._calibration_text: str | None = None
        self._origin: Origin | None = None
        self._keep_zero_code = keep_zero_code
        self._view = view
        self._history = History()
        self._map = DenseMap()
        self._mesh: Mesh | None = None
        self._keyframes = WrittenKeyframes(self._folder.path)
        self._record: MapRecord | None = None
        self._will_be_corrected = False
        """Then the keyframes are fused only at the end."""
        self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="codevio-results")
        self._queued: deque[Future[None]] = deque()
        self._trajectory: folder.LineFile | None = None
        self._trajectory_in_map: folder.LineFile | None = None
        self._keyframe_poses: folder.LineFile | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._worker.shutdown()  # After Ctrl-C too, the few queued keyframes are written.
        self._folder.close()
        if self._view is not None:
            self._view.close()
        if self._trajectory is None and self._folder.holds_earlier_run:
            logger.info("The earlier run in %s is left as it was.", self._folder.path)

    def calibration_path(self) -> Path:
        """Where `keep_calibration` would put it. Raises InputError if a file of the user's is there."""
        return self._folder.free_path(folder.CALIBRATION)

    def keep_calibration(self, text: str) -> None:
        """Before the first `add`: one that was estimated for this run."""
        self._calibration_text = text

    def keep_origin(self, origin: Origin) -> None:
        """Before the first `add`. Raises InputError if a file of the user's is in its way."""
        self._folder.free_path(folder.ORIGIN)
        self._origin = origin

    def add(self, estimate: Estimate) -> None:
        """Raises OSError if this or an earlier estimate could not be written."""
        if self._trajectory is None:
            self._trajectory = self._begin(estimate)
        if estimate.status != Status.FINISHED:
            self._trajectory.append(formats.tum_line(estimate.time_ns, estimate.pose))
            self._states.append(formats.state_line(estimate))
            self._add_in_map(estimate)
            self._history.add(estimate)
            if self._view is not None:
                self._view.show_estimate(estimate)
        self._record = estimate._map or self._record
        for depth_map in estimate.depth_maps:
            self._history.keyframes.offer(depth_map)
            self._keyframes.add(depth_map)
            self._queued.append(self._worker.submit(self._take_keyframe, depth_map))
        self._wait_for_keyframes(_MAX_QUEUED_KEYFRAMES)

    def finish(self, summary: RunSummary, truth: Path | str | None = None) -> RunOutcome:
        """Write the map, the report and the summary. `truth` is the recording, which need not have ground truth."""
        history = self._history
        if not history.poses:
            raise EstimatorError("The estimator gave no pose, so there is no run to finish.")
        self._wait_for_keyframes(0)
        if self._record and (places := self._record.file()):
            self._folder.write(folder.PLACES, places)
        if history.keyframes.count:
            self._mesh = self._corrected_mesh() if self._will_be_corrected else self._map.mesh()
            for name, content in _map_files(self._mesh).items():
                self._folder.write(name, content)
            if self._view is not None:
                self._view.show_map(self._beside_path(self._mesh), history.last.time_ns)
        for name in _CLOSING_FILES:
            self._folder.claim(name)
        return self._conclude(self._folder.path, summary, truth, self._mesh, None)

    def finish_refined(self, summary: RunSummary, truth: Path | str | None, refined: Refined | None) -> RunOutcome:
        """After `finish`: add the refined poses, build the map on them, and write the report and the summary anew.

        Without `refined`, only the last two change. All the changes take effect together.
        """
        mesh = self._mesh
        pose_files = {} if refined is None else {folder.TRAJECTORY_REFINED: refined.trajectory_file()}
        map_files: dict[str, bytes] = {}
        record = self._record
        if refined is not None and (record is None or record.places is None):
            pose_files[folder.PLACES] = refined.map_file()
        elif refined is not None and record and not (record.earlier_map and record.is_in_map):
            map_files[folder.PLACES] = refined.map_file()  # The smoother knows nothing of an earlier map's places.
        if refined is not None and (stamps_ns := self._keyframes.stamps_ns):
            poses = refined.refinement.world_from_camera(stamps_ns)
            pose_files[folder.KEYFRAMES_REFINED] = formats.tum_file(stamps_ns, poses)
            mesh = self._fused_anew(map(refined.rescaled, self._keyframes.at(poses)))
            map_files |= _map_files(mesh)
        with self._folder.revise(replaced=[*map_files, *_CLOSING_FILES], added=list(pose_files)) as draft:
            for name, content in (pose_files | map_files).items():
                folder.write_whole(draft / name, content)
            return self._conclude(draft, summary, truth, mesh, refined)

    def note_interrupted_refining(self) -> None:
        """Say so in the summary, unless the refined files are already in place."""
        path = self._folder.path / folder.SUMMARY
        fields = json.loads(path.read_bytes()) if path.exists() else {}
        if fields.get("refined") == {"status": "unfinished"}:
            folder.write_whole(path, formats.json_file(fields | {"refined": {"status": "interrupted"}}))

    def _conclude(
        self, out: Path, summary: RunSummary, truth: Path | str | None, mesh: Mesh | None, refined: Refined | None
    ) -> RunOutcome:
        """Score what `out` holds, and write the closing files there."""
        history = self._history
        comparison, summary = self._score(out, truth, summary)
        summary = replace(summary, places=self._record.fields()) if self._record else summary
        shown = self._beside_path(mesh) if mesh and not refined else mesh
        content = Content(summary=summary, history=history, mesh=shown, comparison=comparison, refined=refined)
        folder.write_whole(out / folder.REPORT, render_report(content))
        scores = comparison.scores if comparison else None
        folder.write_whole(out / folder.SUMMARY, formats.json_file(summary_fields(summary, history, mesh, scores)))
        return RunOutcome(
            poses=history.poses,
            depth_maps=history.keyframes.count,
            map_points=len(mesh.positions) if mesh else 0,
            mesh_triangles=len(mesh.triangles) if mesh else 0,
            distance_m=history.distance_m,
            scores=scores,
            report=self._folder.path / folder.REPORT,
            places=summary.places,
        )

    def _add_in_map(self, estimate: Estimate) -> None:
        if estimate.map_from_odom is not None:
            self._trajectory_in_map = self._trajectory_in_map or self._folder.open_lines(folder.TRAJECTORY_MAP)
            self._trajectory_in_map.append(formats.tum_line(estimate.time_ns, estimate.map_from_odom @ estimate.pose))

    def _corrected_mesh(self) -> Mesh:
        """In the filter's world, if an earlier map was never recognised."""
        stamps_ns = self._keyframes.stamps_ns
        poses = np.array(self._keyframes.poses)
        if self._record and self._record.is_in_map:
            poses = self._record.map_from_odom(stamps_ns) @ poses
            is_placed = np.isfinite(poses).all(axis=(1, 2))
            placed_ns = np.compress(is_placed, stamps_ns).tolist()
            self._folder.write(folder.KEYFRAMES_MAP, formats.tum_file(placed_ns, poses[is_placed]))
        return self._fused_anew(self._keyframes.at(poses))

    def _beside_path(self, mesh: Mesh) -> Mesh:
        """Moved out of an earlier map's frame, to be shown with the filter's poses."""
        if not (self._record and self._record.earlier_map):
            return mesh
        corrections = self._record.map_from_odom(self._keyframes.stamps_ns)
        placed = corrections[np.isfinite(corrections).all(axis=(1, 2))]
        return mesh.moved(np.linalg.inv(placed[0])) if len(placed) else mesh

    def _fused_anew(self, depth_maps: Iterable[DepthMap]) -> Mesh:
        self._map = DenseMap()
        for depth_map in depth_maps:
            self._map.add(depth_map)
        return self._map.mesh()

    def _begin(self, first: Estimate) -> folder.LineFile:
        self._will_be_corrected = first.map_from_odom is not None or first.status == Status.LOCALIZING
        self._folder.begin()
        if self._calibration_text is not None:
            self._folder.write(folder.CALIBRATION, self._calibration_text.encode())
        if self._origin is not None:
            self._folder.write(folder.ORIGIN, self._origin.file())
        if self._view is not None:
            self._view.open(first, lambda: self._folder.claim(folder.VIEW))
        trajectory = self._folder.open_lines(folder.TRAJECTORY)
        self._states = self._folder.open_lines(folder.STATES)
        self._states.append(formats.STATES_HEADER)
        return trajectory

    def _wait_for_keyframes(self, allowed: int) -> None:
        while self._queued and (len(self._queued) > allowed or self._queued[0].done()):
            self._queued.popleft().result()

    def _take_keyframe(self, depth_map: DepthMap) -> None:
        if self._keyframe_poses is None:
            self._folder.write(folder.DEPTH_CAMERA, formats.json_file(formats.pinhole_fields(depth_map.camera)))
            self._keyframe_poses = self._folder.open_lines(folder.KEYFRAMES)
        for name, content in formats.keyframe_files(depth_map, self._keep_zero_code):
            self._folder.write(name, content)
        # Last, so that every keyframe in the list has all its files.
        self._keyframe_poses.append(formats.tum_line(depth_map.time_ns, depth_map.world_from_camera))
        if self._view is not None or not self._will_be_corrected:
            self._map.add(depth_map)
        if self._view is not None:
            self._view.show_keyframe(depth_map, self._map)

    def _score(self, out: Path, truth: Path | str | None, summary: RunSummary) -> tuple[Comparison | None, RunSummary]:
        try:
            return None if truth is None else compare_with_truth(out, Path(truth), self._history), summary
        except Exception as error:  # Whatever is wrong with the ground truth, it must not cost the run.
            cause = str(error).replace(str(out), str(self._folder.path))
            warning = f"The run is complete, but could not be scored. {cause}"
            logger.warning("%s", warning)
            return None, replace(summary, warnings=(*summary.warnings, warning))


def _map_files(mesh: Mesh) -> dict[str, bytes]:
    return {folder.MAP: formats.cloud_file(mesh), folder.MESH: formats.mesh_file(mesh)}
