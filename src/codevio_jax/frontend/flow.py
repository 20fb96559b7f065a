"""Pyramidal KLT, and the checks that weed out its mistakes."""

import cv2
import numpy as np

from codevio_jax.frontend.config import FrontendConfig
from codevio_jax.frontend.rays import lengths

_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.04)
_MIN_FOR_GEOMETRY = 15


def halve(image: np.ndarray) -> np.ndarray:
    """At half size, and with changes of exposure taken out, which KLT would read as motion."""
    return cv2.equalizeHist(cv2.pyrDown(image))


def follow(
    before: np.ndarray, after: np.ndarray, pixels: np.ndarray, guesses: np.ndarray, config: FrontendConfig
) -> tuple[np.ndarray, np.ndarray]:
    """Where `pixels` went, and which of them were found. The images come from `halve`; pixels are at full size."""
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        prevImg=before,
        nextImg=after,
        prevPts=(pixels / 2).astype(np.float32),
        nextPts=(guesses / 2).astype(np.float32),
        winSize=(config.window_px, config.window_px),
        maxLevel=config.pyramid_levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS,
    )
    return 2 * moved.reshape(-1, 2), found.ravel() > 0


def fit_one_motion(before: np.ndarray, after: np.ndarray, tolerance_rad: float) -> np.ndarray:
    """Which pairs of bearings share one epipolar geometry. It asks nothing of the gyro, whose clock may be off."""
    if len(before) < _MIN_FOR_GEOMETRY:
        return np.ones(len(before), bool)
    on_plane = [bearings[:, :2] / bearings[:, 2:] for bearings in (before, after)]
    fundamental, _ = cv2.findFundamentalMat(on_plane[0], on_plane[1], cv2.FM_RANSAC, tolerance_rad, 0.99, 100)
    if fundamental is None or fundamental.shape != (3, 3):
        return np.ones(len(before), bool)
    normals = before @ fundamental.T
    # Measured on the sphere, since the plane stretches the rim of a wide lens.
    return np.abs(np.sum(normals * after, axis=1)) <= 1.5 * tolerance_rad * lengths(normals)
