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
from codevio_jax.models.stereo import MATCHES_PER_TRACK, match_rows

_POINT_PRIOR_SIGMA = 3.0  # of x/z, y/z and 1/z: says nothing, but keeps a point without parallax finite
_DEPTH_PRIOR_SIGMA = 100.0  # times 1/z, on top. A prior in metres alone would hold a near scene to its present scale.
_NOISE_STEP_PER_VOTE = 0.008
_MAX_POINT, _MAX_RESIDUAL_PX = 100.0, 300.0  # Beyond these a track is wild, and its rows would overflow the rest.


class FeatureFit(NamedTuple):
    """How each feature fits its track."""

    system: Float[Array, "*features pixel_rows with_point"]
    """[H_f H r], whitened, with H over `Layout.feature_columns`."""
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
    """Of one track in one camera."""

    observers: Viewpoint
    pixels: Array
    seen: Array


class _TrackRows(NamedTuple):
    whitened: Float[Array, "_rows _columns"]
    """[H_f H r]"""
    of_point_px: Float[Array, "_rows 3"]
    """H_f before whitening."""
    log_determinant: Float[Array, ""]
    """Of the pixels' covariance."""
    is_sound: Bool[Array, ""]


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
    pixels = jnp.where(seen[..., None], state.tracks.pixels[slots], 0.0)
    cameras = [viewpoints(state, camera) for camera in range(len(state.rig.cameras))]
    linearize = jax.vmap(partial(_linearize, state, cameras, config, prior_error))
    found, fit = linearize(slots, pixels.swapaxes(1, 2), seen.swapaxes(1, 2))
    return found, fit._replace(judged=fit.judged & real, passed=fit.passed & real)


def reprojection_rows(state: FilterState, features: Features, fit: FeatureFit, used: Array) -> kalman.Rows:
    """Project onto the left null space of each H_f, and compress: [H r]' (I - H_f inv(H_f' H_f) H_f') [H r]."""

    def stacked(blocks: Array) -> Array:
        return jnp.where(used[:, None, None], blocks, 0.0).reshape(-1, blocks.shape[-1])

    system = stacked(fit.system)
    whole = kalman.inner(system, system)[3:, 3:]  # Cutting H_f off before would copy all the rows.
    rounding = jnp.diag(1e-13 * jnp.diag(whole))  # in slow motion the difference is far smaller than its terms
    gram = whole - kalman.inner(stacked(fit.explained), stacked(features.solution)) + rounding
    return kalman.compress(state.layout.feature_columns, gram)


def adapt_noise(state: FilterState, fit: FeatureFit, config: FilterConfig) -> FilterState:
    """Steer toward the noise at which half of the features fit worse than the median. Outliers have one vote each."""
    votes = jnp.sum(jnp.where(fit.judged, jnp.where(fit.is_above_median, 1.0, -1.0), 0.0))
    factor = state.noise_factor * jnp.exp(_NOISE_STEP_PER_VOTE * votes)
    return state._replace(noise_factor=jnp.clip(factor, 1.0, config.max_noise_factor))


def _linearize(
    state: FilterState,
    cameras: list[Viewpoint],
    config: FilterConfig,
    prior_error: Array,
    track: Array,
    pixels: Array,
    seen: Array,
) -> tuple[Features, FeatureFit]:
    first = cameras[0]
    count = len(first.clone)
    views = _views_of(state, cameras, pixels, seen)
    anchor = first.at(jnp.argmin(jnp.where(seen[0], (state.clones.newest - first.clone) % count, count)))
    point = _triangulate(state, views, anchor)
    point = jnp.clip(point, -_MAX_POINT, _MAX_POINT).at[2].max(1 / config.max_depth_m)
    system, in_pixels, noise_cost, is_sound = _whitened_rows(state, config, point, anchor, views)
    of_point = system[:, :3]

    prior_sigmas = _POINT_PRIOR_SIGMA + jnp.array([0.0, 0.0, _DEPTH_PRIOR_SIGMA]) * point[2]
    prior_information = jnp.diag(prior_sigmas**-2)
    own, explained = jnp.split(of_point.T @ system, [3], axis=1)
    information = own + prior_information
    covariance = invert_3x3(information)
    judged = ~(covariance[2, 2] > (config.feature_max_depth_sigma * jnp.maximum(point[2], 0.1)) ** 2)
    chi_square, log_volume = _chi_square(state, prior_error, system, of_point * prior_sigmas[None])
    degrees = 2 * jnp.concatenate([of.seen for of in views]).sum() - 3
    passed = judged & is_sound & (chi_square < gates.chi_square_limit(degrees, config.gate_sigmas))

    # The density is that of the pixels' part in the null space, in an orthonormal basis. The form of the point then
    # has no say in it (restricted maximum likelihood).
    cost = noise_cost + degrees * kalman.LOG_TAU
    cost -= _log_determinant_3x3(in_pixels.T @ in_pixels + config.sigma_px**2 * prior_information)
    if_refused = gates.tempered(chi_square, degrees) + log_volume - 2 * jnp.log(prior_sigmas).sum()
    cost += jnp.where(passed, _log_determinant_3x3(information), if_refused)
    return (
        Features(track, anchor.clone, point, small_matmul(covariance, explained), covariance),
        FeatureFit(system, explained, ~is_sound | (chi_square >= degrees - 2 / 3), judged, passed, cost),
    )


