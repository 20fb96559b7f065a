"""Each corner's first appearance, to which every later image is aligned.

Flow from image to image slides off a corner as the view of it changes. An affine warp to the first patch, with gain
and offset taken out, does not. The alignment is inverse compositional, so a step is one sampling and one product.
"""

import cv2
import numpy as np

from codevio_jax.frontend.config import FrontendConfig
from codevio_jax.frontend.rays import lengths

LEAST_CORRELATION = 0.6
"""Below this a patch has not been found, however poor the image."""
_SIDE = 11
_STEPS = 3
_DAMPING = 0.5  # on the warp's linear part, of which a plain corner leaves the scale open
_MAX_STRETCH = 0.45  # a patch that is warped further is taken anew
_STEP, _CORRELATION = slice(0, 6), 6  # what a projector makes of a patch
_BINOMIAL = np.array([0.25, 0.5, 0.25], np.float32)


def smooth(image: np.ndarray) -> np.ndarray:
    return cv2.sepFilter2D(image, cv2.CV_32F, _BINOMIAL, _BINOMIAL)


class Templates:
    """One for each slot of the tracker. Images come from `smooth`."""

    def __init__(self, slots: int, config: FrontendConfig) -> None:
        along = np.linspace(-0.5, 0.5, _SIDE, dtype=np.float32) * config.template_px
        self._grid = np.stack([*np.meshgrid(along, along), np.ones((_SIDE, _SIDE), np.float32)]).reshape(3, -1)
        self._projectors = np.zeros((slots, 7, _SIDE**2), np.float32)
        self._averaging = np.full((_SIDE**2, 1), _SIDE**-2.0, np.float32)
        self._linear = np.zeros((slots, 2, 2), np.float32)

    def take(self, image: np.ndarray, slots: np.ndarray, pixels: np.ndarray, warps: np.ndarray | None = None) -> None:
        """`warps` (N, 2, 2) say how the patches are expected to look in the next image, if not as they do here."""
        if len(slots) == 0:
            return
        self._linear[slots] = np.eye(2) if warps is None else warps
        shifts = np.array([[0, 0], [0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]])
        shifted = _warps(np.tile(np.eye(2), (5 * len(slots), 1, 1)), (shifts[:, None] + pixels).reshape(-1, 2))
        samples = self._sample(image, shifted).reshape(5, len(slots), -1)
        length = np.linalg.norm(samples[0], axis=1, keepdims=True) + 1e-3
        patch = samples[0] / length
        gradients = ((samples[1:3] - samples[3:]) / length).swapaxes(0, 1)
        jacobian = (gradients[:, :, None] * self._grid).reshape(len(slots), 6, -1)
        jacobian -= jacobian.mean(-1, keepdims=True)
        jacobian -= (jacobian @ patch[..., None]) * patch[:, None]
        normal = jacobian @ jacobian.swapaxes(1, 2) + np.diag(np.tile([_DAMPING, _DAMPING, 1e-6], 2))
        self._projectors[slots, _STEP] = np.linalg.inv(normal).astype(np.float32) @ jacobian
        self._projectors[slots, _CORRELATION] = patch

    def align(
        self, image: np.ndarray, slots: np.ndarray, pixels: np.ndarray, steps: int = _STEPS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the patches lie, sought from `pixels`, and their normalised correlation there."""
        warps = _warps(self._linear[slots], pixels)
        projectors = self._projectors[slots]
        for _ in range(steps):
            patches = self._sample(image, warps)
            projected = (projectors @ patches[..., None])[..., 0] / (lengths(patches)[:, None] + 1e-3)
            warps -= warps[..., :2] @ projected[:, _STEP].reshape(-1, 2, 3)
        matched = projected[:, _CORRELATION] > LEAST_CORRELATION  # a failed search leaves the patch fit for another
        self._linear[slots[matched]] = warps[matched, :, :2]
        return warps[..., 2], projected[:, _CORRELATION]

    def are_stretched(self) -> np.ndarray:
        strain = self._linear.swapaxes(1, 2) @ self._linear - np.eye(2)
        return lengths(strain.reshape(-1, 4)) > 2 * _MAX_STRETCH

    def _sample(self, image: np.ndarray, warps: np.ndarray) -> np.ndarray:
        """Patches less their means."""
        x, y = warps[:, 0] @ self._grid, warps[:, 1] @ self._grid
        patches: np.ndarray = cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        patches -= patches @ self._averaging
        return patches


def _warps(linear: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return np.concatenate([linear, pixels[..., None]], axis=-1, dtype=np.float32)
