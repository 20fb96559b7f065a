"""The undistorted pinhole view that the network sees, and in which depth maps are given."""

import cv2
import numpy as np

from codevio_jax.calibration import Camera

_MAX_TANGENT = 1.3  # 52 degrees to each side: wider, a pinhole spends most of its pixels on the rim
_OVERSAMPLING = 2


class DepthCamera:
    def __init__(self, camera: Camera, size: int) -> None:
        low, high = _inner_view(camera)
        focal = size / (high - low)
        self.camera = Camera.pinhole(size, size, *focal, *(-low * focal - 0.5))
        fine = self.camera.resized(_OVERSAMPLING * size, _OVERSAMPLING * size)
        x, y = (np.arange(fine.width)[:, None] - fine.intrinsics[2:4]).T / np.array(fine.intrinsics[:2])[:, None]
        sources = camera.project(np.stack([*np.meshgrid(x, y), np.ones((fine.height, fine.width))], axis=-1))
        inside = np.all((sources > -1) & (sources < (camera.width, camera.height)), axis=-1)
        self.sees = inside[::_OVERSAMPLING, ::_OVERSAMPLING]
        self._maps = cv2.convertMaps(sources.astype(np.float32), None, cv2.CV_16SC2)  # type: ignore[call-overload]

    def undistort(self, image: np.ndarray) -> np.ndarray:
        fine = cv2.remap(image, self._maps[0], self._maps[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return cv2.resize(fine, (self.camera.width, self.camera.height), interpolation=cv2.INTER_AREA)

    def locate(self, in_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of points or bearings (N, 3), and which of them lie in the map."""
        ahead = in_camera[:, 2] > 1e-6
        pinhole = np.array(self.camera.intrinsics[:4])
        pixels = in_camera[:, :2] / np.where(ahead, in_camera[:, 2], 1.0)[:, None] * pinhole[:2] + pinhole[2:]
        return pixels, ahead & np.all((pixels > -0.5) & (pixels < self.camera.width - 0.5), axis=1)


def _inner_view(camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest (x/z, y/z) of a rectangle that the image fills."""
    along = np.linspace(0, 1, 33)
    corner = np.array([camera.width, camera.height])
    bounds = np.empty((2, 2))
    for side, sign in enumerate((-1, 1)):
        for axis in range(2):
            edge = np.insert(along[:, None], axis, side, axis=1) * corner - 0.5
            bearings = camera.unproject(edge)
            bearings = bearings[bearings[:, 2] > 0]
            bounds[side, axis] = sign * np.min(sign * bearings[:, axis] / bearings[:, 2], initial=_MAX_TANGENT)
    return bounds[0], bounds[1]
