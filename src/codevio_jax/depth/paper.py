"""The `paper` preset: pruned FastDepth (Wofk et al., ICRA 2019) and a convolutional VAE."""

import math
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from codevio_jax.depth.conditioning import CodePosterior, Conditioning, InputPoints
from codevio_jax.depth.config import MAP_SIZE, NetworkConfig
from codevio_jax.depth.layers import Depthwise, Pointwise, normalize
from codevio_jax.depth.resampling import double, sample_map, space_to_depth

_ENCODER_WIDTHS = (16, 56, 88, 120, 144, 256, 408, 376, 272, 288, 296, 328, 480, 512)
_HALVING_WIDTHS = (88, 144, 408, 480)  # the layers with stride 2
_DECODER_WIDTHS = (200, 256, 120, 56, 16)  # at 14, 28, 56, 112 and 224 cells a side
_UNET_SKIP_WIDTHS = (256, 120, 56)
_VAE_SKIP_WIDTHS = (256, 120)
_VAE_ENCODER_WIDTHS = (16, 120, 256, 256, 64)  # at 112, 56, 28, 14 and 7 cells a side
_BOTTLENECK = (7, 7, 64)


class Separable(nnx.Module):
    """A depthwise and a pointwise convolution, with no activation."""

    def __init__(
        self, inputs: int, outputs: int, side: int, rng: np.random.Generator, stride: int = 1, blur: bool = False
    ) -> None:
        self.spatial = Depthwise(inputs, side, rng, blur)
        self.mix = Pointwise(inputs, outputs, rng, gain=0.8)
        self.stride = stride

    def __call__(self, x: Float[Array, "h w inputs"]) -> Float[Array, "rows columns outputs"]:
        return self.mix(self.spatial(x)[:: self.stride, :: self.stride])


class FastDepth(nnx.Module):
    """The first stream: a MobileNet, then 5 x 5 separable convolutions with nearest upsampling and additive skips."""

    def __init__(self, inputs: int, revision: int, rng: np.random.Generator) -> None:
        self.revision = revision
        blur = revision > 1
        self.stem = Pointwise(4 * inputs, _ENCODER_WIDTHS[0], rng)
        self.down = nnx.List(
            Separable(before, after, 3, rng, stride=2 if after in _HALVING_WIDTHS else 1, blur=blur)
            for before, after in pairwise(_ENCODER_WIDTHS)
        )
        self.up = nnx.List(
            Separable(*widths, 5, rng, blur=blur) for widths in pairwise((_ENCODER_WIDTHS[-1], *_DECODER_WIDTHS))
        )
        self.head = Pointwise(_DECODER_WIDTHS[-1], 1, rng, gain=0.1)

    def __call__(self, planes: Float[Array, "size size inputs"]) -> tuple[Array, dict[int, Array]]:
        """The log uncertainty, and the decoder's maps by their width."""
        activate = _activate_map if self.revision > 1 else _activate
        x, encoded, decoded = activate(self.stem(space_to_depth(planes, 2))), {}, {}
        for layer, width in zip(self.down, _ENCODER_WIDTHS[1:], strict=True):
            x = encoded[width] = activate(layer(x))
        for layer, width in zip(self.up[:-1], _DECODER_WIDTHS[:-1], strict=True):
            x = double(activate(layer(x)))
            x = decoded[width] = x + encoded[width] if width in _UNET_SKIP_WIDTHS else x
        # A pointwise layer commutes with nearest upsampling, and is cheaper before it.
        return double(self.head(activate(self.up[-1](x))))[..., 0], decoded


class Encoder(nnx.Module):
    """The VAE's encoder: a true map, with the UNet's features, to a diagonal Gaussian over codes."""

    def __init__(self, code_size: int, rng: np.random.Generator) -> None:
        self.stem = Pointwise(4 * 2, _VAE_ENCODER_WIDTHS[0], rng)
        self.down = nnx.List(Separable(*widths, 3, rng, stride=2) for widths in pairwise(_VAE_ENCODER_WIDTHS))
        self.head = Pointwise(math.prod(_BOTTLENECK), 2 * code_size, rng, gain=0.3)

    def __call__(self, planes: Float[Array, "size size 2"], skips: tuple[Array, ...]) -> CodePosterior:
        x = _activate(self.stem(space_to_depth(planes, 2)))
        for layer in self.down:
            x = _merge(_activate(layer(x)), skips)
        mean, log_sigma = jnp.split(self.head(x.reshape(1, -1))[0], 2)
        return CodePosterior(mean, jnp.diag(jnp.exp(jnp.clip(log_sigma, -8.0, 2.0))))


