"""Estimates in, a run's folder out."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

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

_MAX_QUEUED_KEYFRAMES = 8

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


class RunWriter:
    """Writes estimates as they come, and their depth maps on a thread of its own.

    Nothing in the folder changes before the first `add`, so a run that never starts leaves an earlier one as it was.
    Only `finish` writes `summary.json`, the mark of a finished run.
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
        self._scale_sigmas: dict[int, float] = {}
        """Of every keyframe, by its stamp."""
        self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="codevio-results")
        self._queued: deque[Future[None]] = deque()
        self._trajectory: folder.LineFile | None = None
        self._keyframe_poses: folder.LineFile | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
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
            self._history.add(estimate)
            if self._view is not None:
                self._view.show_estimate(estimate)
        for depth_map in estimate.depth_maps:
            self._history.keyframes.offer(depth_map)
            self._scale_sigmas[depth_map.time_ns] = depth_map.scale_sigma
            self._queued.append(self._worker.submit(self._take_keyframe, depth_map))
        self._wait_for_keyframes(_MAX_QUEUED_KEYFRAMES)

    def finish(self, summary: RunSummary, truth: Path | str | None = None) -> RunOutcome:
        """Write the map, the report and the summary. `truth` is the recording, which need not have ground truth."""
        history = self._history
        if not history.poses:
            raise EstimatorError("The estimator gave no pose, so there is no run to finish.")
        self._wait_for_keyframes(0)
        if history.keyframes.count:
            mesh = self._write_map(self._folder.write)
            if self._view is not None:
                self._view.show_map(mesh, history.last.time_ns)
        return self._conclude(summary, truth, None, self._folder.write)

    def finish_refined(self, summary: RunSummary, truth: Path | str | None, refined: Refined | None) -> RunOutcome:
        """After `finish`: add the refined poses, build the map on them, and write the report and the summary anew.

        Without `refined`, only the last two change.
        """
        if refined is None:
            return self._conclude(summary, truth, None, self._folder.rewrite)
        files = {folder.TRAJECTORY_REFINED: refined.trajectory_file()}
        if stamps_ns := list(self._scale_sigmas):
            poses = refined.refinement.world_from_camera(stamps_ns)
            files[folder.KEYFRAMES_REFINED] = formats.tum_file(stamps_ns, poses)
            self._map = DenseMap()
            like = self._history.keyframes.items[0]
            for depth_map in refined.depth_maps(self._folder.path, like, self._scale_sigmas, poses):
                self._map.add(depth_map)
            self._write_map(self._folder.rewrite)
        for name, content in files.items():
            self._folder.write(name, content)
        return self._conclude(summary, truth, refined, self._folder.rewrite)

    def _conclude(
        self,
        summary: RunSummary,
        truth: Path | str | None,
        refined: Refined | None,
        write: Callable[[str, bytes], Path],
    ) -> RunOutcome:
        history = self._history
        comparison, summary = self._score(truth, summary)
        content = Content(summary=summary, history=history, mesh=self._mesh, comparison=comparison, refined=refined)
        report = write(folder.REPORT, render_report(content))
        scores = comparison.scores if comparison else None
        write(folder.SUMMARY, formats.json_file(summary_fields(summary, history, self._mesh, scores)))
        return RunOutcome(
            poses=history.poses,
            depth_maps=history.keyframes.count,
            map_points=len(self._mesh.positions) if self._mesh else 0,
            mesh_triangles=len(self._mesh.triangles) if self._mesh else 0,
            distance_m=history.distance_m,
            scores=scores,
            report=report,
        )

    def _begin(self, first: Estimate) -> folder.LineFile:
        self._folder.begin()
        if self._calibration_text is not None:
            self._folder.write(folder.CALIBRATION, self._calibration_text.encode())
        if self._origin is not None:
            self._folder.write(folder.ORIGIN, self._origin.file())
        if self._view is not None:
            self._view.open(first, lambda: self._folder.claim(folder.VIEW))
        return self._folder.open_lines(folder.TRAJECTORY)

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
        self._map.add(depth_map)
        if self._view is not None:
            self._view.show_keyframe(depth_map, self._map)

    def _write_map(self, write: Callable[[str, bytes], Path]) -> Mesh:
        self._mesh = self._map.mesh()
        write(folder.MAP, formats.cloud_file(self._mesh))
        write(folder.MESH, formats.mesh_file(self._mesh))
        return self._mesh

    def _score(self, truth: Path | str | None, summary: RunSummary) -> tuple[Comparison | None, RunSummary]:
        try:
            return None if truth is None else compare_with_truth(self._folder.path, Path(truth), self._history), summary
        except Exception as error:  # Whatever is wrong with the ground truth, it must not cost the run.
            warning = f"The run is complete, but could not be scored. {error}"
            logger.warning("%s", warning)
            return None, replace(summary, warnings=(*summary.warnings, warning))
