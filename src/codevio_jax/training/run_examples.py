"""Examples from a run's keyframes. Their points are the filter's own, with the gaps and mistakes that those have."""

import numpy as np

from codevio_jax.depth.config import MAP_SIZE, MAX_POINTS
from codevio_jax.training.augmentation import merge_scenes, random_exposure, random_view, random_warp, warped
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
from codevio_jax.training.frames import Frame
from codevio_jax.training.rooms import random_room
from codevio_jax.training.run_frames import RunFrames

_OWN_POINTS_SHARE = 0.6  # the other examples get fresh points, so that the network cannot learn each set by heart
_OCCLUDED_SHARE = 0.2  # get a part of another keyframe in front: old points show through whatever comes into view
_TYPICAL_POINT_SIGMA = 0.035  # of the log depth. A run's files do not keep the sigmas of its points.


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
        if own_points is not None and rng.random() < _OWN_POINTS_SHARE:
            points = _padded(own_points[rng.random(len(own_points)) < rng.uniform(0.5, 1.2)], capacity, rng)
        else:
            points = odometry_points(old, view.depth, capacity, rng)
        further_points = odometry_points(further, view.depth, FURTHER_CAPACITY, rng)
        code_noise = rng.standard_normal(recipe.network.code_size, np.float32)
        return Example(image, view.depth, points, further_points, code_noise, pretrained)

    def _pretrained(self, image: np.ndarray) -> np.ndarray | None:
        if self.features is None:
            return None
        return self.features.of(image if self.recipe.network.channels == 3 else to_grey(image)).astype(np.float32)

    def _view(self, index: int, rng: np.random.Generator) -> tuple[Frame, np.ndarray | None]:
        """With the filter's points in it. A frozen encoder's features are kept, so it sees only the whole frame."""
        frame = self.frames[index]
        points = self.frames.input_points[self.frames.numbers[index]]
        if self.features:
            return frame, points
        if rng.random() < self.recipe.sampling.made_up_share:
            return random_room(frame.image, rng), None
        frame_from_view, _ = random_warp(frame, rng, wide=False)
        pixels = np.linalg.solve(frame_from_view[:, :2], (points[:, :2] - frame_from_view[:, 2]).T).T
        inside = np.all((pixels > -0.5) & (pixels < MAP_SIZE - 0.5), axis=1)
        view = warped(frame, frame_from_view)
        if rng.random() < _OCCLUDED_SHARE:
            view = merge_scenes(view, random_view(self.frames[rng.integers(len(self.frames))], rng, wide=False), rng)
        return view, np.column_stack([pixels, points[:, 2]])[inside]


def with_own_points(frames: RunFrames, channels: int) -> list[Example]:
    """The keyframes as the network met them in the run."""
    examples = []
    for number in frames.numbers:
        rng = np.random.default_rng([0, number])
        example = protocol_example(frames.read(number), channels, rng)
        examples.append(example._replace(points=_padded(frames.input_points[number], MAX_POINTS, rng)))
    return examples


def _padded(points: np.ndarray, capacity: int, rng: np.random.Generator) -> PaddedPoints:
    points = rng.permutation(points)[:capacity]
    sigmas = _TYPICAL_POINT_SIGMA * rng.lognormal(0, 0.4) * rng.lognormal(0, 0.4, len(points))
    return pad_points(points[:, :2], points[:, 2], sigmas, capacity)
