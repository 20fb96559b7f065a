"""A keyframe as a measurement of surfaces: a small plane for each pixel, with its weight and its colour."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import cv2
import numpy as np

from codevio_jax.estimates import DepthMap

_FOCAL_PX = 100  # A voxel then spans two or three pixels, and more would only cost time.
_LEAST_COSINE = 0.1  # The ramp from an edge to its background looks like a surface seen at a grazing angle.
_LEAST_RELATIVE_SIGMA = 0.02  # what the poses and the calibration add to the depth's own

Values = TypeVar("Values", float, np.ndarray)


def weight_of(sigma_m: Values) -> Values:
    """Keyframes share their errors. With the fourth power, n equal views count as only the square root of n."""
    variance = sigma_m * sigma_m
    return 1 / (variance * variance)


@dataclass(frozen=True, eq=False)
class SurfaceView:
    """Arrays are float32 and (height, width), unless stated. `slant` and `weight` are 0 at a pixel not to be used."""

    camera_matrix: np.ndarray
    """3 x 3."""
    world_from_camera: np.ndarray
    """4 x 4, float64."""
    depth: np.ndarray
    slant: np.ndarray
    """The distance from the pixel's plane for each metre of depth along its ray."""
    weight: np.ndarray
    colour: np.ndarray
    """(height, width, 3) uint8 RGB."""

    @classmethod
    def of(cls, depth_map: DepthMap) -> "SurfaceView":
        camera = depth_map.camera
        fx, fy, cx, cy = camera.intrinsics[:4]
        shrink = max(round(min(fx / _FOCAL_PX, fy / _FOCAL_PX, max(camera.width, camera.height) / _FOCAL_PX)), 1)
        width = max(camera.width // shrink, 1)
        height = max(camera.height // shrink, 1)

        def shrunk(plane: np.ndarray) -> np.ndarray:  # A whole factor is several times faster than any other.
            return cv2.resize(plane[: shrink * height, : shrink * width], (width, height), interpolation=cv2.INTER_AREA)

        centre = (np.array([cx, cy]) + 0.5) / shrink - 0.5
        matrix = np.array([[fx / shrink, 0, centre[0]], [0, fy / shrink, centre[1]], [0, 0, 1]], np.float32)
        with np.errstate(all="ignore"):  # A pixel without a depth makes its neighbours NaN, and so unused.
            inverse_depth = shrunk(np.reciprocal(depth_map.depth, dtype=np.float32))
            depth = 1 / inverse_depth
            slant, cosine = _slants(inverse_depth, matrix)
            sigma_m = shrunk(np.asarray(depth_map.sigma, np.float32))
            weight = cosine * weight_of(np.sqrt(sigma_m**2 + (_LEAST_RELATIVE_SIGMA * depth) ** 2))
            usable = (cosine > _LEAST_COSINE) & np.isfinite(weight)
        depth = np.where(np.isfinite(depth), depth, 0)
        slant, weight = (np.where(usable, plane, 0) for plane in (slant, weight))
        if depth_map.colour is None:
            colour = cv2.cvtColor(shrunk(depth_map.image), cv2.COLOR_GRAY2RGB)
        else:
            colour = shrunk(depth_map.colour)
        return cls(matrix, depth_map.world_from_camera, depth=depth, slant=slant, weight=weight, colour=colour)

    @property
    def focal_px(self) -> float:
        return float(self.camera_matrix.diagonal()[:2].min())

    @property
    def centre(self) -> np.ndarray:
        """(3, 1): the camera's, in the world."""
        return self.world_from_camera[:3, 3:]

    @cached_property
    def pixel_from_world(self) -> np.ndarray:
        """3 x 3: takes an offset from the centre to a homogeneous pixel."""
        return self.camera_matrix @ self.world_from_camera[:3, :3].T

    def rays(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(3, N) in the world's axes, each with a depth of 1."""
        return np.linalg.inv(self.pixel_from_world) @ np.stack([columns, rows, np.ones(len(rows))])


def _slants(inverse_depth: np.ndarray, camera_matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`SurfaceView.slant`, and the cosine between each pixel's ray and its plane's normal.

    On a plane, inverse depth is p . ray, where p is the plane's normal over its distance: so p is a gradient.
    """
    (fx, _, cx), (_, fy, cy), _ = camera_matrix.tolist()
    height, width = inverse_depth.shape
    x = (np.arange(width, dtype=np.float32) - cx) / fx
    y = (np.arange(height, dtype=np.float32)[:, None] - cy) / fy
    along_x = cv2.Sobel(inverse_depth, cv2.CV_32F, 1, 0, scale=fx / 8, borderType=cv2.BORDER_REPLICATE)
    along_y = cv2.Sobel(inverse_depth, cv2.CV_32F, 0, 1, scale=fy / 8, borderType=cv2.BORDER_REPLICATE)
    along_z = inverse_depth - along_x * x - along_y * y
    slant = inverse_depth / np.sqrt(along_x**2 + along_y**2 + along_z**2)
    return slant, slant / np.sqrt(x**2 + (y**2 + 1))
