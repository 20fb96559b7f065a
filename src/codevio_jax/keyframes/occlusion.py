"""Undoes the refinement where it rests on one other image, and that image shows something else.

Among several neighbours, those that see a surface outvote one from which it is hidden. A rig at rest has only its
second camera's image, and the best of many wrong matches there is noise.
"""

import cv2
import numpy as np

from codevio_jax.depth.matching import TEXTURE_ZERO, UNSEEN
from codevio_jax.depth.sweep import LogDepthMap
from codevio_jax.keyframes.neighbours import Neighbour
from codevio_jax.keyframes.pictures import Picture

_WINDOW = (21, 21)  # far larger than the refinement's, so that matches by chance do not add up
_CHANCE_CORRELATION, _SURE_CORRELATION = 0.45, 0.65


def where_confirmed(refined: LogDepthMap, prior: LogDepthMap, keyframe: Picture, other: Neighbour) -> LogDepthMap:
    """`refined` where the two images agree at its depths, and `prior` elsewhere."""
    width, height = keyframe.depth_camera.size
    x, y = np.meshgrid(*((np.arange(side, dtype=np.float32) + 0.5) / side for side in (width, height)))
    warp = keyframe.depth_camera.warp_to(other.from_keyframe)
    across, down, weight = np.tensordot(warp, np.stack([x, y, np.ones_like(x), np.exp(-refined.mean)]), 1)
    weight = np.maximum(weight, 1e-3)
    texture = other.picture.fine_texture
    centred = np.where(texture == UNSEEN, 0, texture - np.float32(TEXTURE_ZERO))
    there = cv2.remap(centred, across / weight * width - 0.5, down / weight * height - 0.5, cv2.INTER_LINEAR)
    here = keyframe.fine_texture - np.float32(TEXTURE_ZERO)
    product, *squares = (cv2.blur(plane, _WINDOW) for plane in (here * there, here * here, there * there))
    correlation = product / np.sqrt(np.abs(squares[0] * squares[1]) + 1)
    share = ((correlation - _CHANCE_CORRELATION) / (_SURE_CORRELATION - _CHANCE_CORRELATION)).clip(0, 1)
    return LogDepthMap._make(old + share * (new - old) for new, old in zip(refined, prior, strict=True))
