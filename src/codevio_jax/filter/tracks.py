"""The track table: which observations are waiting, and which tracks are due for an update."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Observations
from codevio_jax.filter.state import FilterState
from codevio_jax.models.stereo import MATCHES_PER_TRACK

MIN_VIEWS = 3  # two would leave a single row, too few to tell a bad track
_CROWDED_PX = 100.0  # further than this from every landmark, a candidate is as welcome as it gets


def record_tracks(state: FilterState, observed: Observations) -> FilterState:
    """Note where the known tracks are in the newest images. A landmark whose track has ended leaves."""
    table = state.tracks
    newest = state.clones.newest
    landmarks = state.landmarks
    found = jnp.isfinite(observed.pixels).all(-1) & (observed.ids >= 0)[:, None]
    alive = (observed.ids == table.ids) & found[:, 0]
    table = table._replace(
        pixels=table.pixels.at[:, newest].set(jnp.where(found[..., None], observed.pixels, 0.0)),
        seen=table.seen.at[:, newest].set(alive),
        found=table.found.at[:, newest].set(found),
    )
    return state._replace(tracks=table, landmarks=landmarks._replace(active=landmarks.active & alive[landmarks.track]))


def start_tracks(state: FilterState, ids: Int[Array, " tracks"]) -> FilterState:
    """Give the slots of ended tracks, which have had their update by now, to the new ones."""
    table = state.tracks
    changed = ids != table.ids
    first_view = table.found[..., 0] & (jnp.arange(table.seen.shape[1]) == state.clones.newest)[None]
    seen = jnp.where(changed[:, None], first_view, table.seen)
    codes = state.codes._replace(unused=state.codes.unused & ~changed[None])
    return state._replace(tracks=table._replace(ids=ids.astype(table.ids.dtype), seen=seen), codes=codes)


def forget_views(state: FilterState, tracks: Bool[Array, " tracks"]) -> FilterState:
    """Drop these tracks' observations, so that none counts twice."""
    return state._replace(tracks=state.tracks._replace(seen=state.tracks.seen & ~tracks[:, None]))


def mark(state: FilterState, slots: Int[Array, " n"], flags: Bool[Array, " n"]) -> Bool[Array, " tracks"]:
    """A mask over the table, true at those of `slots` that are flagged."""
    return jnp.any((jnp.arange(len(state.tracks.ids))[:, None] == slots[None]) & flags[None], axis=1)


def is_landmark(state: FilterState) -> Bool[Array, " tracks"]:
    return mark(state, state.landmarks.track, state.landmarks.active)


def view_counts(state: FilterState, match_worth: int = 1) -> Int[Array, " tracks"]:
    """Those that an update would use, the second camera's included."""
    table = state.tracks
    views = table.seen.sum(1)
    for camera in range(1, len(state.rig.cameras)):
        views += match_worth * jnp.minimum(jnp.sum(table.seen & table.found[..., camera], axis=1), MATCHES_PER_TRACK)
    return views


def is_due(state: FilterState) -> Bool[Array, " tracks"]:
    """Tracks that have ended, or are about to lose their oldest observation."""
    seen = state.tracks.seen
    return (seen[:, state.clones.oldest] | ~seen[:, state.clones.newest]) & ~is_landmark(state)


def landmark_merit(state: FilterState, config: FilterConfig) -> Array:
    """Positive for tracks that could become landmarks: higher for long ones, far from the present landmarks."""
    views = view_counts(state, match_worth=2)  # Two pairs fix a point, so landmarks come right after a start.
    pixels = state.tracks.pixels[:, state.clones.newest, 0]
    x, y = (along[state.landmarks.track, None] - along[None] for along in pixels.T)
    nearest_px2 = jnp.min(x * x + y * y, axis=0, initial=_CROWDED_PX**2, where=state.landmarks.active[:, None])
    room = jnp.sqrt(nearest_px2) / _CROWDED_PX
    able = state.tracks.seen[:, state.clones.newest] & (views >= config.landmark_min_views) & ~is_landmark(state)
    return jnp.where(able, views / config.clones + room, 0.0)


def select_tracks(state: FilterState, merit: Array, config: FilterConfig) -> tuple[Array, Array]:
    """The slots to triangulate, and which of them are real: due tracks, longest first, then would-be landmarks."""
    views = view_counts(state)
    ended = ~state.tracks.seen[:, state.clones.newest]  # these cannot wait for the next update
    due = is_due(state) & (views >= MIN_VIEWS)
    priority = jnp.where(due, 2.0 + views + ended * config.clones / 2, merit)
    priority, slots = lax.top_k(priority.astype(jnp.float32), config.features_per_update)
    return slots, priority > 0
