"""The `large` preset: `compact`'s covariance and decoder, led by the features of a pretrained encoder."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from codevio_jax.depth.backbone import FEATURES, GRID, WIDTH
from codevio_jax.depth.compact import CELL, FINE, WIDTHS, CompactCvae, UNet, image_planes
from codevio_jax.depth.conditioning import TYPICAL_DEPTH_M, Conditioning, InputPoints
from codevio_jax.depth.config import NetworkConfig
from codevio_jax.depth.interpolation import PLANE_COUNT, point_planes, trust
from codevio_jax.depth.layers import Block, Pointwise, normalize
from codevio_jax.depth.resampling import cell_centres, enlarge, resize, sample_map, space_to_depth

_PATCH_WIDTH = 128  # channels at the encoder's 16 patches a side
_QUARTER_WIDTH = 48  # and at 32
_PATCH_BLOCKS = 3
_FEATURE_SIZE = 4.0  # about the root mean square of the encoder's features
_SLOPE_PRIOR = 0.3  # holds the slope near 1 until the points span some depth: a sum of squared log depths


class Reading(NamedTuple):
    """What the pretrained features say of the image."""

    patches: Float[Array, "grid grid patch_width"]
    quarters: Float[Array, "2*grid 2*grid quarter_width"]
    guess: Float[Array, "fine fine"]
    """Log inverse depth from the image alone."""


class Reader(nnx.Module):
    """A small convolutional head on the encoder's patches. The class token, added to each, tells the kind of scene."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.stem = Pointwise(FEATURES, _PATCH_WIDTH, rng)
        self.scene = Pointwise(WIDTH, _PATCH_WIDTH, rng, gain=0.3)
        self.place = Pointwise(2, _PATCH_WIDTH, rng, gain=0.5)
        self.blocks = nnx.List(Block(_PATCH_WIDTH, 5, rng) for _ in range(_PATCH_BLOCKS))
        self.split = Pointwise(_PATCH_WIDTH, 4 * _QUARTER_WIDTH, rng)
        self.smooth = Block(_QUARTER_WIDTH, 3, rng)
        self.head = Pointwise(_QUARTER_WIDTH, 1, rng, gain=0.2)

    def __call__(self, features: Float[Array, "tokens features"]) -> Reading:
        features = features.astype(jnp.float32) / _FEATURE_SIZE
        x = self.stem(features[1:].reshape(GRID, GRID, FEATURES)) + self.scene(features[None, :1, -WIDTH:])
        x += self.place(jnp.asarray(3 * (cell_centres(GRID) - 0.5)))
        for block in self.blocks:
            x = block(x)
        patches = normalize(x)
        quarters = self.split(patches).reshape(GRID, GRID, 2, 2, -1).swapaxes(1, 2).reshape(2 * GRID, 2 * GRID, -1)
        quarters = normalize(self.smooth(quarters))
        guess = 0.5 * self.head(quarters)[..., 0] - np.float32(np.log(TYPICAL_DEPTH_M))
        return Reading(patches, quarters, enlarge(guess, FINE))


class GuidedUNet(UNet):
    """`compact`'s UNet, so that training can start from its weights, with the reading added at three levels."""

    def __init__(self, inputs: int, rng: np.random.Generator) -> None:
        super().__init__(inputs, rng)
        self.from_guess = Pointwise(4, WIDTHS[0], rng, gain=0.1)
        self.from_quarters = Pointwise(_QUARTER_WIDTH, WIDTHS[1], rng, gain=0.1)
        self.from_patches = Pointwise(_PATCH_WIDTH, WIDTHS[2], rng, gain=0.1)

    def guidance(self, reading: Reading, guess_planes: Array) -> tuple[Array, ...]:
        return (
            self.from_guess(guess_planes),
            self.from_quarters(resize(reading.quarters, FINE // 2)),
            self.from_patches(resize(reading.patches, FINE // 4)),
        )


class Sharpener(nnx.Module):
    """With no points to spread, the reading only needs the image's edges."""

    def __init__(self, inputs: int, rng: np.random.Generator) -> None:
        self.stem = Pointwise(inputs, WIDTHS[0], rng, gain=0.5)
        self.from_quarters = Pointwise(_QUARTER_WIDTH, WIDTHS[0], rng)
        self.block = Block(WIDTHS[0], 3, rng)

    def __call__(self, planes: Float[Array, "fine fine inputs"], reading: Reading) -> Float[Array, "fine fine c"]:
        return self.block(self.stem(planes) + resize(self.from_quarters(reading.quarters), FINE))


class LargeCvae(CompactCvae):
    """Colour reaches it only through the encoder's features, so the grey and RGB variants have the same layers."""

    def __init__(self, config: NetworkConfig, rng: np.random.Generator) -> None:
        inputs = CELL**2 + 3
        super().__init__(
            config, rng, GuidedUNet(inputs + PLANE_COUNT, rng) if config.sparse else Sharpener(inputs, rng)
        )
        self.reader = Reader(rng)
        self.guess_share = nnx.Param(np.full(1, 0.6 if config.sparse else 1.0, np.float32))

    def condition(  # type: ignore[override]
        self, image: Float[Array, "size size 1"], points: InputPoints, pretrained: Float[Array, "tokens features"]
    ) -> Conditioning:
        reading = self.reader(pretrained)
        cells = space_to_depth(image, CELL)
        if isinstance(self.unet, Sharpener):
            guess = reading.guess - points.reference
            features = self.unet(image_planes(cells), reading)
            return self._finish(features, points, smooth=guess, guess=self.guess_share[...][0] * guess)
        guess, misses = _align(reading.guess - points.reference, points)
        planes = point_planes(points, FINE)
        smooth = planes[..., 0] / 3
        miss_planes = point_planes(points._replace(values=misses), FINE)
        corrected = guess + miss_planes[..., 0] / 3
        guess_planes = jnp.stack([3 * guess, 10 * (corrected - smooth), miss_planes[..., 1], miss_planes[..., 3]], -1)
        inputs = jnp.concatenate([image_planes(cells), planes], axis=-1)
        features = self.unet(inputs, cells.mean(axis=-1), self.unet.guidance(reading, guess_planes))
        return self._finish(features, points, smooth=smooth, guess=self.guess_share[...][0] * guess)


def _align(guess: Float[Array, "fine fine"], points: InputPoints) -> tuple[Array, Float[Array, " n"]]:
    """The guess with the offset and slope that fit the points, and by how much it then misses each.

    A lens or a room unlike those of training changes these two far more than it changes the shapes.
    """
    at_points = sample_map(guess, (points.pixels + 0.5) / CELL - 0.5)
    weights = trust(points)
    guess_mean, points_mean = (weights @ values / (weights.sum() + 1e-3) for values in (at_points, points.values))
    centred = at_points - guess_mean
    slope = (weights @ (centred * points.values) + _SLOPE_PRIOR) / (weights @ centred**2 + _SLOPE_PRIOR)
    slope = jnp.clip(slope, 0.2, 2.0)
    misses = jnp.where(points.valid, points.values - points_mean - slope * centred, 0.0)
    return points_mean + slope * (guess - guess_mean), misses
