"""Chi-square gates, and the likelihood of what they refuse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from codevio_jax.geometry.linear_algebra import log_determinant, whitener

_OUTLIER_SIGMAS = 3.0


class Verdict(NamedTuple):
    weights: Float[Array, " rows"]
    """From 0 to 1."""
    refused_cost: Float[Array, ""]
    """What the update will not see of -2 log likelihood, for want of those weights."""


def chi_square_limit(degrees: ArrayLike, sigmas: ArrayLike) -> Array:
    """The quantile that lies so many `sigmas` out in a normal distribution, by Wilson and Hilferty's cube."""
    variance = 2 / (9 * jnp.maximum(degrees, 1))
    return jnp.asarray(degrees) * (1 - variance + sigmas * jnp.sqrt(variance)) ** 3


def tempered(chi_square: Array, degrees: ArrayLike) -> Array:
    """Far out it grows by its logarithm, so that an outlier cannot decide a likelihood."""
    limit = chi_square_limit(jnp.maximum(degrees, 1), _OUTLIER_SIGMAS)
    return jnp.minimum(chi_square, limit) + limit * jnp.log(jnp.maximum(chi_square, limit) / limit)


def gate_groups(size: int, sigmas: ArrayLike, innovation: Array, covariance: Array) -> Verdict:
    """Judge every `size` rows in a row on their own."""
    count = len(innovation) // size
    groups = jnp.arange(count)
    blocks = covariance.reshape(count, size, count, size)[groups, :, groups]
    judge = _judge_pair if size == 2 else _judge
    chi_square, log_volume = jax.vmap(judge)(innovation.reshape(count, size), blocks)
    passed = chi_square < chi_square_limit(size, sigmas)
    cost = jnp.sum(jnp.where(passed, 0.0, tempered(chi_square, size) + log_volume))
    return Verdict(jnp.repeat(passed, size).astype(innovation.dtype), cost)


def _judge(innovation: Array, covariance: Array) -> tuple[Array, Array]:
    whitening = whitener(covariance)
    return jnp.sum((whitening @ innovation) ** 2), log_determinant(whitening)


def _judge_pair(innovation: Array, covariance: Array) -> tuple[Array, Array]:
    """In closed form, which is far quicker for many."""
    u, v = innovation
    uu, uv, vv = covariance[0, 0], covariance[0, 1], covariance[1, 1]
    determinant = uu * vv - uv * uv
    return (vv * u * u - 2 * uv * u * v + uu * v * v) / determinant, jnp.log(determinant)
