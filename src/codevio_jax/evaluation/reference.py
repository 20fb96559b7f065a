"""True depth, from a recording's depth images or its point cloud."""

import re
from functools import cached_property, lru_cache
from pathlib import Path

import cv2
import numpy as np

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.errors import InputError
from codevio_jax.evaluation.files import SAME_STAMP_NS, read_cloud, read_depth
from codevio_jax.evaluation.poses import nearest, poses_at
from codevio_jax.recordings import Trajectory, read_asl_calibration
from codevio_jax.recordings.locate import find_asl_root, find_table
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.rows import joined
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.tables.table import Table
from codevio_jax.text_files import AnyPath, read_text

_DEPTH_FORMAT_VERSION = 1
_SEE_THROUGH_FACTOR = 1.15
_SEE_THROUGH_WINDOW = (5, 5)
_NEAREST_M = 0.05
_VIEW_PIXELS = 224 * 224  # to a view of what the camera saw, however large its images are
_CACHED_VIEWS = 32


class DepthImages:
    """A z-depth image for each camera image, in the camera's own pixels: mav0/depth0."""

    source = "depth images"

    def __init__(self, folder: AnyPath, truth: Trajectory, calibration: Calibration, pinhole: Camera) -> None:
        _check_version(folder / "sensor.yaml")
        rows = joined(Table(find_table(folder), columns.IMAGES, Notices()).blocks())
        names = [re.split(r"[/\\]", name)[-1] for (name,) in rows.values]
        # A file is named by its image's stamp, and listed under the time when that was taken on the IMU's clock.
        self._stamps_ns = np.array(
            [_stamp_in(name, time_ns) for name, time_ns in zip(names, rows.times_ns, strict=True)]
        )
        self._times_ns = rows.times_ns
        self._truth = truth
        self._calibration = calibration
        self._pinhole = pinhole
        self._image = lru_cache(_CACHED_VIEWS)(lambda row: read_depth(folder / "data" / names[row], calibration.camera))
        self._lookup = _lens_pixels(pinhole, calibration.camera, _pixel_grid(pinhole))

    def covers(self, stamps_ns: np.ndarray) -> np.ndarray:
        """Which of the images with these stamps have true depth."""
        return nearest(self._stamps_ns, stamps_ns).misses_ns <= SAME_STAMP_NS

    def depth(self, stamp_ns: int, pixels: np.ndarray | None = None) -> np.ndarray:
        """In the pinhole camera: the whole map, or the depths at pixels (N, 2). 0 where there is none."""
        lookup = self._lookup if pixels is None else _lens_pixels(self._pinhole, self._calibration.camera, pixels)
        return _pick(self._image(int(nearest(self._stamps_ns, stamp_ns).indices)), lookup)

    def view_times_ns(self, first_ns: int, last_ns: int, period_ns: int) -> np.ndarray:
        """Times on the IMU's clock, about a period apart, at which `view` can be asked for."""
        rows, misses_ns = nearest(self._times_ns, np.arange(first_ns, last_ns + 1, period_ns))
        times_ns = self._times_ns[np.unique(rows[misses_ns <= period_ns])]
        return times_ns[poses_at(self._truth, times_ns).sound]

    def view(self, time_ns: int) -> tuple[np.ndarray, np.ndarray]:
        """The points (N, 3) that the real lens saw, in the camera's frame, and world_from_camera."""
        indices, rays = self._view_rays
        depth = self._image(int(nearest(self._times_ns, time_ns).indices)).ravel()[indices]
        return (rays * depth[:, None])[depth > 0], _world_from_camera(self._truth, self._calibration, time_ns)

    @cached_property
    def _view_rays(self) -> tuple[np.ndarray, np.ndarray]:
        camera = self._calibration.camera
        step = max(round(np.sqrt(camera.width * camera.height / _VIEW_PIXELS)), 1)
        pixels = _pixel_grid(camera)[::step, ::step].reshape(-1, 2)
        bearings = camera.unproject(pixels)
        _, _, forward = bearings.T
        ahead = forward > 0.01
        return _flat_indices(camera, pixels[ahead]), bearings[ahead] / forward[ahead, None]


