"""Points that have left the filter, kept as the network's sparse input."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.estimator.network_view import NetworkView, Shot, in_depth_camera, in_network_image
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.geometry.control_flow import when
from codevio_jax.geometry.linear_algebra import root

POINT_SLOTS = 240
"""The network's time grows with these, and more gain little."""
_CAPACITY = 2500
_MAX_DEPTH_SIGMA = 0.3
_MIN_DEPTH_SIGMA = 0.01  # the filter's figure takes the poses as exact
_MIN_DEPTH_M = 0.15
_CELLS_PX = (7, 10, 14, 19, 26)
_CELLS = 2500  # more than the finest grid has
# Without a surface model, occlusion is judged by how far the camera has moved since it last saw a point, as a share of
# the point's distance. The point's sigma grows with that, and past the limit it is left out.
_MAX_MOVE, _SIGMA_PER_MOVE = 0.5, 0.08


class TrackedPoints(NamedTuple):
    """The filter's `WorldPoints`, with the slot of each one's track."""

    ids: Int[AnyArray, " points"]
    in_world: Float[AnyArray, "points 3"]
    depth_sigma: Float[AnyArray, " points"]
    track: Int[AnyArray, " points"]


class _Table(NamedTuple):
    points: TrackedPoints
    seen_from: Float[AnyArray, "capacity 3"]
    in_view: Int[AnyArray, " capacity"]
    """At which kept image it last was."""


class PointMemory(NamedTuple):
    """Bounded: the points that have been out of view for longest make room."""

    table: _Table
    landmarks: TrackedPoints
    """The filter's, at the last kept image."""
    images: Int[AnyArray, ""]


class PointNews(NamedTuple):
    """From the filter's report on a kept image."""

    marginalized: TrackedPoints
    landmarks: TrackedPoints
    camera_position: Float[AnyArray, "3"]
    stereo: TrackedPoints | None = None
    """What its stereo pair shows. These serve this image alone, since the next pair shows them again."""


class SeenPoints(NamedTuple):
    """Points as one keyframe sees them. An empty slot has an id of -1 and a depth of 0."""

    ids: Int[AnyArray, " slots"]
    pixels: Float[AnyArray, "slots 2"]
    """In the depth camera."""
    network_pixels: Float[AnyArray, "slots 2"]
    depth: Float[AnyArray, " slots"]
    sigma: Float[AnyArray, " slots"]
    """Of the log depth."""


def no_points(count: int) -> TrackedPoints:
    ids = np.full(count, -1, np.int32)
    return TrackedPoints(ids, in_world=np.zeros((count, 3)), depth_sigma=np.ones(count), track=np.zeros_like(ids))


def empty_memory(landmarks: int) -> PointMemory:
    table = _Table(no_points(_CAPACITY), np.zeros((_CAPACITY, 3)), in_view=np.zeros(_CAPACITY, np.int32))
    return PointMemory(table, no_points(landmarks), images=np.zeros((), np.int32))


def nothing_seen() -> SeenPoints:
    pixels = np.zeros((POINT_SLOTS, 2))
    return SeenPoints(np.full(POINT_SLOTS, -1, np.int32), pixels, pixels, np.zeros(POINT_SLOTS), np.ones(POINT_SLOTS))


@jax.named_scope("sparse_points")
def gather(
    view: NetworkView, memory: PointMemory, news: PointNews, shot: Shot, is_keyframe: Bool[Array, ""]
) -> tuple[PointMemory, SeenPoints]:
    """At a kept image: remember the points that have left the filter, and give a keyframe those that it sees."""
    before = memory.landmarks
    has_left = ~jnp.any(before.ids[:, None] == news.landmarks.ids[None], axis=1)
    left = before._replace(ids=jnp.where(has_left, before.ids, -1))
    new = jax.tree.map(lambda *parts: jnp.concatenate(parts), left, news.marginalized)
    images = memory.images + 1
    table = _add(memory.table, new, news.camera_position, images)
    table, seen = when(
        is_keyframe, lambda old: _look_with_pair(view, old[0], news, shot, images), (table, nothing_seen())
    )
    return PointMemory(table, news.landmarks, images), seen


