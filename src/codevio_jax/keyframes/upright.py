"""The network's square view of a keyframe: upright, and squeezed no more than its training images were."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from codevio_jax.depth import MAP_SIZE

_ASPECTS = (1.0, 1.7)  # width over height. Beyond these, the image is mirrored at its borders to fill the view.
_LEAST_TILT = 0.25  # the sine of the angle between gravity and the camera's axis, below which an image has no "up"


def upright_turns(world_from_camera: np.ndarray, otherwise: int) -> int:
    """The quarter turns, as of `np.rot90`, that bring gravity nearest to the image's downward direction."""
    right, down = -world_from_camera[2, :2]
    if np.hypot(right, down) < _LEAST_TILT:
        return otherwise
    return round(np.arctan2(-right, down) / (np.pi / 2)) % 4


@dataclass(frozen=True)
class UprightView:
    size: tuple[int, int]
    """The depth camera's width and height."""
    turns: int

    def image(self, image: np.ndarray) -> np.ndarray:
        """From the depth camera to the network."""
        (left, top), (width, height) = self._corner_and_size()
        inner = cv2.resize(np.rot90(image, self.turns), (width, height), interpolation=cv2.INTER_AREA)
        return cv2.copyMakeBorder(inner, top, top, left, left, cv2.BORDER_REFLECT)

    def pixels(self, pixels: np.ndarray) -> np.ndarray:
        """From the depth camera to the network."""
        centred = (pixels + 0.5) / self.size - 0.5
        for _ in range(self.turns):
            centred = centred[:, ::-1] * (1, -1)
        corner, size = self._corner_and_size()
        return (centred + 0.5) * size - 0.5 + corner

    def affine(self) -> np.ndarray:
        """`pixels` as a 2 x 3 matrix."""
        origin, *steps = self.pixels(np.eye(3, 2, -1))
        return np.column_stack([*(step - origin for step in steps), origin])

    def sampler(self, pixels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Reads the network's maps at pixels (height, width, 2) of the depth camera."""
        places = cv2.transform(pixels, self.affine())
        return partial(
            cv2.remap, map1=places, map2=None, interpolation=cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
        )  # type: ignore[arg-type]

    def _corner_and_size(self) -> tuple[list[int], list[int]]:
        """Of the image within the network's view."""
        aspect = (self.size[0] / self.size[1]) ** (-1 if self.turns % 2 else 1)
        filled = np.minimum([aspect / _ASPECTS[0], _ASPECTS[1] / aspect], 1)
        corner = np.floor(MAP_SIZE * (1 - filled) / 2).astype(int)
        return corner.tolist(), (MAP_SIZE - 2 * corner).tolist()
