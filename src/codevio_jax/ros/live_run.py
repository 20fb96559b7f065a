"""One run of the node, from a start or a reset to the next: messages into a live `Odometry`, and its results out."""

import logging
import math
import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.errors import InputError
from codevio_jax.estimates import Estimate
from codevio_jax.findings import finding_lines, trust_of
from codevio_jax.mapping import Mesh
from codevio_jax.odometry import Odometry
from codevio_jax.recordings.bags.encodings import decode_message
from codevio_jax.recordings.samples.images import GreyScale, UnreadableImageError
from codevio_jax.results import RunSummary, RunWriter
from codevio_jax.ros.protocol import CLOUD_POINT, Answer, Depth, Reading, Request
from codevio_jax.ros.settings import Settings
from codevio_jax.ros.streams import Shot

logger = logging.getLogger(__name__)

_MAX_CLOUD_POINTS = 100_000
_CLOUD_PERIOD_S = 1.0


class LiveRun:
    def __init__(self, calibration: Calibration, settings: Settings, writer: RunWriter | None) -> None:
        self.writer = writer
        self.has_poses = False
        self._calibration = calibration
        self._settings = settings
        self._config = replace(settings.config, live=True, live_map=settings.config.depth.enabled)
        self._odometry = Odometry(calibration, self._config)
        self._began_s = time.perf_counter()
        self._frames = 0
        self._first_image_ns = 0
        self._grey_scales: dict[str, GreyScale] = {}
        self._fitting: set[str] = set()
        """The cameras whose images have had the calibration's size."""
        self._warnings: dict[str, str] = {}
        self._write_error: OSError | None = None
        self._depth_ns: int | None = None
        self._mesh: Mesh | None = None
        self._cloud_s = -math.inf

    def add(self, item: Reading | Shot) -> None:
        """Raises InputError if a camera's first image does not fit the calibration. Any other bad one is skipped."""
        if isinstance(item, Reading):
            try:
                self._odometry.add_imu(*item)
            except InputError as error:
                self._warn_once("imu", f"Skipping IMU messages. {error}")
        elif (image := self._decoded(item.first, self._calibration.camera, "--camera")) is not None:
            self._add_image(item, image)

    def answer(self, request: Request) -> Answer:
        odometry = self._odometry
        findings = odometry.findings
        pose = odometry.latest_pose()
        return Answer(
            status=odometry.status,
            pose=pose and replace(pose, calibration=replace(pose.calibration, mask=None, second_camera=None)),
            trust=trust_of(findings),
            findings=tuple(finding_lines(findings, self._first_image_ns)),
            depth=self._new_depth() if request.wants_depth else None,
            cloud=self._new_cloud(request.wants_map),
        )

    def finish(self) -> None:
        """Raises OSError if the folder could not be written, now or earlier."""
        if self.writer is None:
            return
        with self.writer:
            odometry = self._odometry
            self._write(odometry.finish())
            if self._write_error:
                raise self._write_error
            summary = RunSummary(
                name=self._settings.choices.stream or "",
                settings=asdict(self._config),
                events=odometry.events,
                timings_ms=odometry.timings_ms,
                wall_s=time.perf_counter() - self._began_s,
                frames=self._frames,
                warnings=list(self._warnings.values()),
                findings=odometry.findings,
                first_image_ns=self._first_image_ns,
            )
            outcome = self.writer.finish(summary)
        logger.info("%d poses. Trust: %s. Report: %s", outcome.poses, summary.trust, outcome.report)

    def _add_image(self, shot: Shot, image: np.ndarray) -> None:
        second = None
        if shot.second is not None and self._calibration.second_camera:
            second = self._decoded(shot.second, self._calibration.second_camera.camera, "--second-camera")
        try:
            estimates = self._odometry.add_image(shot.time_ns, image, second=second)
        except InputError as error:
            self._warn_once("order", f"Skipping images. {error}")
            return
        if not self._frames:
            self._first_image_ns = shot.time_ns + round(self._calibration.time_offset_s * 1e9)
        self._frames += 1
        self._write(estimates)

    def _decoded(self, message: Any, camera: Camera, option: str) -> np.ndarray | None:
        try:
            image = decode_message(message, colour=self._config.depth.enabled and option == "--camera")
        except UnreadableImageError as error:
            self._warn_once(f"unreadable {option}", f"Skipping an image of {option}, and any more like it: {error}.")
            return None
        if image.shape[:2] != (camera.height, camera.width):
            cause = (
                f"The images of {option} are {image.shape[1]} x {image.shape[0]}, but the calibration is for "
                f"{camera.width} x {camera.height}."
            )
            if option not in self._fitting:
                raise InputError(f"{cause} Set the driver to that size, or give these images' calibration.")
            self._warn_once(f"size {option}", f"{cause} Skipping them.")
            return None
        self._fitting.add(option)
        if image.dtype == np.uint8:
            return image
        if option not in self._grey_scales:
            self._grey_scales[option] = GreyScale.of([image])
        return self._grey_scales[option].to_8_bits(image)

    def _write(self, estimates: list[Estimate]) -> None:
        """A full disk must not cost a robot its odometry."""
        self.has_poses |= bool(estimates)
        if self.writer and not self._write_error:
            try:
                for estimate in estimates:
                    self.writer.add(estimate)
            except (OSError, InputError) as error:
                self._write_error = OSError(str(error))
                logger.warning("%s Going on without writing.", error)

    def _new_depth(self) -> Depth | None:
        depth_map = self._odometry.latest_depth()
        if depth_map is None or depth_map.time_ns == self._depth_ns:
            return None
        self._depth_ns = depth_map.time_ns
        return Depth(depth_map.imu_time_ns, depth_map.camera, depth_map.depth)

    def _new_cloud(self, is_wanted: bool) -> np.ndarray | None:
        surroundings = self._odometry._surroundings()
        if not is_wanted or surroundings is None:
            self._mesh = None
            return None
        if surroundings.mesh is self._mesh or time.monotonic() < self._cloud_s + _CLOUD_PERIOD_S:
            return None
        self._mesh = surroundings.mesh
        self._cloud_s = time.monotonic()
        return _cloud(self._mesh)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warnings:
            self._warnings[kind] = message
            logger.warning("%s", message)


def _cloud(mesh: Mesh) -> np.ndarray:
    chosen = slice(None, None, len(mesh.positions) // _MAX_CLOUD_POINTS + 1)
    positions = mesh.positions[chosen]
    cloud = np.empty(len(positions), CLOUD_POINT)
    cloud["x"], cloud["y"], cloud["z"] = positions.T
    cloud["rgb"] = mesh.colours[chosen] @ np.array([1 << 16, 1 << 8, 1], np.uint32)
    return cloud
