"""A keyframe's life: conditioned on marginalised points, handed to the filter, and decoded again when it leaves."""

from collections import deque
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array

from codevio_jax.calibration import Camera
from codevio_jax.depth import MAP_SIZE, load_network
from codevio_jax.estimates import DepthMap
from codevio_jax.filter import FilterConfig, Keyframe, StepReport
from codevio_jax.filter import layout as at
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.keyframes.config import DepthConfig
from codevio_jax.keyframes.depth_camera import DepthCamera
from codevio_jax.keyframes.sparse import SeenPoints, SparsePoints
from codevio_jax.runtime.compiled_network import CompiledNetwork, Decoded, PreparedImage
from codevio_jax.runtime.schedule import NetworkDelay

_MIN_PERIOD_S = 0.24  # in fast motion every image is kept, and maps would pile up to no gain
_DEPTH_RANGE_M = (0.05, 65.0)  # the upper end is what 16 bits of millimetres hold


@dataclass(frozen=True, eq=False)
class _Open:
    """A keyframe in the window."""

    stamp_ns: int
    imu_time_ns: int
    time_s: float
    clone: int
    ids: np.ndarray
    """Of its tracks; -1 outside the map."""
    pixels: np.ndarray
    image: np.ndarray
    prepared: PreparedImage
    input_points: SeenPoints
    decoded: Decoded


@dataclass(frozen=True, eq=False)
class _Closed:
    """A keyframe that has left the window, and whose maps the network may still be working on."""

    keyframe: _Open
    world_from_camera: np.ndarray
    code: np.ndarray
    log_scale: float
    updated_log_depth: Array
    completed_again: Decoded | None
    tracked_points: SeenPoints


