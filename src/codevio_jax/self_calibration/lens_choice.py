"""Whether a lens is a fisheye."""

from dataclasses import replace

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.frontend.rays import Rays
from codevio_jax.geometry.lenses import COEFFICIENTS, LensModel

_STRIDE_PX = 16
_CLOSE_RAD = 7e-4  # RMS; a third of a pixel at a focal length of 500


def usual_lens(plain: Camera) -> Camera:
    """With two radial coefficients: radial-tangential if that can follow `plain`, and else the better of the two."""
    pixels = _tracked_pixels(plain)
    radtan, radtan_rad = _fitted("radtan", plain, pixels)
    fisheye, fisheye_rad = _fitted("equidistant", plain, pixels)
    return radtan if radtan_rad < max(_CLOSE_RAD, fisheye_rad) else fisheye


def _tracked_pixels(camera: Camera) -> np.ndarray:
    return _STRIDE_PX * np.argwhere(Rays(camera).mask[::_STRIDE_PX, ::_STRIDE_PX])[:, ::-1].astype(float)


def _fitted(model: LensModel, plain: Camera, pixels: np.ndarray) -> tuple[Camera, float]:
    """And its RMS distance. Both models are linear in the focal length and in its products with k1 and k2."""
    rays = plain.unproject(pixels)
    centre = plain.intrinsics[2:4]
    unit = [replace(plain, model=model, intrinsics=(1, 1, 0, 0, *k)) for k in np.eye(3, len(COEFFICIENTS[model]), -1)]
    straight, with_k1, with_k2 = (camera.project(rays).ravel() for camera in unit)
    columns = np.column_stack([straight, with_k1 - straight, with_k2 - straight])
    solution = np.linalg.lstsq(columns, (pixels - centre).ravel())[0]
    focal_px = solution[0]
    coefficients = np.pad(solution[1:] / focal_px, (0, len(COEFFICIENTS[model]) - 2))
    camera = replace(plain, model=model, intrinsics=(focal_px, focal_px, *centre, *coefficients))
    return camera, float(np.sqrt(np.mean(np.sum((camera.project(rays) - pixels) ** 2, axis=1))) / focal_px)
