"""The `compact` preset: both streams, sized to train and to run on a CPU."""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from codevio_jax.depth.conditioning import CodePosterior, Conditioning, InputPoints
from codevio_jax.depth.config import MAP_SIZE, NetworkConfig
from codevio_jax.depth.covariance import Process, Sites, posterior
from codevio_jax.depth.interpolation import PLANE_COUNT, disagreement, point_planes
from codevio_jax.depth.layers import Block, EdgeAwareBlur, Pointwise, normalize
from codevio_jax.depth.resampling import (
    cell_centres,
    depth_to_space,
    double,
    enlarge,
    halve,
    sample_map,
    space_to_depth,
)

CELL = 4  # pixels a side in each cell of the finest feature map
FINE = MAP_SIZE // CELL
_COARSE = FINE // 2
WIDTHS = (32, 64, 96, 128)  # channels at 56, 28, 14 and 7 cells a side
_BLOCKS_DOWN = (1, 1, 2, 2)
_EMBEDDING = 6  # learned dimensions of the covariance function, besides x and y


class UNet(nnx.Module):
    """The first stream: features of the image and of the interpolated points, with additive skips."""

    def __init__(self, inputs: int, rng: np.random.Generator) -> None:
        self.stem = Pointwise(inputs, WIDTHS[0], rng)
        self.down = nnx.List(
            nnx.List(Block(width, 3, rng) for _ in range(count))
            for width, count in zip(WIDTHS, _BLOCKS_DOWN, strict=True)
        )
        self.shrink = nnx.List(Pointwise(4 * fine, coarse, rng) for fine, coarse in pairwise(WIDTHS))
        self.context = Pointwise(WIDTHS[-1], WIDTHS[-1], rng, gain=0.3)
        self.grow = nnx.List(Pointwise(coarse, fine, rng, gain=0.7) for fine, coarse in pairwise(WIDTHS))
        self.blur = nnx.List(EdgeAwareBlur(width, rng) for width in WIDTHS[:2])
        self.up = nnx.List(Block(width, 3, rng) for width in WIDTHS[:-1])

    def __call__(
        self, planes: Float[Array, "fine fine inputs"], brightness: Array, guidance: tuple[Array, ...] = ()
    ) -> Float[Array, "fine fine c"]:
        """`guidance` is added on the way down, from the finest level on."""
        x, skips = self.stem(planes), []
        for level, blocks in enumerate(self.down):
            x = self.shrink[level - 1](space_to_depth(x, 2)) if level else x
            if level < len(guidance):
                x += guidance[level]
            for block in blocks:
                x = block(x)
            skips.append(x)
        x += self.context(jax.nn.relu(x).mean(axis=(0, 1), keepdims=True))
        for level in reversed(range(len(self.up))):
            x = skips[level] + double(self.grow[level](x))
            if level < len(self.blur):
                x = self.blur[level](x, halve(brightness) if level else brightness)
            x = self.up[level](x)
        return x


