"""The filter's step, as a list of stages."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from codevio_jax.filter import depth_rows, features, guessing, kalman, landmarks, noise_states, tracks
from codevio_jax.filter.codes import add_code, drop_codes_of
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Frame
from codevio_jax.filter.iteration import Pass, iterate
from codevio_jax.filter.propagation import clone_camera, drift_clock, propagate
from codevio_jax.filter.relinearization import keep_scale_open
from codevio_jax.filter.report import Points, StepReport, UpdateReport, anchored_points, report
from codevio_jax.filter.standstill import update_with_standstill
from codevio_jax.filter.state import FilterState

_RESTING_M_S = 0.1  # a claim of rest at a higher speed is false


def step(state: FilterState, frame: Frame, config: FilterConfig) -> tuple[FilterState, StepReport]:
    """Advance the filter to one image and apply everything that it observed. Needs `jax.enable_x64`."""
    return update(propagate(_in_float64(state), frame.imu), frame, config)


def update(state: FilterState, frame: Frame, config: FilterConfig) -> tuple[FilterState, StepReport]:
    """The part of `step` after `propagate`."""
    frame = jax.tree.map(jnp.asarray, frame)
    state = _in_float64(state)
    rests = frame.still & (jnp.linalg.norm(state.navigation.velocity) < _RESTING_M_S)
    state = drift_clock(state, frame.imu.duration_s * ~rests, config)
    state = clone_camera(state, frame)
    state = lax.cond(frame.keep, noise_states.close_chord, lambda same: same, state)
    state = tracks.record_tracks(state, frame.tracks)
    config = _with_present_noise(state, config)
    state = landmarks.drift_landmarks(state, frame.imu.duration_s, config)
    if frame.keyframe is not None:
        state = lax.cond(frame.keyframe.present, add_code, lambda same, *_: same, state, frame.keyframe, config)
    state, still = lax.cond(frame.still, update_with_standstill, lambda same, _: (same, False), state, config)
    # One after the other, and no `switch`: under `vmap` its branches would run side by side, and jaxlib's batched
    # factorisations deadlock when there is one on every thread of a CPU.
    state, outcome = lax.cond(
        _landmarks_are_due(state, frame, config), _update_with_landmarks, _no_update, state, config
    )
    state, outcome = lax.cond(frame.keep, _update_with_window, lambda same, _: (same, outcome), state, config)
    summary = report(state, outcome._replace(still=still))
    state = lax.cond(frame.keep, partial(_slide_window, frame), lambda same: same, state)
    return state, summary


def _in_float64(state: FilterState) -> FilterState:
    state = jax.tree.map(jnp.asarray, state)
    if state.covariance.dtype != jnp.float64:
        raise TypeError("The filter needs float64: call it, and make its state, inside `with jax.enable_x64():`.")
    return state


def _with_present_noise(state: FilterState, config: FilterConfig) -> FilterConfig:
    factor: Any = state.noise_factor
    return replace(config, sigma_px=config.sigma_px * factor, drift_px=config.drift_px * factor)


def _landmarks_are_due(state: FilterState, frame: Frame, config: FilterConfig) -> Array:
    has_paused = state.time_s - state.clones.time_s[state.clones.last_kept] >= config.landmark_pause_s
    return ~frame.keep & has_paused & state.landmarks.active.any() & ~frame.is_repeat


def _no_update(state: FilterState, config: FilterConfig) -> tuple[FilterState, UpdateReport]:
    return state, _no_report(config)


def _no_report(config: FilterConfig) -> UpdateReport:
    count = config.features_per_update
    zero = jnp.zeros((), jnp.int64)
    return UpdateReport(
        accepted=zero,
        refused=zero,
        still=jnp.asarray(False),
        marginalized=Points(jnp.full(count, -1, jnp.int32), jnp.zeros((count, 3)), jnp.zeros(count)),
        imu_noise=noise_states.NoiseEvidence(found=jnp.zeros(2), expected=jnp.zeros(2)),
        passes=zero,
    )


def _update_with_landmarks(state: FilterState, config: FilterConfig) -> tuple[FilterState, UpdateReport]:
    rows = landmarks.reprojection_rows(state, config)
    belief, weights = kalman.condition(kalman.prior(state), rows, partial(landmarks.gate, config))
    observed = state.landmarks.active
    return _correct(state, belief, observed, weights, config), _count(state, belief, observed, weights, config)


def _update_with_window(state: FilterState, config: FilterConfig) -> tuple[FilterState, UpdateReport]:
    last = iterate(partial(_window_pass, config), state, _no_report(config), config)
    return guessing.guess_landmarks(last.state, last.lacks_parallax, config), last.report


def _window_pass(config: FilterConfig, state: FilterState, prior_error: Array) -> Pass:
    """One joint update from the landmarks, the tracks that are due, and the depth of both."""
    landmark_rows = landmarks.reprojection_rows(state, config)
    observed = state.landmarks.active
    due = tracks.is_due(state)
    merit = tracks.landmark_merit(state, config)
    slots, real = tracks.select_tracks(state, merit, config)
    found = features.linearize_features(state, slots, real, config, prior_error)
    lacks_parallax = guessing.lacks_parallax(state, found)
    state, prior_error, promoted = landmarks.promote(state, found, merit, prior_error, config)
    judged = (found.judged & due[found.track]) | promoted
    marginalized = judged & found.passed & ~promoted

    belief = kalman.Belief(prior_error, state.covariance)
    belief, _ = kalman.condition(belief, features.reprojection_rows(state, found, judged & found.passed))
    belief, weights = kalman.condition(belief, landmark_rows, partial(landmarks.gate, config))
    if state.layout.codes.count:
        closing = due & ~tracks.mark(state, found.track, promoted | (judged & ~found.passed))
        state, rows = depth_rows.depth_rows(state, found, marginalized, closing, config)
        shares = jnp.full(state.layout.size, config.depth_pose_share).at[state.layout.codes.all].set(1.0)
        belief = kalman.partly(belief, kalman.condition(belief, rows, depth_rows.gate)[0], shares)

    inverse_depths = jnp.concatenate([found.points[:, 2], state.landmarks.points[:, 2]])
    in_use = jnp.concatenate([marginalized, state.landmarks.active])
    inverse_depth = jnp.sum(jnp.where(in_use, inverse_depths, 0.0)) / jnp.maximum(in_use.sum(), 1)
    outcome = _count(state, belief, observed, weights, config)
    state = _correct(*keep_scale_open(state, belief, config), observed, weights, config)
    state = tracks.forget_views(state, tracks.mark(state, found.track, judged) | tracks.is_landmark(state))
    state = features.adapt_noise(state, found, config)
    outcome = outcome._replace(
        accepted=outcome.accepted + jnp.sum(judged & found.passed),
        refused=outcome.refused + jnp.sum(judged & ~found.passed),
        marginalized=_refined_points(state, found, belief, marginalized),
    )
    return Pass(
        state=state, report=outcome, error=belief.error, inverse_depth=inverse_depth, lacks_parallax=lacks_parallax
    )


def _count(
    state: FilterState, belief: kalman.Belief, observed: Array, weights: Array, config: FilterConfig
) -> UpdateReport:
    """The landmarks that an update accepted and refused, and what it found of the IMU's noise."""
    refused = observed & (weights[::2] == 0)
    return _no_report(config)._replace(
        accepted=jnp.sum(observed & ~refused),
        refused=jnp.sum(refused),
        imu_noise=noise_states.evidence(belief.error, state.covariance, belief.covariance),
    )


def _correct(
    state: FilterState, belief: kalman.Belief, observed: Array, weights: Array, config: FilterConfig
) -> FilterState:
    corrected = kalman.correct(state, belief, config)
    return corrected._replace(landmarks=landmarks.strike(corrected.landmarks, observed & (weights[::2] == 0), config))


def _refined_points(state: FilterState, found: features.Features, belief: kalman.Belief, used: Array) -> Points:
    """The features' points as the corrected poses place them."""
    points = found.points_given(belief.error[state.layout.feature_columns])
    return anchored_points(state, points, found.anchor, found.track, found.depth_sigma, used & (points[:, 2] > 0))


@jax.named_scope("slide_window")
def _slide_window(frame: Frame, state: FilterState) -> FilterState:
    """Marginalise the oldest clone with its code. The next image takes its slot."""
    oldest = state.clones.oldest
    state = tracks.start_tracks(state, frame.tracks)
    state = landmarks.change_anchor(state)
    state = drop_codes_of(state, oldest)
    return state._replace(
        clones=state.clones._replace(newest=oldest),
        tracks=state.tracks._replace(seen=state.tracks.seen.at[:, oldest].set(False)),
        covariance=(state.covariance + state.covariance.T) / 2,
    )
