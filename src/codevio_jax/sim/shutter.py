"""A rolling shutter: each row of the image is taken at its own time."""

from collections.abc import Callable

import cv2
import numpy as np

from codevio_jax.sim.raster import Drawing, Rasterizer

_CELL_PX = 8  # the shifts are smooth but for the range, so they are projected on a grid this coarse


def row_delays_s(rows: np.ndarray, height: int, readout_s: float) -> np.ndarray:
    """How long after the middle of the image these rows are taken."""
    return ((rows + 0.5) / height - 0.5) * readout_s


class RollingShutter:
    """Warps the view of the middle row's pose, by each pixel's range, to the pose of the pixel's own row.

    What that view does not show, a few pixels at the border and beside near edges, is filled from the neighbours.
    """

    def __init__(self, rasterizer: Rasterizer, readout_s: float) -> None:
        self._camera = rasterizer.camera
        self._rays = rasterizer.rays
        width, height = self._camera.width, self._camera.height
        coarse = self._camera.resized(-(-width // _CELL_PX), -(-height // _CELL_PX))
        self._cell_rays = coarse.unproject(np.dstack(np.meshgrid(np.arange(coarse.width), np.arange(coarse.height))))
        self._cell_pixels = self._camera.project(self._cell_rays)
        self._delays_s = row_delays_s(np.arange(coarse.height), coarse.height, readout_s)
        self._pixels = np.dstack(np.meshgrid(np.arange(width), np.arange(height))).astype(np.float32)

    def skew(self, view: Drawing, world_from_camera: Callable[[np.ndarray], np.ndarray], time_s: float) -> Drawing:
        """`view` is from the pose at `time_s`."""
        middle_from_row = np.linalg.inv(world_from_camera(np.array(time_s))) @ world_from_camera(
            time_s + self._delays_s
        )
        turned_rays = self._cell_rays @ middle_from_row[:, :3, :3].transpose(0, 2, 1)
        origins = middle_from_row[:, None, :3, 3]
        at_infinity = self._camera.project(turned_rays)
        far_sources = self._pixels + self._enlarged(at_infinity - self._cell_pixels)
        parallax_at_1_m = self._enlarged(self._camera.project(turned_rays + origins) - at_infinity)

        first_guess = _sampled(view.inverse_range, far_sources, cv2.INTER_NEAREST)
        sources = far_sources + parallax_at_1_m * first_guess[..., None]
        inverse_range = _sampled(view.inverse_range, sources, cv2.INTER_NEAREST)
        approach_m = self._enlarged(np.sum(turned_rays * origins, axis=-1))
        inverse_range *= self._rays.any(axis=-1) / (1 - inverse_range * approach_m).clip(0.1)
        return Drawing(_sampled(view.brightness, sources, cv2.INTER_CUBIC), inverse_range)

    def _enlarged(self, cells: np.ndarray) -> np.ndarray:
        size = (self._camera.width, self._camera.height)
        return cv2.resize(np.nan_to_num(cells).astype(np.float32), size, interpolation=cv2.INTER_LINEAR)


def _sampled(image: np.ndarray, sources: np.ndarray, interpolation: int) -> np.ndarray:
    x, y = np.moveaxis(sources, -1, 0)
    return cv2.remap(image, x, y, interpolation, borderMode=cv2.BORDER_REPLICATE)
