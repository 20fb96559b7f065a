"""Keyframes' codes in the state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from codevio_jax.filter import kalman
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Keyframe
from codevio_jax.filter.scale import LongAxis, stretch
from codevio_jax.filter.state import Codes, FilterState
from codevio_jax.filter.tracks import is_landmark


@jax.named_scope("add_code")
def add_code(state: FilterState, keyframe: Keyframe, config: FilterConfig) -> FilterState:
    """Start a code at zero, in a free slot or else in the oldest code's. Its Jacobian is never computed again."""
    codes = state.codes
    slot = jnp.argmin(jnp.where(codes.active, state.clones.time_s[codes.clone], -jnp.inf))
    # A track whose view of this image is spent may be in the network's input, and must not count again.
    unspent = state.tracks.seen[:, keyframe.clone] | is_landmark(state)
    jacobian = jnp.pad(keyframe.jacobian, ((0, 0), (0, 1)), constant_values=1.0)
    unused = (keyframe.ids == state.tracks.ids) & (keyframe.ids >= 0) & unspent
    is_finite = jnp.isfinite(keyframe.log_depth + keyframe.sigma + jacobian.sum(1))
    values = Codes(
        values=0.0,
        clone=keyframe.clone,
        active=True,
        log_depth=jnp.where(is_finite, keyframe.log_depth, 0.0),
        jacobian=jnp.where(is_finite[:, None], jacobian, 0.0),
        sigma=jnp.where(is_finite, keyframe.sigma, 1.0),
        unused=unused & is_finite,
    )
    tables = codes._replace(covariance=None)
    tables = jax.tree.map(lambda table, value: table.at[slot].set(jnp.asarray(value, table.dtype)), tables, values)
    return _with_prior(state._replace(codes=tables._replace(covariance=codes.covariance)), slot, config)


def _with_prior(state: FilterState, slot: Array, config: FilterConfig) -> FilterState:
    codes = state.codes
    axis = LongAxis.of(state, state.covariance, least_spread=1.0)
    unread = 1 - axis.reading @ stretch(state)  # all of it, while the window is too short to show the scale
    width = codes.block.width
    own = jnp.diag(jnp.full(width, config.code_sigma**2).at[at.LOG_SCALE].set(config.depth_scale_sigma**2 + unread**2))
    if codes.covariance is not None:
        cross = jnp.zeros((width, codes.block.stop))
        covariance = kalman.set_block(codes.covariance, codes.block.offset(slot), cross, own)
        return state._replace(codes=codes._replace(covariance=covariance))
    # The network's input has the filter's own error of scale. Sharing it keeps depth from seeming to measure the scale.
    cross = jnp.zeros((width, state.layout.size)).at[at.LOG_SCALE].set(axis.cross)
    own = own.at[at.LOG_SCALE, at.LOG_SCALE].add(axis.variance)
    return state._replace(covariance=kalman.set_block(state.covariance, state.layout.codes.offset(slot), cross, own))


def decoded_log_depth(codes: Codes, code: Array, track: Array) -> Array:
    """At a tracked pixel, for the present estimate of the code. Exact, since the decoder is affine."""
    return codes.log_depth[code, track] + jnp.sum(codes.jacobian[code, track] * codes.values[code])


def drop_codes_of(state: FilterState, clone: Array) -> FilterState:
    active = state.codes.active & (state.codes.clone != clone)
    return state._replace(codes=state.codes._replace(active=active, unused=state.codes.unused & active[:, None]))
