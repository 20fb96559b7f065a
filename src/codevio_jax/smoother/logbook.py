"""What is kept of a run so that it can be solved again."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.estimates import DepthMap, Estimate, Status
from codevio_jax.filter import StepReport
from codevio_jax.frontend.view import ImageTracks, TrackedImage
from codevio_jax.models.optics import RIGID_SIGMAS_PX, through_lens_at_rest
from codevio_jax.places.pictures import shrunk
from codevio_jax.sensors.imu_history import ImuHistory

LONGEST_PAUSE_S = 0.24  # at rest the filter keeps no image
_PICTURE_PERIOD_S = 0.35
_PICTURE_PIXELS, _JPEG_QUALITY = 160_000, 92
_DEPTH_STRIDE = 8
_UNNOTICED_IMAGES = 12


class CoarseDepth(NamedTuple):
    imu_time_ns: int
    points: np.ndarray
    """(N, 3) in the keyframe's camera."""


class Logbook:
    """`Odometry` writes the IMU's samples and the tracks into it, and its caller the estimates."""

    def __init__(self, calibration: Calibration) -> None:
        self.stated = calibration.with_likely_shutter()
        self.imu = ImuHistory(grows=True)
        self.origin_ns = 0
        """The stamp of time 0."""
        self.tracked_size = (calibration.camera.width, calibration.camera.height)
        self.images: list[ImageTracks] = []
        self.estimates: list[Estimate] = []
        self.depths: list[CoarseDepth] = []
        self._pictured_s = -np.inf
        self._optics_px: dict[float, np.ndarray] = {}

    def add_image(self, tracked: TrackedImage) -> None:
        view = tracked.view
        image = tracked.image
        if tracked.stereo_fault:  # The last matches had it too.
            self.images[-_UNNOTICED_IMAGES:] = [
                replace(earlier, second_pixels=None) for earlier in self.images[-_UNNOTICED_IMAGES:]
            ]
        has_paused = not self.images or view.time_s - self.images[-1].time_s >= LONGEST_PAUSE_S
        if view.is_repeat or not (view.keep or has_paused):
            return
        self.origin_ns = image.stamp_ns - round(image.time_s * 1e9)
        self.tracked_size = (image.grey.shape[1], image.grey.shape[0])
        picture = None
        if view.keep and view.time_s - self._pictured_s >= _PICTURE_PERIOD_S:
            self._pictured_s = view.time_s
            picture = _compressed(image.grey)
        real = view.ids >= 0
        pixels = view.pixels[real].astype(np.float32)
        second = view.second_pixels[real].astype(np.float32) if view.second else None
        self.images.append(ImageTracks(view.time_s, image.stamp_sigma_s, view.ids[real], pixels, picture, second))

    def add_estimate(self, estimate: Estimate) -> None:
        self.depths += map(_coarse, estimate.depth_maps)
        if estimate.status != Status.FINISHED:
            self.estimates.append(replace(estimate, depth_maps=()))

    def add_report(self, time_s: float, report: StepReport) -> None:
        self._optics_px[time_s] = np.array(report.optics_px)

    def rigid_images(self) -> list[ImageTracks]:
        """`images`, less what the filter found a stabiliser and focusing to have done. Their means are the lens's."""
        if not self._optics_px:
            return self.images
        times_s = sorted(self._optics_px)
        optics_px = np.array([self._optics_px[time_s] for time_s in times_s])
        optics_px = (optics_px - optics_px.mean(0)) * (optics_px.std(0) > RIGID_SIGMAS_PX)
        if not optics_px.any():
            return self.images
        lens = np.array(self.stated.camera.resized(*self.tracked_size).intrinsics)

        def rigid(image: ImageTracks) -> ImageTracks:
            moved_px = np.array([np.interp(image.time_s, times_s, values) for values in optics_px.T])
            return replace(image, pixels=through_lens_at_rest(image.pixels, lens, moved_px))

        return [rigid(image) for image in self.images]

    def seconds(self, times_ns: list[int]) -> np.ndarray:
        return (np.array(times_ns, np.int64) - self.origin_ns) / 1e9


def _compressed(grey: np.ndarray) -> np.ndarray:
    return cv2.imencode(".jpg", shrunk(grey, _PICTURE_PIXELS), [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]


def _coarse(depth_map: DepthMap) -> CoarseDepth:
    fx, fy, cx, cy = depth_map.camera.intrinsics[:4]
    height, width = depth_map.depth.shape
    y, x = np.mgrid[_DEPTH_STRIDE // 2 : height : _DEPTH_STRIDE, _DEPTH_STRIDE // 2 : width : _DEPTH_STRIDE]
    depth = depth_map.depth[y, x]
    points = np.stack([(x - cx) / fx * depth, (y - cy) / fy * depth, depth], axis=-1)
    return CoarseDepth(depth_map.imu_time_ns, points[depth > 0].astype(np.float32))
