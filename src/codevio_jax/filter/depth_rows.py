"""The two depth measurements, in log depth. Each tracked pixel of a keyframe serves one of them, once.

Sparse geometric: a triangulated point lies on the keyframe's decoded surface.
Consistency: a pixel lifted by one keyframe's decoded depth lies on the next keyframe's.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from codevio_jax.filter import gates, kalman, scale
from codevio_jax.filter.codes import decoded_log_depth
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.joint_update import Outcome
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.tracks import mark
from codevio_jax.filter.updating import Features, Update
from codevio_jax.filter.window import bearings_of, viewpoints, window_jacobians
from codevio_jax.geometry.linear_algebra import root
from codevio_jax.models.reprojection import in_camera, predict

_CONSISTENCY_ROWS = 32
_LEAST_VARIANCE, _LEAST_FORWARD = 1e-30, 1e-3
_HUBER_SIGMAS, _GATE_SIGMAS = 2.5, 6.0  # loose: the large residuals carry most of what there is to learn


class DepthRow(NamedTuple):
    """residual = of_window @ error[Layout.landmark_columns] + of_codes @ the codes' error + noise"""

    of_window: Float[Array, "*batch columns"]
    of_codes: Float[Array, "*batch code_states"]
    residual: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]
    valid: Bool[Array, "*batch"]


@jax.named_scope("depth")
def update_codes_alone(state: FilterState, outcome: Outcome, config: FilterConfig) -> tuple[FilterState, Array]:
    """After the filter's update, at its poses and points. Of their errors, only each depth's counts, as noise.

    Also gives the log-likelihood.
    """
    variances = _inverse_depth_variances(state)
    used = outcome.marginalized.is_real
    state, rows = depth_rows(state, outcome.features, used, outcome.ending_tracks, config, variances)
    codes = state.codes
    prior = kalman.Belief(jnp.zeros(codes.block.stop), jnp.asarray(codes.covariance))
    after, _, log_likelihood = kalman.condition(prior, rows, _gate)
    codes = codes._replace(values=codes.values + codes.block.of(after.error), covariance=after.covariance)
    return state._replace(codes=codes), log_likelihood


def _inverse_depth_variances(state: FilterState) -> Array:
    """The landmarks', without the error of scale, which the maps share."""
    block = state.layout.landmarks
    axis = scale.LongAxis.of(state, state.covariance)
    inverse_depths = jnp.where(state.landmarks.active, state.landmarks.points[:, 2], 0.0)
    own, with_scale = block.of(jnp.diag(state.covariance))[:, 2], block.of(axis.cross)[:, 2]
    return jnp.maximum(own + 2 * inverse_depths * with_scale + inverse_depths**2 * axis.variance, 0.0)


@jax.named_scope("depth")
def update_with_depth(update: Update, config: FilterConfig) -> Update:
    """The joint update. The codes take all of the correction, and the other states their share."""
    state, rows = depth_rows(update.state, update.features, update.marginalized, update.ending_tracks, config)
    after, _ = update._replace(state=state).conditioned(rows, _gate)
    shares = jnp.full(state.layout.size, config.depth_pose_share).at[state.layout.codes.all].set(1.0)
    return after._replace(belief=kalman.partly(update.belief, after.belief, shares))


def depth_rows(
    state: FilterState,
    features: Features,
    used: Array,
    ending: Array,
    config: FilterConfig,
    landmark_variances: ArrayLike = 0.0,
) -> tuple[FilterState, kalman.Rows]:
    """Rows for the `used` MSCKF features, the landmarks and the other `ending` tracks. Spends their pixels.

    Codes that are not joint get rows over themselves alone. `landmark_variances`, of 1/z, are then part of the noise.
    """
    located = used & (features.depth_sigma < config.geometric_max_depth_sigma) & config.geometric_update
    state, of_features = _feature_rows(state, features, located, config)
    state, of_landmarks = _landmark_rows(state, landmark_variances, config)
    state, of_pairs = _consistency_rows(state, ending & config.consistency_update, config)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), of_features, of_landmarks, of_pairs)

    precision = jnp.where(rows.valid & (rows.variance > 0), 1 / jnp.maximum(rows.variance, _LEAST_VARIANCE), 0.0)
    _, best = lax.top_k(precision.astype(jnp.float32), min(config.depth_rows_per_update, len(precision)))
    weight = root(precision[best])
    is_real = weight > 0
    columns, jacobian = state.codes.block.all, rows.of_codes[best]
    if state.codes.are_joint:
        columns, jacobian = state.layout.depth_columns, jnp.hstack([rows.of_window[best], jacobian])
    jacobian = jnp.where(is_real[:, None], jacobian, 0.0) * weight[:, None]
    residual = jnp.where(is_real, rows.residual[best], 0.0) * weight
    cost = jnp.sum(is_real * kalman.whitening_cost(1 / jnp.where(is_real, weight, 1.0)))
    return state, kalman.Rows(columns, jacobian, residual, cost)


def _gate(innovation: Array, covariance: Array) -> gates.Verdict:
    """Judge each row on its own, and apart from the reprojection rows: a bad depth must not cost a good track."""
    variances = jnp.diag(covariance)
    sigmas = jnp.abs(innovation) / jnp.sqrt(variances)
    huber = _HUBER_SIGMAS / jnp.maximum(sigmas, _HUBER_SIGMAS)
    passed = sigmas < _GATE_SIGMAS
    costs = jnp.where(passed, -jnp.log(huber), gates.tempered(sigmas**2, 1) + jnp.log(variances))
    return gates.Verdict(jnp.where(passed, jnp.sqrt(huber), 0.0), costs.sum())


def _spend(state: FilterState, pixels: Array) -> FilterState:
    return state._replace(codes=state.codes._replace(unused=state.codes.unused & ~pixels))