class LinearDecoder(nnx.Module):
    """No activation anywhere, so the map is affine in the code whatever the skips hold."""

    def __init__(self, code_size: int, rng: np.random.Generator) -> None:
        self.stem = Pointwise(code_size, math.prod(_BOTTLENECK), rng, gain=0.3)
        self.up = nnx.List(
            Separable(*widths, 5, rng, blur=True) for widths in pairwise((_BOTTLENECK[-1], *_DECODER_WIDTHS))
        )
        self.head = Pointwise(_DECODER_WIDTHS[-1], 1, rng, gain=0.05)

    def __call__(self, code: Float[Array, " code"], skips: tuple[Array, ...]) -> Float[Array, "size size"]:
        x = self.stem(code[None]).reshape(_BOTTLENECK)
        for layer in self.up[:-1]:
            x = _merge(double(layer(x)), skips)
        return double(self.head(self.up[-1](x)))[..., 0]


class PaperCvae(nnx.Module):
    """Both streams, joined at 256 @ 28 x 28 and 120 @ 56 x 56."""

    def __init__(self, config: NetworkConfig, rng: np.random.Generator) -> None:
        self.sparse = config.sparse
        self.revision = config.revision
        point_planes = (2 if config.revision > 1 else 1) if config.sparse else 0
        self.unet = FastDepth(config.channels + point_planes, config.revision, rng)
        self.encoder = Encoder(config.code_size, rng)
        self.decoder = LinearDecoder(config.code_size, rng)

    def condition(self, image: Float[Array, "size size channels"], points: InputPoints) -> Conditioning:
        if self.sparse:
            image = jnp.dstack([image, _point_planes(points) if self.revision > 1 else _sparse_map(points)])
        log_scale, features = self.unet(image)
        scale = jnp.exp(jnp.clip(log_scale - 1.3, -6.0, 1.0))
        skips = tuple(features[width] for width in _VAE_SKIP_WIDTHS)
        return Conditioning(scale, jnp.full_like(scale, points.reference), skips)

    def decode(self, conditioning: Conditioning, code: Float[Array, " code"]) -> Float[Array, "size size"]:
        return conditioning.offset + self.decoder(code, conditioning.skips)

    def decode_at(self, conditioning: Conditioning, code: Array, pixels: Float[Array, "n 2"]) -> Float[Array, " n"]:
        return sample_map(self.decode(conditioning, code), pixels)

    def encode(self, conditioning: Conditioning, target: Array, valid: Bool[Array, "size size"]) -> CodePosterior:
        relative = jnp.where(valid, target - conditioning.offset, 0.0)
        return self.encoder(jnp.dstack([3 * relative, valid.astype(relative.dtype)]), conditioning.skips)


def _activate(x: Array) -> Array:
    return jax.nn.relu(normalize(x))


def _activate_map(x: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
    """Normalised over the whole map, as batch normalisation is. Cell by cell, a point would lose its size: its depth.

    A little of each channel's mean is left, to carry what holds for the whole image.
    """
    x -= 0.9 * x.mean(axis=(0, 1), keepdims=True)
    return jax.nn.relu(x * jax.lax.rsqrt(jnp.mean(x * x) + 1e-4))


def _merge(x: Array, skips: tuple[Array, ...]) -> Array:
    """The additive and multiplicative skip, where the UNet has a map of this shape."""
    return next((x + skip + x * skip for skip in skips if skip.shape == x.shape), x)


def _point_planes(points: InputPoints) -> Float[Array, "size size 2"]:
    """Where the points are, and their log inverse depth less its median. Their local sums give a mean depth."""
    x, y = _nearest_pixels(points)
    # So few pixels are set that, at unit size, the image would drown them.
    planes = jnp.stack([30 * points.valid.astype(jnp.float32), 200 * points.values], axis=1)
    return jnp.zeros((MAP_SIZE, MAP_SIZE, 2), planes.dtype).at[y, x].add(planes)


def _nearest_pixels(points: InputPoints) -> Array:
    return jnp.clip(jnp.round(points.pixels), 0, MAP_SIZE - 1).astype(jnp.int32).T


def _sparse_map(points: InputPoints) -> Float[Array, "size size"]:
    """Revision 1's input: depth over its median at each point's pixel, and 0 elsewhere."""
    x, y = _nearest_pixels(points)
    depths = jnp.where(points.valid, 5 * jnp.exp(-points.values), 0.0)
    return jnp.zeros((MAP_SIZE, MAP_SIZE), depths.dtype).at[y, x].max(depths)
