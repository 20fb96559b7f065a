"""What a real camera does to a view: its shutter, exposure, motion blur, a soft and vignetting lens, and noise."""

from collections.abc import Callable

import cv2
import numpy as np

from codevio_jax.sim.raster import Drawing, Rasterizer
from codevio_jax.sim.sensors import Sensors
from codevio_jax.sim.shutter import RollingShutter

_MID_GREY = 118.0
_METERING = 0.6  # automatic exposure makes up for this power of the scene's brightness
_WANDER_RATES_HZ = np.array([0.11, 0.37, 1.3])
_WANDER_DEPTHS = np.array([0.16, 0.08, 0.015])  # in log exposure
_LENS_SIGMA_PX = 0.55
_CORNER_FALL_OFF = 0.3
_BLOCK_PX = 96  # each block of the image is blurred with one kernel
_LONGEST_BLUR_PX = 24.0
_READ_NOISE_SHARE = 0.3  # of the variance at mid-grey; the rest is shot noise, which grows with the signal
_SPARE_NOISE = 1 << 21


class Imager:
    """Each image depends only on its time and index, so that any can be rendered alone, from any thread."""

    def __init__(self, rasterizer: Rasterizer, sensors: Sensors, rng: np.random.Generator) -> None:
        self._rasterizer = rasterizer
        self._sensors = sensors
        self._camera = rasterizer.camera
        width, height = self._camera.width, self._camera.height
        x, y = np.arange(width) - width / 2, np.arange(height)[:, None] - height / 2
        self._vignette = (1 - _CORNER_FALL_OFF * 4 * (x * x + y * y) / (width**2 + height**2)).astype(np.float32)
        self._shutter = RollingShutter(rasterizer, sensors.readout_s) if sensors.readout_s else None
        _, _, forward = np.moveaxis(rasterizer.rays, -1, 0)
        self._forward = forward.clip(0)
        self._phases = rng.random(len(_WANDER_RATES_HZ))
        self._seed = int(rng.integers(2**32))
        # Drawing new noise would cost a fifth of a frame's time. Each frame takes a random stretch of this.
        self._noise = rng.standard_normal(width * height + _SPARE_NOISE, np.float32)
        variance = _READ_NOISE_SHARE + (1 - _READ_NOISE_SHARE) * np.arange(256) / _MID_GREY
        self._noise_sigmas = (sensors.image_noise * np.sqrt(variance)).astype(np.float32)

    def capture(
        self, world_from_camera: Callable[[np.ndarray], np.ndarray], time_s: float, index: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The image whose exposure is centred on `time_s`, and the z-depth at that instant."""
        pose = world_from_camera(np.array(time_s))
        view = self._rasterizer.draw(pose)
        if self._shutter:
            view = self._shutter.skew(view, world_from_camera, time_s)
        exposure = self._exposure(view, time_s)
        ends = world_from_camera(time_s + np.array([-0.5, 0.5]) * exposure * self._sensors.exposure_s)
        image = _blur(view.brightness, self._flow(view, np.linalg.inv(ends) @ pose))
        image = cv2.multiply(image, self._vignette, scale=exposure, dtype=cv2.CV_8U)
        depth = self._forward / np.maximum(view.inverse_range, np.float32(1e-6))
        return self._with_noise(image, index), depth

    def _exposure(self, view: Drawing, time_s: float) -> float:
        """Relative to the usual exposure time."""
        metered = _METERING * np.log(_MID_GREY / max(cv2.mean(view.brightness)[0], 1.0))
        wander = _WANDER_DEPTHS @ np.sin(2 * np.pi * (_WANDER_RATES_HZ * time_s + self._phases))
        return float(np.exp(self._sensors.exposure_change * (metered + wander)))

    def _flow(self, view: Drawing, ends_from_middle: np.ndarray) -> np.ndarray:
        """(rows, columns, 2): how many pixels each block's centre moves while the shutter is open."""
        height, width = view.brightness.shape
        grid = np.ix_(_block_centres(height), _block_centres(width))
        points = np.dstack([self._rasterizer.rays[grid], view.inverse_range[grid]])
        with np.errstate(divide="ignore", invalid="ignore"):
            first, last = (self._camera.project(points @ transform[:3].T) for transform in ends_from_middle)
        return np.nan_to_num(last - first).clip(-_LONGEST_BLUR_PX, _LONGEST_BLUR_PX)

    def _with_noise(self, image: np.ndarray, index: int) -> np.ndarray:
        start = np.random.default_rng([self._seed, index]).integers(_SPARE_NOISE)
        noise: np.ndarray = cv2.LUT(image, self._noise_sigmas)
        noise *= self._noise[start : start + image.size].reshape(image.shape)
        return cv2.add(image, noise, dtype=cv2.CV_8U)


def _block_centres(side_px: int) -> np.ndarray:
    return np.minimum(np.arange(0, side_px, _BLOCK_PX) + _BLOCK_PX // 2, side_px - 1)


def _blur(image: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Apply the lens's blur, drawn out along each block's flow. The kernels are symmetric, so nothing shifts."""
    reach = 1 + round(np.abs(flow).max() / 2)
    padded = np.pad(image, reach, mode="edge")
    blurred = np.empty_like(image)
    kernels = _line_kernels(flow, reach)
    for row, column in np.ndindex(flow.shape[:2]):
        top = row * _BLOCK_PX
        left = column * _BLOCK_PX
        side = _BLOCK_PX + 2 * reach
        block = cv2.filter2D(padded[top : top + side, left : left + side], -1, kernels[row, column])
        blurred[top : top + _BLOCK_PX, left : left + _BLOCK_PX] = block[reach:-reach, reach:-reach]
    return blurred


def _line_kernels(flow: np.ndarray, reach: int) -> np.ndarray:
    """(..., 2 reach + 1, 2 reach + 1): sums of Gaussians spread evenly from -flow / 2 to flow / 2."""
    shares = (np.arange(4 * reach) + 0.5) / (4 * reach) - 0.5
    offsets = np.arange(-reach, reach + 1) - flow[..., None, None] * shares[:, None]
    along_x, along_y = np.moveaxis(np.exp(-0.5 * (offsets / _LENS_SIGMA_PX) ** 2), -3, 0)
    kernels = along_y.swapaxes(-1, -2) @ along_x
    kernels *= kernels > 0.02 * kernels.max(axis=(-1, -2), keepdims=True)  # a tap of zero costs nothing
    return (kernels / kernels.sum(axis=(-1, -2), keepdims=True)).astype(np.float32)
