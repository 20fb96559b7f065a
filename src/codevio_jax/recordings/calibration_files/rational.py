"""OpenCV's rational polynomial, which the estimator does not have, as the nearest lens that it does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.geometry import lenses

_GRID = 25
_MAX_ANGLE = np.radians(75)  # The estimator uses no ray further off the axis.
_CONVERGED_PX = 0.01
_CLOSE_RAD = 5e-4  # RMS; a quarter of a pixel at a focal length of 500


class Fit(NamedTuple):
    camera: Camera
    rms_px: float
    worst_px: float


def nearest_lens(pinhole: Camera, coefficients: Sequence[float]) -> Fit | None:
    """The best of three models, by least squares over the image. None if the coefficients describe no lens.

    `coefficients` are in OpenCV's order: k1, k2, p1, p2, k3 to k6, s1 to s4, and two of tilt.
    """
    rays, pixels = _samples(pinhole, np.pad(coefficients, (0, 14 - len(coefficients))))
    if len(rays) < _GRID**2 / 2:
        return None
    fx, fy, cx, cy = pinhole.intrinsics[:4]
    starts = (
        pinhole,
        replace(pinhole, model="equidistant", intrinsics=(fx, fy, cx, cy, 0, 0, 0, 0)),
        replace(pinhole, model="omni", intrinsics=(2 * fx, 2 * fy, cx, cy, 0, 0, 0, 0, 1)),
    )
    fits = [fit for start in starts if (fit := _fitted(start, rays, pixels))]
    # A later model must be clearly better: the first is the quickest, and the best conditioned.
    enough_px = max(1.25 * min((fit.rms_px for fit in fits), default=0), _CLOSE_RAD * fx)
    return next((fit for fit in fits if fit.rms_px <= enough_px), None)


def _samples(pinhole: Camera, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rays and their pixels on a grid over the image, wherever the model can be inverted."""
    fx, fy, cx, cy = pinhole.intrinsics[:4]
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    columns = np.linspace(0, pinhole.width - 1, _GRID)
    rows = np.linspace(0, pinhole.height - 1, _GRID)
    pixels = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)

    def project(points: np.ndarray) -> np.ndarray:
        rays = np.column_stack([points, np.ones(len(points))])
        return cv2.projectPoints(rays, np.zeros(3), np.zeros(3), matrix, coefficients)[0].reshape(-1, 2)

    # Newton's method with short steps: OpenCV's own inversion diverges on a wide lens.
    points = np.zeros_like(pixels)
    with np.errstate(all="ignore"):
        for _ in range(60):
            projected = project(points)
            slopes = np.stack([(project(points + 1e-6 * axis) - projected) / 1e-6 for axis in np.eye(2)], axis=-1)
            steps = (np.linalg.pinv(np.nan_to_num(slopes)) @ np.nan_to_num(pixels - projected)[..., None])[..., 0]
            points += steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / 0.1, 1)
        is_inverted = np.linalg.norm(project(points) - pixels, axis=1) < _CONVERGED_PX
    is_used = is_inverted & (np.linalg.norm(points, axis=1) < np.tan(_MAX_ANGLE))
    return np.column_stack([points, np.ones(len(points))])[is_used], pixels[is_used]


def _fitted(start: Camera, rays: np.ndarray, pixels: np.ndarray) -> Fit | None:
    from scipy.optimize import least_squares  # slow to import

    def errors_px(intrinsics: np.ndarray) -> np.ndarray:
        return lenses.project(start.model, intrinsics, rays) - pixels

    solution = least_squares(lambda values: errors_px(values).ravel(), start.intrinsics, x_scale="jac", max_nfev=50).x
    if min(solution[:2]) <= 0:
        return None
    camera = replace(start, intrinsics=tuple(solution))
    distances_px = np.linalg.norm(errors_px(solution), axis=1)
    return Fit(camera, rms_px=float(np.sqrt(np.mean(distances_px**2))), worst_px=float(distances_px.max()))
