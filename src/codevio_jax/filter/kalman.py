"""The Kalman update, and what is done to the covariance when states are added."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from codevio_jax.filter import layout as at
from codevio_jax.filter import scale
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.state import FilterState, FirstEstimates, Navigation
from codevio_jax.geometry.rotations import exp, rotate, small_matmul

_SQUARE_BLOCKS = 4  # a side

Gate = Callable[[Array, Array], Array]
"""From the innovation and its covariance, a weight from 0 to 1 for each row."""


class Rows(NamedTuple):
    """Whitened measurements: residual = jacobian @ error[columns] + noise, with noise ~ N(0, I)."""

    columns: slice
    jacobian: Float[Array, "rows columns"]
    residual: Float[Array, " rows"]


class Belief(NamedTuple):
    """A Gaussian over the error state. Conditioning it on several `Rows` in turn is one joint EKF update."""

    error: Float[Array, " states"]
    covariance: Float[Array, "states states"]


def prior(state: FilterState) -> Belief:
    return Belief(jnp.zeros(state.layout.size), state.covariance)


def condition(belief: Belief, rows: Rows, gate: Gate | None = None) -> tuple[Belief, Array]:
    """With S = H P H' + I = L L' and W = inv(L) H P: x += W' inv(L) (r - H x) and P -= W' W. Gives the weights too."""
    hp = rows.jacobian @ belief.covariance[rows.columns]
    hph = hp[:, rows.columns] @ rows.jacobian.T
    innovation = rows.residual - rows.jacobian @ belief.error[rows.columns]
    identity = jnp.eye(len(hph))
    weights = jnp.ones_like(innovation) if gate is None else gate(innovation, hph + identity)
    root = lax.linalg.cholesky(weights[:, None] * hph * weights[None] + identity, symmetrize_input=False)
    whitener = solve_triangular(root, jnp.diag(weights), lower=True)
    w = whitener @ hp
    return Belief(belief.error + (whitener @ innovation) @ w, belief.covariance - _square(w)), weights


def inner(a: Array, b: Array) -> Array:
    """a' b. Left to fold the transpose into the product, XLA picks a CPU kernel that takes twice as long."""
    return lax.optimization_barrier(a.T) @ b


