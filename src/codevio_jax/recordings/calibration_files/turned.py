"""A calibration's parts for images that were turned, by anticlockwise quarter turns as in `np.rot90`."""

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.geometry.lenses import COEFFICIENTS

# What was to the right is now up.
_BEFORE_FROM_AFTER = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def turned_camera(camera: Camera, quarter_turns: int) -> Camera:
    for _ in range(quarter_turns % 4):
        fx, fy, cx, cy, *values = camera.intrinsics
        coefficients = dict(zip(COEFFICIENTS[camera.model], values, strict=True))
        if "p1" in coefficients:  # (p2, p1) is a direction in the image. All other coefficients are radial.
            coefficients |= {"p1": -coefficients["p2"], "p2": coefficients["p1"]}
        intrinsics = (fy, fx, cy, camera.width - 1 - cx, *coefficients.values())
        camera = Camera(camera.model, width=camera.height, height=camera.width, intrinsics=intrinsics)
    return camera


def turned_extrinsics(imu_from_camera: np.ndarray, quarter_turns: int) -> np.ndarray:
    return imu_from_camera @ np.linalg.matrix_power(_BEFORE_FROM_AFTER, quarter_turns % 4)
