"""What the estimator asks of a depth network, be it a `Network` or a user's own."""

from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from codevio_jax.depth.config import MAP_SIZE
from codevio_jax.depth.jacobian import DEFAULT_STEP, finite_differences
from codevio_jax.depth.network import Network, condition_on_features, decode, pretrained_features
from codevio_jax.depth.resampling import sample_map
from codevio_jax.errors import InputError
from codevio_jax.geometry.arrays import AnyArray

JacobianMethod = Literal["fd", "jacfwd"]


class SparseDepth(NamedTuple):
    """The points that a network is given with a keyframe, in a fixed number of slots."""

    pixels: Float[AnyArray, "points 2"]
    """x and y in the network's image."""
    depth: Float[AnyArray, " points"]
    """Along the camera's axis, in metres. 0 in an empty slot."""
    sigma: Float[AnyArray, " points"]
    """Of the log depth."""


class Decoder(Protocol):
    """A depth network of your own: a pytree of floats, such as a `NamedTuple`, with these members.

    It is given grey images, or RGB ones if it has `reads_colour = True`.
    """

    @property
    def code_size(self) -> int:
        """The length of its codes, whose prior is standard normal."""

    def condition(self, image: Array, points: SparseDepth) -> Any:
        """Any pytree, computed once for a keyframe. `image` is uint8, (224, 224, channels), undistorted and upright."""

    def decode(self, conditioning: Any, code: Array, pixels: Array) -> tuple[Array, Array]:
        """The log depth at `pixels` (N, 2), and its sigma at the zero code. It is linearised once, at that code."""


class LogDepth(NamedTuple):
    mean: AnyArray
    sigma: AnyArray


def code_size_of(network: Network | Decoder) -> int:
    """Raises `InputError` for something that is no decoder."""
    if isinstance(network, Network):
        return network.config.code_size
    kind = type(network).__name__
    if missing := [name for name in ("code_size", "condition", "decode") if not hasattr(network, name)]:
        raise InputError(f"The network is a {kind} without {' or '.join(missing)}. Give an estimator.Decoder.")
    if any(leaf is network for leaf in jax.tree.leaves(network)):
        raise InputError(f"The decoder {kind} is no pytree. Make it a NamedTuple, or register its dataclass with JAX.")
    if not isinstance(network.code_size, int) or network.code_size < 1:
        raise InputError(
            f"The decoder {kind} needs a code_size that is a positive int, and a property or static field."
        )
    return network.code_size


def image_shape(network: Network | Decoder) -> tuple[int, int, int]:
    is_rgb = network.config.channels == 3 if isinstance(network, Network) else getattr(network, "reads_colour", False)
    return MAP_SIZE, MAP_SIZE, 3 if is_rgb else 1


def image_features(network: Network | Decoder, image: Array) -> Array | None:
    """The part of `conditioned` that does not depend on the points, where that is too slow to run twice."""
    return pretrained_features(network, image) if isinstance(network, Network) else None


def conditioned(network: Network | Decoder, image: Array, features: Array | None, points: SparseDepth) -> Any:
    if isinstance(network, Network):
        return condition_on_features(network, features, image, *points, points.depth > 0)
    return network.condition(image, points)


def log_depth(network: Network | Decoder, conditioning: Any, code: Array, pixels: Array | None = None) -> LogDepth:
    """At `pixels`, or the whole map."""
    if isinstance(network, Network):
        scale = conditioning.scale if pixels is None else sample_map(conditioning.scale, pixels)
        return LogDepth(-decode(network, conditioning, code, pixels), 2**0.5 * scale)
    if pixels is not None:
        return LogDepth(*jnp.broadcast_arrays(*network.decode(conditioning, code, pixels)))
    grid = jnp.asarray(np.indices((MAP_SIZE, MAP_SIZE))[::-1].reshape(2, -1).T, code.dtype)
    return LogDepth._make(plane.reshape(MAP_SIZE, MAP_SIZE) for plane in log_depth(network, conditioning, code, grid))


def linearized(
    network: Network | Decoder, conditioning: Any, pixels: Array, method: JacobianMethod
) -> tuple[LogDepth, Float[Array, "tracks code"]]:
    """At the zero code, with the Jacobian of the log depth."""

    def mean(code: Array) -> Array:
        return log_depth(network, conditioning, code, pixels).mean

    zero = jnp.zeros(code_size_of(network), pixels.dtype)
    jacobian = finite_differences(mean, zero, DEFAULT_STEP) if method == "fd" else jax.jacfwd(mean)(zero)
    return log_depth(network, conditioning, zero, pixels), jacobian
