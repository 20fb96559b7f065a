"""The derivative of the depth map with respect to the code, and the update that it allows."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float

from codevio_jax.depth.conditioning import Conditioning
from codevio_jax.depth.network import Network, decode
from codevio_jax.depth.resampling import sample_map

DEFAULT_STEP = 0.666
"""The paper's step. The decoder is affine, so a large step only lowers the rounding error."""


def code_jacobian(
    network: Network,
    conditioning: Conditioning,
    code: ArrayLike,
    method: Literal["fd", "jacfwd"] = "fd",
    step: ArrayLike = DEFAULT_STEP,
    pixels: ArrayLike | None = None,
) -> Float[Array, "*map code"]:
    """d(log inverse depth) / d(code): (224, 224, C), or (N, C) at `pixels`. The UNet is not run again."""
    code = jnp.asarray(code, conditioning.offset.dtype)
    function = partial(decode, network, conditioning, pixels=pixels)
    if method == "fd":
        return finite_differences(function, code, step)
    if method == "jacfwd":
        return jax.jacfwd(function)(code)
    raise ValueError(f"Unknown method {method!r} for the code Jacobian. Use 'fd' or 'jacfwd'.")


def finite_differences(function: Callable[[Array], Array], code: Float[Array, " code"], step: ArrayLike) -> Array:
    """The paper's forward differences, with all perturbed codes decoded as one batch.

    The code itself is the batch's last row: a pass of its own would add a tenth to the time.
    """
    step = jnp.asarray(step, code.dtype)
    codes = code[None] + step * jnp.eye(len(code) + 1, len(code), dtype=code.dtype)
    values = jax.vmap(function, out_axes=-1)(codes)
    return (values[..., :-1] - values[..., -1:]) / step


def update_code(
    network: Network,
    conditioning: Conditioning,
    pixels: ArrayLike,
    depths: ArrayLike,
    sigmas: ArrayLike,
    valid: ArrayLike,
) -> tuple[Float[Array, " code"], Float[Array, "code code"]]:
    """The code and its covariance after a Kalman update of N(0, I) with points that `condition` has not seen.

    The points are given as to `condition`. A residual in log depth has the variance `scale**2 + sigma**2`: the code
    explains about half of the map's variance of `2 * scale**2`, and the other half counts as noise.
    """
    pixels, depths, sigmas = (jnp.asarray(array, conditioning.offset.dtype) for array in (pixels, depths, sigmas))
    size = network.config.size
    inside = jnp.all((pixels >= -0.5) & (pixels <= size - 0.5), axis=1)
    valid = jnp.asarray(valid, bool) & inside & jnp.isfinite(depths) & (depths > 0) & jnp.isfinite(sigmas)
    zero = jnp.zeros(network.config.code_size, pixels.dtype)
    rows = code_jacobian(network, conditioning, zero, "jacfwd", pixels=pixels)
    residuals = -jnp.log(jnp.where(valid, depths, 1.0)) - decode(network, conditioning, zero, pixels)
    variances = sample_map(conditioning.scale, pixels) ** 2 + jnp.where(valid, sigmas, 0.0) ** 2
    weighted = rows * jnp.where(valid, 1 / variances, 0.0)[:, None]
    identity = jnp.eye(len(zero), dtype=zero.dtype)
    with jax.default_matmul_precision("highest"):
        covariance = cho_solve((jnp.linalg.cholesky(identity + weighted.T @ rows), True), identity)
        return covariance @ (residuals @ weighted), covariance
