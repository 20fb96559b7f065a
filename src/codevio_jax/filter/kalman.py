"""The Kalman update, and what is done to the covariance when states are added."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from codevio_jax.filter import layout as at
from codevio_jax.filter import scale
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.gates import Verdict
from codevio_jax.filter.state import FilterState
from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.geometry.linear_algebra import cholesky, log_determinant, whitener
from codevio_jax.geometry.rotations import exp, rotate, small_matmul
from codevio_jax.models.imu import FirstEstimates, Navigation
from codevio_jax.models.rig import Rig

LOG_TAU = float(np.log(2 * np.pi))

Gate = Callable[[Array, Array], Verdict]
"""Is given the innovation and its covariance."""


class PointColumns(NamedTuple):
    """The part of a Jacobian that lies in one landmark's three columns for each row."""

    start: Int[Array, " rows"]
    jacobian: Float[Array, "rows 3"]


class Rows(NamedTuple):
    """Whitened measurements: residual = H error + noise, with noise ~ N(0, I). H is `jacobian` in `columns`."""

    columns: slice
    jacobian: Float[Array, "rows columns"]
    residual: Float[Array, " rows"]
    cost: Float[AnyArray, ""] = 0.0
    """What whitening and compressing have taken out of -2 log likelihood."""
    of_points: PointColumns | None = None
    """More of H, which would be almost all zeros in `jacobian`."""

    def times(self, matrix: Float[Array, "states _columns"]) -> Float[Array, "rows _columns"]:
        """H `matrix`"""
        product = self.jacobian @ matrix[self.columns]
        if self.of_points is None:
            return product
        start, jacobian = self.of_points
        return sum((jacobian[:, axis, None] * matrix[start + axis] for axis in range(3)), product)


class Belief(NamedTuple):
    """A Gaussian over the error state. Conditioning it on several `Rows` in turn is one joint EKF update."""

    error: Float[Array, " states"]
    covariance: Float[Array, "states states"]


def condition(belief: Belief, rows: Rows, gate: Gate | None = None) -> tuple[Belief, Array, Array]:
    """With S = H P H' + I = L L' and W = inv(L) H P: x += W' inv(L) (r - H x) and P -= W' W.

    Also gives the gate's weights, and the log-likelihood of the innovation.
    """
    hp = rows.times(belief.covariance)
    hph = rows.times(hp.T)
    innovation = rows.residual - rows.times(belief.error[:, None])[:, 0]
    identity = jnp.eye(len(hph))
    weights, refused_cost = gate(innovation, hph + identity) if gate else (jnp.ones_like(innovation), 0.0)
    whitening = whitener(weights[:, None] * hph * weights[None] + identity)
    w = (whitening * weights[None]) @ hp
    surprise = whitening @ (weights * innovation)
    cost = surprise @ surprise + log_determinant(whitening) + refused_cost + rows.cost
    return Belief(belief.error + surprise @ w, belief.covariance - inner(w, w)), weights, -cost / 2


def whitening_cost(sigmas: Array) -> Array:
    """`Rows.cost` of each row that was divided by its sigma."""
    return 2 * jnp.log(sigmas) + LOG_TAU


def inner(a: Array, b: Array) -> Array:
    """a' b. Left to fold the transpose into the product, XLA picks a CPU kernel that takes twice as long."""
    return lax.optimization_barrier(a.T) @ b


def outer(a: Array, b: Array) -> Array:
    """a b', likewise."""
    return a @ lax.optimization_barrier(b.T)


def compress(columns: slice, gram: Array) -> Rows:
    """As few rows as there are columns, from the Gram matrix [H r]' [H r] of any number of them.

    The matrix is singular along the unobservable directions, and in slow motion is a small difference of large terms.
    A jitter at the level of their rounding lets it be factored.
    """
    jitter = (1e-11 * jnp.diag(gram) + 1e-9).at[-1].add(1.0)
    root = cholesky(gram + jnp.diag(jitter)).T
    return Rows(columns, root[:-1, :-1], root[:-1, -1], cost=root[-1, -1] ** 2 - jitter[-1])


def partly(before: Belief, after: Belief, shares: Array) -> Belief:
    """A partial-update Schmidt filter: each state takes only its share of an update, with an honest covariance."""
    left = 1 - shares
    return Belief(
        error=after.error + left * (before.error - after.error),
        covariance=after.covariance + left[:, None] * left[None] * (before.covariance - after.covariance),
    )


def set_block(covariance: Array, start: Array | int, cross: Array, own: Array) -> Array:
    """Overwrite the rows and columns from `start` with a new state's covariance with the others, and with itself."""
    start = jnp.asarray(start, jnp.int32)
    origin = jnp.zeros_like(start)
    cross = lax.dynamic_update_slice(cross, own, (origin, start))
    covariance = lax.dynamic_update_slice(covariance, cross, (start, origin))
    return lax.dynamic_update_slice(covariance, cross.T, (origin, start))


