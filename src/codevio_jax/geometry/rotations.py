"""Rotation matrices in JAX, and products of many small matrices."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def exp(rotation_vector: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3 3"]:
    import jaxlie  # only when traced, since it brings in Flax

    return jaxlie.SO3.exp(rotation_vector).as_matrix()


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
