"""The stream of batches. Each example depends only on the seed and its own number, so a run resumes exactly."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np

from codevio_jax.training.augmentation import free_view, random_exposure, random_view, reshape_scene
from codevio_jax.training.examples import (
    FURTHER_CAPACITY,
    Example,
    find_corners,
    odometry_points,
    paper_points,
    split_as_odometry,
)
from codevio_jax.training.features import FeatureCache
from codevio_jax.training.fixed_views import fixed_view
from codevio_jax.training.frames import FrameSet
from codevio_jax.training.recipe import Recipe
from codevio_jax.training.rooms import random_room

# The work grows with the slots for points, filled or not. So only every few steps has room for the most.
_USUAL_CAPACITY = 144
_FULL_CAPACITY_PERIOD = 16
_MOST_WORKERS = 8


class _Scene(NamedTuple):
    image: np.ndarray
    depth: np.ndarray
    pretrained: np.ndarray | None = None


@dataclass(frozen=True)
class Batches:
    frames: FrameSet
    recipe: Recipe
    features: FeatureCache | None = None
    """For the `large` preset."""

    def stream(self, first_step: int, rows: Sequence[int]) -> Iterator[tuple[int, Example]]:
        """Each remaining step with its batch. Threads make the next few while the devices work."""
        workers = min(_MOST_WORKERS, os.cpu_count() or 1)
        with ThreadPoolExecutor(workers) as pool:
            coming = (
                (step, pool.submit(self.at, step, rows)) for step in range(first_step, self.recipe.optimizer.steps)
            )
            waiting = deque(islice(coming, workers))
            while waiting:
                waiting.extend(islice(coming, 1))
                step, batch = waiting.popleft()
                yield step, batch.result()

    def at(self, step: int, rows: Sequence[int]) -> Example:
        """Some rows of one step's batch: a host makes only those of its own devices."""
        examples = [self._example(step, row) for row in rows]
        return jax.tree.map(lambda *parts: np.stack(parts), *examples)

    def _example(self, step: int, row: int) -> Example:
        recipe, sampling = self.recipe, self.recipe.sampling
        number = step * recipe.optimizer.batch_size + row
        rng = np.random.default_rng([recipe.seed, 1, number])
        scene = self._scene(number, rng) if self.features is None else self._kept_scene(number, self.features, rng)
        image, depth, pretrained = scene
        corners = find_corners(image, depth)
        if sampling.style == "paper":
            count = int(rng.integers(sampling.min_points, sampling.max_points + 1))
            old, further = np.split(rng.permutation(corners)[: count + FURTHER_CAPACITY], [count])
            points = paper_points(old, depth, sampling.noise_m, sampling.max_points, rng)
            further_points = paper_points(further, depth, sampling.noise_m, FURTHER_CAPACITY, rng)
        else:
            count, capacity = self._point_count(step, rng)
            old, further = split_as_odometry(corners, count, rng)
            points = odometry_points(old, depth, capacity, rng)
            further_points = odometry_points(further, depth, FURTHER_CAPACITY, rng)
        code_noise = rng.standard_normal(recipe.network.code_size, np.float32)
        return Example(image, depth, points, further_points, code_noise, pretrained)

    def _frame_index(self, number: int) -> int:
        epoch, position = divmod(number, len(self.frames))
        return int(_order(self.recipe.seed, epoch, len(self.frames))[position])

    def _scene(self, number: int, rng: np.random.Generator) -> _Scene:
        frame = self.frames[self._frame_index(number)]
        if rng.random() < self.recipe.sampling.made_up_share:
            room = random_room(frame.image, rng)
            return _Scene(random_exposure(room.image, self.recipe.network.channels, rng), room.depth)
        free = self.recipe.free_sizes
        view = free_view(frame, self.frames, rng) if free else random_view(frame, rng, wide=False)
        depth = reshape_scene(view.depth, rng) if free else view.depth
        return _Scene(random_exposure(view.image, self.recipe.network.channels, rng), depth)

    def _kept_scene(self, number: int, features: FeatureCache, rng: np.random.Generator) -> _Scene:
        """One of a frame's fixed views, which take turns. All that the frozen encoder does not see is drawn anew."""
        index, sampling = self._frame_index(number), self.recipe.sampling
        turn = (number // len(self.frames) + index) % sampling.views
        view, encoder_image = fixed_view(self.frames, index, turn, self.recipe)
        pretrained = features.of(encoder_image).astype(np.float32)
        shown = rng.random(pretrained.shape[1]) >= sampling.feature_dropout
        pretrained *= shown / np.float32(1 - sampling.feature_dropout)
        depth = reshape_scene(view.depth, rng) if self.recipe.free_sizes else view.depth
        return _Scene(random_exposure(view.image, self.recipe.network.unet_channels, rng), depth, pretrained)

    def _point_count(self, step: int, rng: np.random.Generator) -> tuple[int, int]:
        """How many points an example has, and its batch's slots."""
        sampling = self.recipe.sampling
        if not self.recipe.network.sparse:
            return 0, 1
        usual = int(np.clip(_USUAL_CAPACITY, sampling.min_points, sampling.max_points))
        if step % _FULL_CAPACITY_PERIOD == _FULL_CAPACITY_PERIOD - 1:
            return int(rng.integers(usual, sampling.max_points + 1)), sampling.max_points
        few = np.exp(rng.uniform(0, np.log(usual)))
        count = rng.choice([0, few, rng.uniform(0.4, 1) * usual], p=[0.03, 0.17, 0.8])
        return max(int(count), sampling.min_points), usual


@lru_cache(maxsize=2)
def _order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(count)
