"""The network as a pytree, and the pure functions on it."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from codevio_jax.depth.conditioning import Conditioning, normalize_points
from codevio_jax.depth.config import MAP_SIZE, NetworkConfig

if TYPE_CHECKING:
    from codevio_jax.depth.compact import CompactCvae
    from codevio_jax.depth.paper import PaperCvae

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_RGB_SHAPE = (MAP_SIZE, MAP_SIZE, 3)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """Weights with their architecture. Pass it to jitted functions like any pytree.

    The Flax module is put together only while a function is traced, so a call pays for no walk over its layers.
    """

    weights: dict[str, Array]
    config: NetworkConfig = field(metadata={"static": True})
    scale_factor: ArrayLike = 1.0
    scale_exponent: ArrayLike = 1.0
    """With `scale_factor`, turns the UNet's Laplace scale s into factor * s**exponent. Fitted on held-out scenes."""
    backbone: dict[str, Array] | None = None
    """The `large` preset's frozen encoder. It is neither trained nor saved with `weights`."""

    def module(self, **attributes: bool) -> "CompactCvae | PaperCvae":
        """The Flax module with these weights, and with `attributes` set on the layers that have them."""
        from flax import nnx

        graph, paths = _skeleton(self.config, tuple(attributes.items()))
        return nnx.merge(graph, nnx.from_flat_state([(path, self.weights[_name(path)]) for path in paths]))


def initialize_network(config: NetworkConfig, seed: int = 0) -> Network:
    """An untrained network."""
    from flax import nnx

    state = nnx.to_flat_state(nnx.state(_build(config, seed)))
    return Network({_name(path): variable.get_value() for path, variable in state}, config)


def condition(
    network: Network, image: ArrayLike, pixels: ArrayLike, depths: ArrayLike, sigmas: ArrayLike, valid: ArrayLike
) -> Conditioning:
    """Run the UNet on one image and its sparse points.

    Args:
        image: (224, 224) or (224, 224, 3) RGB, 0 to 255.
        pixels: (N, 2) as x, y. N is at least 1 and fixed under `jit`: pad, and mark the padding in `valid`.
        depths: (N,) z-depth in metres.
        sigmas: (N,) standard deviation of each log depth.
        valid: (N,) which slots hold a point. Others may hold anything.
    """
    pretrained = pretrained_features(network, image)
    return condition_on_features(network, pretrained, image, pixels, depths, sigmas, valid)


def pretrained_features(network: Network, image: ArrayLike) -> Float[Array, "tokens features"] | None:
    """What the frozen encoder makes of the image. None for a preset that has none."""
    if network.config.preset != "large":
        return None
    from codevio_jax.depth.dinov2 import extract_features

    if network.backbone is None:
        raise ValueError("This `large` network has no encoder. Get it from load_network.")
    return extract_features(network.backbone, jnp.broadcast_to(_levels(image, network.config.channels), _RGB_SHAPE))


def condition_on_features(
    network: Network, pretrained: ArrayLike | None, image: ArrayLike, *points: Any
) -> Conditioning:
    """`condition`, for a caller that has kept the image's `pretrained_features`."""
    dtype = jnp.result_type(jnp.float32, *network.weights.values())
    conditioning = run_unet(network.module(), network.config, pretrained, image, *points, dtype=dtype)
    factor, exponent = (jnp.asarray(value, dtype) for value in (network.scale_factor, network.scale_exponent))
    return replace(conditioning, scale=factor * jnp.exp(exponent * jnp.log(conditioning.scale)))


def decode(
    network: Network, conditioning: Conditioning, code: ArrayLike, pixels: ArrayLike | None = None
) -> Float[Array, "*map"]:
    """Log inverse depth: the (224, 224) map, or its bilinear values at `pixels`. Affine in the code.

    The code's prior is N(0, I). The result has the precision of `conditioning`, which is the weights'.
    """
    dtype = conditioning.offset.dtype
    with jax.default_matmul_precision("highest"):
        if pixels is None:
            return network.module().decode(conditioning, jnp.asarray(code, dtype))
        return network.module().decode_at(conditioning, jnp.asarray(code, dtype), jnp.asarray(pixels, dtype))


def run_unet(
    module: "CompactCvae | PaperCvae",
    config: NetworkConfig,
    pretrained: ArrayLike | None,
    image: ArrayLike,
    *points: Any,
    dtype: DTypeLike = jnp.float32,
) -> Conditioning:
    """`condition` on a module that the caller has set up, as training does."""
    pixels, depths, sigmas, valid = (jnp.asarray(array) for array in points)
    if not config.sparse or not len(valid):
        pixels, depths, sigmas, valid = jnp.zeros((1, 2)), jnp.ones(1), jnp.ones(1), jnp.zeros(1, bool)
    levels = _levels(image, config.unet_channels).astype(dtype)
    without_exposure = (levels - levels.mean()) / (levels.std() + 4.0)
    further = () if pretrained is None else (jnp.asarray(pretrained),)
    return module.condition(without_exposure, normalize_points(pixels, depths, sigmas, valid, dtype), *further)


def _levels(image: ArrayLike, channels: int) -> Float[Array, "size size channels"]:
    levels = jnp.atleast_3d(jnp.asarray(image, jnp.float32))
    if levels.shape not in ((MAP_SIZE, MAP_SIZE, 1), _RGB_SHAPE):
        raise ValueError(f"The image has shape {levels.shape}. Resize it to {MAP_SIZE} x {MAP_SIZE}, grey or RGB.")
    if levels.shape[-1] > channels:
        levels = (levels @ _LUMA)[..., None]
    return jnp.broadcast_to(levels, (MAP_SIZE, MAP_SIZE, channels))


def _build(config: NetworkConfig, seed: int) -> "CompactCvae | PaperCvae":
    rng = np.random.default_rng(seed)
    if config.preset == "paper":
        from codevio_jax.depth.paper import PaperCvae

        return PaperCvae(config, rng)
    if config.preset == "large":
        from codevio_jax.depth.large import LargeCvae

        return LargeCvae(config, rng)
    from codevio_jax.depth.compact import CompactCvae

    return CompactCvae(config, rng)


@cache
def _skeleton(config: NetworkConfig, attributes: tuple[tuple[str, bool], ...]) -> tuple[Any, list[tuple]]:
    from flax import nnx

    module = _build(config, 0)
    module.set_attributes(**dict(attributes), raise_if_not_found=False)
    graph, state = nnx.split(module)
    return graph, [path for path, _ in nnx.to_flat_state(state)]


def _name(path: tuple) -> str:
    return ".".join(map(str, path))
