"""What all landmarks' innovations have in common, before any gate: a shift of the image, a zoom, a slip in time.

With S the innovations' covariance and B the effect of those four, this is the generalised least-squares fit
inv(B' inv(S) B) B' inv(S) r. Whatever an uncertain pose can explain thus counts for little.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from codevio_jax.filter import landmarks
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.layout import Block
from codevio_jax.filter.propagation import clone_rates
from codevio_jax.filter.state import FilterState
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.geometry.linear_algebra import whitener

_OPTICS, _SLIP, _RESIDUAL = slice(0, 3), 3, 4
_PRIOR_SIGMAS = np.array([100.0, 100.0, 100.0, 0.2])  # pixels and seconds: wide, but finite without landmarks
_REWEIGHTINGS = 5
_FEWEST_AGREEING = (3, 6)  # by the filter's size. Four unknowns fit any two landmarks, also mistracked ones.
_OUTLIER_FACTOR = 3.0  # A landmark whose chi-square is this many times the usual one has half a say.


class CommonMode(NamedTuple):
    optics: Float[AnyArray, "3"]
    """What the newest clone's `Optics.values` lack, if the image is on time."""
    optics_variances: Float[AnyArray, "3"]
    slip_s: Float[AnyArray, ""]
    """How late the image is, whatever the optics did."""
    slip_sigma_s: Float[AnyArray, ""]


UNKNOWN = CommonMode(np.zeros(3), np.full(3, 1e8), slip_s=np.zeros(()), slip_sigma_s=np.ones(()))


@jax.named_scope("common_mode")
def fit_common_mode(state: FilterState, config: FilterConfig) -> CommonMode:
    """In camera 0's newest image."""
    rows, is_seen = landmarks.tracked_rows(state, state.landmarks.active, config)
    count = 2 * config.landmarks
    jacobian, residual = rows.jacobian, rows.residual

    def of_newest(block: Block) -> Array:
        return lax.dynamic_slice_in_dim(
            jacobian, block.offset(state.clones.newest) - rows.columns.start, block.width, 1
        )

    effects = jnp.column_stack([of_newest(state.layout.optics), of_newest(state.layout.clones) @ clone_rates(state)])
    spread = rows.times(rows.times(state.covariance).T)
    weights = jnp.sqrt(_robust_weights(effects, residual, jnp.diag(spread) + 1, is_seen))
    whitening = whitener(weights[:, None] * spread * weights[None] + jnp.eye(count)) * weights[None]
    system = whitening @ jnp.column_stack([effects, residual])
    gram = system.T @ system

    # The inverse factor is triangular, so its first rows fit the optics alone, and its last the slip beside them.
    inverse_root = whitener(gram[:_RESIDUAL, :_RESIDUAL] + np.diag(_PRIOR_SIGMAS**-2))
    scores = inverse_root @ gram[:_RESIDUAL, _RESIDUAL]
    of_optics = inverse_root[_OPTICS, _OPTICS]
    slip_sigma_s = inverse_root[_SLIP, _SLIP]
    fit = CommonMode(
        scores[_OPTICS] @ of_optics, jnp.sum(of_optics**2, axis=0), scores[_SLIP] * slip_sigma_s, slip_sigma_s
    )
    agreeing = jnp.sum(weights[::2] ** 2 * is_seen)
    fewest = np.clip(config.landmarks / 4, *_FEWEST_AGREEING)
    return jax.tree.map(partial(jnp.where, agreeing >= fewest), fit, UNKNOWN)


def _robust_weights(effects: Array, residual: Array, variances: Array, is_seen: Bool[Array, " landmarks"]) -> Array:
    """For each row: low for a landmark that does not move with the others."""

    def reweigh(_: Array, weights: Array) -> Array:
        weighted = (jnp.repeat(weights, 2) / variances)[:, None] * effects
        inverse_root = whitener(effects.T @ weighted + np.diag(_PRIOR_SIGMAS**-2))
        left = residual - effects @ ((inverse_root @ (residual @ weighted)) @ inverse_root)
        chi_squares = jnp.sum((left**2 / variances).reshape(-1, 2), axis=1)
        usual = jnp.maximum(jnp.sum(weights * chi_squares) / (jnp.sum(weights * is_seen) + 1), 2.0)
        return 1 / (1 + (chi_squares / (_OUTLIER_FACTOR * usual)) ** 2)

    return jnp.repeat(lax.fori_loop(0, _REWEIGHTINGS, reweigh, jnp.ones(len(is_seen))), 2)
