"""MSCKF features: triangulated, gated, and marginalised from their reprojection rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.filter import kalman
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.sighting import predict_pixel, sight
from codevio_jax.filter.state import FilterState
from codevio_jax.geometry import lenses
from codevio_jax.geometry.rotations import rotate, small_matmul
from codevio_jax.geometry.triangulation import invert_3x3, triangulate

_POINT_PRIOR_SIGMA = 3.0  # of x/z, y/z and 1/z: says nothing, but keeps a point without parallax finite
_DEPTH_PRIOR_SIGMA = 100.0  # times 1/z, on top. A prior in metres alone would hold a near scene to its present scale.
_NOISE_STEP_PER_VOTE = 0.008


class Features(NamedTuple):
    """Triangulated tracks. With [H r] = `system`, each one's error is `solution @ (-error, 1)` plus its own noise."""

    track: Int[Array, "*features"]
    anchor: Int[Array, "*features"]
    points: Float[Array, "*features 3"]
    system: Float[Array, "*features pixel_rows augmented"]
    """The whitened Jacobian over `Layout.feature_columns`, with the residual as a last column."""
    explained: Float[Array, "*features 3 augmented"]
    """H_f' [H r]"""
    solution: Float[Array, "*features 3 augmented"]
    """inv(H_f' H_f) H_f' [H r]"""
    covariance: Float[Array, "*features 3 3"]
    """inv(H_f' H_f): that of the point, were the poses exact."""
    misfit: Float[Array, "*features"]
    """Chi-square over its median."""
    judged: Bool[Array, "*features"]
    """Had parallax enough to be put to the gate."""
    passed: Bool[Array, "*features"]

    def points_given(self, error: Array) -> Array:
        """The points, were the error over `Layout.feature_columns` known."""
        return self.points + self.solution @ jnp.append(-error, 1.0)

    @property
    def depth_sigma(self) -> Array:
        """As a share of the depth."""
        return jnp.sqrt(self.covariance[..., 2, 2]) / self.points[..., 2]


@jax.named_scope("features")
def linearize_features(
    state: FilterState, slots: Array, real: Array, config: FilterConfig, prior_error: Array | None = None
) -> Features:
    """`prior_error` is the mean of the error state, if `state` is not the prior's own estimate."""
    prior_error = jnp.zeros(state.layout.size) if prior_error is None else prior_error
    features = jax.vmap(partial(_linearize, state, config, prior_error))(
        slots, state.tracks.seen[slots] & real[:, None]
    )
    return features._replace(judged=features.judged & real, passed=features.passed & real)


def reprojection_rows(state: FilterState, features: Features, used: Array) -> kalman.Rows:
    """Project onto the left null space of each H_f, and compress: [H r]' (I - H_f inv(H_f' H_f) H_f') [H r]."""

    def stacked(blocks: Array) -> Array:
        return jnp.where(used[:, None, None], blocks, 0.0).reshape(-1, blocks.shape[-1])

    system = stacked(features.system)
    whole = kalman.inner(system, system)
    rounding = jnp.diag(1e-13 * jnp.diag(whole))  # in slow motion the difference is far smaller than its terms
    gram = whole - kalman.inner(stacked(features.explained), stacked(features.solution)) + rounding
    return kalman.compress(state.layout.feature_columns, gram)


def adapt_noise(state: FilterState, features: Features, config: FilterConfig) -> FilterState:
    """Steer toward the noise at which half of the features fit worse than the median. Outliers have one vote each."""
    votes = jnp.sum(jnp.where(features.judged, jnp.where(features.misfit < 1, -1.0, 1.0), 0.0))
    factor = state.noise_factor * jnp.exp(_NOISE_STEP_PER_VOTE * votes)
    return state._replace(noise_factor=jnp.clip(factor, 1.0, config.max_noise_factor))