def _variance(state: FilterState, config: FilterConfig, code: Array, track: Array) -> Array:
    return (config.depth_noise_inflation * state.codes.sigma[code, track]) ** 2


def geometric_row(
    state: FilterState, config: FilterConfig, point: Array, anchor: Array, track: Array, code: Array
) -> tuple[DepthRow, Array]:
    """The row without the point's own part, and the Jacobian with respect to the point."""
    codes = state.codes
    layout = state.layout
    cameras = viewpoints(state)
    origin, keyframe = cameras.at(anchor), cameras.at(codes.clone[code])
    is_ahead = (in_camera(point, origin.pose, keyframe.pose)[2] > _LEAST_FORWARD) & (point[2] > 0)

    def log_depth(homogeneous: Array) -> Array:
        forward, inverse_depth = jnp.where(is_ahead, homogeneous[2:], 1.0)
        return jnp.log(forward / inverse_depth)[None]

    predicted = predict(log_depth, point, origin.pose, keyframe.pose)
    row = DepthRow(
        of_window=layout.join(layout.landmark_columns, **window_jacobians(state, predicted, origin, keyframe))[0],
        of_codes=codes.block.spread(-codes.jacobian[code, track], code),
        residual=decoded_log_depth(codes, code, track) - predicted.value[0],
        variance=_variance(state, config, code, track),
        valid=codes.unused[code, track] & is_ahead,
    )
    return row, predicted.of_point[0]


def _feature_rows(
    state: FilterState, features: Features, located: Array, config: FilterConfig
) -> tuple[FilterState, DepthRow]:
    """Putting in the point that the reprojection rows give completes their basis of the left null space."""

    def row_of(feature: Features, usable: Array, code: Array) -> DepthRow:
        row, of_point = geometric_row(state, config, feature.points, feature.anchor, feature.track, code)
        through_point = jnp.sum(of_point[:, None] * feature.solution, axis=0)
        # A feature's n rows share its point's noise. n times its variance on each is an upper bound.
        point_variance = jnp.sum(of_point[:, None] * feature.covariance * of_point[None])
        return DepthRow(
            row.of_window - jnp.pad(through_point[:-1], (0, len(row.of_window) + 1 - len(through_point))),
            row.of_codes,
            row.residual - through_point[-1],
            row.variance + state.codes.unused[:, feature.track].sum() * point_variance,
            row.valid & usable,
        )

    codes = jnp.arange(state.layout.codes.count)
    rows = jax.vmap(jax.vmap(row_of, (None, None, 0)), (0, 0, None))(features, located, codes)
    rows = jax.tree.map(lambda value: value.reshape(-1, *value.shape[2:]), rows)
    return _spend(state, mark(state, features.track, located)[None]), rows


def _oldest_unused(state: FilterState) -> Array:
    """For each track, the oldest keyframe in which its pixel is unused."""
    times_s = state.clones.time_s[state.codes.clone]
    return jnp.argmin(jnp.where(state.codes.unused, times_s[:, None], jnp.inf), axis=0)


def _spend_oldest(state: FilterState, tracks: Array) -> FilterState:
    return _spend(state, (jnp.arange(state.layout.codes.count)[:, None] == _oldest_unused(state)[None]) & tracks[None])


def _landmark_rows(state: FilterState, variances: ArrayLike, config: FilterConfig) -> tuple[FilterState, DepthRow]:
    landmarks = state.landmarks
    layout = state.layout
    usable = landmarks.active & config.geometric_update
    codes = _oldest_unused(state)[landmarks.track]
    row_of = jax.vmap(partial(geometric_row, state, config))
    rows, of_point = row_of(landmarks.points, landmarks.anchor, landmarks.track, codes)
    of_points = layout.landmarks.spread(of_point, jnp.arange(config.landmarks))
    rows = rows._replace(
        of_window=rows.of_window + layout.join(layout.landmark_columns, landmarks=of_points),
        variance=rows.variance + jnp.where(usable, of_point[:, 2], 0.0) ** 2 * variances,
        valid=rows.valid & usable,
    )
    return _spend_oldest(state, mark(state, landmarks.track, usable)), rows


def consistency_row(state: FilterState, config: FilterConfig, track: Array, older: Array, newer: Array) -> DepthRow:
    """The geometric row of the newer keyframe, for the point that the older one's depth gives."""
    codes = state.codes
    anchor = state.codes.clone[older]
    bearing = bearings_of(state, state.tracks.pixels[track, anchor, 0], anchor, codes.unused[older, track])
    point = (bearing / bearing[2]).at[2].set(jnp.exp(-decoded_log_depth(codes, older, track)))
    row, of_point = geometric_row(state, config, point, anchor, track, newer)
    of_log_depth = -of_point[2] * point[2]
    return row._replace(
        of_codes=row.of_codes + codes.block.spread(of_log_depth * codes.jacobian[older, track], older),
        variance=row.variance + of_log_depth**2 * _variance(state, config, older, track),
    )


def _consistency_rows(state: FilterState, ending: Array, config: FilterConfig) -> tuple[FilterState, DepthRow]:
    paired = ending & (state.codes.unused.sum(0) >= 2)
    _, tracks = lax.top_k(paired.astype(jnp.float32), min(_CONSISTENCY_ROWS, len(paired)))
    chosen = mark(state, tracks, paired[tracks])
    without_older = _spend_oldest(state, chosen)
    older, newer = _oldest_unused(state)[tracks], _oldest_unused(without_older)[tracks]
    rows = jax.vmap(partial(consistency_row, state, config))(tracks, older, newer)
    return _spend_oldest(without_older, chosen), rows._replace(valid=rows.valid & paired[tracks])
