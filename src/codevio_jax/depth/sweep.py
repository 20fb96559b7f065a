"""Refines a keyframe's depth against its neighbours' images, searching only near the map that the code gives.

Costs are negative log probabilities. Each stage takes the mean and the variance of its hypotheses, so a pixel whose
matches say nothing keeps the prior, and an ambiguous one gets a large sigma. The weights were chosen together on the
real clips and a rendered flight.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from codevio_jax.depth.matching import Textures, match_costs, squared_parallax_px, window_mean
from codevio_jax.depth.resampling import halve
from codevio_jax.depth.semiglobal import path_costs
from codevio_jax.geometry.lenses import AnyArray

NEIGHBOURS, FINE_NEIGHBOURS = 4, 2
"""The first of the neighbours, which are the farthest, also serve at full size."""

# Of the log depth from the prior: steps of 6 % near it, and a factor of 2.2 at the ends.
_OFFSETS = (0.8 * np.sinh(2.5 * np.linspace(-1, 1, 13)) / np.sinh(2.5)).astype(np.float32)[:, None, None]
_LEAST_PRIOR_SIGMA = 0.03
_MATCH_SIGMA_PX = 0.2  # what the poses' errors leave of a match, at half size
_COST_NOISE = 0.1  # the best match's cost, plus this, is the scale on which the others are judged
_COARSE_WEIGHT, _FINE_WEIGHT = 6.6, 12.0
_PRIOR_WEIGHT = 0.25  # small, as every pixel along a path brings it in again
_TEMPERATURE = 4.0  # the four paths' costs are averaged
_OVERCONFIDENCE, _HALF_EVIDENCE = 1.2, 0.1  # fitted, so that sigma matches the errors against measured depth
_FLAT_LEVELS = 3.0  # a flat pixel beside an edge matches as the edge does, and must not take its depth

_FINE_STEP = 0.04
_EDGE_REACH_PX = 5
# Staying, a step nearer, a step farther, the nearest depth around, the farthest. Windows fatten what is near.
_FINE_PRIOR = np.array([0.0, 1.0, 1.0, 2.5, 0.5], np.float32)[:, None, None]


class LogDepthMap(NamedTuple):
    mean: Float[AnyArray, "_h _w"]
    sigma: Float[AnyArray, "_h _w"]


class Views(NamedTuple):
    """A keyframe and its neighbours."""

    grey: UInt8[AnyArray, "rows columns"]
    """The keyframe at half size."""
    coarse: Textures
    fine: Textures
    warps: Float[AnyArray, "n 3 4"]


class _Belief(NamedTuple):
    mean: Array
    variance: Array


def refine(prior: LogDepthMap, views: Views) -> LogDepthMap:
    """A wide search at half size, spread by semi-global matching; then a narrow one at full size, for the edges."""
    log_depth, prior_sigma = jnp.asarray(prior.mean), jnp.asarray(prior.sigma)
    grey, warps = jnp.asarray(views.grey, jnp.float32), jnp.asarray(views.warps)
    inverse_depth = jnp.exp(-halve(log_depth))
    sigma = halve(prior_sigma) + _LEAST_PRIOR_SIGMA
    gain = _gain(squared_parallax_px(warps, inverse_depth), sigma)

    # Smoothing offsets from the prior, not depths, keeps the slopes and edges that the network gave.
    matches = match_costs(views.coarse, warps, inverse_depth * np.exp(-_OFFSETS), window=3)
    costs = _weighed(matches, _COARSE_WEIGHT * gain * _edginess(grey))
    evidence = window_mean(reduce(jnp.add, costs)[None] / len(costs), window=3)[0]
    costs += _PRIOR_WEIGHT * jnp.log1p(np.abs(_OFFSETS) / sigma)
    costs = (path_costs(costs, grey) - costs) / _TEMPERATURE
    offset = _belief(costs - costs.min(0), jnp.asarray(_OFFSETS))

    gain = _doubled(gain)
    coarse = log_depth + _doubled(offset.mean)
    hypotheses = _fine_hypotheses(coarse)
    matches = match_costs(views.fine, warps[:FINE_NEIGHBOURS], jnp.exp(-hypotheses), window=5)
    fine = _belief(_weighed(matches, _FINE_WEIGHT * gain) + _FINE_PRIOR, hypotheses)

    # The paths make any belief narrow. So where a pixel's own matches say nothing, the prior's sigma is put back.
    kept_sigma = prior_sigma * _HALF_EVIDENCE / (_HALF_EVIDENCE + _doubled(evidence))
    variance = _OVERCONFIDENCE * _doubled(offset.variance) + fine.variance + kept_sigma**2
    return LogDepthMap(coarse + gain * (fine.mean - coarse), jnp.sqrt(variance))


def _gain(parallax_px2: Array, prior_sigma: Array) -> Array:
    """The Kalman gain that a perfect match would have: zero without parallax, where the images say nothing of depth."""
    spread_px2 = parallax_px2 * prior_sigma**2
    return spread_px2 / (spread_px2 + _MATCH_SIGMA_PX**2)


def _fine_hypotheses(log_depth: Array) -> Array:
    nearest, farthest = (_extreme_around(log_depth, choose) for choose in (jnp.minimum, jnp.maximum))
    return jnp.stack([log_depth, log_depth - _FINE_STEP, log_depth + _FINE_STEP, nearest, farthest])


def _weighed(matches: Array, weight: Array) -> Array:
    """Where even the best hypothesis matches badly, as on a reflection or a moving thing, none counts for much."""
    best = reduce(jnp.minimum, matches)
    return (matches - best) * (weight / (best + _COST_NOISE))


def _belief(costs: Array, hypotheses: Array) -> _Belief:
    """Each pixel's least cost must be small."""
    weights = jnp.exp(-jnp.minimum(costs, 30))  # denormal numbers are slow
    total = reduce(jnp.add, weights)
    mean = reduce(jnp.add, weights * hypotheses) / total
    return _Belief(mean, reduce(jnp.add, weights * (hypotheses - mean) ** 2) / total)


def _edginess(grey: Array) -> Array:
    """From 0 where the image is flat to 1 on an edge."""
    padded = jnp.pad(grey, 1, mode="edge")
    slope = jnp.abs(padded[2:, 1:-1] - padded[:-2, 1:-1]) + jnp.abs(padded[1:-1, 2:] - padded[1:-1, :-2])
    return slope / (slope + _FLAT_LEVELS)


def _doubled(plane: Array) -> Array:
    """Bilinear upsampling by two."""
    for _ in range(2):
        padded = jnp.pad(plane, ((1, 1), (0, 0)), mode="edge")
        pairs = jnp.stack([0.75 * plane + 0.25 * padded[:-2], 0.75 * plane + 0.25 * padded[2:]], axis=1)
        plane = pairs.reshape(-1, plane.shape[1]).T
    return plane


def _extreme_around(plane: Array, choose: Callable[[Array, Array], Array]) -> Array:
    """Over a lattice of 5 x 5 pixels."""
    for _ in range(2):
        padded = jnp.pad(plane, ((_EDGE_REACH_PX, _EDGE_REACH_PX), (0, 0)), mode="edge")
        starts = np.linspace(0, 2 * _EDGE_REACH_PX, 5).round().astype(int)
        plane = reduce(choose, [padded[start : start + len(plane)] for start in starts]).T
    return plane
