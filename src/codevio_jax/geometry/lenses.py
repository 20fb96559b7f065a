"""Lens models, each written once for both NumPy and JAX arrays.

`intrinsics` is always (fx, fy, cx, cy) followed by the model's coefficients. The top-left pixel is at (0, 0).
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from codevio_jax.geometry.arrays import AnyArray, repeat

LensModel = Literal["radtan", "equidistant", "omni", "double_sphere", "extended_unified"]

COEFFICIENTS: dict[LensModel, tuple[str, ...]] = {
    "radtan": ("k1", "k2", "p1", "p2", "k3"),
    "equidistant": ("k1", "k2", "k3", "k4"),
    "omni": ("k1", "k2", "p1", "p2", "xi"),
    "double_sphere": ("xi", "alpha"),
    "extended_unified": ("alpha", "beta"),
}


def project(model: LensModel, intrinsics: AnyArray, point_in_camera: AnyArray) -> AnyArray:
    """Pixels (..., 2) of points (..., 3). The result is a JAX array if the points are."""
    xp = point_in_camera.__array_namespace__()
    x, y, z = (point_in_camera[..., axis] for axis in range(3))
    coefficients = [intrinsics[4 + i] for i in range(len(COEFFICIENTS[model]))]
    u, v = _PROJECTIONS[model](xp, x, y, z, *coefficients)
    return xp.stack([intrinsics[0] * u + intrinsics[2], intrinsics[1] * v + intrinsics[3]], axis=-1)


def unproject(model: LensModel, intrinsics: AnyArray, pixel: AnyArray) -> AnyArray:
    """Unit bearings (..., 3) of pixels (..., 2); NaN where the lens maps no ray to the pixel."""
    xp = pixel.__array_namespace__()
    u = (pixel[..., 0] - intrinsics[2]) / intrinsics[0]
    v = (pixel[..., 1] - intrinsics[3]) / intrinsics[1]
    coefficients = [intrinsics[4 + i] for i in range(len(COEFFICIENTS[model]))]
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        x, y, z = _RAYS[model](xp, u, v, *coefficients)
        return xp.stack([x, y, z], axis=-1) / xp.sqrt(x * x + y * y + z * z)[..., None]


_NEWTON_STEPS = 5
_TABLE_SIZE = 64
_NEWTON_TOLERANCE = 1e-4  # on the normalised plane: a twentieth of a pixel at a focal length of 500


def _iterate(xp: Any, improve: Callable[[AnyArray], AnyArray], guess: AnyArray) -> AnyArray:
    return repeat(xp, _NEWTON_STEPS, lambda _, value: improve(value), guess)


def _rough_angle(
    xp: Any, radius_at: Callable[[AnyArray], AnyArray], radius: AnyArray, max_angle: float
) -> tuple[AnyArray, AnyArray]:
    """A start for Newton's method, from a table of `radius_at`, and the angle at which that stops rising.

    A fitted polynomial folds back beyond the field that it was fitted to. The solutions there are no rays of the lens,
    and Newton's method finds them if it starts from the pixel itself.
    """
    step = max_angle / _TABLE_SIZE
    rows = xp.arange(_TABLE_SIZE, dtype=radius.dtype)
    radii = radius_at(step * (rows + 1))
    fold = xp.min(xp.where(radii[1:] > radii[:-1], _TABLE_SIZE, rows[1:]))
    radii = xp.where(rows < fold, radii, xp.inf)
    below = np.searchsorted(radii, radius) if xp is np else xp.sum(radii < radius[..., None], axis=-1)
    return step * below.astype(radius.dtype), step * fold


def _distort(x: AnyArray, y: AnyArray, *coefficients: AnyArray) -> tuple[AnyArray, AnyArray]:
    k1, k2, p1, p2, k3 = coefficients
    r2 = x * x + y * y
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    return x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)


def _undistort(xp: Any, u: AnyArray, v: AnyArray, *coefficients: AnyArray) -> tuple[AnyArray, AnyArray]:
    k1, k2, p1, p2, k3 = coefficients

    def newton_step(guess: AnyArray) -> AnyArray:
        x, y = guess
        r2 = x * x + y * y
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        slope = 2 * (k1 + r2 * (2 * k2 + 3 * r2 * k3))
        du_dx = radial + slope * x * x + 2 * p1 * y + 6 * p2 * x
        dv_dy = radial + slope * y * y + 2 * p2 * x + 6 * p1 * y
        mixed = slope * x * y + 2 * p1 * x + 2 * p2 * y
        u_now, v_now = _distort(x, y, *coefficients)
        du = u - u_now
        dv = v - v_now
        determinant = du_dx * dv_dy - mixed * mixed
        return x + (dv_dy * du - mixed * dv) / determinant, y + (du_dx * dv - mixed * du) / determinant

    radius = xp.sqrt(u * u + v * v + 1e-18)
    angle, fold = _rough_angle(xp, lambda a: _distort(xp.tan(a), 0.0, k1, k2, 0.0, 0.0, k3)[0], radius, 1.55)
    scale = xp.tan(angle) / radius
    x, y = _iterate(xp, newton_step, (scale * u, scale * v))
    u_now, v_now = _distort(x, y, *coefficients)
    solved = (xp.abs(u - u_now) + xp.abs(v - v_now) < _NEWTON_TOLERANCE) & (x * x + y * y <= xp.tan(fold) ** 2)
    return xp.where(solved, x, xp.nan), xp.where(solved, y, xp.nan)


def _project_radtan(xp: Any, x: AnyArray, y: AnyArray, z: AnyArray, *coefficients: AnyArray) -> AnyArray:
    return _distort(x / z, y / z, *coefficients)


def _ray_radtan(xp: Any, u: AnyArray, v: AnyArray, *coefficients: AnyArray) -> AnyArray:
    return *_undistort(xp, u, v, *coefficients), xp.ones_like(u)


def _equidistant_radius(angle: AnyArray, *coefficients: AnyArray) -> AnyArray:
    k1, k2, k3, k4 = coefficients
    a2 = angle * angle
    return angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))


def _project_equidistant(xp: Any, x: AnyArray, y: AnyArray, z: AnyArray, *coefficients: AnyArray) -> AnyArray:
    r = xp.sqrt(x * x + y * y + 1e-18 * z * z)  # keeps value and derivative finite on the axis
    scale = _equidistant_radius(xp.arctan2(r, z), *coefficients) / r
    return scale * x, scale * y


def _ray_equidistant(xp: Any, u: AnyArray, v: AnyArray, *coefficients: AnyArray) -> AnyArray:
    k1, k2, k3, k4 = coefficients
    radius = xp.sqrt(u * u + v * v + 1e-18)

    def newton_step(angle: AnyArray) -> AnyArray:
        a2 = angle * angle
        slope = 1 + a2 * (3 * k1 + a2 * (5 * k2 + a2 * (7 * k3 + a2 * 9 * k4)))
        return angle + (radius - _equidistant_radius(angle, *coefficients)) / slope

    angle, fold = _rough_angle(xp, lambda a: _equidistant_radius(a, *coefficients), radius, np.pi)
    angle = _iterate(xp, newton_step, angle)
    solved = (xp.abs(radius - _equidistant_radius(angle, *coefficients)) < _NEWTON_TOLERANCE) & (angle > 0)
    angle = xp.where(solved & (angle <= fold), angle, xp.nan)
    return xp.sin(angle) * u / radius, xp.sin(angle) * v / radius, xp.cos(angle)


def _project_omni(xp: Any, x: AnyArray, y: AnyArray, z: AnyArray, *coefficients: AnyArray) -> AnyArray:
    *distortion, xi = coefficients
    denominator = z + xi * xp.sqrt(x * x + y * y + z * z)
    return _distort(x / denominator, y / denominator, *distortion, 0.0)


def _ray_omni(xp: Any, u: AnyArray, v: AnyArray, *coefficients: AnyArray) -> AnyArray:
    *distortion, xi = coefficients
    x, y = _undistort(xp, u, v, *distortion, 0.0)
    r2 = x * x + y * y
    to_sphere = (xi + xp.sqrt(1 + (1 - xi * xi) * r2)) / (1 + r2)
    return to_sphere * x, to_sphere * y, to_sphere - xi


def _project_double_sphere(xp: Any, x: AnyArray, y: AnyArray, z: AnyArray, xi: AnyArray, alpha: AnyArray) -> AnyArray:
    return _project_extended_unified(xp, x, y, z + xi * xp.sqrt(x * x + y * y + z * z), alpha, 1.0)


def _ray_double_sphere(xp: Any, u: AnyArray, v: AnyArray, xi: AnyArray, alpha: AnyArray) -> AnyArray:
    _, _, w = _ray_extended_unified(xp, u, v, alpha, 1.0)
    r2 = u * u + v * v
    to_sphere = (w * xi + xp.sqrt(w * w + (1 - xi * xi) * r2)) / (w * w + r2)
    return to_sphere * u, to_sphere * v, to_sphere * w - xi


def _project_extended_unified(
    xp: Any, x: AnyArray, y: AnyArray, z: AnyArray, alpha: AnyArray, beta: AnyArray
) -> AnyArray:
    denominator = alpha * xp.sqrt(beta * (x * x + y * y) + z * z) + (1 - alpha) * z
    return x / denominator, y / denominator


def _ray_extended_unified(xp: Any, u: AnyArray, v: AnyArray, alpha: AnyArray, beta: AnyArray) -> AnyArray:
    r2 = beta * (u * u + v * v)
    return u, v, (1 - alpha * alpha * r2) / (alpha * xp.sqrt(1 - (2 * alpha - 1) * r2) + 1 - alpha)


_PROJECTIONS: dict[LensModel, Callable[..., AnyArray]] = {
    "radtan": _project_radtan,
    "equidistant": _project_equidistant,
    "omni": _project_omni,
    "double_sphere": _project_double_sphere,
    "extended_unified": _project_extended_unified,
}
_RAYS: dict[LensModel, Callable[..., AnyArray]] = {
    "radtan": _ray_radtan,
    "equidistant": _ray_equidistant,
    "omni": _ray_omni,
    "double_sphere": _ray_double_sphere,
    "extended_unified": _ray_extended_unified,
}