def _square(w: Array) -> Array:
    """w' w, from its blocks on and below the diagonal, which are five eighths of the work."""
    size = w.shape[1]
    width = 8 * -(-size // (8 * _SQUARE_BLOCKS))
    starts = range(0, size, width)
    transposed = lax.optimization_barrier(w.T)
    strips = {start: transposed[start:] @ w[:, start : start + width] for start in starts}

    def block(row: int, column: int) -> Array:
        return strips[column][row - column :][:width] if row >= column else block(column, row).T

    return jnp.block([[block(row, column) for column in starts] for row in starts])


def compress(columns: slice, gram: Array) -> Rows:
    """As few rows as there are columns, from the Gram matrix [H r]' [H r] of any number of them.

    The matrix is singular along the unobservable directions. A jitter at the level of rounding lets it be factored.
    """
    jitter = (1e-11 * jnp.diag(gram) + 1e-9).at[-1].add(1.0)
    root = lax.linalg.cholesky(gram + jnp.diag(jitter), symmetrize_input=False).T
    return Rows(columns, root[:-1, :-1], root[:-1, -1])


def partly(before: Belief, after: Belief, shares: Array) -> Belief:
    """A partial-update Schmidt filter: each state takes only its share of an update, with an honest covariance."""
    left = 1 - shares
    return Belief(
        error=after.error + left * (before.error - after.error),
        covariance=after.covariance + left[:, None] * left[None] * (before.covariance - after.covariance),
    )


def chi_square_limit(degrees: Array | int, config: FilterConfig) -> Array:
    """The gate's quantile, by Wilson and Hilferty's cube."""
    variance = 2 / (9 * jnp.maximum(degrees, 1))
    return degrees * (1 - variance + config.gate_sigmas * jnp.sqrt(variance)) ** 3


def set_block(covariance: Array, start: Array | int, cross: Array, own: Array) -> Array:
    """Overwrite the rows and columns from `start` with a new state's covariance with the others, and with itself."""
    start = jnp.asarray(start, jnp.int32)
    origin = jnp.zeros_like(start)
    cross = lax.dynamic_update_slice(cross, own, (origin, start))
    covariance = lax.dynamic_update_slice(covariance, cross, (start, origin))
    return lax.dynamic_update_slice(covariance, cross.T, (origin, start))


def correct(state: FilterState, belief: Belief, config: FilterConfig) -> FilterState:
    """Move the estimates by the error. Positions and the velocity turn about their first estimates."""
    layout = state.layout
    axis = scale.LongAxis.of(state, belief.covariance)
    error = belief.error
    stretch = config.scale_corrections * (axis.reading @ error)
    points = state.landmarks.points
    point_error = layout.landmarks.of(error)
    points = (
        (points + point_error).at[:, 2].set(scale.corrected_inverse_depths(points[:, 2], point_error[:, 2], stretch))
    )
    navigation = state.navigation
    first = state.first
    rig = state.rig
    clones = state.clones
    turn = error[at.ORIENTATION]
    clone_error = layout.clones.of(error)
    rotations = exp(jnp.concatenate([turn[None], error[None, at.EXTRINSIC_ROTATION], clone_error[:, :3]]))
    navigation = Navigation(
        small_matmul(rotations[0], navigation.world_from_imu),
        _moved(navigation.position, first.position, turn, error[at.POSITION]),
        _moved(navigation.velocity, first.velocity, turn, error[at.VELOCITY]),
        navigation.gyro_bias + error[at.GYRO_BIAS],
        navigation.accel_bias + error[at.ACCEL_BIAS],
        navigation.accel_scale + error[at.ACCEL_SCALE][0],
    )
    rig = replace(
        rig,
        imu_from_camera=small_matmul(rotations[1], rig.imu_from_camera),
        camera_in_imu=rig.camera_in_imu + error[at.EXTRINSIC_POSITION],
        time_offset_s=rig.time_offset_s + error[at.TIME_OFFSET][0],
        clock_drift=rig.clock_drift + error[at.CLOCK_DRIFT][0],
        gyro_gain=rig.gyro_gain + error[at.GYRO_GAIN].reshape(3, 3),
        lens=rig.lens + error[layout.lens.all],
    )
    position = _moved(clones.position, clones.first_position, clone_error[:, :3], clone_error[:, 3:])
    accel = clones.accel._replace(
        noise=clones.accel.noise + error[layout.accel_noise_columns],
        pending=clones.accel.pending + error[layout.accel_noise_columns],
        fast_gain=clones.accel.fast_gain + error[at.FAST_GAIN],
        slow_force=rotate(rotations[0], clones.accel.slow_force),
    )
    corrected = state._replace(
        navigation=navigation,
        first=FirstEstimates(
            jnp.where(config.first_estimates, first.position, navigation.position),
            jnp.where(config.first_estimates, first.velocity, navigation.velocity),
        ),
        rig=rig,
        clones=clones._replace(
            world_from_camera=small_matmul(rotations[2:], clones.world_from_camera),
            position=position,
            first_position=jnp.where(config.first_estimates, clones.first_position, position),
            accel=accel,
        ),
        landmarks=state.landmarks._replace(points=points),
        codes=state.codes._replace(values=state.codes.values + layout.codes.of(error)),
    )
    moved = config.scale_corrections * (scale.stretch(corrected) - scale.stretch(state))
    return corrected._replace(covariance=scale.carry(belief.covariance, axis, moved))


def _moved(value: Array, first: Array, turn: Array, shift: Array) -> Array:
    return value + shift + jnp.cross(turn, value - first)
