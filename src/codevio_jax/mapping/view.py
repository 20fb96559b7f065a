"""A keyframe at the coarse resolution at which it is fused."""

from dataclasses import dataclass

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.estimates import DepthMap

_MAX_SIDE_PX = 112  # The network resolves no finer detail, and each pixel costs time.


@dataclass(frozen=True, eq=False)
class View:
    """Arrays are float32 and (height, width), unless stated."""

    camera: Camera
    world_from_camera: np.ndarray
    rays: np.ndarray
    """(3, height, width) in the camera, with z = 1."""
    inverse_depth: np.ndarray
    relative_sigma: np.ndarray
    grey: np.ndarray
    seen: np.ndarray
    """Flags: the pixel and its neighbours have a depth."""


def coarse_view(depth_map: DepthMap) -> View:
    camera = depth_map.camera
    camera = camera.resized(min(camera.width, _MAX_SIDE_PX), min(camera.height, _MAX_SIDE_PX))
    valid = (depth_map.depth > 0) & np.isfinite(depth_map.depth + depth_map.sigma)
    inverse_depth = 1 / np.where(valid, depth_map.depth, 1)
    relative_sigma = np.where(valid, depth_map.sigma, 1) * inverse_depth
    inverse_depth, relative_sigma, grey, share_valid = (
        shrunk(plane, camera) for plane in (inverse_depth, relative_sigma, depth_map.image, valid)
    )
    fx, fy, cx, cy = camera.intrinsics[:4]
    rays = np.ones((3, camera.height, camera.width), np.float32)
    rays[0], rays[1] = (np.arange(camera.width) - cx) / fx, (np.arange(camera.height)[:, None] - cy) / fy
    seen = cv2.erode(share_valid, np.ones((3, 3), np.uint8)) > 0.999
    return View(camera, depth_map.world_from_camera.astype(np.float32), rays, inverse_depth, relative_sigma, grey, seen)


def shrunk(plane: np.ndarray, camera: Camera) -> np.ndarray:
    size = (camera.width, camera.height)
    return cv2.resize(plane.astype(np.float32, copy=False), size, interpolation=cv2.INTER_AREA)


def camera_matrix(camera: Camera) -> np.ndarray:
    fx, fy, cx, cy = camera.intrinsics[:4]
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], np.float32)
