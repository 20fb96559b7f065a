"""MSCKF features: triangulated, gated, and marginalised from their reprojection rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from codevio_jax.filter import gates, guessing, kalman, landmarks, tracks
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.updating import Features, Update
from codevio_jax.filter.window import Viewpoint, bearings_of, pixel_rows, viewpoints
from codevio_jax.geometry.linear_algebra import log_determinant, whitener
from codevio_jax.geometry.rotations import rotate, small_matmul
from codevio_jax.geometry.triangulation import invert_3x3, triangulate
from codevio_jax.models import track_noise
from codevio_jax.models.reprojection import in_camera

_POINT_PRIOR_SIGMA = 3.0  # of x/z, y/z and 1/z: says nothing, but keeps a point without parallax finite
_DEPTH_PRIOR_SIGMA = 100.0  # times 1/z, on top. A prior in metres alone would hold a near scene to its present scale.
_NOISE_STEP_PER_VOTE = 0.008
_MAX_POINT, _MAX_RESIDUAL_PX = 100.0, 300.0  # Beyond these a track is wild, and its rows would overflow the rest.


class FeatureFit(NamedTuple):
    """How each feature fits its track."""

    system: Float[Array, "*features pixel_rows augmented"]
    """[H r]: the whitened Jacobian over `Layout.feature_columns`, with the residual as a last column."""
    explained: Float[Array, "*features 3 augmented"]
    """H_f' [H r]"""
    is_above_median: Bool[Array, "*features"]
    """Its chi-square is."""
    judged: Bool[Array, "*features"]
    """Had parallax enough to be put to the gate."""
    passed: Bool[Array, "*features"]
    cost: Float[Array, "*features"]
    """-2 log likelihood: all of it if it did not pass, and else what the update's rows leave out."""


class _Views(NamedTuple):
    """Of one track: all clones in camera 0, then in the next."""

    pixels: Float[Array, "cameras clones 2"]
    seen: Bool[Array, "cameras clones"]


@jax.named_scope("features")
def update_with_features(update: Update, config: FilterConfig) -> Update:
    """The tracks that are due, and those that may become landmarks."""
    state = update.state
    due = tracks.is_due(state)
    merit = tracks.landmark_merit(state, config)
    found, fit = linearize_features(state, *tracks.select_tracks(state, merit, config), config, update.belief.error)
    lacks_parallax = guessing.lacks_parallax(state, found)
    state, error, promoted = landmarks.promote(
        state, found, merit[found.track] * fit.passed, update.belief.error, config
    )

    judged = (fit.judged & due[found.track]) | promoted
    used = judged & fit.passed
    refused = judged & ~fit.passed
    rows = reprojection_rows(state, found, fit, used)
    rows = rows._replace(cost=rows.cost + jnp.sum(jnp.where(judged, fit.cost, 0.0)))
    update = update._replace(
        state=adapt_noise(state, fit, config),
        belief=kalman.Belief(error, state.covariance),
        features=found,
        marginalized=used & ~promoted,
        ending_tracks=due & ~tracks.mark(state, found.track, promoted | refused),
        lacks_parallax=lacks_parallax,
    )
    spent = tracks.mark(state, found.track, judged)
    update = update._replace(state=tracks.forget_views(update.state, spent))
    return update.conditioned(rows)[0].counting(accepted=used.sum(), refused=refused.sum())


def linearize_features(
    state: FilterState, slots: Array, real: Array, config: FilterConfig, prior_error: Array | None = None
) -> tuple[Features, FeatureFit]:
    """`prior_error` is the mean of the error state, if `state` is not the prior's own estimate."""
    prior_error = jnp.zeros(state.layout.size) if prior_error is None else prior_error
    seen = state.tracks.found[slots] & (state.tracks.seen[slots] & real[:, None])[..., None]
    views = _Views(jnp.where(seen[..., None], state.tracks.pixels[slots], 0.0).swapaxes(1, 2), seen.swapaxes(1, 2))
    cameras = [viewpoints(state, camera) for camera in range(len(state.rig.cameras))]
    found, fit = jax.vmap(partial(_linearize, state, cameras, config, prior_error))(slots, views)
    return found, fit._replace(judged=fit.judged & real, passed=fit.passed & real)


def reprojection_rows(state: FilterState, features: Features, fit: FeatureFit, used: Array) -> kalman.Rows:
    """Project onto the left null space of each H_f, and compress: [H r]' (I - H_f inv(H_f' H_f) H_f') [H r]."""

    def stacked(blocks: Array) -> Array:
        return jnp.where(used[:, None, None], blocks, 0.0).reshape(-1, blocks.shape[-1])

    system = stacked(fit.system)
    whole = kalman.inner(system, system)
    rounding = jnp.diag(1e-13 * jnp.diag(whole))  # in slow motion the difference is far smaller than its terms
    gram = whole - kalman.inner(stacked(fit.explained), stacked(features.solution)) + rounding
    return kalman.compress(state.layout.feature_columns, gram)


def adapt_noise(state: FilterState, fit: FeatureFit, config: FilterConfig) -> FilterState:
    """Steer toward the noise at which half of the features fit worse than the median. Outliers have one vote each."""
    votes = jnp.sum(jnp.where(fit.judged, jnp.where(fit.is_above_median, 1.0, -1.0), 0.0))
    factor = state.noise_factor * jnp.exp(_NOISE_STEP_PER_VOTE * votes)
    return state._replace(noise_factor=jnp.clip(factor, 1.0, config.max_noise_factor))


