"""A keyframe's maps, each from the one before: the zero code's, the updated code's, and the refined one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.depth.sweep import LogDepthMap
from codevio_jax.estimates import DepthMap
from codevio_jax.estimator.keyframes import KeyframeImage, sparse_depth
from codevio_jax.estimator.network_view import Shot
from codevio_jax.estimator.sparse_points import SeenPoints
from codevio_jax.keyframes import neighbours
from codevio_jax.keyframes.depth_camera import Exposure
from codevio_jax.keyframes.neighbours import Neighbour
from codevio_jax.keyframes.occlusion import where_confirmed
from codevio_jax.keyframes.pictures import Picture
from codevio_jax.keyframes.upright import UprightView
from codevio_jax.runtime.compiled_network import CompiledNetwork, Decoded, PreparedImage
from codevio_jax.runtime.compiled_sweep import CompiledSweep

_DEPTH_RANGE_M = (0.05, 65.0)  # the upper end is what 16 bits of millimetres hold
_MANY_MORE_POINTS = 3  # with fewer times its first input, completing a keyframe again gains nothing


@dataclass(frozen=True, eq=False)
class NetworkInput:
    """A new keyframe. Each part is made when first asked for, on the thread that asks."""

    picture: Picture
    clone: int
    imu_time_ns: int
    shot: Shot
    stated_lens: Camera
    """The network's image is undistorted by this and not by the filter's, so that it does not depend on the filter."""
    track_pixels: np.ndarray
    """In the depth camera, by the stated lens."""
    image_shape: tuple[int, int, int]

    @cached_property
    def view(self) -> UprightView:
        return UprightView(self.picture.depth_camera.size, int(self.shot.turns))

    @cached_property
    def shown(self) -> KeyframeImage:
        plain = Picture(self.picture.image, Exposure(self.stated_lens, np.zeros(3)), self.picture.depth_camera)
        colour = plain.colour if self.image_shape[-1] == 3 else None
        image = np.broadcast_to(
            np.atleast_3d(self.view.image(plain.grey if colour is None else colour)), self.image_shape
        )
        return KeyframeImage(np.True_, self.shot.turns, image, self.shot.ids, self.view.pixels(self.track_pixels))

    @cached_property
    def in_depth_camera(self) -> Callable[[np.ndarray], np.ndarray]:
        """Takes one of the network's maps there, by the lens and the shutter that the filter had found."""
        return self.view.sampler(self.picture.depth_camera.as_seen_through(self.stated_lens, self.picture.exposure))


@dataclass(frozen=True, eq=False)
class Prediction:
    given: NetworkInput
    points: SeenPoints
    prepared: PreparedImage
    decoded: Decoded


@dataclass(frozen=True, eq=False)
class CodeEstimate:
    """What the filter knows of a keyframe by now."""

    world_from_camera: np.ndarray
    code: np.ndarray
    log_scale: float
    scale_sigma: float
    """Of the filter's metric scale, as a share."""
    points: Callable[[], SeenPoints]
    """All that it sees."""


class MapMaker:
    """It keeps nothing between calls, so any thread may make them."""

    def __init__(self, network: CompiledNetwork, sweep: CompiledSweep, *, completes_again: bool) -> None:
        self._network = network
        self._sweep = sweep
        self._completes_again = completes_again

    def as_updated(self, prediction: Prediction, estimate: CodeEstimate) -> DepthMap:
        zero_code, updated = self._decode(prediction, estimate)
        return _depth_map(prediction, estimate, zero_code=zero_code, updated=updated, best=updated)

    def refined(
        self,
        prediction: Prediction,
        estimate: CodeEstimate,
        candidates: Sequence[Neighbour],
        partner: Neighbour | None = None,
    ) -> DepthMap:
        """Nothing of this goes back into the filter."""
        given = prediction.given
        zero_code, updated = self._decode(prediction, estimate)
        prior = updated
        points = estimate.points()
        if self._completes_again and np.sum(points.ids >= 0) > _MANY_MORE_POINTS * np.sum(prediction.points.ids >= 0):
            # The code cannot express all that so many new points show. The two maps' errors are alike in size.
            again = _whole_map(
                given, self._network.complete(prediction.prepared, sparse_depth(points), given.shown.pixels)
            )
            prior = LogDepthMap((updated.mean + again.mean) / 2, (updated.sigma + again.sigma) / 2)
        depth_m = float(np.exp(np.median(prior.mean[::8, ::8])))
        chosen = neighbours.choose(given.picture, candidates, depth_m, partner)
        best = self._sweep.refine(prior, neighbours.views_of(given.picture, chosen))
        if partner and sum(neighbour is partner for neighbour in chosen) > len(chosen) / 2:
            best = where_confirmed(best, prior, given.picture, partner)
        return _depth_map(prediction, estimate, zero_code=zero_code, updated=updated, best=best)

    def _decode(self, prediction: Prediction, estimate: CodeEstimate) -> tuple[LogDepthMap, LogDepthMap]:
        """At the zero code, and at the updated one."""
        zero_code = _whole_map(prediction.given, prediction.decoded)
        log_depth = jax.device_get(self._network.log_depth(prediction.decoded, estimate.code))
        updated = prediction.given.in_depth_camera(log_depth) + np.float32(estimate.log_scale)
        return zero_code, LogDepthMap(updated, zero_code.sigma)


def sweep_for(example: Picture, device: jax.Device) -> CompiledSweep:
    plane = np.zeros(example.grey.shape, np.float32)
    views = neighbours.views_of(example, neighbours.choose(example, [], depth_m=1.0))
    return CompiledSweep((LogDepthMap(plane, plane), views), device)


def predict(network: CompiledNetwork, given: NetworkInput, points: Callable[[], SeenPoints]) -> Prediction:
    prepared = network.prepare(given.shown.image)
    seen = points()
    return Prediction(given, seen, prepared, network.complete(prepared, sparse_depth(seen), given.shown.pixels))


def _whole_map(given: NetworkInput, decoded: Decoded) -> LogDepthMap:
    return LogDepthMap._make(given.in_depth_camera(plane) for plane in decoded.whole_map())


def _depth_map(
    prediction: Prediction, estimate: CodeEstimate, *, zero_code: LogDepthMap, updated: LogDepthMap, best: LogDepthMap
) -> DepthMap:
    given = prediction.given
    picture = given.picture
    sees = picture.depth_camera.sees.astype(np.float32)

    def metres(log_depth: LogDepthMap) -> np.ndarray:
        return np.exp(np.clip(log_depth.mean, *np.log(_DEPTH_RANGE_M, dtype=np.float32))) * sees

    depth = metres(best)
    points = estimate.points()
    return DepthMap(
        time_ns=picture.image.stamp_ns,
        imu_time_ns=given.imu_time_ns,
        world_from_camera=estimate.world_from_camera,
        camera=picture.depth_camera.camera,
        image=picture.grey.copy(),  # later keyframes are still to be matched against the picture's own
        colour=picture.colour,
        depth=depth,
        sigma=np.sqrt(best.sigma**2 + estimate.scale_sigma**2) * depth,
        scale_sigma=estimate.scale_sigma,
        depth_zero_code=metres(zero_code),
        depth_updated_code=metres(updated),
        code=estimate.code,
        input_points=_x_y_depth(prediction.points, True),
        tracked_points=_x_y_depth(points, np.isin(points.ids, given.shot.ids)),
    )


def _x_y_depth(points: SeenPoints, wanted: np.ndarray | bool) -> np.ndarray:
    return np.column_stack([points.pixels, points.depth])[(points.ids >= 0) & wanted]