class KeyframeWindow:
    """The keyframes whose clones are in the filter's window."""

    def __init__(self, camera: Camera, config: DepthConfig, sizes: FilterConfig, device: jax.Device) -> None:
        self._config = config
        self._clones = sizes.clones
        network = load_network(config.weights or None, device=device)
        self._network = CompiledNetwork(network, sizes.tracks, config.jacobian, device)
        self._depth_camera = DepthCamera(camera, MAP_SIZE)
        self._closed: NetworkDelay[_Closed] = NetworkDelay()
        self._closed_s = -np.inf
        self.code_size = self._network.code_size
        self.code_slots = -(-sizes.clones // config.keyframe_interval)
        self.no_keyframe = Keyframe(
            present=np.False_,
            clone=np.int32(0),
            ids=np.zeros(sizes.tracks, np.int32),
            log_depth=np.zeros(sizes.tracks),
            jacobian=np.zeros((sizes.tracks, self.code_size)),
            sigma=np.zeros(sizes.tracks),
        )
        self.clear()

    def clear(self) -> None:
        """Forget the keyframes and points of a filter that has been given up."""
        self._points = SparsePoints(self._depth_camera)
        self._open: deque[_Open] = deque()
        self._entering: NetworkDelay[_Open] = NetworkDelay()
        self._report: StepReport | None = None
        self._kept_since = self._config.keyframe_interval

    def next_for_filter(self) -> Keyframe:
        """What the next frame is to carry."""
        self._entering.count_image()
        keyframe = next(self._entering.take(), None)
        if keyframe is None:
            return self.no_keyframe
        at_tracks, jacobian = keyframe.decoded.at_tracks()
        # A point in the network's input must not also correct its output.
        is_input = np.isin(keyframe.ids, keyframe.input_points.ids)
        return Keyframe(
            present=np.True_,
            clone=np.int32(keyframe.clone),
            ids=np.where(is_input, -1, keyframe.ids),
            log_depth=at_tracks.mean,
            jacobian=jacobian,
            sigma=at_tracks.sigma,
        )

    def observe(self, tracked: TrackedImage, offset_s: float, report: StepReport) -> None:
        """Take in one step's results."""
        self._closed.count_image()
        self._gather_points(report, tracked.time_s)
        self._report = report
        if not tracked.view.keep:
            return
        if self._open and self._open[0].clone == (report.clone + 1) % self._clones:
            self._close(self._open.popleft(), report)
        self._kept_since += 1
        last_s = self._open[-1].time_s if self._open else self._closed_s
        if self._kept_since >= self._config.keyframe_interval and tracked.time_s - last_s >= _MIN_PERIOD_S:
            self._begin(tracked, offset_s, report)

    def take_depth_maps(self) -> list[DepthMap]:
        return [self._depth_map(closed) for closed in self._closed.take()]

    def finish(self) -> list[DepthMap]:
        while self._open and self._report is not None:
            self._close(self._open.popleft(), self._report)
        return [self._depth_map(closed) for closed in self._closed.take(all_of_them=True)]

    def _gather_points(self, report: StepReport, time_s: float) -> None:
        """The landmarks and features that have just left the filter."""
        position = _world_from_camera(report, int(report.clone))[:3, 3]
        if self._report is not None:
            before = self._report.landmarks
            ended = ~(before.ids[:, None] == report.landmarks.ids).any(1)
            self._points.add(before._replace(ids=np.where(ended, before.ids, -1)), position, time_s)
        self._points.add(report.update.marginalized, position, time_s)

    def _begin(self, tracked: TrackedImage, offset_s: float, report: StepReport) -> None:
        view = tracked.view
        clone = int(report.clone)
        image = self._depth_camera.undistort(tracked.image.grey)
        pixels, inside = self._depth_camera.locate(view.bearings)
        points = self._points.for_new_keyframe(_world_from_camera(report, clone), view.ids, view.time_s)
        if not self._config.sparse_input:
            points = points.subset(slice(0))
        prepared = self._network.prepare(image)
        keyframe = _Open(
            stamp_ns=tracked.image.stamp_ns,
            imu_time_ns=tracked.image.imu_time_ns(offset_s),
            time_s=view.time_s,
            clone=clone,
            ids=np.where(inside, view.ids, -1),
            pixels=pixels,
            image=image,
            prepared=prepared,
            input_points=points,
            decoded=self._network.complete(prepared, points.for_network(), pixels),
        )
        self._open.append(keyframe)
        self._entering.put(keyframe)
        self._kept_since = 0

    def _close(self, keyframe: _Open, report: StepReport) -> None:
        """Ask the network for the final maps. Nothing of this goes back into the filter."""
        world_from_camera = _world_from_camera(report, keyframe.clone)
        is_its_code = report.codes.active & (report.codes.clone == keyframe.clone)
        values = np.sum(report.codes.values[is_its_code], axis=0)  # zero if it never reached the filter
        updated_log_depth = self._network.log_depth(keyframe.decoded, values[at.CODE])
        now_at = _world_from_camera(report, int(report.clone))[:3, 3]
        points = self._points.for_leaving_keyframe(world_from_camera, keyframe.ids, report.landmarks, now_at)
        completed_again = None
        if self._config.complete_again and self._config.sparse_input:
            completed_again = self._network.complete(keyframe.prepared, points.for_network(), keyframe.pixels)
        closed = _Closed(
            keyframe=keyframe,
            world_from_camera=world_from_camera,
            code=values[at.CODE],
            log_scale=values[at.LOG_SCALE],
            updated_log_depth=updated_log_depth,
            completed_again=completed_again,
            tracked_points=points.subset(np.isin(points.ids, keyframe.ids)),
        )
        self._closed.put(closed)
        self._closed_s = keyframe.time_s

    def _depth_map(self, closed: _Closed) -> DepthMap:
        keyframe = closed.keyframe
        zero_code = keyframe.decoded.whole_map()
        updated_depth = self._metres(jax.device_get(closed.updated_log_depth) + np.float32(closed.log_scale))
        if closed.completed_again is None:
            depth, relative_sigma = updated_depth, zero_code.sigma
        else:
            again = closed.completed_again.whole_map()
            depth, relative_sigma = self._metres(again.mean), again.sigma
        return DepthMap(
            time_ns=keyframe.stamp_ns,
            imu_time_ns=keyframe.imu_time_ns,
            world_from_camera=closed.world_from_camera,
            camera=self._depth_camera.camera,
            image=keyframe.image,
            depth=depth,
            sigma=relative_sigma * depth,
            depth_zero_code=self._metres(zero_code.mean),
            depth_updated_code=updated_depth,
            code=closed.code,
            input_points=keyframe.input_points.x_y_depth(),
            tracked_points=closed.tracked_points.x_y_depth(),
        )

    def _metres(self, log_depth: np.ndarray) -> np.ndarray:
        return np.exp(log_depth.clip(*np.log(_DEPTH_RANGE_M, dtype=np.float32))) * self._depth_camera.sees


def _world_from_camera(report: StepReport, clone: int) -> np.ndarray:
    return pose_matrix(report.world_from_cameras[clone, :, :3], report.world_from_cameras[clone, :, 3])
