"""A kept image in the depth camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.depth.matching import TEXTURE_UNIT, TEXTURE_ZERO, UNSEEN
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure, StereoRig
from codevio_jax.sensors.images import Image

_ENLARGEMENT = 3
_WINDOW, _WINDOW_SIGMA_PX = (5, 5), 1.0
_NOISE_LEVELS = 3.0  # fainter detail is not raised to full contrast


@dataclass(frozen=True, eq=False)
class Picture:
    """Each part is made when first asked for, on the thread that asks."""

    image: Image
    exposure: Exposure
    depth_camera: DepthCamera

    def through(self, lens: Camera) -> "Picture":
        return self if lens == self.exposure.lens else replace(self, exposure=self.exposure._replace(lens=lens))

    @cached_property
    def grey(self) -> np.ndarray:
        return self.depth_camera.undistort(self.image.grey, self.depth_camera.sources(self.exposure))

    @property
    def sees(self) -> np.ndarray:
        return self.depth_camera.sees

    @cached_property
    def colour(self) -> np.ndarray | None:
        """The hues of the small colour image, on the detail of the grey one."""
        small = self.image.colour
        if small is None:
            return None
        in_small = self.exposure._replace(lens=self.exposure.lens.resized(small.shape[1], small.shape[0]))
        hues = cv2.cvtColor(
            self.depth_camera.undistort(small, self.depth_camera.sources(in_small)), cv2.COLOR_RGB2YCrCb
        )
        hues[..., 0] = self.grey
        return cv2.cvtColor(hues, cv2.COLOR_YCrCb2RGB)

    @cached_property
    def half_grey(self) -> np.ndarray:
        return cv2.resize(self.grey, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)

    @cached_property
    def coarse_texture(self) -> np.ndarray:
        return _texture(self.half_grey, self.sees[::2, ::2])

    @cached_property
    def fine_texture(self) -> np.ndarray:
        return _texture(self.grey, self.sees)


@dataclass(frozen=True, eq=False)
class SecondPicture(Picture):
    """The image's partner, in a depth camera that stands at the second camera and looks the way of the first."""

    rig: StereoRig

    @cached_property
    def grey(self) -> np.ndarray:
        assert self.image.second is not None
        return self.depth_camera.undistort(self.image.second, self._sources_and_sees[0])

    @property
    def sees(self) -> np.ndarray:
        return self._sources_and_sees[1]

    @cached_property
    def _sources_and_sees(self) -> tuple[np.ndarray, np.ndarray]:
        return self.depth_camera.in_second_camera(self.exposure, self.rig)


def enlarged(textures: Sequence[np.ndarray]) -> np.ndarray:
    """Stacked, as the neighbours' textures are matched against."""
    large = np.empty((len(textures), *np.multiply(textures[0].shape, _ENLARGEMENT)), np.uint8)
    for texture, plane in zip(textures, large, strict=True):
        cv2.resize(texture, plane.shape[::-1], dst=plane)
    large[:, [0, -1]] = large[:, :, [0, -1]] = UNSEEN
    return large


def _texture(grey: np.ndarray, sees: np.ndarray) -> np.ndarray:
    """It is the same under any exposure, and under vignetting."""
    levels = grey.astype(np.float32)
    detail = levels - cv2.GaussianBlur(levels, _WINDOW, _WINDOW_SIGMA_PX)
    contrast = np.sqrt(cv2.GaussianBlur(detail * detail, _WINDOW, _WINDOW_SIGMA_PX) + _NOISE_LEVELS**2)
    texture = cv2.convertScaleAbs(detail / contrast, alpha=TEXTURE_UNIT, beta=TEXTURE_ZERO)
    texture[~sees] = UNSEEN
    return texture
