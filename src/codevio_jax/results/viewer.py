"""The live view in Rerun, which is an optional dependency."""

import os
import shutil
import sys
import sysconfig
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.estimates import DepthMap, Estimate, Status
from codevio_jax.mapping import DenseMap, Mesh

_MAX_LIVE_VERTICES = 60_000
# The whole map is meshed and sent each time, so a larger one is shown less often.
_KEYFRAMES_PER_MAP, _TRIANGLES_PER_KEYFRAME = 8, 4000
_POSES_PER_STRIP = 100  # The path is logged in pieces, so that a frame's cost does not grow with the run.
_PATH_RGB = (255, 165, 61)
_PLOTS = {
    "features": ("Features", ("tracked", "landmarks")),
    "position_sigma": ("Position, 3 sigma (m)", "xyz"),
    "gyro_bias": ("Gyroscope bias (rad/s)", "xyz"),
    "accel_bias": ("Accelerometer bias (m/s²)", "xyz"),
    "time_offset": ("Time offset (ms)", ("offset",)),
    "camera_position": ("Camera position, change (mm)", "xyz"),
    "camera_orientation": ("Camera orientation, change (°)", "xyz"),
    "intrinsics": ("Intrinsics, change (px)", ("fx", "fy", "cx", "cy")),
}
_PICTURES = {"image": "Image", "zero_code": "Zero code", "depth": "Final depth", "sigma": "Sigma"}


