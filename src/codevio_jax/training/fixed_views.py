"""The few views of each frame that the `large` preset trains on, so that their features can be kept."""

from typing import NamedTuple

import numpy as np

from codevio_jax.training.augmentation import free_view, random_exposure, random_view, whole_view
from codevio_jax.training.examples import to_grey
from codevio_jax.training.frames import FrameSet, RgbdFrame
from codevio_jax.training.recipe import Recipe
from codevio_jax.training.rooms import random_room


class FixedView(NamedTuple):
    frame: RgbdFrame
    encoder_image: np.ndarray
    """The frame's image as the frozen encoder gets it."""


def fixed_view(frames: FrameSet, index: int, turn: int, recipe: Recipe) -> FixedView:
    """Turn 0 is the whole frame and turn 1 its mirror image. The others are drawn, the same at every call.

    Of those, the odd ones are grey even for an RGB network, since many recordings have no colour, and are as free as
    the recipe allows. The even ones do not depend on that, so that the variants share their features.
    """
    frame, channels = frames[index], recipe.network.channels
    if turn < 2:
        image, depth = whole_view(frame)
        view = RgbdFrame(image[:, ::-1].copy(), depth[:, ::-1].copy()) if turn else RgbdFrame(image, depth)
        return FixedView(view, view.image if channels == 3 else to_grey(view.image))
    rng = np.random.default_rng([recipe.seed, 2, index, turn])
    odd = turn % 2 == 1
    # Only this share of the turns can be rooms.
    odd_share = (recipe.sampling.views // 2 - 1) / recipe.sampling.views
    if odd and rng.random() * odd_share < recipe.sampling.made_up_share:
        view = random_room(frame.image, rng)
    elif odd and recipe.free_sizes:
        view = free_view(frame, frames, rng)
    else:
        view = random_view(frame, rng, wide=False, same_lens=True)
    return FixedView(view, random_exposure(view.image, 1 if odd else channels, rng))