def _add(table: _Table, new: TrackedPoints, seen_from: Array, images: Array) -> _Table:
    """A track that is triangulated again, from later images, refines its point."""
    is_real = (new.ids >= 0) & (new.depth_sigma > 0) & (new.depth_sigma < _MAX_DEPTH_SIGMA)
    known = jnp.argmax(new.ids[:, None] == table.points.ids[None], axis=1)
    old = jax.tree.map(lambda values: values[known], table.points)
    is_known = is_real & (old.ids == new.ids)
    old_weight = jnp.where(is_known, 0.5 / old.depth_sigma**2, 0.0)
    weight = old_weight + 1 / jnp.where(is_real, new.depth_sigma, 1.0) ** 2
    merged = new.in_world + (old_weight / weight)[:, None] * (old.in_world - new.in_world)

    in_view = table.in_view.at[jnp.where(is_known, known, _CAPACITY)].set(images, mode="drop")
    _, stalest = lax.top_k(-in_view.astype(jnp.float32), min(len(is_real), _CAPACITY))
    slots = jnp.where(is_known, known, stalest[jnp.cumsum(is_real & ~is_known) - 1])
    slots = jnp.where(is_real, slots, _CAPACITY)  # a scatter drops what is out of range
    rows = _Table(new._replace(in_world=merged, depth_sigma=weight**-0.5), seen_from[None], images)
    return jax.tree.map(lambda column, values: column.at[slots].set(values, mode="drop"), table, rows)


def _look_with_pair(
    view: NetworkView, table: _Table, news: PointNews, shot: Shot, images: Array
) -> tuple[_Table, SeenPoints]:
    if (points := news.stereo) is None:
        return _look(view, table, shot, images)
    points = points._replace(ids=jnp.where(points.depth_sigma < _MAX_DEPTH_SIGMA, points.ids, -1))
    rows = _Table(points, jnp.broadcast_to(news.camera_position, points.in_world.shape), jnp.zeros_like(points.ids))
    table, seen = _look(view, jax.tree.map(lambda *parts: jnp.concatenate(parts), table, rows), shot, images)
    return jax.tree.map(lambda column: column[:_CAPACITY], table), seen


def _look(view: NetworkView, table: _Table, shot: Shot, images: Array) -> tuple[_Table, SeenPoints]:
    """What it sees thereby counts as in view."""
    points = table.points
    centre = shot.world_from_camera[None, :, 3]
    in_camera = (points.in_world - centre) @ shot.world_from_camera[:, :3]
    depth = in_camera[:, 2]
    pixels, is_inside = in_depth_camera(view, in_camera)
    is_tracked = (points.ids >= 0) & (shot.ids[points.track] == points.ids)
    moved_m = root(jnp.sum((table.seen_from - centre) ** 2, axis=1))
    move = jnp.where(is_tracked, 0.0, moved_m / jnp.maximum(depth, _MIN_DEPTH_M))
    is_visible = (points.ids >= 0) & is_inside & (depth > _MIN_DEPTH_M) & (move < _MAX_MOVE)
    sigma = jnp.sqrt(points.depth_sigma**2 + _MIN_DEPTH_SIGMA**2 + (_SIGMA_PER_MOVE * move) ** 2)

    chosen, is_real = _spread(view, pixels, sigma, is_visible)
    pixels = jnp.where(is_real[:, None], pixels[chosen], view.pinhole[None, 2:])
    seen = SeenPoints(
        ids=jnp.where(is_real, points.ids[chosen], -1),
        pixels=pixels,
        network_pixels=in_network_image(view, shot, pixels),
        depth=jnp.where(is_real, depth[chosen], 0.0),
        sigma=jnp.where(is_real, sigma[chosen], 1.0),
    )
    seen_from = jnp.where(is_tracked[:, None], centre, table.seen_from)
    return _Table(points, seen_from, in_view=jnp.where(is_visible, images, table.in_view)), seen


def _spread(view: NetworkView, pixels: Array, sigma: Array, is_visible: Array) -> tuple[Array, Array]:
    """The surest point of each cell, and first those that stay so in ever larger cells. Also which slots are real."""

    def thin(is_left: Array, cell_px: Array) -> tuple[Array, Array]:
        column, row = jnp.floor((pixels + 0.5) / cell_px).T
        cells = jnp.where(is_left, row * jnp.ceil(view.size[0] / cell_px) + column, _CELLS - 1).astype(jnp.int32)
        least = jnp.full(_CELLS, jnp.inf).at[cells].min(sigma, mode="drop")
        is_left &= sigma <= least[cells]
        return is_left, is_left

    pixels, sigma = lax.stop_gradient((pixels, sigma))
    wins = lax.scan(thin, is_visible, jnp.array(_CELLS_PX, float))[1].sum(0)
    merit, chosen = lax.top_k(jnp.where(wins > 0, wins - jnp.minimum(sigma, 0.9), 0.0).astype(jnp.float32), POINT_SLOTS)
    return chosen, merit > 0
