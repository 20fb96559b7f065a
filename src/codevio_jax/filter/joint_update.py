"""One EKF update from a list of measurement models, iterated if the prior was too far off to linearise at."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from codevio_jax.filter import kalman, landmarks, noise_states, scale
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.report import AnchoredPoints, Tally
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.updating import Features, Update, begin_update
from codevio_jax.geometry.control_flow import repeat_while, when


class MeasurementModel(NamedTuple):
    is_due: Bool[Array, ""]
    apply: Callable[[Update, FilterConfig], Update]
    """Linearises at `Update.state`, and conditions `Update.belief` on its rows."""


class Outcome(NamedTuple):
    tally: Tally
    marginalized: AnchoredPoints
    """The MSCKF features that were used, as the corrected poses place them."""
    lacks_parallax: Bool[Array, ""]
    features: Features
    """All that were triangulated, placed likewise, and no longer tied to the state's error."""
    ending_tracks: Bool[Array, " tracks"]


class _Loop(NamedTuple):
    state: FilterState
    """The result so far. No pass reads it, so a gradient need not store it."""
    outcome: Outcome
    shift: Float[Array, " states"]
    """From the prior to where the next pass linearises."""
    again: Bool[Array, ""]


def joint_update(
    prior: FilterState,
    models: Sequence[MeasurementModel],
    config: FilterConfig,
    *,
    may_iterate: Array,
    most_passes: int | None,
) -> tuple[FilterState, Outcome]:
    """All models that are due linearise at one state, which is then corrected once."""

    def one_pass(loop: _Loop) -> _Loop:
        shifted = partial(kalman.correct, belief=kalman.Belief(loop.shift, prior.covariance), config=config)
        passes = loop.outcome.tally.passes + 1
        update = begin_update(when(passes > 1, shifted, prior), -loop.shift, config)
        for model in models:
            update = when(model.is_due, partial(_apply, model, config), update)
        step = _seen_by_images(prior, update.belief.error)
        is_off = _linearization_error_px(update, step) > config.relinearize_px
        return _Loop(
            state=kalman.correct(update.state, update.belief, config),
            outcome=_outcome(update, passes, config),
            shift=loop.shift + step,
            again=may_iterate & is_off & (passes < config.iterations),
        )

    zero = jnp.zeros(prior.layout.size)
    nothing = _outcome(begin_update(prior, zero, config), jnp.zeros((), int), config)
    is_any_due = reduce(jnp.logical_or, [model.is_due for model in models])
    end = repeat_while(lambda loop: loop.again, one_pass, _Loop(prior, nothing, zero, is_any_due), most_passes)
    return end.state._replace(landmarks=landmarks.drop_unsound(end.state.landmarks, config)), end.outcome


def _apply(model: MeasurementModel, config: FilterConfig, update: Update) -> Update:
    return model.apply(update, config)


def _outcome(update: Update, passes: Array, config: FilterConfig) -> Outcome:
    found, (error, covariance) = update.features, update.belief
    points = found.points_given(error[update.state.layout.feature_columns])
    stretch = config.scale_corrections * (scale.LongAxis.of(update.state, covariance).reading @ error)
    before = found.points[:, 2]
    points = points.at[:, 2].set(scale.corrected_inverse_depths(before, points[:, 2] - before, stretch))
    is_real = update.marginalized & (points[:, 2] > 0)
    evidence = noise_states.evidence(error, update.state.covariance, covariance)
    return Outcome(
        tally=update.tally._replace(passes=passes, imu_noise=evidence),
        marginalized=AnchoredPoints(points, found.anchor, found.track, found.depth_sigma, is_real),
        lacks_parallax=update.lacks_parallax,
        features=found._replace(points=points, solution=jnp.zeros_like(found.solution)),
        ending_tracks=update.ending_tracks,
    )


def _seen_by_images(state: FilterState, error: Array) -> Array:
    """The part of an error that changes the images' Jacobians: the cameras' and the landmarks', less their stretch."""
    layout = state.layout
    error = error - scale.stretch(state) * (scale.LongAxis.of(state, state.covariance).reading @ error)
    of_landmarks = jnp.where(state.landmarks.active[:, None], layout.landmarks.of(error), 0.0)
    of_clones = layout.clones.of(error)
    of_clones = of_clones.at[:, 3:].add(-of_clones[None, state.clones.newest, 3:])
    return layout.join(
        layout.all, extrinsics=error[layout.extrinsics.all], clones=of_clones.ravel(), landmarks=of_landmarks.ravel()
    )


def _linearization_error_px(update: Update, step: Array) -> Array:
    """The terms of second order: the square of a point's shift, and a change of baseline times one of depth."""
    state = update.state
    clones = state.clones
    in_use = clones.time_s > 0
    change = state.layout.clones.of(step)
    change = jnp.where(in_use[:, None], change - change[None, clones.newest], 0.0)
    baselines = jnp.where(in_use[:, None], clones.position - clones.position[None, clones.newest], 0.0)
    turn = jnp.linalg.norm(change[:, :3], axis=1).max()
    shift_m = jnp.linalg.norm(change[:, 3:], axis=1).max()
    baseline_m = jnp.linalg.norm(baselines, axis=1).max()
    parallax = shift_m * _typical_inverse_depth(update)
    return state.rig.lens[0] * ((turn + parallax) ** 2 + parallax * shift_m / (baseline_m + shift_m + 1e-9))


def _typical_inverse_depth(update: Update) -> Array:
    held = update.state.landmarks
    inverse_depths = jnp.concatenate([update.features.points[:, 2], held.points[:, 2]])
    in_use = jnp.concatenate([update.marginalized, held.active])
    return jnp.sum(jnp.where(in_use, inverse_depths, 0.0)) / jnp.maximum(in_use.sum(), 1)
