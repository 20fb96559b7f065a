"""Landmarks without parallax, whose depth is a guess. They hold the position of a camera that only turns or hovers.

Triangulated, such a point would seem infinitely far, since the only baseline is the IMU's drift. It would then say
nothing against that drift. At any finite depth it does.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from codevio_jax.filter import layout as at
from codevio_jax.filter import tracks
from codevio_jax.filter.codes import decoded_log_depth
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.landmarks import NewLandmarks, add_landmarks
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.updating import Features
from codevio_jax.filter.window import bearings_of

_NO_PARALLAX_DEPTH_SIGMA, _NO_PARALLAX_SHARE = 0.5, 0.7
_NO_PARALLAX_S = 0.8  # a rig that takes off shows none at first either
_HOVER_M_S, _HOVER_SIGMAS = 0.15, 2.0
# As shares of the guess. The guesses made together err together, so that many of them do not seem to know the scale.
_OWN_SIGMA, _COMMON_SIGMA = 0.6, 0.7


def lacks_parallax(state: FilterState, features: Features) -> Bool[Array, ""]:
    """Whether most of the tracks that have been followed for a while have shown next to nothing of their depth."""
    ages_s = state.clones.time_s[state.clones.newest] - state.clones.time_s
    ages_s = jnp.where(state.tracks.seen[features.track], ages_s[None], 0.0)
    # The first view may be from before a rest, so two must be old.
    is_long = jnp.sum(ages_s > _NO_PARALLAX_S, axis=1) >= 2
    return jnp.sum(is_long & (features.depth_sigma > _NO_PARALLAX_DEPTH_SIGMA)) > _NO_PARALLAX_SHARE * is_long.sum()


@jax.named_scope("guess_landmarks")
def guess_landmarks(state: FilterState, config: FilterConfig) -> FilterState:
    """Start each from its pixel in the newest image, independent of the rest of the state."""
    count = min(config.new_landmarks_per_update, config.landmarks)
    if count == 0:
        return state
    newest = state.clones.newest
    best_merit, best = lax.top_k(tracks.landmark_merit(state, config).astype(jnp.float32), count)
    room = jnp.minimum(config.guessed_landmarks, config.landmarks) - state.landmarks.active.sum()
    taken = (best_merit > 0) & (jnp.arange(count) < room) & _hovers(state)

    bearings = bearings_of(state, state.tracks.pixels[best, newest, 0], newest, taken)
    inverse_depths = _guessed_inverse_depths(state, best, config)
    bearing_sigma = jnp.full(count, config.sigma_px / state.rig.lens[0])
    own = jnp.column_stack([bearing_sigma, bearing_sigma, _OWN_SIGMA * inverse_depths]).ravel()
    common = jnp.pad(_COMMON_SIGMA * inverse_depths[:, None], ((0, 0), (2, 0))).ravel()

    new = NewLandmarks(
        points=jnp.column_stack([bearings[:, :2] / bearings[:, 2:], inverse_depths]),
        anchor=jnp.full(count, newest),
        track=best,
        taken=taken,
        cross=jnp.zeros((3 * count, state.layout.size)),
        own=jnp.diag(own**2) + jnp.outer(common, common),
    )
    state = add_landmarks(state, new)
    return tracks.forget_views(state, tracks.is_landmark(state))


def _hovers(state: FilterState) -> Array:
    """At speed, a point without parallax is truly far."""
    sigma = jnp.sqrt(jnp.trace(state.covariance[at.VELOCITY, at.VELOCITY]))
    return jnp.linalg.norm(state.navigation.velocity) < _HOVER_M_S + _HOVER_SIGMAS * sigma


def _guessed_inverse_depths(state: FilterState, track: Array, config: FilterConfig) -> Array:
    """From the newest keyframe's map where it has the track."""
    guess = jnp.full(len(track), 1 / config.guessed_depth_m)
    codes = state.codes
    if not len(codes.active):
        return guess
    newest = jnp.argmax(jnp.where(codes.active, state.clones.time_s[codes.clone], -jnp.inf))
    log_depth = jax.vmap(partial(decoded_log_depth, codes, newest))(track)
    return jnp.where(codes.unused[newest, track], jnp.exp(-log_depth), guess)