class LiveView:
    """Shows a run in a Rerun window, saves it as `view.rrd`, or both. Hand it to `RunWriter`, which drives it."""

    def __init__(self, window: bool = True, rrd: bool = False) -> None:
        self._rerun = _import_rerun()
        self._window = window
        self._rrd = rrd
        self._stream = self._rerun.RecordingStream("codevio", recording_id=uuid.uuid4())
        self._strip: list[np.ndarray] = []
        self._strips = 0
        self._keyframes_to_map = 0
        self._status: Status | None = None
        if window:
            self._open_window()

    def open(self, first: Estimate, claim_rrd: Callable[[], Path]) -> None:
        rr = self._rerun
        self._first = first
        sinks = [rr.FileSink(claim_rrd())] if self._rrd else []
        sinks += [rr.GrpcSink()] if self._window else []
        self._stream.set_sinks(*sinks, default_blueprint=_blueprint(rr.blueprint))
        self._stream.log("world", rr.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        for name, (_, series) in _PLOTS.items():
            self._stream.log(f"plots/{name}", rr.SeriesLines(names=list(series)), static=True)

    def show_estimate(self, estimate: Estimate) -> None:
        self._set_time(estimate.time_ns)
        if estimate.status != self._status:
            level = "WARN" if estimate.status in (Status.LOST, Status.RESTARTED, Status.COASTING) else "INFO"
            self._stream.log("status", self._rerun.TextLog(estimate.status.value, level=level))
            self._status = estimate.status
        self._extend_path(estimate)
        for name, values in _plotted_values(estimate, self._first.calibration).items():
            self._stream.log(f"plots/{name}", self._rerun.Scalars(values))

    def show_keyframe(self, depth_map: DepthMap, dense_map: DenseMap) -> None:
        rr = self._rerun
        camera = depth_map.camera
        pose = depth_map.world_from_camera
        fx, fy, cx, cy = camera.intrinsics[:4]
        pinhole = rr.Pinhole(
            width=camera.width,
            height=camera.height,
            focal_length=(fx, fy),
            principal_point=(cx + 0.5, cy + 0.5),
            image_plane_distance=0.3,
        )
        pixels, _ = np.split(np.concatenate([depth_map.input_points, depth_map.tracked_points]), [2], axis=1)
        self._set_time(depth_map.imu_time_ns)
        self._stream.log("world/camera", rr.Transform3D(translation=pose[:3, 3], mat3x3=pose[:3, :3]), pinhole)
        self._stream.log("keyframe/image", rr.Image(depth_map.image if depth_map.colour is None else depth_map.colour))
        self._stream.log("keyframe/image/points", rr.Points2D(pixels + 0.5, radii=1.2, colors=_PATH_RGB))
        depth_range = (0.0, float(np.percentile(depth_map.depth, 99)))
        for name, depth in (("zero_code", depth_map.depth_zero_code), ("depth", depth_map.depth)):
            self._stream.log(f"keyframe/{name}", rr.DepthImage(depth, meter=1.0, depth_range=depth_range))
        self._stream.log("keyframe/sigma", rr.DepthImage(depth_map.sigma, meter=1.0, colormap="viridis"))
        self._keyframes_to_map -= 1
        if self._keyframes_to_map <= 0:
            mesh = dense_map.mesh()
            self.show_map(mesh, depth_map.imu_time_ns)
            self._keyframes_to_map = max(_KEYFRAMES_PER_MAP, len(mesh.triangles) // _TRIANGLES_PER_KEYFRAME)

    def show_map(self, mesh: Mesh, time_ns: int) -> None:
        mesh = mesh.simplified(_MAX_LIVE_VERTICES)
        if len(mesh.triangles):
            shown = self._rerun.Mesh3D(
                vertex_positions=mesh.positions, triangle_indices=mesh.triangles, vertex_colors=mesh.colours
            )
            self._set_time(time_ns)
            self._stream.log("world/map", shown)

    def close(self) -> None:
        self._stream.disconnect()  # flushes, and ends the file

    def _open_window(self) -> None:
        way_out = "Use --save-rrd instead of --view."
        if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
            raise InputError(f"The live view needs a display, and there is none. {way_out}")
        # Rerun searches only the PATH, which lacks an environment that has not been activated.
        viewer = shutil.which("rerun", path=sysconfig.get_path("scripts"))
        try:
            self._rerun.spawn(connect=False, hide_welcome_screen=True, executable_path=viewer, recording=self._stream)
        except RuntimeError as error:
            raise InputError(f"Rerun's viewer did not start: {error}. {way_out}") from error

    def _set_time(self, time_ns: int) -> None:
        self._stream.set_time("time", duration=(time_ns - self._first.time_ns) / 1e9)

    def _extend_path(self, estimate: Estimate) -> None:
        if estimate.status == Status.RESTARTED:
            self._strip = []
            self._strips = self._strips + 1
        elif len(self._strip) == _POSES_PER_STRIP:
            self._strip = self._strip[-1:]
            self._strips = self._strips + 1
        self._strip.append(estimate.pose[:3, 3])
        strip = self._rerun.LineStrips3D([np.array(self._strip)], colors=_PATH_RGB, radii=0.012)
        self._stream.log(f"world/path/{self._strips}", strip)


def _import_rerun() -> Any:
    try:
        import rerun
        import rerun.blueprint
    except ImportError as error:
        hint = 'Install it with `pip install rerun-sdk`, or with the viewer extra: `pip install ".[viewer]"`.'
        raise InputError(f"The live view needs Rerun, which is not installed. {hint}") from error
    return rerun


def _plotted_values(estimate: Estimate, initial: Calibration) -> dict[str, np.ndarray]:
    now = estimate.calibration
    turn = cv2.Rodrigues(now.imu_from_camera[:3, :3] @ initial.imu_from_camera[:3, :3].T)[0]
    _, position_variances = np.split(estimate.covariance.diagonal(), 2)
    return {
        "features": np.array([estimate.tracks, estimate.landmarks], float),
        "position_sigma": 3 * np.sqrt(np.maximum(position_variances, 0)),
        "gyro_bias": estimate.gyro_bias,
        "accel_bias": estimate.accel_bias,
        "time_offset": np.array([1e3 * now.time_offset_s]),
        "camera_position": 1e3 * (now.imu_from_camera[:3, 3] - initial.imu_from_camera[:3, 3]),
        "camera_orientation": np.degrees(turn.ravel()),
        "intrinsics": np.subtract(now.camera.intrinsics[:4], initial.camera.intrinsics[:4]),
    }


def _blueprint(views: Any) -> Any:
    pictures = [views.Spatial2DView(origin=f"keyframe/{name}", name=title) for name, title in _PICTURES.items()]
    plots = {name: views.TimeSeriesView(origin=f"plots/{name}", name=title) for name, (title, _) in _PLOTS.items()}
    biases = views.Tabs(plots["gyro_bias"], plots["accel_bias"])
    calibration = views.Tabs(
        plots["time_offset"], plots["camera_position"], plots["camera_orientation"], plots["intrinsics"]
    )
    scene = views.Spatial3DView(origin="world", name="Map and trajectory")
    status = views.TextLogView(origin="status", name="Status")
    return views.Blueprint(
        views.Vertical(
            views.Horizontal(scene, views.Grid(*pictures, grid_columns=2), column_shares=[3, 2]),
            views.Horizontal(plots["features"], plots["position_sigma"], biases, calibration, status),
            row_shares=[3, 1],
        ),
        collapse_panels=True,
    )
