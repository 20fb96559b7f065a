"""Keeps the metric scale open until the motion has shown it. docs/filter.md derives both steps.

The filter learns the scale by holding the images' accelerations against the accelerometer's. Both steps work on the
log scale a' error, whose reading a is in `scale.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.filter import fast_band, noise_states, scale
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.kalman import Belief
from codevio_jax.filter.state import FilterState, ScaleTrend
from codevio_jax.filter.updating import Update
from codevio_jax.geometry.linear_algebra import whitener

_MAX_STRETCH = 0.3  # from one relinearisation, which is linear and so could take away more than all of the world
_EMPTY_SLOT_VARIANCE = 1e-14
_TREND_MEMORY_S = 5.0
_TREND_SIGMAS = 3.0
_MAX_GROWTH, _OPEN_SIGMA = 3.0, 0.3  # of the scale's variance in one update, and the sigma at which it is open enough
_NO_VARIANCE = 1e-12


class _Change(NamedTuple):
    """The error gains `shift`, and the covariance loses `left' right`."""

    shift: Float[Array, " states"]
    left: Float[Array, "rank states"]
    right: Float[Array, "rank states"]

    def along(self, axis: scale.LongAxis) -> scale.LongAxis:
        return axis._replace(cross=axis.cross - (self.left @ axis.reading) @ self.right)


@jax.named_scope("relinearize")
def keep_scale_open(update: Update, config: FilterConfig) -> Update:
    """The last of a kept image's models. Its measurement is the accelerometer's, whose prior it moves."""
    state, belief = update.state, update.belief
    columns = state.layout.accel_noise_columns
    window = state.clones.accel
    axis = scale.LongAxis.of(state, belief.covariance)
    weight = config.scale_corrections * config.scale_shrinkage
    moved = weight * noise_states.low_passed(state, window.pending + belief.error[columns], fast_band.TIME_CONSTANT_S)
    change = _relinearize(state, belief, axis, moved)
    error = belief.error + change.shift
    axis = change.along(axis)

    trend, excess = _follow_trend(state, axis, error)
    variance = jnp.maximum(axis.variance, _NO_VARIANCE)
    growth = jnp.minimum(jnp.minimum(excess, _MAX_GROWTH), _OPEN_SIGMA**2 / variance)
    widening = config.scale_corrections * jnp.maximum(growth - 1, 0.0) / variance

    covariance = belief.covariance + widening * axis.cross[:, None] * axis.cross[None]
    for left, right in zip(change.left, change.right, strict=True):  # These fuse into one pass; a product would not.
        covariance -= left[:, None] * right[None]
    axis = axis._replace(cross=axis.cross * (1 + widening * axis.variance))
    covariance = scale.carry(covariance, axis, jnp.zeros_like(error).at[columns].set(moved))
    # `kalman.correct` adds the whole error, which leaves the shift's share for the next update.
    window = window._replace(pending=-belief.error[columns], trend=trend)
    state = state._replace(clones=state.clones._replace(accel=window))
    return update._replace(state=state, belief=Belief(error, covariance))


def _relinearize(state: FilterState, belief: Belief, axis: scale.LongAxis, moved: Array) -> _Change:
    """Take the window's accelerations as the images have since corrected them, by `moved`, and not as they were read.

    The noise e then stands for e + moved a' error, and its prior's cost changes by a form of rank two, in a' error and
    in weighted' e.
    """
    columns = state.layout.accel_noise_columns
    window = state.clones.accel
    # By way of `moved`, this factorisation waits for the update's: two at once can deadlock under `vmap`.
    prior = window.prior + _EMPTY_SLOT_VARIANCE * (1 + moved @ moved) * jnp.eye(len(moved))
    whitening = whitener(prior)
    weighted = (whitening @ moved) @ whitening
    gradient = weighted @ (window.noise + belief.error[columns])

    cross = jnp.stack([axis.cross, weighted @ belief.covariance[columns]])
    spread = jnp.stack([cross @ axis.reading, cross[:, columns] @ weighted], axis=1)
    # The second is larger only after a reopening, and then keeps the covariance positive.
    hessian = jnp.array([[jnp.maximum(weighted @ moved, spread[1, 1]), 1.0], [1.0, 0.0]])
    (a, b), (c, d) = jnp.eye(2) + hessian @ spread
    inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    shift = -gradient * (inverse[:, 0] @ cross)
    shift *= _MAX_STRETCH / jnp.maximum(jnp.abs(axis.reading @ shift), _MAX_STRETCH)
    return _Change(shift=shift, left=cross, right=inverse @ hessian @ cross)


def _follow_trend(state: FilterState, axis: scale.LongAxis, error: Array) -> tuple[ScaleTrend, Array]:
    """A score test of the last seconds against all before. Also gives its chi-square over the limit, at least 1.

    If what came before was right, the updates stretch the world this way and that. If they keep pulling one way, it
    was not, and the scale's variance is to grow until the newer motion can overrule it.
    """
    old = state.clones.accel.trend
    before = axis.reading @ state.covariance @ axis.reading
    precision = 1 / jnp.maximum(before, _NO_VARIANCE)
    fading = jnp.exp(-jnp.abs(state.time_s - old.time_s) / _TREND_MEMORY_S)
    score = fading * old.score + precision * (axis.reading @ error)
    variance = fading**2 * old.variance + precision**2 * jnp.maximum(before - axis.variance, 0.0)
    excess = jnp.maximum(score**2 / (_TREND_SIGMAS**2 * (variance + 1)), 1.0)
    return ScaleTrend(score=score / jnp.sqrt(excess), variance=variance, time_s=state.time_s), excess
