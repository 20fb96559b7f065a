"""Roots of numbers and of matrices, with derivatives that stay finite and make no call to LAPACK.

Reverse mode would put the calls of JAX's own rules side by side, and under `vmap` two at once can deadlock a CPU.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def root(value: Array) -> Array:
    """The square root. Of anything but a positive number it is 0, and so is its derivative."""
    is_positive = value > 0
    return jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, value, 1.0)), 0.0)


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower L with L L' = `matrix`."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
def whitener(covariance: Array) -> Array:
    """inv(L), which makes a noise of this covariance standard normal."""
    return solve_triangular(cholesky(covariance), jnp.eye(len(covariance), dtype=covariance.dtype), lower=True)


def log_determinant(its_whitener: Float[Array, "n n"]) -> Float[Array, ""]:
    """Of a covariance."""
    return -2 * jnp.sum(jnp.log(jnp.diag(its_whitener)))


def _relative_change(inverse_factor: Array, change: Array) -> Array:
    """inv(L) dL, which is the lower half of inv(L) dS inv(L)'."""
    size = len(change)
    half = jnp.tri(size, dtype=change.dtype) - jnp.eye(size, dtype=change.dtype) / 2
    return half * (inverse_factor @ change @ inverse_factor.T)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    factor += 0 * inverse[-1, 0]  # Whatever is factored next then waits for that call.
    return factor, factor @ _relative_change(inverse, *tangents)


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = whitener(*primals)
    return inverse, -_relative_change(inverse, *tangents) @ inverse
