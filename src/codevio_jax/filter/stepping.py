"""What the filter does at an image, as a list of stages; and its update, as a list of measurement models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from codevio_jax.filter import (
    depth_rows,
    features,
    guessing,
    landmarks,
    noise_states,
    stereo_points,
    tracks,
    zero_velocity,
)
from codevio_jax.filter.codes import add_code, drop_codes_of
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Capture, Keyframe
from codevio_jax.filter.joint_update import MeasurementModel, joint_update
from codevio_jax.filter.moving_optics import follow_optics
from codevio_jax.filter.propagation import clone_pose, drift_clock
from codevio_jax.filter.relinearization import keep_scale_open
from codevio_jax.filter.report import StepReport, report
from codevio_jax.filter.state import FilterState, may_be_at_rest
from codevio_jax.geometry.control_flow import when
from codevio_jax.models.imu import ImuInterval


def observe(
    state: FilterState,
    imu: ImuInterval,
    capture: Capture,
    keyframe: Keyframe | None,
    config: FilterConfig,
    more_models: Sequence[MeasurementModel] = (),
    most_passes: int | None = None,
) -> tuple[FilterState, StepReport]:
    """After propagating through `imu`. With `most_passes`, a bound on `config.iterations`, it has a gradient."""
    rests = capture.still & may_be_at_rest(state.navigation.velocity)
    state = drift_clock(state, imu.duration_s * ~rests, config)
    state = clone_pose(state, imu, capture)
    state = when(capture.keep, noise_states.close_chord, state)
    state = tracks.record_tracks(state, capture.observations)
    config = _with_present_noise(state, config)
    if state.rig.other_cameras:
        config = _with_measured_scale(state, config)
    state = landmarks.drift_landmarks(state, imu.duration_s, config)
    landmarks_are_due = capture.keep | _landmarks_are_due(state, capture, config)
    state = follow_optics(state, config, landmarks_are_due, imu.duration_s)
    if keyframe is not None:
        state = when(keyframe.present, partial(add_code, keyframe=keyframe, config=config), state)
    models = _measurement_models(state, capture, landmarks_are_due, more_models)
    state, outcome = joint_update(state, models, config, may_iterate=capture.keep, most_passes=most_passes)
    tally = outcome.tally
    if state.layout.codes.count and not state.codes.are_joint:
        state, of_depth = when(
            capture.keep, lambda old: depth_rows.update_codes_alone(old[0], outcome, config), (state, jnp.zeros(()))
        )
        tally = tally._replace(log_likelihood=tally.log_likelihood + of_depth)
    state = when(outcome.lacks_parallax, partial(guessing.guess_landmarks, config=config), state)
    summary = report(state, tally, outcome.marginalized)
    if state.rig.other_cameras and state.layout.codes.count:
        seen = partial(stereo_points.stereo_points, state, capture.observations.ids, config)
        summary = summary._replace(
            stereo_points=when(capture.keep, lambda _: seen(), stereo_points.no_points(config.tracks))
        )
    return when(capture.keep, partial(_slide_window, capture), state), summary


def _measurement_models(
    state: FilterState, capture: Capture, landmarks_are_due: Array, more: Sequence[MeasurementModel]
) -> list[MeasurementModel]:
    """In order: each one's gate sees what those before it have shown."""
    has_joint_codes = state.layout.codes.count and state.codes.are_joint
    depth = [MeasurementModel(capture.keep, depth_rows.update_with_depth)] if has_joint_codes else []
    return [
        MeasurementModel(capture.keep, features.update_with_features),
        MeasurementModel(landmarks_are_due, landmarks.update_with_landmarks),
        *depth,
        MeasurementModel(capture.still, zero_velocity.update_with_zero_velocity),
        *more,
        MeasurementModel(capture.keep, keep_scale_open),
    ]


def require_float64() -> None:
    if not jax.enable_x64.value:
        raise TypeError("The filter needs float64: call it, and make its state, inside `with jax.enable_x64():`.")


def _with_present_noise(state: FilterState, config: FilterConfig) -> FilterConfig:
    factor: Any = state.noise_factor
    return replace(config, sigma_px=config.sigma_px * factor, drift_px=config.drift_px * factor)


def _with_measured_scale(state: FilterState, config: FilterConfig) -> FilterConfig:
    """The corrections of the scale rest on images that cannot see it. While the window has matches, they can."""
    has_matches = state.tracks.found[..., 1:].any()
    corrects: Any = jnp.logical_and(config.scale_corrections, ~has_matches)
    return replace(config, scale_corrections=corrects)


def _landmarks_are_due(state: FilterState, capture: Capture, config: FilterConfig) -> Array:
    has_paused = state.time_s - state.clones.time_s[state.clones.last_kept] >= config.landmark_pause_s
    return has_paused & state.landmarks.active.any() & ~capture.is_repeat


@jax.named_scope("slide_window")
def _slide_window(capture: Capture, state: FilterState) -> FilterState:
    """Marginalise the oldest clone with its code. The next image takes its slot."""
    oldest = state.clones.oldest
    state = tracks.start_tracks(state, capture.observations.ids)
    state = landmarks.change_anchor(state)
    state = drop_codes_of(state, oldest)
    return state._replace(
        clones=state.clones._replace(newest=oldest),
        tracks=state.tracks._replace(seen=state.tracks.seen.at[:, oldest].set(False)),
        covariance=(state.covariance + state.covariance.T) / 2,
    )