class ProjectedCloud:
    """A scan of the scene, seen from the true poses: mav0/pointcloud0/data.ply. Its methods are `DepthImages`'."""

    source = "point cloud"

    def __init__(self, points: np.ndarray, truth: Trajectory, calibration: Calibration, pinhole: Camera) -> None:
        self._points = np.ascontiguousarray(points.T)
        self._truth = truth
        self._calibration = calibration
        self._pinhole = pinhole
        self._offset_ns = round(calibration.time_offset_s * 1e9)
        self._in_lens = _lens_pixels(pinhole, calibration.camera, _pixel_grid(pinhole)) >= 0
        self._least_forward = _least_forward(calibration.camera)
        self._map = lru_cache(_CACHED_VIEWS)(self._project)

    def with_points(self, points: np.ndarray) -> "ProjectedCloud":
        return ProjectedCloud(points, self._truth, self._calibration, self._pinhole)

    def covers(self, stamps_ns: np.ndarray) -> np.ndarray:
        return poses_at(self._truth, stamps_ns + self._offset_ns).sound

    def depth(self, stamp_ns: int, pixels: np.ndarray | None = None) -> np.ndarray:
        depth = self._map(stamp_ns)
        return depth if pixels is None else _pick(depth, _flat_indices(self._pinhole, pixels))

    def view_times_ns(self, first_ns: int, last_ns: int, period_ns: int) -> np.ndarray:
        times_ns = np.arange(first_ns, last_ns + 1, period_ns)
        return times_ns[poses_at(self._truth, times_ns).sound]

    def view(self, time_ns: int) -> tuple[np.ndarray, np.ndarray]:
        pose = _world_from_camera(self._truth, self._calibration, time_ns)
        lens = self._calibration.camera
        shrink = np.sqrt(_VIEW_PIXELS / (lens.width * lens.height))
        lens = lens.resized(round(lens.width * shrink), round(lens.height * shrink))
        points = self._ahead(pose)
        indices = _flat_indices(lens, lens.project(points))
        _, _, depths = points.T
        return points[_pick(_nearest_depths(lens, indices, depths), indices) == depths], pose

    def _project(self, stamp_ns: int) -> np.ndarray:
        points = self._ahead(_world_from_camera(self._truth, self._calibration, stamp_ns + self._offset_ns))
        fx, fy, cx, cy = self._pinhole.intrinsics[:4]
        x, y, z = points.T
        indices = _flat_indices(self._pinhole, np.stack([fx * x / z + cx, fy * y / z + cy]).T)
        return _nearest_depths(self._pinhole, indices, z) * self._in_lens

    def _ahead(self, world_from_camera: np.ndarray) -> np.ndarray:
        """The points (N, 3) in the cone that holds the lens's view, in the camera's frame."""
        camera_from_world = np.linalg.inv(world_from_camera).astype(np.float32)
        points = camera_from_world[:3, :3] @ self._points + camera_from_world[:3, 3:]
        ranges = np.sqrt(np.einsum("in,in->n", points, points))
        _, _, depths = points
        return points.compress((depths > _NEAREST_M) & (depths >= self._least_forward * ranges), axis=1).T


