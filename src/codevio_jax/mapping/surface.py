"""A view as a measurement of surfaces: a small plane for each pixel, with its weight, and no flying pixels."""

from dataclasses import dataclass

import cv2
import numpy as np

from codevio_jax.mapping.view import View, camera_matrix

MAX_RANGE_M = 20.0
# The ramp from an edge to its background looks like a surface seen at a slant. So slant costs weight, and pixels at
# more than 78 degrees are dropped.
_MIN_COSINE, _SLANT_POWER = 0.2, 2


@dataclass(frozen=True, eq=False)
class Surface:
    """Arrays over the view's pixels, flattened."""

    view: View
    depth: np.ndarray
    normals: np.ndarray
    """(3, P) in the world, facing the camera."""
    weight: np.ndarray
    """1 / m^2, and 0 for a pixel that is not to be used."""

    @classmethod
    def of(cls, view: View) -> "Surface":
        depth = 1 / view.inverse_depth
        ray_lengths = lengths(view.rays)
        planes = _planes(view)
        normals = view.world_from_camera[:3, :3] @ (planes / -lengths(planes)).reshape(3, -1)
        cosine = view.inverse_depth / (lengths(planes) * ray_lengths)
        range_m = depth * ray_lengths
        usable = view.seen & (cosine > _MIN_COSINE) & (range_m < MAX_RANGE_M)
        weight = usable * cosine**_SLANT_POWER / (view.relative_sigma * range_m) ** 2
        return cls(view, depth.ravel(), normals, weight.ravel())

    @property
    def centre(self) -> np.ndarray:
        """(3, 1): the camera's, in the world."""
        return self.view.world_from_camera[:3, 3:]

    def look_up(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of world points (3, N): the indices of those that fall on usable pixels, those pixels, and their depths."""
        height, width = self.view.grey.shape
        from_corner = camera_matrix(self.view.camera)
        from_corner[:2, 2] += 0.5
        projection = from_corner @ np.linalg.inv(self.view.world_from_camera)[:3]
        projected = projection[:, :3] @ points
        projected += projection[:, 3:]
        xz, yz, z = projected
        inside = np.flatnonzero((xz > 0) & (yz > 0) & (xz < width * z) & (yz < height * z))
        z = z[inside]
        columns, rows = np.minimum(xz[inside] / z, width - 1), np.minimum(yz[inside] / z, height - 1)
        pixels = rows.astype(np.intp) * width + columns.astype(np.intp)
        usable = np.flatnonzero(self.weight[pixels] > 0)
        return inside[usable], pixels[usable], z[usable]

    def points(self, pixels: np.ndarray) -> np.ndarray:
        """World points (3, N) of pixels."""
        in_camera = self.view.rays.reshape(3, -1).take(pixels, axis=1) * self.depth[pixels]
        return self.view.world_from_camera[:3, :3] @ in_camera + self.centre


def _planes(view: View) -> np.ndarray:
    """On a plane, inverse depth is p . ray, where p is the plane's normal over its distance: so p is a gradient."""
    fx, fy = view.camera.intrinsics[:2]
    inverse_depth = view.inverse_depth
    along_x = cv2.Sobel(inverse_depth, cv2.CV_32F, 1, 0, scale=fx / 8, borderType=cv2.BORDER_REPLICATE)
    along_y = cv2.Sobel(inverse_depth, cv2.CV_32F, 0, 1, scale=fy / 8, borderType=cv2.BORDER_REPLICATE)
    return np.stack([along_x, along_y, inverse_depth - along_x * view.rays[0] - along_y * view.rays[1]])


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Norms along the first axis, several times faster than `np.linalg.norm`."""
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))
