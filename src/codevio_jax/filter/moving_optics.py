"""A phone's camera: its stabiliser shifts the image, focusing zooms it, and its encoder may lose a frame.

Shift and zoom are Gauss-Markov processes with a value for each clone. Their variances are estimated from the
landmarks' common mode, and count as 0 while they are as small as a rigid camera's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from codevio_jax.filter import layout as at
from codevio_jax.filter.common_mode import UNKNOWN, CommonMode, fit_common_mode
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.kalman import set_block
from codevio_jax.filter.propagation import bridging_covariance, clone_rates
from codevio_jax.filter.state import FilterState, Optics
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.geometry.control_flow import when
from codevio_jax.models.optics import RIGID_SIGMAS_PX

# Each triple is for the shift along x and y, and the zoom.
_SHIFT = slice(0, 2)
_TIME_CONSTANTS_S = np.array([0.3, 0.3, 10.0])
_RIGID_VARIANCES = RIGID_SIGMAS_PX**2
_SHARING = np.array([[0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 1.0]])  # The two shifts have one variance.
_MEMORY_S, _PRIOR_S, _LONGEST_LOOK_S = 3.0, 0.5, 0.3
_MAX_SURPRISE = 100.0  # times the variance that was expected
_SUSPECT_NOISE_FACTOR, _SUSPECT_LANDMARK_SHARE = 5.0, 0.25
_SUSPECTED_SIGMAS_PX, _SUSPICION_DOUBLES_S = np.array([1.5, 6.0]), 0.2
_SLIP_SIGMAS, _LEAST_SLIP_S = 7.0, 0.012  # Sound recordings reach 6 sigmas.


@jax.named_scope("moving_optics")
def follow_optics(
    state: FilterState, config: FilterConfig, may_look: Bool[Array, ""], image_period_s: AnyArray
) -> FilterState:
    """Give the newest clone its optics. They need landmarks, and `config.online_calibration`."""
    if not config.landmarks:
        return state
    gap_s = jnp.abs(state.time_s - state.clones.time_s[state.clones.last_kept])
    persistence = jnp.exp(-gap_s / _TIME_CONSTANTS_S)
    renewal = 1 - persistence**2
    state = _carry_over(state, persistence)

    # What comes of this moves in steps, so it has no derivative.
    seen = when(may_look, lambda _: fit_common_mode(*lax.stop_gradient((state, config))), UNKNOWN)
    has_slipped = jnp.abs(seen.slip_s) > jnp.maximum(_SLIP_SIGMAS * seen.slip_sigma_s, _LEAST_SLIP_S)
    look_s = jnp.minimum(gap_s, _LONGEST_LOOK_S) * (may_look & ~has_slipped)
    optics = _learn_variances(state.optics, seen, renewal, look_s)
    variances = _with_suspected_shift(state, optics.variances, look_s)
    # In sparse images a shift is as good as white. It would then explain any error of the pose, and hide it.
    is_resolved = image_period_s < _TIME_CONSTANTS_S / 2
    optics = optics._replace(variances=jnp.where(is_resolved, variances, state.optics.variances))

    newest = state.layout.optics.indices(state.clones.newest)
    noise = config.online_calibration * renewal * _in_octaves(optics.variances)
    state = state._replace(optics=optics, covariance=state.covariance.at[newest, newest].add(noise))
    return _reopen_clock(state, config.online_calibration * has_slipped * jnp.round(seen.slip_s, 3))


def _carry_over(state: FilterState, persistence: Array) -> FilterState:
    """From the last kept image, as yet without the process's noise."""
    block = state.layout.optics
    clones = state.clones
    values = state.optics.values.at[clones.newest].set(persistence * state.optics.values[clones.last_kept])
    before = block.indices(clones.last_kept)
    cross = persistence[:, None] * state.covariance[before]
    covariance = set_block(state.covariance, block.offset(clones.newest), cross, cross[:, before] * persistence[None])
    return state._replace(optics=state.optics._replace(values=values), covariance=covariance)


def _learn_variances(optics: Optics, seen: CommonMode, renewal: Array, look_s: Array) -> Optics:
    """A fading mean of what each fit shows beyond its own variance, weighted by how well it could show that."""
    renewal = jnp.maximum(renewal, 1e-9)
    expected = renewal * jnp.maximum(optics.variances, _RIGID_VARIANCES)
    excess = jnp.minimum(seen.optics**2 - seen.optics_variances, _MAX_SURPRISE * (expected + seen.optics_variances))
    worth_s = look_s * (expected / (expected + seen.optics_variances)) ** 2
    evidence_s = optics.evidence_s * jnp.exp(-look_s / _MEMORY_S) + _SHARING @ worth_s
    change = _SHARING @ (worth_s * (excess / renewal - optics.variances)) / (evidence_s + _PRIOR_S)
    return optics._replace(variances=jnp.maximum(optics.variances + change, 0.0), evidence_s=evidence_s)


def _with_suspected_shift(state: FilterState, variances: Array, look_s: Array) -> Array:
    """Under a strong stabiliser no track passes the gate, so no landmark comes to show it.

    While the tracks fit badly and there are few landmarks, the shift's variance therefore grows until they do pass.
    """
    is_suspect = (state.noise_factor > _SUSPECT_NOISE_FACTOR) & (
        state.landmarks.active.mean() < _SUSPECT_LANDMARK_SHARE
    )
    grown = jnp.clip(variances[_SHIFT] * 2 ** (look_s / _SUSPICION_DOUBLES_S), *_SUSPECTED_SIGMAS_PX**2)
    return variances.at[_SHIFT].max(jnp.where(is_suspect, grown, 0.0))


def _in_octaves(variances: Array) -> Array:
    """The middle of the octave above `_RIGID_VARIANCES` in which each lies, and 0 below."""
    ratios = lax.stop_gradient(variances) / _RIGID_VARIANCES
    octaves = jnp.floor(jnp.log2(jnp.maximum(ratios, 1.0)))
    return jnp.where(ratios > 1, _RIGID_VARIANCES * 2 ** (octaves + 0.5), 0.0)


def _reopen_clock(state: FilterState, sigma_s: Array) -> FilterState:
    """The time offset may have jumped just before the newest image."""
    places = jnp.append(state.layout.clones.indices(state.clones.newest), at.TIME_OFFSET.start)
    jump = sigma_s * jnp.append(clone_rates(state), 1.0)
    noise = jnp.outer(jump, jump) + jnp.pad(bridging_covariance(sigma_s), (0, 1))
    return state._replace(covariance=state.covariance.at[jnp.ix_(places, places)].add(noise))
