"""Sparse points made dense without a network: the planes that the compact UNet reads."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from codevio_jax.depth.conditioning import InputPoints
from codevio_jax.depth.resampling import cell_centres, enlarge

PLANE_COUNT = 7
_LENGTH = 1.0  # of the exponential kernel, in image widths
_VARIANCE = 0.25  # of log depth over a scene
_ROUGHNESS = 0.03**2  # variance of log depth at one point that its neighbours do not share


def solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """Solve a positive definite system. Its gradient reuses the factor, instead of differentiating it."""
    factor = lax.linalg.cholesky(lax.stop_gradient(matrix), symmetrize_input=False)
    return lax.custom_linear_solve(
        lambda x: matrix @ x, right, solve=lambda _, b: cho_solve((factor, True), b), symmetric=True
    )


def squared_distances(a: Array | np.ndarray, b: Array, floor: float) -> Float[Array, "a b"]:
    """|a|^2 + |b|^2 - 2 a.b as one matrix product, plus a floor that must exceed its rounding error."""
    norm_a, norm_b = (jnp.sum(rows**2, axis=1, keepdims=True) for rows in (a, b))
    left = jnp.concatenate([a, norm_a, jnp.ones_like(norm_a)], axis=1)
    right = jnp.concatenate([-2 * b, jnp.ones_like(norm_b), norm_b + floor], axis=1)
    return jnp.matmul(left, right.T, precision="highest")


def interpolate(points: InputPoints, side: int) -> Float[Array, "side side"]:
    """The mean of a Gaussian process with an exponential kernel, which trusts each point by its sigma."""
    mask = points.valid.astype(jnp.float32)

    def correlation(places: Array | np.ndarray) -> Array:
        return jnp.exp(-jnp.sqrt(_squared_distances(places, points)) / _LENGTH)

    noise = (points.sigmas**2 + _ROUGHNESS) / _VARIANCE
    weights = solve_positive(correlation(points.places) * mask[:, None] * mask[None] + jnp.diag(noise), points.values)
    return (correlation(cell_centres(side)) @ (weights * mask)).reshape(side, side)


def disagreement(points: InputPoints) -> Float[Array, " n"]:
    """How far each point lies from its neighbours' depth: large at an edge, and for an outlier."""
    weights = _nearness(points.places, points) * (1 - jnp.eye(len(points.valid), dtype=jnp.float32))
    return points.values - weights @ (trust(points) * points.values) / (weights @ trust(points) + 1e-3)


def point_planes(points: InputPoints, side: int) -> Float[Array, "side side planes"]:
    """The smooth interpolation, then the nearest points' depth, distance, spread, disagreement, sigma and count."""
    values = points.values
    with jax.default_matmul_precision("highest"):
        smooth = enlarge(interpolate(points, side // 2), side).ravel()
        moments = jnp.stack([jnp.ones_like(values), values, values**2, disagreement(points), points.sigmas], axis=1)
        sums = _nearness(cell_centres(side), points) @ (trust(points)[:, None] * moments)
    total = sums[:, 0] + 1e-3
    nearest, square, odd, sigma = (sums[:, column] / total for column in range(1, 5))
    spread = jnp.sqrt(jnp.maximum(square - nearest**2, 0) + 1e-4)
    count = jnp.full_like(total, jnp.log1p(points.valid.sum(dtype=jnp.float32)))
    # The factors bring each plane to about unit size.
    planes = [3 * smooth, 10 * (nearest - smooth), jnp.log(total) / 4 - 3, jnp.log(spread) + 2.5]
    planes += [2 * jnp.tanh(4 * odd), jnp.log(sigma + 0.01) / 2 + 1.5, count / 2 - 2]
    return jnp.stack(planes, axis=-1).reshape(side, side, PLANE_COUNT)


def trust(points: InputPoints) -> Float[Array, " n"]:
    """Each point's weight in an average: 1 if it is exact, 0 for an empty slot."""
    return points.valid.astype(jnp.float32) / (1 + (points.sigmas / 0.1) ** 2)


def _nearness(places: Array | np.ndarray, points: InputPoints) -> Float[Array, "places n"]:
    """Shepard's weights, falling with the fourth power of distance."""
    return 1 / (_squared_distances(places, points) + 1e-4) ** 2


def _squared_distances(places: Array | np.ndarray, points: InputPoints) -> Float[Array, "places n"]:
    return squared_distances(places.reshape(-1, 2) - 0.5, points.places - 0.5, floor=1e-6)