def _linearize(
    state: FilterState, cameras: list[Viewpoint], config: FilterConfig, prior_error: Array, track: Array, views: _Views
) -> tuple[Features, FeatureFit]:
    first = cameras[0]
    count = len(first.clone)
    anchor = first.at(jnp.argmin(jnp.where(views.seen[0], (state.clones.newest - first.clone) % count, count)))
    point = _triangulate(state, cameras, views, anchor)
    point = jnp.clip(point, -_MAX_POINT, _MAX_POINT).at[2].max(1 / config.max_depth_m)
    rows, is_sound = _track_rows(state, cameras, config, point, anchor, views)

    # The cameras share one drift, as parallel ones do whose pixels are matched to camera 0's in every image.
    ages_s = jnp.where(views.seen, (state.clones.time_s[anchor.clone] - state.clones.time_s)[None], 0.0).ravel()
    whitening = track_noise.whitener(ages_s, config.sigma_px, config.drift_px)
    whitened = (whitening @ rows.reshape(len(ages_s), -1)).reshape(2 * len(ages_s), -1)
    of_point, system = whitened[:, :3], whitened[:, 3:]

    prior_sigmas = _POINT_PRIOR_SIGMA + jnp.array([0.0, 0.0, _DEPTH_PRIOR_SIGMA]) * point[2]
    prior_information = jnp.diag(prior_sigmas**-2)
    information = of_point.T @ of_point + prior_information
    covariance = invert_3x3(information)
    explained = of_point.T @ system
    judged = ~(covariance[2, 2] > (config.feature_max_depth_sigma * jnp.maximum(point[2], 0.1)) ** 2)
    chi_square, log_volume = _chi_square(state, prior_error, system, of_point * prior_sigmas[None])
    degrees = 2 * views.seen.sum() - 3
    passed = judged & is_sound & (chi_square < gates.chi_square_limit(degrees, config.gate_sigmas))

    # The density is that of the pixels' part in the null space, in an orthonormal basis. The form of the point then
    # has no say in it (restricted maximum likelihood).
    in_pixels = rows[..., :3].reshape(-1, 3)
    unseen = jnp.sum(~views.seen) * 2 * jnp.log(config.sigma_px)
    cost = (
        2 * (track_noise.log_determinant(ages_s, config.sigma_px, config.drift_px) - unseen) + degrees * kalman.LOG_TAU
    )
    cost -= _log_determinant_3x3(in_pixels.T @ in_pixels + config.sigma_px**2 * prior_information)
    if_refused = gates.tempered(chi_square, degrees) + log_volume - 2 * jnp.log(prior_sigmas).sum()
    cost += jnp.where(passed, _log_determinant_3x3(information), if_refused)
    return (
        Features(track, anchor.clone, point, small_matmul(covariance, explained), covariance),
        FeatureFit(system, explained, ~is_sound | (chi_square >= degrees - 2 / 3), judged, passed, cost),
    )


def _triangulate(state: FilterState, cameras: list[Viewpoint], views: _Views, anchor: Viewpoint) -> Array:
    rays = [
        bearings_of(state, views.pixels[camera], observers.clone, views.seen[camera], camera)
        for camera, observers in enumerate(cameras)
    ]
    poses = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(camera.pose for camera in cameras))
    anchor_from_world = anchor.pose.rotation.T[None]
    bearings = rotate(anchor_from_world, rotate(poses.rotation, jnp.concatenate(rays)))
    baselines = rotate(anchor_from_world, anchor.pose.position[None] - poses.position)
    return triangulate(rays[0][anchor.clone], bearings, baselines, views.seen.ravel())


def _track_rows(
    state: FilterState, cameras: list[Viewpoint], config: FilterConfig, point: Array, anchor: Viewpoint, views: _Views
) -> tuple[Array, Array]:
    """[H_f H r] in pixels, with two rows for each view and zeros for the others; and whether every view is sound."""
    layout = state.layout

    def of_view(camera: int, observer: Viewpoint, pixel: Array, seen: Array) -> tuple[Array, Array]:
        residual, of_point, of_blocks, is_ahead = pixel_rows(state, camera, point, anchor, observer, pixel)
        is_far_enough = in_camera(point, anchor.pose, observer.pose)[2] > config.min_depth_m * point[2]
        is_sound = is_ahead & is_far_enough & (jnp.abs(residual).max() < _MAX_RESIDUAL_PX)
        rows = jnp.hstack([of_point, layout.join(layout.feature_columns, **of_blocks), residual[:, None]])
        return jnp.where(seen & is_sound, rows, 0.0), is_sound | ~seen

    parts = [
        jax.vmap(partial(of_view, camera))(observers, views.pixels[camera], views.seen[camera])
        for camera, observers in enumerate(cameras)
    ]
    rows, is_sound = jax.tree.map(lambda *of_cameras: jnp.concatenate(of_cameras), *parts)
    return rows, is_sound.all()


def _chi_square(state: FilterState, prior_error: Array, system: Array, of_point: Array) -> tuple[Array, Array]:
    """r' inv(S) r and log det S. `of_point` is per sigma of the point's wide prior, which does the projection."""
    jacobian = system[:, :-1]
    columns = state.layout.feature_columns
    residual = system[:, -1] - jacobian @ prior_error[columns]
    spread = jacobian @ state.covariance[columns, columns] @ jacobian.T
    whitening = whitener(spread + small_matmul(of_point, of_point.T) + jnp.eye(len(residual)))
    return jnp.sum((whitening @ residual) ** 2), log_determinant(whitening)


def _log_determinant_3x3(matrix: Array) -> Array:
    return jnp.log(jnp.maximum(jnp.sum(matrix[0] * jnp.cross(matrix[1], matrix[2])), 1e-100))
