"""Rotation matrices in JAX, and products of many small matrices."""

import jax.numpy as jnp
from jaxtyping import Array, Float

_SMALL_ANGLE = 1e-4


def exp(rotation_vector: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3 3"]:
    """Rodrigues' formula: I + a K + b K K. Near 0, series keep it and its derivatives finite."""
    angle2 = jnp.sum(rotation_vector**2, axis=-1)[..., None, None]
    is_small = angle2 < _SMALL_ANGLE**2
    angle = jnp.sqrt(jnp.where(is_small, 1.0, angle2))
    a = jnp.where(is_small, 1 - angle2 / 6, jnp.sin(angle) / angle)
    b = jnp.where(is_small, 1 / 2 - angle2 / 24, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    outer = rotation_vector[..., :, None] * rotation_vector[..., None, :]  # K K is this, less I angle^2
    identity = jnp.broadcast_to(jnp.eye(3, dtype=outer.dtype), outer.shape)
    return (1 - b * angle2) * identity + a * skew(rotation_vector) + b * outer


def small_angle(rotation: Float[Array, "3 3"]) -> Float[Array, "3"]:
    """The rotation vector of a small rotation, to second order."""
    return jnp.stack([rotation[j, i] - rotation[i, j] for i, j in ((1, 2), (2, 0), (0, 1))]) / 2


def skew(vector: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3 3"]:
    """The matrix of the cross product: `skew(a) @ b == cross(a, b)`."""
    return jnp.cross(jnp.eye(3, dtype=vector.dtype).reshape((1,) * (vector.ndim - 1) + (3, 3)), vector[..., None, :])


def small_matmul(a: Array, b: Array) -> Array:
    """`a @ b` for a short inner dimension. XLA fuses this form, where it would make a call for each product."""
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def rotate(rotation: Array, vector: Array) -> Array:
    """`rotation @ vector` over the leading axes of both."""
    return small_matmul(rotation, vector[..., None])[..., 0]
