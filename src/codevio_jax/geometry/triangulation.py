"""A point from its bearings, in anchored inverse depth: (x/z, y/z, 1/z) in the anchor camera.

Written once for both NumPy and JAX arrays, over any leading axes. The result is a JAX array if the bearings are.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from codevio_jax.geometry.arrays import repeat

_GAUSS_NEWTON_STEPS = 3
_DAMPING = 1e-7  # keeps the inverse depth finite when there is no baseline


def triangulate(
    anchor_bearing: Float[Array | np.ndarray, "*batch 3"],
    bearings: Float[Array | np.ndarray, "*batch views 3"],
    baselines: Float[Array | np.ndarray, "*batch views 3"],
    seen: Bool[Array | np.ndarray, "*batch views"],
    *,
    outlier_rad: float | None = None,
    steps: int = _GAUSS_NEWTON_STEPS,
) -> Any:
    """(..., 3): the point that best fits unit `bearings`.

    `baselines` lead from each camera to the anchor, and all is in the anchor's axes. The anchor need not be one of the
    views. With `outlier_rad` the loss is Cauchy's, and a bearing that misses by so much has half its weight.
    Without `steps` of Gauss-Newton, the result is the linear one on the anchor's ray.
    """
    xp: Any = bearings.__array_namespace__()
    bearings = xp.where(seen[..., None], bearings, 0.0)
    ray = anchor_bearing / anchor_bearing[..., 2:]
    across_ray = xp.cross(bearings, ray[..., None, :])
    across_baseline = xp.cross(bearings, baselines)
    parallax = -xp.sum(across_ray * across_baseline, axis=(-2, -1))
    inverse_depth = parallax / (xp.sum(across_baseline**2, axis=(-2, -1)) + _DAMPING)
    point = xp.concatenate([ray[..., :2], inverse_depth[..., None]], axis=-1)

    def improve(_: Any, point: Any) -> Any:
        return point + _gauss_newton_step(xp, point, bearings, baselines, seen, outlier_rad)

    return repeat(xp, steps, improve, point)


def _gauss_newton_step(xp: Any, point: Any, bearings: Any, baselines: Any, seen: Any, outlier_rad: float | None) -> Any:
    """On the difference of unit vectors, which weighs every part of a wide lens alike."""
    point = point[..., None, :]
    rays = xp.concatenate([point[..., :2], xp.ones_like(point[..., 2:])], axis=-1) + point[..., 2:] * baselines
    length = xp.linalg.norm(rays, axis=-1, keepdims=True)
    unit = rays / length
    residuals = bearings - unit
    weights = seen[..., None].astype(unit.dtype)
    if outlier_rad is not None:
        weights = weights / xp.sqrt(1 + xp.sum(residuals**2, axis=-1, keepdims=True) / outlier_rad**2)
    axes = xp.eye(3, dtype=unit.dtype)
    moves = (xp.broadcast_to(axes[0], unit.shape), xp.broadcast_to(axes[1], unit.shape), baselines)
    columns = [weights * (move - unit * xp.sum(unit * move, axis=-1, keepdims=True)) / length for move in moves]
    transposed = xp.stack(columns, axis=-3).reshape(*seen.shape[:-1], 3, -1)
    normal = xp.sum(transposed[..., :, None, :] * transposed[..., None, :, :], axis=-1)
    gradient = xp.sum(transposed * (weights * residuals).reshape(*seen.shape[:-1], 1, -1), axis=-1)
    return xp.sum(invert_3x3(normal + _DAMPING * xp.broadcast_to(axes, normal.shape)) * gradient[..., None, :], axis=-1)


def invert_3x3(matrix: Float[Array | np.ndarray, "*batch 3 3"]) -> Any:
    """By the adjugate, which under `vmap` is far quicker than one LAPACK call per matrix."""
    xp: Any = matrix.__array_namespace__()
    cofactors = xp.cross(xp.roll(matrix, -1, axis=-2), xp.roll(matrix, -2, axis=-2))
    return cofactors.mT / xp.sum(matrix[..., :1, :] * cofactors[..., :1, :], axis=-1, keepdims=True)
