"""RGB-D frames, read one at a time from any source."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self, SupportsIndex

import cv2
import numpy as np

from codevio_jax.errors import InputError

_LARGEST_SIDES = (320, 240)  # a little over the network's size, to leave room for zooming in
_NYU_CROP = (slice(10, 230), slice(14, 306))  # of a 320 x 240 frame
_CACHED_FRAMES = 800  # at most 430 MB, however large the data set


class RgbdFrame(NamedTuple):
    image: np.ndarray
    """(H, W, 3) uint8 RGB."""
    depth: np.ndarray
    """(H, W) float32 z-depth in metres; 0 in a hole."""


@dataclass(frozen=True)
class FrameSet:
    """Frames by number. Only their names are in memory."""

    read: Callable[[int], RgbdFrame]
    scenes: Sequence[str]
    """The scene of each frame that `read` knows."""
    numbers: Sequence[int]
    """The frames that belong to this set."""

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: SupportsIndex) -> RgbdFrame:
        return self.read(self.numbers[int(index)])

    def prepared(self, nyu_crop: bool) -> "FrameSet":
        """The same frames at about the network's size, of which the last few hundred are kept."""
        return replace(self, read=lru_cache(_CACHED_FRAMES)(lambda number: _prepare(self.read(number), nyu_crop)))

    def hold_out(self, share: float) -> tuple[Self, Self]:
        """Split by scene into training and validation frames. A single scene gives up its last frames."""
        if len(self) < 2:
            raise InputError("The data has only one frame. Training needs at least two, as one is held out.")
        sizes = Counter(self.scenes[number] for number in self.numbers)
        if len(sizes) > 1:
            # One large scene would decide the scores alone, and cost training many frames.
            names = sorted(name for name, size in sizes.items() if size <= 2 * len(self) / len(sizes))
            held_scenes = set(np.random.default_rng(0).permutation(names)[: max(1, round(share * len(sizes)))])
            held = {number for number in self.numbers if self.scenes[number] in held_scenes}
        else:
            held = set(self.numbers[-max(1, round(share * len(self))) :])
        kept = [number for number in self.numbers if number not in held]
        return replace(self, numbers=kept), replace(self, numbers=sorted(held))


def _prepare(frame: RgbdFrame, nyu_crop: bool) -> RgbdFrame:
    height, width = frame.depth.shape
    size = _LARGEST_SIDES if nyu_crop else (min(width, _LARGEST_SIDES[0]), min(height, _LARGEST_SIDES[1]))
    image = cv2.resize(frame.image, size, interpolation=cv2.INTER_AREA)
    depth = cv2.resize(frame.depth.astype(np.float32), size, interpolation=cv2.INTER_NEAREST_EXACT)
    depth[~(np.isfinite(depth) & (depth > 0))] = 0
    return RgbdFrame(image[_NYU_CROP].copy(), depth[_NYU_CROP].copy()) if nyu_crop else RgbdFrame(image, depth)
