"""Examples from a run's keyframes. Their points are the filter's own, with the gaps and mistakes that those have."""

from typing import NamedTuple

import numpy as np

from codevio_jax.depth.config import MAP_SIZE, MAX_POINTS
from codevio_jax.training.augmentation import random_exposure, random_view, random_warp, warped, with_near_thing
from codevio_jax.training.batches import Batches
from codevio_jax.training.examples import (
    FURTHER_CAPACITY,
    Example,
    PaddedPoints,
    find_corners,
    odometry_points,
    pad_points,
    protocol_example,
    split_as_odometry,
    to_grey,
)
from codevio_jax.training.frames import RgbdFrame
from codevio_jax.training.rooms import random_room
from codevio_jax.training.run_frames import RunFrames
from codevio_jax.training.run_points import MOST_MOVE, SparseInput, triangulated

_FILTER_POINTS_SHARE = 0.85  # the other examples get exact corners, as from a caller of `complete_depth`
_GIVEN_POINTS_SHARE = 0.3  # of the former get the very points that the run gave
_OCCLUDED_SHARE = 0.3  # get a part of another view in front: old points show through whatever comes into view
_POINTS_ON_A_NEAR_THING = (0, 0, 2, 6, 20)  # it has none until it has been tracked for a while
_STRETCHED_SHARE, _STRETCH_SIGMA = 0.7, 0.2  # the latter is of the log of the power to which depth is raised


class _View(NamedTuple):
    frame: RgbdFrame
    points: SparseInput


class RunBatches(Batches):
    frames: RunFrames

    def _example(self, step: int, row: int) -> Example:
        recipe = self.recipe
        number = step * recipe.optimizer.batch_size + row
        rng = np.random.default_rng([recipe.seed, 1, number])
        capacity = recipe.sampling.max_points
        view, own_points = self._view(self._frame_index(number), rng)
        pretrained = self._pretrained(view.image)
        image = random_exposure(view.image, recipe.network.unet_channels, rng)
        count = int(rng.integers(recipe.sampling.min_points, capacity + 1))
        old, further = split_as_odometry(find_corners(image, view.depth), count, rng)
        if rng.random() < _FILTER_POINTS_SHARE:
            is_kept = rng.random(len(own_points.depths)) < rng.uniform(0.4, 1.2)
            points = _padded(own_points.subset(is_kept), capacity, rng)
        else:
            points = odometry_points(old, view.depth, capacity, rng)
        further_points = odometry_points(further, view.depth, FURTHER_CAPACITY, rng)
        code_noise = rng.standard_normal(recipe.network.code_size, np.float32)
        return Example(image, view.depth, points, further_points, code_noise, pretrained)

    def _pretrained(self, image: np.ndarray) -> np.ndarray | None:
        if self.features is None:
            return None
        return self.features.of(image if self.recipe.network.channels == 3 else to_grey(image)).astype(np.float32)

    def _view(self, index: int, rng: np.random.Generator) -> _View:
        """A few dozen keyframes are soon learnt by heart, so each is varied. A frozen encoder's features are kept."""
        frame = self.frames[index]
        offered = self.frames.points[self.frames.numbers[index]]
        whole = _View(frame, offered.given if rng.random() < _GIVEN_POINTS_SHARE else offered.drawn(rng))
        if self.features:
            return whole
        view = self._room(frame, rng) if self._is_made_up(rng) else _stretched(_warped(whole, rng), rng)
        if rng.random() >= _OCCLUDED_SHARE:
            return view
        other = self.frames[rng.integers(len(self.frames))]
        donor = random_room(other.image, rng) if self._is_made_up(rng) else random_view(other, rng, wide=False)
        return _occluded(view, donor, rng)

    def _is_made_up(self, rng: np.random.Generator) -> bool:
        return rng.random() < self.recipe.sampling.made_up_share

    def _room(self, wallpaper: RgbdFrame, rng: np.random.Generator) -> _View:
        room = random_room(wallpaper.image, rng)
        count = int(rng.integers(self.recipe.sampling.max_points + 1))
        corners, _ = split_as_odometry(find_corners(room.image, room.depth), count, rng)
        return _View(room, triangulated(corners, room.depth, rng.uniform(0, MOST_MOVE, len(corners)), rng))


def _warped(view: _View, rng: np.random.Generator) -> _View:
    frame_from_view, _ = random_warp(view.frame, rng, wide=True)
    pixels = np.linalg.solve(frame_from_view[:, :2], (view.points.pixels - frame_from_view[:, 2]).T).T
    inside = np.all((pixels > -0.5) & (pixels < MAP_SIZE - 0.5), axis=1)
    return _View(warped(view.frame, frame_from_view), view.points._replace(pixels=pixels).subset(inside))


def _stretched(view: _View, rng: np.random.Generator) -> _View:
    """Deeper or flatter about its median depth, so that the network must go on reading its points."""
    (image, depth), points = view
    if rng.random() >= _STRETCHED_SHARE or not depth.any():
        return view
    median_m, power = float(np.median(depth[depth > 0])), rng.lognormal(0, _STRETCH_SIGMA)
    depth, point_depths = (median_m * (metres / median_m) ** power for metres in (depth, points.depths))
    return _View(RgbdFrame(image, depth), points._replace(depths=point_depths))


def _occluded(view: _View, donor: RgbdFrame, rng: np.random.Generator) -> _View:
    frame = with_near_thing(view.frame, donor, rng)
    corners = find_corners(frame.image, frame.depth * (frame.depth != view.frame.depth))
    corners = rng.permutation(corners)[: rng.choice(_POINTS_ON_A_NEAR_THING)]
    return _View(frame, view.points.joined(triangulated(corners, frame.depth, np.zeros(len(corners)), rng)))


def with_own_points(frames: RunFrames, channels: int) -> list[Example]:
    """The keyframes as the network met them in the run."""
    examples = []
    for number in frames.numbers:
        rng = np.random.default_rng([0, number])
        example = protocol_example(frames.read(number), channels, rng)
        examples.append(example._replace(points=_padded(frames.points[number].given, MAX_POINTS, rng)))
    return examples


def _padded(points: SparseInput, capacity: int, rng: np.random.Generator) -> PaddedPoints:
    points = points.subset(rng.permutation(len(points.depths))[:capacity])
    return pad_points(points.pixels, points.depths, points.drawn_sigmas(rng), capacity)