def correct(state: FilterState, belief: Belief, config: FilterConfig) -> FilterState:
    """Move the estimates by the error, and carry the covariance's long axis along."""
    axis = scale.LongAxis.of(state, belief.covariance)
    corrected = _moved_by(state, belief.error, axis, config)
    renewed = corrected.navigation.position, corrected.navigation.velocity, corrected.clones.position
    kept = *state.first, state.clones.first_position
    position, velocity, of_clones = (
        jnp.where(config.first_estimates, *pair) for pair in zip(kept, renewed, strict=True)
    )
    moved = config.scale_corrections * (scale.stretch(corrected) - scale.stretch(state))
    return corrected._replace(
        first=FirstEstimates(position, velocity),
        clones=corrected.clones._replace(first_position=of_clones),
        covariance=scale.carry(belief.covariance, axis, moved),
    )


def _moved_by(state: FilterState, error: Array, axis: scale.LongAxis, config: FilterConfig) -> FilterState:
    """Positions and the velocity turn about their first estimates."""
    stretch = axis.reading @ error
    layout = state.layout
    clones = state.clones
    turn = error[at.ORIENTATION]
    clone_error = layout.clones.of(error)
    extrinsic_error = layout.extrinsics.of(error)
    rotations = exp(jnp.concatenate([turn[None], clone_error[:, :3], extrinsic_error[:, :3]]))
    rotation, clone_rotations, camera_rotations = jnp.split(rotations, (1, 1 + len(clone_error)))
    accel = clones.accel._replace(
        noise=clones.accel.noise + error[layout.accel_noise_columns],
        pending=clones.accel.pending + error[layout.accel_noise_columns],
        fast_gain=clones.accel.fast_gain + error[at.FAST_GAIN],
        slow_force=rotate(rotation[0], clones.accel.slow_force),
    )
    points = state.landmarks.points
    point_error = layout.landmarks.of(error)
    inverse_depths = scale.corrected_inverse_depths(points[:, 2], point_error[:, 2], config.scale_corrections * stretch)
    return state._replace(
        navigation=moved_navigation(state, error),
        rig=_moved_rig(state, error, camera_rotations),
        clones=clones._replace(
            world_from_imu=small_matmul(clone_rotations, clones.world_from_imu),
            position=_moved(clones.position, clones.first_position, clone_error[:, :3], clone_error[:, 3:]),
            accel=accel,
        ),
        landmarks=state.landmarks._replace(points=(points + point_error).at[:, 2].set(inverse_depths)),
        codes=state.codes._replace(values=_moved_codes(state, error, stretch * jnp.minimum(axis.spread, 1.0))),
        own_states=state.own_states + error[layout.own.all],
        optics=state.optics._replace(values=state.optics.values + layout.optics.of(error)),
    )


def moved_navigation(state: FilterState, error: Array) -> Navigation:
    old = state.navigation
    turn = error[at.ORIENTATION]
    return Navigation(
        world_from_imu=small_matmul(exp(turn), old.world_from_imu),
        position=_moved(old.position, state.first.position, turn, error[at.POSITION]),
        velocity=_moved(old.velocity, state.first.velocity, turn, error[at.VELOCITY]),
        gyro_bias=old.gyro_bias + error[at.GYRO_BIAS],
        accel_bias=old.accel_bias + error[at.ACCEL_BIAS],
        accel_scale=old.accel_scale + error[at.ACCEL_SCALE][0],
    )


def _moved_codes(state: FilterState, error: Array, stretch: Array) -> Array:
    """Codes with a covariance of their own are in the filter's scale, so their maps stretch with it.

    Of a window too short to show the scale they take only a part, as joint codes do: its change is mostly drift.
    """
    if state.codes.are_joint:
        return state.codes.values + state.layout.codes.of(error)
    return state.codes.values.at[:, at.LOG_SCALE].add(state.codes.active * jnp.log(scale.growth(stretch)))


def _moved_rig(state: FilterState, error: Array, camera_rotations: Array) -> Rig:
    rig = state.rig
    cameras = (
        replace(
            camera,
            imu_from_camera=small_matmul(camera_rotations[index], camera.imu_from_camera),
            camera_in_imu=camera.camera_in_imu + state.layout.extrinsics.of(error)[index, 3:],
            lens=camera.lens + state.layout.lenses.of(error)[index],
        )
        for index, camera in enumerate(rig.cameras)
    )
    return replace(
        rig.with_cameras(*cameras),
        time_offset_s=rig.time_offset_s + error[at.TIME_OFFSET][0],
        clock_drift=rig.clock_drift + error[at.CLOCK_DRIFT][0],
        gyro_gain=rig.gyro_gain + error[at.GYRO_GAIN].reshape(3, 3),
    )


def _moved(value: Array, first: Array, turn: Array, shift: Array) -> Array:
    return value + shift + jnp.cross(turn, value - first)
