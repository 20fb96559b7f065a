"""Every face's lit texture at every level of detail, packed in one image."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from codevio_jax.sim.lighting import light_maps
from codevio_jax.sim.materials import paint
from codevio_jax.sim.room import Face, Room

_FINEST_TEXEL_M = 0.005
_MOST_TEXELS = 3e7
# Levels this close can be switched between without blending, which halves the cost of a look-up.
_LEVELS_PER_OCTAVE = 3
_LEVELS = 6 * _LEVELS_PER_OCTAVE + 1
_LEVEL_SIGMA = 0.5  # each level's blur, in its own texels
_LEAST_WIDTH = 8192
# A slanted surface is filtered mostly by the longer side of a pixel's footprint: blurred, rather than shimmering.
_LONG_SIDE_WEIGHT = 0.75


@dataclass(frozen=True, eq=False)
class Atlas:
    """A mip map: each level is a smaller, smoother copy of the one before."""

    image: np.ndarray
    regions: np.ndarray
    """(faces, levels, 4): half the width and height in texels, then the centre's x and y in `image`."""

    def suited_regions(self, faces: np.ndarray, footprints: np.ndarray) -> np.ndarray:
        """The region (P, 4) of each face whose texels are as large as pixels of these footprints (P, 2, 2)."""
        (a, b), (c, d) = (footprints * self.regions[faces, 0, :2, None]).transpose(1, 2, 0)
        sum_of_sides = np.hypot(a + d, b - c)
        difference = np.hypot(a - d, b + c)
        long = (sum_of_sides + difference) / 2
        short = np.abs(sum_of_sides - difference) / 2
        size = long**_LONG_SIDE_WEIGHT * np.maximum(short, long / 8) ** (1 - _LONG_SIDE_WEIGHT)
        level = np.rint(_LEVELS_PER_OCTAVE * np.log2(size.clip(1))).clip(0, _LEVELS - 1)
        return self.regions[faces, level.astype(int)]


def paint_atlas(room: Room, faces: Sequence[Face], rng: np.random.Generator) -> Atlas:
    """Paint and light every face. A hall gets coarser texels than a room, which bounds the memory."""
    sizes_m = np.linalg.norm([[face.right, face.down] for face in faces], axis=-1)
    texel_m = max(_FINEST_TEXEL_M, np.sqrt(sizes_m.prod(axis=1).sum() / _MOST_TEXELS), sizes_m.max() / 16000)
    images = []
    for albedo, light in zip(paint(faces, texel_m, rng), light_maps(room, faces, rng), strict=True):
        shade = cv2.resize(light, albedo.shape[::-1], interpolation=cv2.INTER_LINEAR)
        images += _levels(cv2.multiply(albedo, shade, dtype=cv2.CV_8U))
    image, regions = _pack(images)
    return Atlas(image, regions.reshape(len(faces), _LEVELS, 4))


def _levels(texture: np.ndarray) -> list[np.ndarray]:
    levels = [cv2.GaussianBlur(texture, (3, 3), _LEVEL_SIGMA)]
    for level in range(1, _LEVELS):
        source = max(level - _LEVELS_PER_OCTAVE, 0)
        shrink = 2 ** ((level - source) / _LEVELS_PER_OCTAVE)
        size = [max(round(side / shrink), 1) for side in levels[source].shape[::-1]]
        levels.append(cv2.resize(cv2.GaussianBlur(levels[source], (5, 5), _LEVEL_SIGMA * (shrink**2 - 1) ** 0.5), size))
    return levels


def _pack(images: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Lay the images out in rows, tallest first, each with a border of one repeated texel."""
    sizes = np.array([image.shape[::-1] for image in images])
    widths, heights = sizes.T
    width = max(_LEAST_WIDTH, widths.max() + 2)
    corners = np.zeros_like(sizes)
    x = top = bottom = 0
    for index in np.argsort(-heights, kind="stable"):
        if x + widths[index] + 2 > width:
            x, top = 0, bottom
        corners[index] = x, top
        x = x + widths[index] + 2
        bottom = max(bottom, top + heights[index] + 2)
    packed = np.zeros((bottom, width), np.uint8)
    for image, (x, y), (columns, rows) in zip(images, corners, sizes, strict=True):
        packed[y : y + rows + 2, x : x + columns + 2] = cv2.copyMakeBorder(image, 1, 1, 1, 1, cv2.BORDER_REPLICATE)
    return packed, np.hstack([sizes / 2, corners + sizes / 2 + 0.5]).astype(np.float32)