class Encoder(nnx.Module):
    """The VAE's encoder. It weighs each cell of a true map, and fits the decoder's modes to it in closed form."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.stem = Pointwise(3, 8, rng)
        self.block = Block(8, 3, rng)
        self.head = Pointwise(8, 1, rng, gain=0.1)

    def __call__(self, modes: Array, residual: Array, scale: Array, coverage: Array) -> CodePosterior:
        planes = jnp.stack([jnp.tanh(residual / scale / 4), jnp.log(scale) + 3, coverage], axis=-1)
        trust = jax.nn.sigmoid(self.head(self.block(self.stem(planes)))[..., 0] - 1.5)
        modes = modes.reshape(-1, modes.shape[-1])
        weighted = modes * (coverage * trust / scale**2).reshape(-1, 1)
        identity = jnp.eye(modes.shape[1], dtype=modes.dtype)
        factor = jnp.linalg.cholesky(identity + weighted.T @ modes)
        mean = cho_solve((factor, True), residual.ravel() @ weighted)
        return CodePosterior(mean, solve_triangular(factor, identity, lower=True).T)


class CompactCvae(nnx.Module):
    """The UNet predicts a mean and a covariance; the points correct the mean, and the code spans what is left."""

    def __init__(self, config: NetworkConfig, rng: np.random.Generator, unet: nnx.Module | None = None) -> None:
        width = WIDTHS[0]
        self.code_size = config.code_size
        self.unet: Any = unet or UNet(CELL**2 * config.channels + 3 + PLANE_COUNT, rng)
        self.prior_head = Pointwise(width, 3 + _EMBEDDING, rng, gain=0.2)
        self.point_hidden = Pointwise(width + 5, width, rng)
        self.point_head = Pointwise(width, 2 + _EMBEDDING, rng, gain=0.2)
        self.kernel_shape = nnx.Param(np.zeros(2, np.float32))
        self.feedback = Pointwise(3, width, rng, gain=0.5)
        self.refine = Block(width, 3, rng)
        self.map_head = Pointwise(width, CELL**2 + 3, rng, gain=0.05)
        self.encoder = Encoder(rng)

    def condition(self, image: Float[Array, "size size channels"], points: InputPoints) -> Conditioning:
        planes = point_planes(points, FINE)
        cells = space_to_depth(image, CELL)
        features = self.unet(jnp.concatenate([image_planes(cells), planes], axis=-1), cells.mean(axis=-1))
        return self._finish(features, points, smooth=planes[..., 0] / 3)

    def _finish(self, features: Array, points: InputPoints, smooth: Array, guess: Array | None = None) -> Conditioning:
        """`smooth` is a plain estimate of the map, for comparison. `guess` is added to the mean before any point."""
        mean, modes = self._fit_points(features, points, guess)
        # The last block sees what the points did, and how much variance they left.
        log_sigma = 0.5 * jnp.log(jnp.sum(modes**2, axis=-1) + 1e-5)
        feedback = jnp.stack([3 * mean, 10 * (mean - smooth), enlarge(log_sigma, FINE) + 3], axis=-1)
        head = self.map_head(normalize(self.refine(features + self.feedback(feedback))))
        detail, (shift, log_scale, gain) = head[..., 3:], jnp.moveaxis(head[..., :3], -1, 0)
        offset = enlarge(mean + 0.1 * shift, MAP_SIZE) + 0.05 * depth_to_space(detail, CELL)
        log_scale = jnp.clip(log_scale + 0.5 * enlarge(log_sigma, FINE) - 1.3, -6.0, 1.0)
        return Conditioning(enlarge(jnp.exp(log_scale), MAP_SIZE), offset + points.reference, (modes, jnp.tanh(gain)))

    def decode(self, conditioning: Conditioning, code: Float[Array, " code"]) -> Float[Array, "size size"]:
        """Linear in the code, with multiplicative skips at 28 and 56 cells and an additive one at full size."""
        return conditioning.offset + enlarge(self._change(conditioning, code), MAP_SIZE)

    def decode_at(self, conditioning: Conditioning, code: Array, pixels: Float[Array, "n 2"]) -> Float[Array, " n"]:
        """`sample_map(decode(...), pixels)`, without forming the map."""
        inside = jnp.clip(jnp.nan_to_num(pixels), 0, MAP_SIZE - 1)
        (columns, across), (rows, down) = (_fine_shares(inside[:, axis]) for axis in (0, 1))
        around = self._change(conditioning, code).ravel()[rows[:, None] * FINE + columns[None]]
        change = sum(down[i] * across[j] * around[i, j] for i in range(3) for j in range(3))
        return sample_map(conditioning.offset, pixels) + change

    def encode(self, conditioning: Conditioning, target: Array, valid: Bool[Array, "size size"]) -> CodePosterior:
        modes, gain = conditioning.skips
        conditioning = jax.lax.stop_gradient(conditioning)
        residual = jnp.where(valid, target - conditioning.offset, 0.0)
        stride = MAP_SIZE // _COARSE
        centres = (slice(stride // 2, None, stride),) * 2
        coverage = valid[centres].astype(residual.dtype)
        return self.encoder(
            modes * (1 + halve(gain))[..., None], residual[centres], conditioning.scale[centres], coverage
        )

    def _change(self, conditioning: Conditioning, code: Array) -> Float[Array, "fine fine"]:
        modes, gain = conditioning.skips
        coarse = enlarge(modes @ code, FINE)
        return coarse + coarse * gain

    def _fit_points(self, features: Array, points: InputPoints, guess: Array | None) -> tuple[Array, Array]:
        """The mean map given the points, and the code's modes."""
        features = normalize(features)
        prior = self.prior_head(features)
        mean, log_importance, description = 0.3 * prior[..., 0], prior[..., 1], prior[..., 2:]
        cells = (points.pixels + 0.5) / CELL - 0.5
        at_points = sample_map(features, cells)
        prior_at_points = self.prior_head(at_points)
        expected = 0.3 * prior_at_points[:, 0]
        if guess is not None:
            mean += guess
            expected += sample_map(guess, cells)
        residuals = jnp.where(points.valid, points.values - expected, 0.0)
        process = self._process(at_points, prior_at_points[:, 2:], residuals, points)
        fine = self._sites(description, cell_centres(FINE))
        coarse = self._sites(halve(description), cell_centres(_COARSE))
        probes = self._sites(halve(halve(description)), cell_centres(_COARSE // 2))
        importance = jnp.exp(2 * jnp.tanh(halve(halve(log_importance - mean)) / 2)).ravel()
        with jax.default_matmul_precision("highest"):
            mean_weights, anchors, mode_weights = posterior(process, residuals, probes, importance, self.code_size)
            mean += process.spread(fine, process.points, mean_weights).reshape(FINE, FINE)
            return mean, process.spread(coarse, anchors, mode_weights).reshape(_COARSE, _COARSE, -1)

    def _process(self, features: Array, description: Array, residuals: Array, points: InputPoints) -> Process:
        """Each point's own depth says on which side of an edge it lies, and whether to believe it."""
        odd = jnp.tanh(4 * disagreement(points))
        cues = jnp.stack([4 * residuals, 3 * odd, 4 * jnp.abs(odd), 3 * points.values, jnp.log(points.sigmas) + 3.5], 1)
        head = self.point_head(jax.nn.relu(self.point_hidden(jnp.concatenate([features, cues], axis=1))))
        sites = self._sites(description + head[:, 1:], points.places)
        noise_variance = points.sigmas**2 + jnp.exp(2 * jnp.minimum(2 * head[:, 0] - 3.5, 1.0))
        present = points.valid.astype(jnp.float32)
        return Process(sites._replace(present=present), noise_variance, jax.nn.sigmoid(3 * self.kernel_shape[...][1]))

    def _sites(self, description: Array, places: Array | np.ndarray) -> Sites:
        description, places = description.reshape(-1, 1 + _EMBEDDING), places.reshape(-1, 2)
        reach = 2 * jnp.exp(jnp.tanh(self.kernel_shape[...][0]))
        embedding = jnp.concatenate([reach * (places - 0.5), 2 * jnp.tanh(description[:, 1:] / 3)], axis=1)
        amplitude = 0.2 * jnp.exp(2 * jnp.tanh(description[:, 0] / 3))
        return Sites(embedding, amplitude, jnp.ones_like(amplitude))


def image_planes(cells: Array) -> Array:
    """Each cell's pixels, how much texture it has, and where it lies."""
    level = cells.mean(axis=-1, keepdims=True)
    contrast = jnp.sqrt(jnp.mean((cells - level) ** 2, axis=-1, keepdims=True) + 4e-4)
    # Faint edges are often depth edges, so texture is lifted against brightness.
    lifted = 0.5 * level + (cells - level) / jnp.sqrt(contrast) * 2
    return jnp.concatenate([lifted, jnp.log(contrast) + 2.3, 3 * (cell_centres(FINE) - 0.5)], axis=-1)


def _fine_shares(coordinates: Float[Array, " n"]) -> tuple[Array, Float[Array, "3 n"]]:
    """Along one axis, the three fine cells that a bilinear sample of the enlarged map can touch, and their shares."""
    pixel = jnp.floor(coordinates)
    before, after = (jnp.clip((p[None] + 0.5) / CELL - 0.5, 0, FINE - 1) for p in (pixel, pixel + 1))
    cells = jnp.minimum(jnp.floor(before), FINE - 3) + jnp.arange(3, dtype=pixel.dtype)[:, None]
    from_before, from_after = (jnp.maximum(0, 1 - jnp.abs(cell - cells)) for cell in (before, after))
    return cells.astype(jnp.int32), from_before + (coordinates - pixel)[None] * (from_after - from_before)
