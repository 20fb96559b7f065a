"""A keyframe's maps, each from the one before: the zero code's, the updated code's, and the refined one."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from codevio_jax.depth import load_network
from codevio_jax.depth.sweep import LogDepthMap
from codevio_jax.estimates import DepthMap
from codevio_jax.keyframes import neighbours
from codevio_jax.keyframes.config import DepthConfig
from codevio_jax.keyframes.neighbours import Neighbour
from codevio_jax.keyframes.pictures import Picture
from codevio_jax.keyframes.sparse import SeenPoints
from codevio_jax.keyframes.upright import UprightView
from codevio_jax.runtime.compiled_network import CompiledNetwork, Decoded, PreparedImage, SparseDepth
from codevio_jax.runtime.compiled_sweep import CompiledSweep

_DEPTH_RANGE_M = (0.05, 65.0)  # the upper end is what 16 bits of millimetres hold
_MANY_MORE_POINTS = 3  # with fewer times its first input, completing a keyframe again gains nothing


@dataclass(frozen=True, eq=False)
class Question:
    """What the network is asked of a new keyframe. Pixels are the depth camera's."""

    picture: Picture
    clone: int
    imu_time_ns: int
    view: UprightView
    input_points: SeenPoints
    ids: np.ndarray
    """Of its tracks; -1 outside the map."""
    pixels: np.ndarray


@dataclass(frozen=True, eq=False)
class Answer:
    question: Question
    prepared: PreparedImage
    decoded: Decoded


@dataclass(frozen=True, eq=False)
class Learned:
    """What the filter knows of a keyframe by now."""

    world_from_camera: np.ndarray
    code: np.ndarray
    log_scale: float
    scale_sigma: float
    """Of the filter's metric scale, as a share."""
    points: SeenPoints
    """All that it sees."""


class MapMaker:
    """It keeps nothing between calls, so any thread may make them."""

    def __init__(self, config: DepthConfig, tracks: int, example: Picture, device: jax.Device) -> None:
        self._network = CompiledNetwork(
            load_network(config.weights or None, device=device), tracks, config.jacobian, device
        )
        self._completes_again = config.complete_again and config.sparse_input
        self.code_size = self._network.code_size
        plane = np.zeros(example.grey.shape, np.float32)
        views = neighbours.views_of(example, neighbours.choose(example, [], depth_m=1.0))
        self._sweep = CompiledSweep((LogDepthMap(plane, plane), views), device)

    def answer(self, question: Question) -> Answer:
        picture = question.picture
        colour = picture.colour if self._network.reads_colour else None
        prepared = self._network.prepare(question.view.image(picture.grey if colour is None else colour))
        return Answer(question, prepared, self._complete(question, prepared, question.input_points))

    def as_updated(self, answer: Answer, learned: Learned) -> DepthMap:
        zero_code, updated = self._decode(answer, learned)
        return _depth_map(answer.question, learned, zero_code=zero_code, updated=updated, best=updated)

    def refined(self, answer: Answer, learned: Learned, candidates: Sequence[Neighbour]) -> DepthMap:
        """Nothing of this goes back into the filter."""
        question = answer.question
        zero_code, updated = self._decode(answer, learned)
        prior = updated
        if self._completes_again and len(learned.points.ids) > _MANY_MORE_POINTS * len(question.input_points.ids):
            # The code cannot express all that so many new points show. The two maps' errors are alike in size.
            again = _whole_map(question, self._complete(question, answer.prepared, learned.points))
            prior = LogDepthMap((updated.mean + again.mean) / 2, (updated.sigma + again.sigma) / 2)
        depth_m = float(np.exp(np.median(prior.mean[::8, ::8])))
        chosen = neighbours.choose(question.picture, candidates, depth_m)
        best = self._sweep.refine(prior, neighbours.views_of(question.picture, chosen))
        return _depth_map(question, learned, zero_code=zero_code, updated=updated, best=best)

    def _complete(self, question: Question, prepared: PreparedImage, points: SeenPoints) -> Decoded:
        sparse = SparseDepth(pixels=question.view.pixels(points.pixels), depth=points.depth, sigma=points.sigma)
        return self._network.complete(prepared, sparse, question.view.pixels(question.pixels))

    def _decode(self, answer: Answer, learned: Learned) -> tuple[LogDepthMap, LogDepthMap]:
        """At the zero code, and at the updated one."""
        zero_code = _whole_map(answer.question, answer.decoded)
        log_depth = jax.device_get(self._network.log_depth(answer.decoded, learned.code))
        updated = answer.question.view.in_depth_camera(log_depth) + np.float32(learned.log_scale)
        return zero_code, LogDepthMap(updated, zero_code.sigma)


def _whole_map(question: Question, decoded: Decoded) -> LogDepthMap:
    return LogDepthMap._make(question.view.in_depth_camera(plane) for plane in decoded.whole_map())


def _depth_map(
    question: Question, learned: Learned, *, zero_code: LogDepthMap, updated: LogDepthMap, best: LogDepthMap
) -> DepthMap:
    picture = question.picture

    def metres(log_depth: LogDepthMap) -> np.ndarray:
        return np.exp(np.clip(log_depth.mean, *np.log(_DEPTH_RANGE_M, dtype=np.float32))) * picture.depth_camera.sees

    depth = metres(best)
    return DepthMap(
        time_ns=picture.image.stamp_ns,
        imu_time_ns=question.imu_time_ns,
        world_from_camera=learned.world_from_camera,
        camera=picture.depth_camera.camera,
        image=picture.grey.copy(),  # later keyframes are still to be matched against the picture's own
        colour=picture.colour,
        depth=depth,
        sigma=np.sqrt(best.sigma**2 + learned.scale_sigma**2) * depth,
        scale_sigma=learned.scale_sigma,
        depth_zero_code=metres(zero_code),
        depth_updated_code=metres(updated),
        code=learned.code,
        input_points=question.input_points.x_y_depth(),
        tracked_points=learned.points.subset(np.isin(learned.points.ids, question.ids)).x_y_depth(),
    )
