"""The zero-velocity update (ZUPT): no speed, and the same pose as at the last kept image."""

from functools import partial

import jax
import jax.numpy as jnp

from codevio_jax.filter import gates, kalman
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.updating import Update
from codevio_jax.geometry.rotations import skew, small_angle


@jax.named_scope("zero_velocity")
def update_with_zero_velocity(update: Update, config: FilterConfig) -> Update:
    """One gate covers all rows, so the filter's own motion overrules a false claim of rest."""
    rows = zero_velocity_rows(update.state, config)
    update, weights = update.conditioned(rows, partial(gates.gate_groups, len(rows.residual), config.gate_sigmas))
    return update._replace(tally=update.tally._replace(still=weights[0] > 0))


def zero_velocity_rows(state: FilterState, config: FilterConfig) -> kalman.Rows:
    clones = state.clones
    block = state.layout.clones
    now, before = clones.newest, clones.last_kept
    turn = small_angle(clones.world_from_imu[now] @ clones.world_from_imu[before].T)
    motion = jnp.concatenate([state.navigation.velocity, turn, clones.position[now] - clones.position[before]])

    # Both vectors are measured in axes that turn with the rig, hence the terms in the first estimates.
    of_motion = jnp.hstack([skew(state.first.velocity), jnp.zeros((3, 3)), jnp.eye(3)])
    of_before = (-jnp.eye(6)).at[3:, :3].set(skew(clones.first_position[now] - clones.first_position[before]))
    of_clones = block.spread(jnp.eye(6), now) + block.spread(of_before, before)
    jacobian = jnp.zeros((9, block.stop)).at[:3, at.MOTION].set(of_motion).at[3:, block.all].set(of_clones)
    sigmas = jnp.repeat(jnp.array([config.still_sigma_m_s, config.still_sigma_rad, config.still_sigma_m]), 3)
    cost = kalman.whitening_cost(sigmas).sum()
    return kalman.Rows(slice(0, block.stop), jacobian / sigmas[:, None], -motion / sigmas, cost)
