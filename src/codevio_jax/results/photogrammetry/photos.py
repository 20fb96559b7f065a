"""A run's recording again, at full size, undistorted, and with the run's poses."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.errors import InputError
from codevio_jax.evaluation.files import find_keyframes, read_summary
from codevio_jax.evaluation.poses import nearest, pose_matrices
from codevio_jax.findings import Trust
from codevio_jax.geometry.host_rotations import small_angles
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure
from codevio_jax.recordings import ImageSample, read_tum
from codevio_jax.recordings.source import Source
from codevio_jax.results import folder

# A run without depth has no keyframes. An image is then exported once the camera has moved or turned this much.
_LEAST_PERIOD_NS, _LEAST_MOVE_M, _LEAST_TURN_RAD = 240_000_000, 0.05, 0.05
_LEAST_LIKENESS = 0.8  # the correlation of a keyframe's stored image with the recording's
_WAY_OUT = "Give that run's recording with --recording, and any --calib, --camera, --imu or --frame-times that it had."

logger = logging.getLogger(__name__)


class Photo(NamedTuple):
    stamp_ns: int
    rgb: np.ndarray
    world_from_camera: np.ndarray
    is_exported: bool
    """The others lie between those, and serve for tracking."""


@dataclass(frozen=True, eq=False)
class _Path:
    """The camera at each line of a trajectory."""

    times_ns: np.ndarray
    poses: np.ndarray

    def row_at(self, time_ns: int) -> int | None:
        """None if no line is that image's."""
        row, miss_ns = nearest(self.times_ns, time_ns)
        before, after = max(row - 1, 0), min(row + 1, len(self.poses) - 1)
        period_ns = (self.times_ns[after] - self.times_ns[before]) / max(after - before, 1)
        return int(row) if miss_ns <= max(min(period_ns / 2, 1e8), 1e6) else None

    def turn_rate(self, row: int) -> np.ndarray:
        """rad / s, in the camera's axes."""
        before, after = max(row - 1, 0), min(row + 1, len(self.poses) - 1)
        turn = small_angles(self.poses[before, :3, :3].T @ self.poses[after, :3, :3])
        return turn * 1e9 / max(self.times_ns[after] - self.times_ns[before], 1)