def _linearize(state: FilterState, config: FilterConfig, prior_error: Array, track: Array, seen: Array) -> Features:
    pixels = state.tracks.pixels[track]
    slots = jnp.arange(len(seen), dtype=jnp.int32)
    anchor = jnp.argmin(jnp.where(seen, (state.clones.newest - slots) % len(seen), len(seen))).astype(jnp.int32)
    point = _triangulate(state, pixels, seen, anchor)
    point = point.at[2].max(1 / config.max_depth_m)
    ahead = jax.vmap(partial(sight, state.clones, point, anchor))(slots)[:, 2] > config.min_depth_m * point[2]
    system, of_point = _whitened_system(state, config, point, anchor, pixels, seen)

    information = of_point.T @ of_point
    prior_sigmas = _POINT_PRIOR_SIGMA + jnp.array([0.0, 0.0, _DEPTH_PRIOR_SIGMA]) * point[2]
    covariance = invert_3x3(information + jnp.diag(prior_sigmas**-2))
    explained = of_point.T @ system
    judged = ~(jnp.sqrt(covariance[2, 2]) > config.feature_max_depth_sigma * jnp.maximum(point[2], 0.1))
    chi_square = _chi_square(state, prior_error, system, of_point * prior_sigmas[None])
    degrees = 2 * seen.sum() - 3
    fits = chi_square < kalman.chi_square_limit(degrees, config)
    misfit = chi_square / (degrees - 2 / 3)
    passed = judged & fits & jnp.all(ahead | ~seen)
    return Features(
        track, anchor, point, system, explained, small_matmul(covariance, explained), covariance, misfit, judged, passed
    )


def _triangulate(state: FilterState, pixels: Array, seen: Array, anchor: Array) -> Array:
    clones = state.clones
    anchor_from_world = clones.world_from_camera[anchor].T[None]
    in_camera = lenses.unproject(state.rig.model, state.rig.lens, pixels)
    bearings = rotate(anchor_from_world, rotate(clones.world_from_camera, in_camera))
    baselines = rotate(anchor_from_world, clones.position[anchor][None] - clones.position)
    return triangulate(in_camera[anchor], bearings, baselines, seen)


def _whitened_system(
    state: FilterState, config: FilterConfig, point: Array, anchor: Array, pixels: Array, seen: Array
) -> tuple[Array, Array]:
    """[H r] and H_f, with two rows for each clone, zero where it did not see the point."""
    slots = jnp.arange(len(seen), dtype=jnp.int32)

    def where_seen(values: Array) -> Array:
        return jnp.where(jnp.expand_dims(seen, range(1, values.ndim)), values, 0.0)

    everywhere = jax.vmap(partial(predict_pixel, state, point, anchor))(slots, pixels)
    predicted, of_lens = jax.tree.map(where_seen, everywhere)
    parts = (
        predicted.of_point,
        of_lens,
        predicted.of_clones(state, slots, anchor),
        (where_seen(pixels) - predicted.value)[..., None],
    )
    rows = jnp.concatenate(parts, axis=-1)
    rows = (_whitener(state, config, anchor, seen) @ rows.reshape(len(seen), -1)).reshape(2 * len(seen), -1)
    return rows[:, 3:], rows[:, :3]


def _whitener(state: FilterState, config: FilterConfig, anchor: Array, seen: Array) -> Array:
    """Of a track's noise along one image axis: white, plus a random walk back in time from the anchor."""
    age_s = jnp.where(seen, state.clones.time_s[anchor] - state.clones.time_s, 0.0)
    identity = jnp.eye(len(seen))
    covariance = config.sigma_px**2 * identity + config.drift_px**2 * jnp.minimum(age_s[:, None], age_s[None])
    return solve_triangular(lax.linalg.cholesky(covariance, symmetrize_input=False), identity, lower=True)


def _chi_square(state: FilterState, prior_error: Array, system: Array, of_point: Array) -> Array:
    """r' inv(S) r. `of_point` is per sigma of the point's wide prior, which in S does the null-space projection."""
    jacobian = system[:, :-1]
    columns = state.layout.feature_columns
    residual = system[:, -1] - jacobian @ prior_error[columns]
    spread = jacobian @ state.covariance[columns, columns] @ jacobian.T
    spread += small_matmul(of_point, of_point.T) + jnp.eye(len(residual))
    root = lax.linalg.cholesky(spread, symmetrize_input=False)
    return jnp.sum(solve_triangular(root, residual, lower=True) ** 2)
