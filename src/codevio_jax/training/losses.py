"""What training minimises, for one example."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from codevio_jax.depth.conditioning import CodePosterior
from codevio_jax.depth.jacobian import update_code
from codevio_jax.depth.network import Network, decode, run_unet
from codevio_jax.training.examples import Example
from codevio_jax.training.recipe import Loss

_DEPTH_RANGE_M = (0.05, 200.0)
_RMSE_FLOOR = 0.1  # share of the mean depth; keeps easy and hard examples at like gradients


class Target(NamedTuple):
    """True log inverse depth, and each pixel's share of the mean: 0 in a hole."""

    values: Float[Array, "size size"]
    shares: Float[Array, "size size"]

    def laplace(self, predicted: Array, scale: Array) -> Array:
        """The paper's depth recovery loss."""
        return jnp.sum(self.shares * (jnp.abs(predicted - self.values) / scale + jnp.log(scale)))

    def metric(self, predicted: Array) -> Array:
        """Grows with the RMSE in metres, whose far pixels the Laplace loss nearly ignores."""
        depth = jnp.exp(-self.values)
        error = jnp.exp(-jnp.maximum(predicted, self.values - 2.0)) - depth
        rmse = jnp.sqrt(jnp.sum(self.shares * error**2) + 1e-8)
        return jnp.log1p(rmse / (_RMSE_FLOOR * jnp.sum(self.shares * depth) + 1e-3))

    def relative(self, predicted: Array) -> Array:
        """The mean of |error| / depth. The Laplace loss lets a large sigma excuse a near thing that was missed."""
        return jnp.sum(self.shares * jnp.abs(jnp.expm1(jnp.minimum(self.values - predicted, 2.0))))


def example_loss(
    network: Network, example: Example, kl_weight: Array, weights: Loss, bfloat16: bool
) -> tuple[Array, dict[str, Array]]:
    """The weighted sum, and its terms. A term whose weight is zero is not computed."""
    module = network.module(training=True, bfloat16=bfloat16)
    valid = jnp.asarray(example.depth) > 0
    target = Target(-jnp.log(jnp.clip(example.depth, *_DEPTH_RANGE_M)), valid / jnp.maximum(valid.sum(), 1))
    conditioning = run_unet(module, network.config, example.pretrained, example.image, *example.points)

    encoded = module.encode(conditioning, target.values, valid)
    decoded = module.decode(conditioning, encoded.mean + encoded.root @ example.code_noise)
    # Where the zero code is scored too, the scale is its error's, and the code is expected to halve the variance.
    remaining_scale = conditioning.scale * (0.5**0.5 if weights.zero_code else 1.0)
    terms = {"reconstruction": target.laplace(decoded, remaining_scale)}
    if weights.zero_code or weights.zero_code_rmse or weights.zero_code_relative:
        at_zero = module.decode(conditioning, jnp.zeros_like(encoded.mean))
        terms |= {"zero_code": target.laplace(at_zero, conditioning.scale), "zero_code_rmse": target.metric(at_zero)}
        if weights.zero_code_relative:
            terms["zero_code_relative"] = target.relative(at_zero)
    if weights.updated or weights.updated_rmse:
        updated = decode(network, conditioning, update_code(network, conditioning, *example.further_points)[0])
        scale = jax.lax.stop_gradient(remaining_scale)
        terms |= {"updated": target.laplace(updated, scale), "updated_rmse": target.metric(updated)}

    kl = kl_divergence(encoded)
    total = sum((getattr(weights, name) * term for name, term in terms.items()), kl_weight * kl)
    return total, terms | {"kl": kl, "loss": total}


def kl_divergence(posterior: CodePosterior) -> Array:
    """KL(posterior || N(0, I)), in nats."""
    spread = jnp.sum(posterior.root**2) + jnp.sum(posterior.mean**2) - len(posterior.mean)
    return 0.5 * spread - jnp.sum(jnp.log(jnp.diag(posterior.root)))
