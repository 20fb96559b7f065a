"""A keyframe on its way into the filter: its sparse points, the network, and the rows that come of both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from codevio_jax.depth import decoder
from codevio_jax.depth.decoder import Decoder, JacobianMethod, LogDepth, SparseDepth
from codevio_jax.depth.network import Network
from codevio_jax.estimator import sparse_points
from codevio_jax.estimator.network_view import NetworkView, Shot
from codevio_jax.estimator.sparse_points import PointMemory, PointNews, SeenPoints, TrackedPoints
from codevio_jax.filter.frame import Keyframe
from codevio_jax.filter.report import StepReport
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.geometry.control_flow import when


class KeyframeImage(NamedTuple):
    """What the network is shown."""

    present: Bool[AnyArray, ""]
    turns: Int[AnyArray, ""]
    """The quarter turns that made it upright."""
    image: UInt8[AnyArray, "size size channels"]
    ids: Int[AnyArray, " tracks"]
    """-1 outside the map."""
    pixels: Float[AnyArray, "tracks 2"]
    """Of the tracks, in `image`."""


class KeyframeQueue(NamedTuple):
    """A keyframe enters the filter with the next kept image but one. A live network has that long."""

    points: PointMemory
    waiting: Keyframe
    due: Keyframe


def code_slots(clones: int, keyframe_interval: int) -> int:
    """As many as can be in the window at once."""
    updates_per_code = max(clones - 2, 1)
    return -(-updates_per_code // keyframe_interval)


def no_keyframe(tracks: int, code_size: int) -> Keyframe:
    return Keyframe(
        present=np.False_,
        clone=np.int32(0),
        ids=np.zeros(tracks, np.int32),
        log_depth=np.zeros(tracks),
        jacobian=np.zeros((tracks, code_size)),
        sigma=np.zeros(tracks),
    )


def empty_queue(tracks: int, landmarks: int, code_size: int) -> KeyframeQueue:
    nothing = no_keyframe(tracks, code_size)
    return KeyframeQueue(sparse_points.empty_memory(landmarks), waiting=nothing, due=nothing)


def keep_image(
    queue: KeyframeQueue,
    report: StepReport,
    shown: KeyframeImage,
    view: NetworkView,
    network: Network | Decoder,
    *,
    gives_points: AnyArray,
    method: JacobianMethod,
) -> KeyframeQueue:
    """After the filter's step at a kept image."""
    shot = shot_of(report, shown.turns, shown.ids)
    points, seen = sparse_points.gather(view, queue.points, news_of(report), shot, shown.present & gives_points)

    @jax.named_scope("network")
    def ask(_: Keyframe) -> Keyframe:
        dtype = jnp.result_type(float, *jax.tree.leaves(network))
        sparse = jax.tree.map(lambda values: values.astype(dtype), sparse_depth(seen))
        conditioning = decoder.conditioned(network, shown.image, decoder.image_features(network, shown.image), sparse)
        rows = decoder.linearized(network, conditioning, shown.pixels.astype(dtype), method)
        return for_filter(report.clone, shown.ids, seen.ids, *jax.tree.map(lambda values: values.astype(float), rows))

    waiting = when(shown.present, ask, no_keyframe(*queue.waiting.jacobian.shape))
    return KeyframeQueue(points, waiting=waiting, due=queue.waiting)


def news_of(report: StepReport) -> PointNews:
    stereo = report.stereo_points
    return PointNews(
        marginalized=TrackedPoints._make((*report.update.marginalized, report.update.marginalized_tracks)),
        landmarks=TrackedPoints._make((*report.landmarks, report.landmark_tracks)),
        camera_position=report.world_from_cameras[report.clone, :, 3],
        stereo=stereo and TrackedPoints._make((*stereo, np.arange(len(stereo.ids), dtype=np.int32))),
    )


def shot_of(report: StepReport, turns: AnyArray, ids: AnyArray) -> Shot:
    return Shot(report.world_from_cameras[report.clone], report.rig.lens, report.turn_rate, turns=turns, ids=ids)


def sparse_depth(seen: SeenPoints) -> SparseDepth:
    return SparseDepth(seen.network_pixels, seen.depth, seen.sigma)


def for_filter(
    clone: AnyArray, ids: AnyArray, input_ids: AnyArray, at_tracks: LogDepth, jacobian: AnyArray
) -> Keyframe:
    """A point in the network's input must not also correct its output."""
    is_input = (ids[:, None] == input_ids[None]).any(1)
    ids = ids.__array_namespace__().where(is_input, -1, ids)
    return Keyframe(np.True_, clone, ids, log_depth=at_tracks.mean, jacobian=jacobian, sigma=at_tracks.sigma)
