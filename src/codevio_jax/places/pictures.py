"""The images by which places are recognised. SciPy is not imported here."""

import cv2
import numpy as np


def shrunk(grey: np.ndarray, max_pixels: int) -> np.ndarray:
    shrink = min(1.0, (max_pixels / grey.size) ** 0.5)
    size = (round(grey.shape[1] * shrink), round(grey.shape[0] * shrink))
    return cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
