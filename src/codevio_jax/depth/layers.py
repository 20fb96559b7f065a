"""Separable convolutions on one image, written so that XLA runs them quickly on a CPU."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax
from jaxtyping import Array, Float


def _normal(rng: np.random.Generator, shape: tuple[int, ...], deviation: float) -> nnx.Param:
    # NumPy draws a whole network in milliseconds, where JAX would compile a sampler for every shape.
    return nnx.Param(rng.standard_normal(shape, np.float32) * np.float32(deviation))


class Pointwise(nnx.Module):
    """A 1 x 1 convolution."""

    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator, gain: float = 1.0) -> None:
        self.kernel = _normal(rng, (inputs, outputs), gain / math.sqrt(inputs))
        self.bias = nnx.Param(np.zeros(outputs, np.float32))
        self.bfloat16 = False

    def __call__(self, x: Float[Array, "*cells inputs"]) -> Float[Array, "*cells outputs"]:
        product = _bfloat16_product if self.bfloat16 else jnp.matmul
        y = product(x.reshape(-1, x.shape[-1]), self.kernel[...]) + self.bias[...][None]
        return y.reshape(*x.shape[:-1], -1)


class Depthwise(nnx.Module):
    """A spatial convolution of each channel alone. It starts near the identity, or near a blur."""

    def __init__(self, channels: int, side: int, rng: np.random.Generator, blur: bool = False) -> None:
        kernel = rng.standard_normal((side, side, channels), np.float32) / side
        if blur:
            kernel = 0.3 * kernel + np.float32(1 / side**2)
        else:
            kernel[side // 2, side // 2] += 0.5
        self.kernel = nnx.Param(kernel)
        self.training = False

    def __call__(self, x: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
        # The hand-written gradient is ten times faster, but rules out forward-mode differentiation.
        on_cpu = _shifted_sum_with_gradient if self.training else _shifted_sum
        return lax.platform_dependent(x, self.kernel[...], cpu=on_cpu, default=_grouped_convolution)


class Block(nnx.Module):
    """A residual separable convolution: depthwise, normalise, widen, ReLU, narrow."""

    def __init__(self, channels: int, side: int, rng: np.random.Generator) -> None:
        self.spatial = Depthwise(channels, side, rng)
        self.widen = Pointwise(channels, 2 * channels, rng, gain=math.sqrt(2))
        self.narrow = Pointwise(2 * channels, channels, rng, gain=0.3)

    def __call__(self, x: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
        return x + self.narrow(jax.nn.relu(self.widen(normalize(self.spatial(x)))))


class EdgeAwareBlur(nnx.Module):
    """A residual separable blur along rows and then columns, which stops at edges.

    It carries what is known at a few corners across a blank surface, up to its outline. The distance between two cells
    is the sum of the edge strengths between them, which the layer predicts from the features and the image's steps.
    """

    def __init__(self, channels: int, rng: np.random.Generator) -> None:
        self.edges = Pointwise(channels, 4, rng, gain=0.3)
        self.narrow = Pointwise(channels, channels // 2, rng)
        self.widen = Pointwise(channels // 2, channels, rng, gain=0.7)

    def __call__(self, x: Float[Array, "side side c"], brightness: Float[Array, "side side"]) -> Array:
        features = normalize(x)
        edges, values = jnp.exp(3 * jnp.tanh(self.edges(features) / 3)), self.narrow(features)
        for floor, gain in ((0, 1), (2, 3)):
            steps = jnp.abs(jnp.diff(brightness, axis=1, prepend=brightness[:, :1]))
            values = _blur_rows(values, 3 / len(x) * edges[..., floor] + 1.5 * steps * edges[..., gain])
            values, edges, brightness = (array.swapaxes(0, 1) for array in (values, edges, brightness))
        return x + self.widen(values)


def _blur_rows(values: Float[Array, "h w c"], strengths: Float[Array, "h w"]) -> Float[Array, "h w c"]:
    side = strengths.shape[1]
    along = jnp.matmul(strengths, np.triu(np.ones((side, side), np.float32)), precision="highest")
    weights = jnp.exp(-jnp.abs(along[:, :, None] - along[:, None, :]))
    return weights @ values / weights.sum(axis=-1, keepdims=True)


def normalize(x: Float[Array, "*cells c"]) -> Float[Array, "*cells c"]:
    """Give each cell's channels a root mean square of one. Unlike batch statistics, it ties no examples together."""
    return x * lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-4)


def _grouped_convolution(x: Array, kernel: Array) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        x[None], kernel[:, :, None], (1, 1), "SAME", dimension_numbers=layout, feature_group_count=x.shape[-1]
    )[0]


def _shifts(x: Array, side: int) -> Iterator[Array]:
    reach = side // 2
    padded = jnp.pad(x, ((reach, reach), (reach, reach), (0, 0)))
    return (padded[i : i + x.shape[0], j : j + x.shape[1]] for i in range(side) for j in range(side))


def _shifted_sum(x: Array, kernel: Array) -> Array:
    taps = kernel.reshape(-1, 1, 1, kernel.shape[-1])
    first, *rest = (shifted * taps[index] for index, shifted in enumerate(_shifts(x, kernel.shape[0])))
    return sum(rest, first)


def _shifted_sum_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    x, kernel = saved
    # Adding seven bands of rows elementwise first leaves a seventh of the work to the slow reduction.
    bands = math.gcd(7, x.shape[0])
    products = ((shifted * cotangent).reshape(bands, -1, x.shape[-1]) for shifted in _shifts(x, kernel.shape[0]))
    folded = jnp.stack([sum(product[1:], product[0]) for product in products])
    return _shifted_sum(cotangent, kernel[::-1, ::-1]), folded.sum(axis=1).reshape(kernel.shape)


_shifted_sum_with_gradient = jax.custom_vjp(_shifted_sum)
_shifted_sum_with_gradient.defvjp(lambda x, kernel: (_shifted_sum(x, kernel), (x, kernel)), _shifted_sum_backward)


def _rounded_product(a: Array, b: Array) -> Array:
    return jnp.matmul(a.astype(jnp.bfloat16), b.astype(jnp.bfloat16), preferred_element_type=jnp.float32)


def _rounded_product_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    x, kernel = saved
    # XLA's fast kernel takes no transposed left operand, so the narrower of the two is transposed in memory.
    narrow, wide = (x, cotangent) if x.shape[1] <= cotangent.shape[1] else (cotangent, x)
    product = _rounded_product(lax.optimization_barrier(narrow.astype(jnp.bfloat16).T), wide)
    return _rounded_product(cotangent, kernel.T), product if narrow is x else lax.optimization_barrier(product).T


_bfloat16_product = jax.custom_vjp(_rounded_product)
_bfloat16_product.defvjp(lambda x, kernel: (_rounded_product(x, kernel), (x, kernel)), _rounded_product_backward)