class Photos:
    """With the refined poses and lens, if the run has them."""

    def __init__(self, run_dir: Path, source: Source) -> None:
        summary = read_summary(run_dir)
        refined = summary.get("refined", {})
        self.is_refined = refined.get("status") == "done"
        trust = refined.get("trust", summary.get("trust")) if self.is_refined else summary.get("trust")
        if trust not in (Trust.GOOD, None):
            logger.warning("The trust of %s is %s, so the exported poses may be wrong. See its report.", run_dir, trust)
        self._run_dir = run_dir
        self._calibration = _calibration_in(refined if self.is_refined else summary, run_dir)
        self._recording = source.recording_with(self._calibration)
        lens = self._calibration.camera
        self._small = DepthCamera(lens)
        self.camera = self._small.camera.resized(lens.width, lens.height)
        """The widest pinhole that the lens fills."""
        self._sources = _lens_pixels(self.camera, lens)
        trajectory = read_tum(run_dir / (folder.TRAJECTORY_REFINED if self.is_refined else folder.TRAJECTORY))
        self._path = _Path(trajectory.times_ns, pose_matrices(trajectory) @ self._calibration.imu_from_camera)
        self._keyframes = find_keyframes(run_dir)
        self._keyframe_poses: dict[int, np.ndarray] = {}
        if self._keyframes:
            poses = self._keyframes.world_from_cameras(self.is_refined)
            self._keyframe_poses = dict(zip(self._keyframes.stamps_ns.tolist(), poses, strict=True))

    def __len__(self) -> int:
        """About how many there are."""
        return len(self._path.poses)

    def __iter__(self) -> Iterator[Photo]:
        awaited = dict(self._keyframe_poses)
        offset_ns = round(self._calibration.time_offset_s * 1e9)
        end_ns = max([self._path.times_ns[-1] - offset_ns + _LEAST_PERIOD_NS, *awaited])
        last: Photo | None = None
        for sample in self._recording.samples(colour=True):
            if not isinstance(sample, ImageSample):
                continue
            if sample.time_ns > end_ns:
                break
            row = self._path.row_at(sample.time_ns + offset_ns)
            if (row is None and sample.time_ns not in awaited) or (image := sample.load()) is None:
                continue
            if sample.time_ns in awaited:
                photo = Photo(sample.time_ns, self._undistorted(image, row), awaited.pop(sample.time_ns), True)
                self._require_same_image(photo, is_first=last is None)
            else:
                pose = self._path.poses[row]
                is_exported = not self._keyframes and _is_new_view(sample.time_ns, pose, last)
                photo = Photo(sample.time_ns, self._undistorted(image, row), pose, is_exported)
            last = photo if photo.is_exported else last
            yield photo
        if last is None:
            raise self._other_recording_error("it has no readable image of that size at that run's stamps")
        if awaited:
            logger.warning(
                "%s lacks the images of %d keyframes, which are left out.", self._recording.name, len(awaited)
            )

    def _undistorted(self, image: np.ndarray, row: int | None) -> np.ndarray:
        """A rolling shutter's skew is taken out too, as far as it comes from turning."""
        sources = self._sources
        calibration = self._calibration
        if calibration.readout_s and row is not None:
            still = Exposure(calibration.camera, np.zeros(3), calibration.reads_columns)
            turning = still._replace(turn_in_readout=calibration.readout_s * self._path.turn_rate(row))
            skew = self._small.sources(turning) - self._small.sources(still)
            sources = sources + cv2.resize(skew, (self.camera.width, self.camera.height))
        image = cv2.remap(image, sources, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]
        return image if image.ndim == 3 else cv2.cvtColor(image, cv2.COLOR_GRAY2RGB)

    def _require_same_image(self, photo: Photo, is_first: bool) -> None:
        """The other camera of a rig has the same stamps, and so has every simulation."""
        if not (is_first and self._keyframes):
            return
        stored, found = (
            cv2.resize(image, (24, 24), interpolation=cv2.INTER_AREA).mean(axis=2).ravel()
            for image in (self._keyframes.image(photo.stamp_ns), photo.rgb)
        )
        if stored.std() > 1 and (found.std() == 0 or np.corrcoef(stored, found)[0, 1] < _LEAST_LIKENESS):
            raise self._other_recording_error("its images show something else")

    def _other_recording_error(self, cause: str) -> InputError:
        return InputError(f"{self._recording.name} is not the recording of {self._run_dir}: {cause}. {_WAY_OUT}")


def _calibration_in(fields: dict[str, Any], run_dir: Path) -> Calibration:
    try:
        stored = fields["calibration"]
        return Calibration(
            camera=Camera(**stored["camera"]),
            imu_from_camera=np.array(stored["imu_from_camera"], float).reshape(4, 4),
            time_offset_s=float(stored["time_offset_s"]),
            readout_s=stored.get("readout_s"),
            reads_columns=stored.get("reads_columns", False),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{run_dir / folder.SUMMARY} has no sound calibration ({error}). Run again.") from None


def _lens_pixels(pinhole: Camera, lens: Camera) -> np.ndarray:
    """(height, width, 2): where each of the pinhole's pixels lies in the lens's image."""
    fx, fy, cx, cy = pinhole.intrinsics[:4]
    x = (np.arange(pinhole.width) - cx) / fx
    rows = (np.column_stack(np.broadcast_arrays(x, (y - cy) / fy, 1.0)) for y in range(pinhole.height))
    return np.array([lens.project(rays).astype(np.float32) for rays in rows])


def _is_new_view(stamp_ns: int, world_from_camera: np.ndarray, last: Photo | None) -> bool:
    if last is None:
        return True
    motion = np.linalg.solve(last.world_from_camera, world_from_camera)
    has_moved = np.linalg.norm(motion[:3, 3]) > _LEAST_MOVE_M
    has_turned = np.linalg.norm(cv2.Rodrigues(motion[:3, :3])[0]) > _LEAST_TURN_RAD
    return bool(stamp_ns - last.stamp_ns >= _LEAST_PERIOD_NS and (has_moved or has_turned))