def _views_of(state: FilterState, cameras: list[Viewpoint], pixels: Array, seen: Array) -> list[_Views]:
    """All of camera 0's, and the first and last of any other's."""
    count = len(state.clones.time_s)
    ages = (state.clones.newest - jnp.arange(count)) % count
    views = [_Views(cameras[0], pixels[0], seen[0])]
    for camera in range(1, len(cameras)):
        ends = jnp.stack(
            [jnp.argmin(jnp.where(seen[camera], ages, count)), jnp.argmax(jnp.where(seen[camera], ages, -1))]
        )
        is_real = seen[camera].sum() > jnp.arange(MATCHES_PER_TRACK)
        views.append(_Views(cameras[camera].at(ends), pixels[camera, ends], is_real))
    return views


def _triangulate(state: FilterState, views: list[_Views], anchor: Viewpoint) -> Array:
    rays = [bearings_of(state, of.pixels, of.observers.clone, of.seen, camera) for camera, of in enumerate(views)]
    poses, seen = jax.tree.map(lambda *parts: jnp.concatenate(parts), *((of.observers.pose, of.seen) for of in views))
    anchor_from_world = anchor.pose.rotation.T[None]
    bearings = rotate(anchor_from_world, rotate(poses.rotation, jnp.concatenate(rays)))
    baselines = rotate(anchor_from_world, anchor.pose.position[None] - poses.position)
    return triangulate(rays[0][anchor.clone], bearings, baselines, seen)


def _track_rows(
    state: FilterState, config: FilterConfig, point: Array, anchor: Viewpoint, camera: int, views: _Views
) -> tuple[Array, Array]:
    """[H_f H r] in pixels, with two rows for each view and zeros for the others; and whether every view is sound."""
    layout = state.layout

    def of_view(observer: Viewpoint, pixel: Array, seen: Array) -> tuple[Array, Array]:
        residual, of_point, of_blocks, is_ahead = pixel_rows(state, camera, point, anchor, observer, pixel)
        is_far_enough = in_camera(point, anchor.pose, observer.pose)[2] > config.min_depth_m * point[2]
        is_sound = is_ahead & is_far_enough & (jnp.abs(residual).max() < _MAX_RESIDUAL_PX)
        rows = jnp.hstack([of_point, layout.join(layout.feature_columns, **of_blocks), residual[:, None]])
        return jnp.where(seen & is_sound, rows, 0.0), is_sound | ~seen

    rows, is_sound = jax.vmap(of_view)(*views)
    return rows, is_sound.all()


def _whitened_rows(
    state: FilterState, config: FilterConfig, point: Array, anchor: Viewpoint, views: list[_Views]
) -> _TrackRows:
    """Camera 0's pixels drift. Another camera's are matched to them, which leaves white noise."""
    tracked, is_sound = _track_rows(state, config, point, anchor, 0, views[0])
    ages_s = jnp.where(views[0].seen, state.clones.time_s[anchor.clone] - state.clones.time_s, 0.0)
    whitening = track_noise.whitener(ages_s, config.sigma_px, config.drift_px)
    unseen = jnp.sum(~views[0].seen) * 2 * jnp.log(config.sigma_px)
    rows = _TrackRows(
        whitened=(whitening @ tracked.reshape(len(ages_s), -1)).reshape(2 * len(ages_s), -1),
        of_point_px=tracked[..., :3].reshape(-1, 3),
        log_determinant=2 * (track_noise.log_determinant(ages_s, config.sigma_px, config.drift_px) - unseen),
        is_sound=is_sound,
    )
    for camera, matches in enumerate(views[1:], start=1):
        sigma_px = config.match_noise * config.sigma_px
        own, is_sound = _track_rows(state, config, point, anchor, camera, matches)
        matched = jax.vmap(match_rows)(tracked[matches.observers.clone], own)
        matched = jnp.where(matches.seen[:, None, None], matched, 0.0).reshape(-1, matched.shape[-1])
        rows = _TrackRows(
            whitened=jnp.concatenate([rows.whitened, matched / sigma_px]),
            of_point_px=jnp.concatenate([rows.of_point_px, matched[:, :3]]),
            log_determinant=rows.log_determinant + 4 * matches.seen.sum() * jnp.log(sigma_px),
            is_sound=rows.is_sound & is_sound,
        )
    return rows


def _chi_square(state: FilterState, prior_error: Array, system: Array, of_point: Array) -> tuple[Array, Array]:
    """r' inv(S) r and log det S. `of_point` is per sigma of the point's wide prior, which does the projection."""
    columns = state.layout.feature_columns
    residual = system @ jnp.concatenate([jnp.zeros(3), -prior_error[columns], jnp.ones(1)])
    spread = kalman.outer(system @ jnp.pad(state.covariance[columns, columns], (3, 1)), system)
    whitening = whitener(spread + small_matmul(of_point, of_point.T) + jnp.eye(len(residual)))
    return jnp.sum((whitening @ residual) ** 2), log_determinant(whitening)


def _log_determinant_3x3(matrix: Array) -> Array:
    return jnp.log(jnp.maximum(jnp.sum(matrix[0] * jnp.cross(matrix[1], matrix[2])), 1e-100))
