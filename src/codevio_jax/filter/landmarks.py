"""Long-lived points in the state: their reprojection, delayed initialisation and change of anchor."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from codevio_jax.filter import gates, kalman, tracks
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.state import FilterState, Landmarks
from codevio_jax.filter.updating import Features, Update
from codevio_jax.filter.window import Viewpoint, pixel_rows, viewpoints
from codevio_jax.geometry.rotations import small_matmul
from codevio_jax.models.reprojection import inverse_depth_form, predict, through_extrinsics
from codevio_jax.models.stereo import match_rows

_MAX_STRIKES = 2
_TURNS, _LEAST_MATCHES = 3, 8


def drift_landmarks(state: FilterState, duration_s: Array, config: FilterConfig) -> FilterState:
    """A track that slides over the image is a landmark whose bearing takes a random walk."""
    block = state.layout.landmarks
    variance = (config.drift_px / state.rig.lens[0]) ** 2 * jnp.abs(duration_s)
    of_bearings = jnp.diag(jnp.tile(jnp.array([variance, variance, 0.0]), block.count))
    return state._replace(covariance=state.covariance.at[block.all, block.all].add(of_bearings))


@jax.named_scope("landmarks")
def update_with_landmarks(update: Update, config: FilterConfig) -> Update:
    """Each view has a gate of its own. A landmark gets a strike if that of camera 0 refuses it."""
    state = update.state
    if not config.landmarks:
        return update
    rows, is_seen = reprojection_rows(state, update.old_landmarks, config)
    update, weights = update.conditioned(rows, partial(gates.gate_groups, 2, config.gate_sigmas))
    is_behind = update.old_landmarks & state.tracks.found[state.landmarks.track, state.clones.newest, 0] & ~is_seen
    refused = is_behind | (is_seen & (weights[: 2 * config.landmarks : 2] == 0))
    state = state._replace(
        landmarks=state.landmarks._replace(strikes=jnp.where(refused, state.landmarks.strikes + 1, 0))
    )
    update = update._replace(state=tracks.forget_views(state, tracks.is_landmark(state)))
    return update.counting(accepted=jnp.sum(is_seen & ~refused), refused=refused.sum())


def reprojection_rows(state: FilterState, wanted: Array, config: FilterConfig) -> tuple[kalman.Rows, Array]:
    """`tracked_rows`, and after them those of another camera's matches."""
    rows, is_seen = tracked_rows(state, wanted, config)
    for camera in range(1, len(state.rig.cameras)):
        more = _match_rows(state, camera, is_seen, config)
        jacobian, residual, of_points = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), *((of.jacobian, of.residual, of.of_points) for of in (rows, more))
        )
        rows = kalman.Rows(rows.columns, jacobian, residual, rows.cost + more.cost, of_points)
    return rows, is_seen


def tracked_rows(state: FilterState, wanted: Array, config: FilterConfig) -> tuple[kalman.Rows, Array]:
    """Two rows for each landmark, from camera 0's newest image; and which of these pairs are real."""
    slots = jnp.arange(config.landmarks)
    system, is_seen = _pixel_rows(state, 0, None, wanted)
    return _whitened(state, slots, system, is_seen, config.sigma_px), is_seen