class TrueScene:
    """What a recording knows of its scene. Files are read when they are first needed."""

    def __init__(self, recording: Path, truth: Trajectory, pinhole: Camera) -> None:
        root = find_asl_root(recording)
        self._recording = recording
        self._truth = truth
        self._pinhole = pinhole
        self._depth_folder = root / "depth0"
        self._cloud_path = root / "pointcloud0" / "data.ply"

    def lacks_calibration(self) -> bool:
        """Whether it has true depth, but no calibration of its own by which to place that."""
        try:
            return (find_table(self._depth_folder).is_file() or self._cloud_path.is_file()) and not self._calibration
        except InputError:
            return True

    @cached_property
    def _calibration(self) -> Calibration:
        return read_asl_calibration(self._recording)

    @cached_property
    def cloud(self) -> np.ndarray | None:
        return read_cloud(self._cloud_path) if self._cloud_path.is_file() else None

    @cached_property
    def reference(self) -> DepthImages | ProjectedCloud | None:
        """Depth images if there are any, else the point cloud."""
        if find_table(self._depth_folder).is_file():
            return DepthImages(
                folder=self._depth_folder,
                truth=self._truth,
                calibration=self._calibration,
                pinhole=self._pinhole,
            )
        if self.cloud is None:
            return None
        return ProjectedCloud(
            points=self.cloud,
            truth=self._truth,
            calibration=self._calibration,
            pinhole=self._pinhole,
        )


def _nearest_depths(camera: Camera, indices: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The least depth in each pixel, but 0 where that shows through a gap between the points of a nearer surface."""
    flat = np.full(camera.height * camera.width + 1, np.inf, np.float32)  # the last one takes the index -1
    np.minimum.at(flat, indices, depths)
    least = flat[:-1].reshape(camera.height, camera.width)
    around = cv2.erode(least, np.ones(_SEE_THROUGH_WINDOW, np.uint8), borderType=cv2.BORDER_REPLICATE)
    return np.where(least < _SEE_THROUGH_FACTOR * around, least, 0)


def _world_from_camera(truth: Trajectory, calibration: Calibration, time_ns: int) -> np.ndarray:
    return poses_at(truth, [time_ns]).poses[0] @ calibration.imu_from_camera


def _lens_pixels(pinhole: Camera, lens: Camera, pixels: np.ndarray) -> np.ndarray:
    """Flat indices of the lens's pixels that are nearest to the pinhole's (..., 2); -1 where the lens does not see."""
    fx, fy, cx, cy = pinhole.intrinsics[:4]
    x, y = np.moveaxis(pixels, -1, 0)
    rays = np.stack([(x - cx) / fx, (y - cy) / fy, np.ones(x.shape)], axis=-1)
    ahead = _least_forward(lens) * np.linalg.norm(rays, axis=-1) <= 1
    return np.where(ahead, _flat_indices(lens, lens.project(rays)), -1)


@lru_cache(4)
def _least_forward(lens: Camera) -> float:
    """The cosine of the lens's widest angle, beyond which its polynomial may fold rays back into the image."""
    x, y = np.meshgrid(np.linspace(-0.5, lens.width - 0.5, 41), np.linspace(-0.5, lens.height - 0.5, 41))
    _, _, forward = lens.unproject(np.dstack([x, y])).T
    return float(np.nanmin(forward))


def _flat_indices(camera: Camera, pixels: np.ndarray) -> np.ndarray:
    x, y = np.moveaxis(np.rint(pixels), -1, 0)
    inside = (x >= 0) & (x < camera.width) & (y >= 0) & (y < camera.height)
    return np.where(inside, y * np.float64(camera.width) + x, -1).astype(np.intp)


def _pick(image: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return image.ravel()[indices] * (indices >= 0)


def _pixel_grid(camera: Camera) -> np.ndarray:
    return np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))


def _stamp_in(name: str, default_ns: int) -> int:
    """The number that names a file, unless that is too far from its listed time to be a stamp."""
    stem = name.partition(".")[0]
    is_stamp = re.fullmatch(r"-?[1-9][0-9]{6,18}", stem) and abs(int(stem) - int(default_ns)) < 11 * 10**9
    return int(stem) if is_stamp else default_ns


def _check_version(path: AnyPath) -> None:
    stated = path.is_file() and re.search(r"^format_version:\s*([0-9]{1,9})", read_text(path, 100_000), re.MULTILINE)
    if stated and int(stated[1]) > _DEPTH_FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer codevio. Upgrade to read it.")
