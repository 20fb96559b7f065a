"""Long-lived points in the state: their reprojection, delayed initialisation and change of anchor."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from codevio_jax.filter import kalman
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.features import Features
from codevio_jax.filter.sighting import inverse_depth_form, predict, predict_pixel
from codevio_jax.filter.state import FilterState, Landmarks
from codevio_jax.geometry.rotations import small_matmul

_MAX_STRIKES = 2


def drift_landmarks(state: FilterState, duration_s: Array, config: FilterConfig) -> FilterState:
    """A track that slides over the image is a landmark whose bearing takes a random walk."""
    block = state.layout.landmarks
    bearings = block.indices(jnp.arange(block.count))[:, :2].ravel()
    variance = (config.drift_px / state.rig.lens[0]) ** 2 * jnp.abs(duration_s)
    return state._replace(covariance=state.covariance.at[bearings, bearings].add(variance))


@jax.named_scope("landmark_rows")
def reprojection_rows(state: FilterState, config: FilterConfig) -> kalman.Rows:
    """Two rows for each landmark, as the newest image saw it."""
    landmarks = state.landmarks
    newest = state.clones.newest
    layout = state.layout
    pixels = state.tracks.pixels[landmarks.track, newest]
    see = jax.vmap(partial(predict_pixel, state), in_axes=(0, 0, None, 0))
    predicted, of_lens = see(landmarks.points, landmarks.anchor, newest, pixels)
    jacobian = layout.join(
        layout.landmark_columns,
        lens=of_lens,
        clones=predicted.of_clones(state, newest, landmarks.anchor),
        landmarks=layout.landmarks.spread(predicted.of_point, jnp.arange(config.landmarks)),
    )
    jacobian = jnp.where(landmarks.active[:, None, None], jacobian / config.sigma_px, 0.0)
    residual = jnp.where(landmarks.active[:, None], (pixels - predicted.value) / config.sigma_px, 0.0)
    return kalman.Rows(
        layout.landmark_columns, jacobian.reshape(2 * config.landmarks, jacobian.shape[-1]), residual.ravel()
    )


def gate(config: FilterConfig, innovation: Array, covariance: Array) -> Array:
    """Judge each landmark's pair of rows on its own."""
    u = innovation[::2]
    v = innovation[1::2]
    variances = jnp.diag(covariance)
    uu, vv, uv = variances[::2], variances[1::2], jnp.diag(covariance, 1)[::2]
    chi_square = (vv * u * u - 2 * uv * u * v + uu * v * v) / (uu * vv - uv * uv)
    return jnp.repeat(chi_square < kalman.chi_square_limit(2, config), 2).astype(innovation.dtype)


def strike(landmarks: Landmarks, refused: Array, config: FilterConfig) -> Landmarks:
    """Drop the landmarks that the gate keeps refusing, or whose depth has become absurd."""
    strikes = jnp.where(refused, landmarks.strikes + 1, 0)
    inverse_depth = landmarks.points[:, 2]
    sound = (strikes < _MAX_STRIKES) & (inverse_depth > 0) & (inverse_depth < 1 / config.min_depth_m)
    return landmarks._replace(strikes=strikes, active=landmarks.active & sound)


@jax.named_scope("promote")
def promote(
    state: FilterState, features: Features, merit: Array, prior_error: Array, config: FilterConfig
) -> tuple[FilterState, Array, Array]:
    """Delayed initialisation of the best features. Also gives the error's new mean, and which those were.

    The three rows that fix a point become its state; the rows orthogonal to them update the rest as usual. The point
    stays where it was linearised, and what those rows say of it goes into the error. Moved at once, it would disagree
    with its own covariance about the direction of scale.
    """
    count = min(config.new_landmarks_per_update, config.landmarks, config.features_per_update)
    if count == 0:
        return state, prior_error, jnp.zeros_like(features.passed)
    block = state.layout.landmarks
    columns = state.layout.feature_columns
    fit = features.passed & (features.depth_sigma < config.landmark_max_depth_sigma)
    best_merit, best = lax.top_k(jnp.where(fit, merit[features.track], 0.0).astype(jnp.float32), count)
    free, slots = lax.top_k((~state.landmarks.active).astype(jnp.float32), count)
    taken = (best_merit > 0) & (free > 0)
    new = jax.tree.map(lambda value: value[best], features)

    jacobian = -jnp.where(taken[:, None, None], new.solution[..., :-1], 0.0).reshape(3 * count, -1)
    cross = jacobian @ state.covariance[columns]
    noise = jnp.where(jnp.eye(count, dtype=bool)[:, None, :, None], new.covariance[:, :, None], 0.0)
    own = cross[:, columns] @ jacobian.T + noise.reshape(3 * count, 3 * count)
    slots = jnp.where(taken, slots, state.layout.size)  # a scatter drops what is out of range
    at = block.indices(slots).ravel()
    cross = cross.at[:, at].set(own, mode="drop")
    covariance = state.covariance.at[at].set(cross, mode="drop").at[:, at].set(cross.T, mode="drop")

    error = prior_error.at[at].set((new.points_given(prior_error[columns]) - new.points).ravel(), mode="drop")
    values = Landmarks(new.points, new.anchor, new.track, taken, jnp.zeros_like(new.track))
    landmarks = jax.tree.map(lambda table, value: table.at[slots].set(value, mode="drop"), state.landmarks, values)
    promoted = jnp.zeros_like(fit).at[best].set(taken)
    return state._replace(landmarks=landmarks, covariance=covariance), error, promoted


@jax.named_scope("change_anchor")
def change_anchor(state: FilterState) -> FilterState:
    """Move the landmarks of the oldest clone to the newest, with their covariance."""
    landmarks = state.landmarks
    clones = state.clones
    layout = state.layout
    if not layout.landmarks.count:
        return state
    old, new = clones.oldest, clones.newest
    moves = landmarks.active & (landmarks.anchor == old)
    moved = jax.vmap(lambda point: predict(inverse_depth_form, clones, point, old, new))(landmarks.points)
    of_point = jnp.where(moves[:, None, None], moved.of_point, jnp.eye(3)[None])
    of_poses = jnp.where(moves[:, None, None], jnp.concatenate([moved.of_anchor, moved.of_clone], axis=-1), 0.0)
    poses = layout.clones.indices(jnp.stack([old, new])).ravel()

    def transform(matrix: Array) -> Array:
        own = small_matmul(of_point, matrix[layout.landmarks.all].reshape(len(moves), 3, -1))
        return own.reshape(3 * len(moves), -1) + of_poses.reshape(-1, 12) @ matrix[poses]

    cross = transform(state.covariance)
    return state._replace(
        landmarks=landmarks._replace(
            points=jnp.where(moves[:, None], moved.value, landmarks.points),
            anchor=jnp.where(moves, new, landmarks.anchor),
        ),
        covariance=kalman.set_block(state.covariance, layout.landmarks.start, cross, transform(cross.T)),
    )
