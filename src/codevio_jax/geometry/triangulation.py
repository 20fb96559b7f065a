"""A point from its bearings, in anchored inverse depth: (x/z, y/z, 1/z) in the anchor camera."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

_GAUSS_NEWTON_STEPS = 3
_DAMPING = 1e-7  # keeps the inverse depth finite when there is no baseline


def triangulate(
    anchor_bearing: Float[Array, "3"],
    bearings: Float[Array, "views 3"],
    baselines: Float[Array, "views 3"],
    seen: Bool[Array, " views"],
) -> Float[Array, "3"]:
    """The point that best fits unit `bearings`. `baselines` lead from each camera to the anchor; all in its axes."""
    bearings = jnp.where(seen[:, None], bearings, 0.0)
    ray = anchor_bearing / anchor_bearing[2]
    across_ray = jnp.cross(bearings, ray[None])
    across_baseline = jnp.cross(bearings, baselines)
    inverse_depth = -jnp.sum(across_ray * across_baseline) / (jnp.sum(across_baseline**2) + _DAMPING)

    def improve(_: Array, point: Array) -> Array:
        return point + _gauss_newton_step(point, bearings, baselines, seen)

    return lax.fori_loop(0, _GAUSS_NEWTON_STEPS, improve, ray.at[2].set(inverse_depth))


def _gauss_newton_step(point: Array, bearings: Array, baselines: Array, seen: Array) -> Array:
    """On the difference of unit vectors, which weighs every part of a wide lens alike."""
    rays = point.at[2].set(1.0)[None] + point[2] * baselines
    length = jnp.linalg.norm(rays, axis=-1, keepdims=True)
    unit = rays / length
    moves = (jnp.array([[1.0, 0.0, 0.0]]), jnp.array([[0.0, 1.0, 0.0]]), baselines)
    jacobian = jnp.stack([seen[:, None] * (m - unit * jnp.sum(unit * m, -1, keepdims=True)) / length for m in moves])
    jacobian = jacobian.reshape(3, -1)
    normal = jnp.sum(jacobian[:, None] * jacobian[None], axis=-1) + _DAMPING * jnp.eye(3)
    return jnp.sum(invert_3x3(normal) * jnp.sum(jacobian * (bearings - unit).reshape(1, -1), axis=-1)[None], axis=-1)


def invert_3x3(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """By the adjugate, which under `vmap` is far quicker than one LAPACK call per matrix."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, axis=0), jnp.roll(matrix, -2, axis=0))
    return cofactors.T / jnp.sum(matrix[0] * cofactors[0])
