"""The zero-velocity update: no speed, and the same pose as at the last kept image."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from codevio_jax.filter import kalman
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.state import FilterState
from codevio_jax.geometry.rotations import skew, small_angle


@jax.named_scope("standstill")
def update_with_standstill(state: FilterState, config: FilterConfig) -> tuple[FilterState, Array]:
    """Apply it if the filter's own motion agrees, and say whether it did."""

    def gate(innovation: Array, covariance: Array) -> Array:
        chi_square = innovation @ jax.scipy.linalg.solve(covariance, innovation, assume_a="pos")
        return jnp.full_like(innovation, chi_square < kalman.chi_square_limit(len(innovation), config))

    belief, weights = kalman.condition(kalman.prior(state), standstill_rows(state, config), gate)
    return kalman.correct(state, belief, config), weights[0] > 0


def standstill_rows(state: FilterState, config: FilterConfig) -> kalman.Rows:
    clones = state.clones
    block = state.layout.clones
    now, before = clones.newest, clones.last_kept
    turn = small_angle(clones.world_from_camera[now] @ clones.world_from_camera[before].T)
    motion = jnp.concatenate([state.navigation.velocity, turn, clones.position[now] - clones.position[before]])

    # Both vectors are measured in axes that turn with the rig, hence the terms in the first estimates.
    of_motion = jnp.hstack([skew(state.first.velocity), jnp.zeros((3, 3)), jnp.eye(3)])
    of_before = (-jnp.eye(6)).at[3:, :3].set(skew(clones.first_position[now] - clones.first_position[before]))
    of_clones = block.spread(jnp.eye(6), now) + block.spread(of_before, before)
    jacobian = jnp.zeros((9, block.stop)).at[:3, at.MOTION].set(of_motion).at[3:, block.all].set(of_clones)
    sigmas = jnp.repeat(jnp.array([config.still_sigma_m_s, config.still_sigma_rad, config.still_sigma_m]), 3)
    return kalman.Rows(slice(0, block.stop), jacobian / sigmas[:, None], -motion / sigmas)
