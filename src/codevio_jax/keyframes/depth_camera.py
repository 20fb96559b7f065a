"""The undistorted pinhole view in which depth maps are given."""

from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Camera, shutter_slope

_MAX_TANGENT = 1.3  # 52 degrees to each side: wider, a pinhole spends most of its pixels on the rim
_PIXELS = 75_000
_CELL_PX = 8  # the lens is evaluated once in each cell, and interpolated between them


class Exposure(NamedTuple):
    """How one image was taken."""

    lens: Camera
    turn_in_readout: np.ndarray
    """The camera's rotation vector from the first line to the last. Zero with a global shutter."""
    reads_columns: bool = False


class StereoRig(NamedTuple):
    """As the filter has it."""

    first: Camera
    second: Camera
    first_from_second: np.ndarray
    ignored: np.ndarray | None
    """The second camera's mask."""


class DepthCamera:
    """Has the image's proportions, nearly square pixels, and a global shutter."""

    def __init__(self, lens: Camera, ignored: np.ndarray | None = None) -> None:
        """`ignored` is true at pixels that are not to be used, in an image of any size."""
        low, high = _inner_view(lens)
        extent = high - low
        cells = np.maximum(np.round(extent * (_PIXELS / extent.prod()) ** 0.5 / _CELL_PX), 2).astype(int)
        width, height = (_CELL_PX * cells).tolist()
        focal = (width, height) / extent
        self.camera = Camera.pinhole(width, height, *focal, *(-low * focal - 0.5))
        self.size = (width, height)
        x, y = (low[i] + extent[i] * (np.arange(-1, cells[i] + 1) + 0.5) / cells[i] for i in range(2))
        self._cell_rays = np.stack([*np.meshgrid(x, y), np.ones((len(y), len(x)))], axis=-1)
        self._blur_px = 0.3 * lens.intrinsics[0] / focal[0]
        """Against aliasing: a box as wide as one of these pixels has this sigma."""
        self._stated = lens
        self._stated_sources = _at_pixels(lens.project(self._cell_rays))
        self.sees = _seen(lens, ignored, self._cell_rays, self._stated_sources)

    def sources(self, exposure: Exposure) -> np.ndarray:
        """(height, width, 2): where each of these pixels lies in the image."""
        is_plain = exposure.lens == self._stated and not exposure.turn_in_readout.any()
        return self._stated_sources if is_plain else _at_pixels(self._cell_sources(exposure))

    def in_second_camera(self, exposure: Exposure, rig: StereoRig) -> tuple[np.ndarray, np.ndarray]:
        """As `sources` and `sees`, for this camera moved to the second one's place without being turned.

        The exposure's lens follows the filter's only roughly. The rig's own first lens keeps that out of the parallax.
        """
        rays = rig.first.unproject(self._cell_sources(exposure))
        rays = np.where(np.isfinite(rays), rays, self._cell_rays) @ rig.first_from_second[:3, :3]
        rays = rays / np.maximum(rays[..., 2:], 1e-3)
        sources = _at_pixels(rig.second.project(rays).clip(-1e4, 1e4))
        return sources, self.sees & _seen(rig.second, rig.ignored, rays, sources)

    def as_seen_through(self, lens: Camera, exposure: Exposure) -> np.ndarray:
        """(height, width, 2): where each of these pixels lands if the image is undistorted by `lens` alone."""
        rays = lens.unproject(self._cell_sources(exposure))
        rays = np.where(np.isfinite(rays), rays, self._cell_rays)
        return _at_pixels(self.locate(rays.reshape(-1, 3))[0].reshape(*rays.shape[:2], 2))

    def _cell_sources(self, exposure: Exposure) -> np.ndarray:
        at_cells = exposure.lens.project(self._cell_rays)
        return exposure.lens.project(self._cell_rays - _shutter_sweep(exposure, self._cell_rays, at_cells))

    def difference_px(self, lens: Camera, other: Camera) -> float:
        """How far apart two lenses put this camera's rays, on average."""
        rays = self._cell_rays[::4, ::4]
        return float(np.linalg.norm(lens.project(rays) - other.project(rays), axis=-1).mean())

    def undistort(self, image: np.ndarray, sources: np.ndarray) -> np.ndarray:
        smooth = cv2.GaussianBlur(image, (3, 3), self._blur_px)
        return cv2.remap(smooth, sources, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]

    def locate(self, in_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of points or bearings (N, 3), and which of them lie in the map."""
        ahead = in_camera[:, 2] > 1e-6
        pinhole = np.array(self.camera.intrinsics[:4])
        pixels = in_camera[:, :2] / np.where(ahead, in_camera[:, 2], 1.0)[:, None] * pinhole[:2] + pinhole[2:]
        return pixels, ahead & np.all((pixels > -0.5) & (pixels < np.subtract(self.size, 0.5)), axis=1)

    def warp_to(self, other_from_this: np.ndarray) -> np.ndarray:
        """As `depth.matching` takes it, for this camera at another pose."""
        fx, fy, cx, cy = self.camera.intrinsics[:4]
        to_image = np.diag([*np.divide(1, self.size), 1]) @ [[fx, 0, cx + 0.5], [0, fy, cy + 0.5], [0, 0, 1]]
        moved = to_image @ other_from_this[:3]
        return np.column_stack([moved[:, :3] @ np.linalg.inv(to_image), moved[:, 3]]).astype(np.float32)


def _seen(lens: Camera, ignored: np.ndarray | None, cell_rays: np.ndarray, sources: np.ndarray) -> np.ndarray:
    usable = np.full((lens.height, lens.width), 255, np.uint8)
    if ignored is not None:
        usable[cv2.resize(ignored.astype(np.float32), usable.shape[::-1], interpolation=cv2.INTER_AREA) > 0] = 0
    is_usable = cv2.remap(usable, sources, None, cv2.INTER_LINEAR) > 64  # type: ignore[call-overload]
    return is_usable & (_at_pixels(_is_in_field(lens, cell_rays)) > 0.999)


def _at_pixels(at_cells: np.ndarray) -> np.ndarray:
    """The cells reach one beyond the image on each side."""
    return cv2.resize(at_cells.astype(np.float32), None, fx=_CELL_PX, fy=_CELL_PX)[
        _CELL_PX:-_CELL_PX, _CELL_PX:-_CELL_PX
    ]


def _shutter_sweep(exposure: Exposure, rays: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The turning part of `reprojection.shutter_pixel`. The rest needs depth, and differs little among images."""
    shares = pixels @ shutter_slope(exposure.lens, exposure.reads_columns)
    return (shares[..., None] - 0.5) * np.cross(exposure.turn_in_readout, rays)


def _is_in_field(lens: Camera, rays: np.ndarray) -> np.ndarray:
    """Of rays whose z is 1. Beyond its field a polynomial lens folds back, onto the pixels of other rays."""
    back = lens.unproject(lens.project(rays))
    return np.abs(back / back[..., 2:] - rays).max(-1) < 1e-3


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
            outward = np.insert(np.tile([0.0, 1.0], (len(along), 1)), axis, sign * _MAX_TANGENT * along, axis=1)
            reach = _MAX_TANGENT * np.max(along[_is_in_field(camera, outward)], initial=along[1])
            bounds[side, axis] = sign * np.min(sign * bearings[:, axis] / bearings[:, 2], initial=reach)
    return bounds[0], bounds[1]
