"""The iterated update: when the prior was too far off to linearise at, the update is made again from its own result."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.filter import kalman, scale
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.report import UpdateReport
from codevio_jax.filter.state import FilterState


class Pass(NamedTuple):
    """One linearisation, and the update that it gives."""

    state: FilterState
    report: UpdateReport
    error: Float[Array, " states"]
    """From where it was linearised to its result."""
    inverse_depth: Float[Array, ""]
    """That of a typical point."""
    lacks_parallax: Bool[Array, ""]


class _Loop(NamedTuple):
    last: Pass
    shift: Float[Array, " states"]
    """From the prior to where the next pass is to linearise."""
    passes: Int[Array, ""]
    again: Bool[Array, ""]


def iterate(
    update: Callable[[FilterState, Array], Pass], prior: FilterState, no_report: UpdateReport, config: FilterConfig
) -> Pass:
    """`update` takes the state to linearise at, with the prior's covariance, and the prior's mean as an error of it."""

    def once_more(loop: _Loop) -> _Loop:
        moved = kalman.correct(prior, kalman.Belief(loop.shift, prior.covariance), config)
        last = update(moved, -loop.shift)
        step = _seen_by_images(prior, last.error)
        is_off = _linearisation_error_px(moved, step, last.inverse_depth) > config.relinearize_px
        passes = loop.passes + 1
        return _Loop(last=last, shift=loop.shift + step, passes=passes, again=is_off & (passes < config.iterations))

    zero = jnp.zeros(prior.layout.size)
    nothing = Pass(
        state=prior, report=no_report, error=zero, inverse_depth=jnp.zeros(()), lacks_parallax=jnp.asarray(False)
    )
    first = _Loop(last=nothing, shift=zero, passes=jnp.zeros((), int), again=jnp.asarray(True))
    end = lax.while_loop(lambda loop: loop.again, once_more, first)
    return end.last._replace(report=end.last.report._replace(passes=end.passes))


def _seen_by_images(state: FilterState, error: Array) -> Array:
    """The part of an error that changes the images' Jacobians: the clones' and the landmarks', less their stretch."""
    layout = state.layout
    error = error - scale.stretch(state) * (scale.stretch_reading(state, state.covariance) @ error)
    of_landmarks = jnp.where(state.landmarks.active[:, None], layout.landmarks.of(error), 0.0)
    of_clones = layout.clones.of(error)
    of_clones = of_clones.at[:, 3:].add(-of_clones[None, state.clones.newest, 3:])
    moved = jnp.zeros_like(error).at[layout.clones.all].set(of_clones.ravel())
    return moved.at[layout.landmarks.all].set(of_landmarks.ravel())


def _linearisation_error_px(state: FilterState, step: Array, inverse_depth: Array) -> Array:
    """The terms of second order: the square of a point's shift, and a change of baseline times one of depth."""
    clones = state.clones
    in_use = clones.time_s > 0
    change = state.layout.clones.of(step)
    change = jnp.where(in_use[:, None], change - change[clones.newest], 0.0)
    baselines = jnp.where(in_use[:, None], clones.position - clones.position[clones.newest], 0.0)
    turn = jnp.linalg.norm(change[:, :3], axis=1).max()
    shift_m = jnp.linalg.norm(change[:, 3:], axis=1).max()
    baseline_m = jnp.linalg.norm(baselines, axis=1).max()
    parallax = shift_m * inverse_depth
    return state.rig.lens[0] * ((turn + parallax) ** 2 + parallax * shift_m / (baseline_m + shift_m + 1e-9))