def _match_rows(state: FilterState, camera: int, is_tracked: Array, config: FilterConfig) -> kalman.Rows:
    """The landmarks take turns, since a match errs alike from one image to the next."""
    newest = state.clones.newest
    count = max(-(-config.landmarks // _TURNS), min(config.landmarks, _LEAST_MATCHES))
    slots = (newest * count + jnp.arange(count)) % config.landmarks
    first, _ = _pixel_rows(state, 0, slots, is_tracked[slots])
    second, is_seen = _pixel_rows(state, camera, slots, is_tracked[slots])
    return _whitened(state, slots, jax.vmap(match_rows)(first, second), is_seen, config.match_noise * config.sigma_px)


def _pixel_rows(state: FilterState, camera: int, slots: Array | None, wanted: Array) -> tuple[Array, Array]:
    """[H_f H r] in a camera's newest image, for the landmarks in `slots` or for all; and which of them it saw."""
    layout = state.layout
    held = state.landmarks if slots is None else jax.tree.map(lambda values: values[slots], state.landmarks)
    newest = state.clones.newest

    def of_view(point: Array, anchor: Viewpoint, pixel: Array) -> tuple[Array, Array]:
        observer = viewpoints(state, camera).at(newest)
        residual, of_point, of_blocks, is_ahead = pixel_rows(state, camera, point, anchor, observer, pixel)
        jacobian = layout.join(layout.feature_columns, **of_blocks)
        return jnp.hstack([of_point, jacobian, residual[:, None]]), is_ahead

    points = _harmless_unless(wanted, held.points)
    pixels = state.tracks.pixels[held.track, newest][:, camera]
    system, is_ahead = jax.vmap(of_view)(points, viewpoints(state).at(held.anchor), pixels)
    return system, state.tracks.found[held.track, newest][:, camera] & wanted & is_ahead


def _whitened(state: FilterState, slots: Array, system: Array, is_seen: Array, sigma_px: float) -> kalman.Rows:
    system = jnp.where(is_seen[:, None, None], system, 0.0).reshape(2 * len(system), -1) / sigma_px
    cost = 2 * is_seen.sum() * kalman.whitening_cost(jnp.asarray(sigma_px))
    of_points = kalman.PointColumns(jnp.repeat(state.layout.landmarks.offset(slots), 2), system[:, :3])
    return kalman.Rows(state.layout.feature_columns, system[:, 3:-1], system[:, -1], cost, of_points)


def drop_unsound(landmarks: Landmarks, config: FilterConfig) -> Landmarks:
    """Those that the gate keeps refusing, or whose depth has become absurd."""
    inverse_depth = landmarks.points[:, 2]
    sound = (landmarks.strikes < _MAX_STRIKES) & (inverse_depth > 0) & (inverse_depth < 1 / config.min_depth_m)
    active = landmarks.active & sound
    return landmarks._replace(active=active, points=_harmless_unless(active, landmarks.points))


def _harmless_unless(wanted: Array, points: Array) -> Array:
    """A mask keeps a free slot's NaN out of a result, but not out of its gradient."""
    return jnp.where(wanted[:, None], points, jnp.array([[0.0, 0.0, 1.0]]))


@jax.named_scope("promote")
def promote(
    state: FilterState, features: Features, merit: Array, prior_error: Array, config: FilterConfig
) -> tuple[FilterState, Array, Array]:
    """Delayed initialisation of the features with the most `merit`. Also gives the error's new mean, and which.

    The three rows that fix a point become its state; the rows orthogonal to them update the rest as usual. The point
    stays where it was linearised, and what those rows say of it goes into the error. Moved at once, it would disagree
    with its own covariance about the direction of scale.
    """
    count = min(config.new_landmarks_per_update, config.landmarks, config.features_per_update)
    if count == 0:
        return state, prior_error, jnp.zeros_like(merit, bool)
    columns = state.layout.feature_columns
    fit = features.depth_sigma < config.landmark_max_depth_sigma
    best_merit, best = lax.top_k(jnp.where(fit, merit, 0.0).astype(jnp.float32), count)
    taken = (best_merit > 0) & (jnp.arange(count) < jnp.sum(~state.landmarks.active))
    new = jax.tree.map(lambda value: value[best], features)

    jacobian = -jnp.where(taken[:, None, None], new.solution[..., :-1], 0.0).reshape(3 * count, -1)
    cross = jacobian @ state.covariance[columns]
    noise = jnp.where(jnp.eye(count, dtype=bool)[:, None, :, None], new.covariance[:, :, None], 0.0)
    own = cross[:, columns] @ jacobian.T + noise.reshape(3 * count, 3 * count)
    state_after = add_landmarks(state, NewLandmarks(new.points, new.anchor, new.track, taken, cross, own))

    block = state.layout.landmarks
    errors = _Placing.of(state, taken).put(block.of(prior_error), new.points_given(prior_error[columns]) - new.points)
    promoted = jnp.any((jnp.arange(len(fit))[:, None] == best[None]) & taken[None], axis=1)
    return state_after, prior_error.at[block.all].set(errors.ravel()), promoted


class NewLandmarks(NamedTuple):
    points: Array
    anchor: Array
    track: Array
    taken: Array
    """Those that are taken come first."""
    cross: Array
    """Their covariance with the state."""
    own: Array
    """Their covariance with each other."""


def add_landmarks(state: FilterState, new: NewLandmarks) -> FilterState:
    """They take the first free slots."""
    block = state.layout.landmarks
    placing = _Placing.of(state, new.taken)
    of_rows = _Placing(jnp.repeat(placing.is_new, 3), (3 * placing.source[:, None] + jnp.arange(3)[None]).ravel())
    cross = new.cross.at[:, block.all].set(of_rows.put(new.cross[:, block.all].T, new.own.T).T)
    rows = of_rows.put(state.covariance[block.all], cross)
    among_landmarks = of_rows.put(rows[:, block.all].T, cross[:, block.all])
    values = Landmarks(new.points, new.anchor, new.track, new.taken, strikes=jnp.zeros_like(new.track))
    return state._replace(
        landmarks=jax.tree.map(placing.put, state.landmarks, values),
        covariance=kalman.set_block(state.covariance, block.start, rows, among_landmarks),
    )


class _Placing(NamedTuple):
    """For each slot, whether it takes a new value, and which. XLA would compile and run a scatter as a loop."""

    is_new: Array
    source: Array

    @classmethod
    def of(cls, state: FilterState, taken: Array) -> "_Placing":
        is_free = ~state.landmarks.active
        rank = jnp.sum(jnp.tri(len(is_free), k=-1, dtype=bool) & is_free[None], axis=1)
        return cls(is_free & (rank < taken.sum()), jnp.minimum(rank, len(taken) - 1))

    def put(self, table: Array, values: Array) -> Array:
        chosen = values.at[self.source].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(self.is_new.reshape(-1, *[1] * (table.ndim - 1)), chosen.astype(table.dtype), table)


@jax.named_scope("change_anchor")
def change_anchor(state: FilterState) -> FilterState:
    """Move the landmarks of the oldest clone to the newest, with their covariance."""
    landmarks = state.landmarks
    clones = state.clones
    layout = state.layout
    if not layout.landmarks.count:
        return state
    old, new = (viewpoints(state).at(slot) for slot in (clones.oldest, clones.newest))
    moves = landmarks.active & (landmarks.anchor == old.clone)

    def move(point: Array, is_moving: Array) -> tuple[Array, Array, Array]:
        # One that stays is "moved" to its own anchor, where it cannot lie in the camera's plane.
        target = jax.tree.map(partial(jnp.where, is_moving), new.pose, old.pose)
        moved = predict(inverse_depth_form, point, old.pose, target)
        of_old, of_extrinsics = through_extrinsics(moved.of_anchor, old.world_from_imu, old.lever)
        of_new, also_of_extrinsics = through_extrinsics(moved.of_observer, new.world_from_imu, new.lever)
        return moved.value, moved.of_point, jnp.hstack([of_old, of_new, of_extrinsics + also_of_extrinsics])

    points, of_point, of_poses = jax.vmap(move)(landmarks.points, moves)
    of_point = jnp.where(moves[:, None, None], of_point, jnp.eye(3)[None])
    of_poses = jnp.where(moves[:, None, None], of_poses, 0.0)
    poses = layout.clones.indices(jnp.stack([old.clone, new.clone])).ravel()
    poses = jnp.concatenate([poses, layout.extrinsics.indices(old.camera)])

    def transform(matrix: Array) -> Array:
        own = small_matmul(of_point, matrix[layout.landmarks.all].reshape(len(moves), 3, -1))
        return own.reshape(3 * len(moves), -1) + of_poses.reshape(-1, len(poses)) @ matrix[poses]

    cross = transform(state.covariance)
    return state._replace(
        landmarks=landmarks._replace(
            points=jnp.where(moves[:, None], points, landmarks.points),
            anchor=jnp.where(moves, new.clone, landmarks.anchor),
        ),
        covariance=kalman.set_block(state.covariance, layout.landmarks.start, cross, transform(cross.T)),
    )
