"""DINOv2-small (Oquab et al., TMLR 2024), the frozen vision transformer under the `large` preset."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from codevio_jax.depth.backbone import BLOCKS, FEATURE_BLOCKS, GRID, PATCH, WIDTH
from codevio_jax.depth.resampling import space_to_depth

_HEADS = 6
_EPSILON = 1e-6
# ImageNet's, with which the model was trained, on a scale of 0 to 255.
_MEAN = 255 * np.array([0.485, 0.456, 0.406], np.float32)
_DEVIATION = 255 * np.array([0.229, 0.224, 0.225], np.float32)


class TransformerBlock(nnx.Module):
    """Self-attention, then a two-layer perceptron. Each is normalised before and scaled after."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.attention_norm = nnx.LayerNorm(WIDTH, epsilon=_EPSILON, rngs=rngs)
        self.query_key_value = nnx.Linear(WIDTH, 3 * WIDTH, rngs=rngs)
        self.attention_output = nnx.Linear(WIDTH, WIDTH, rngs=rngs)
        self.attention_gain = nnx.Param(jnp.ones(WIDTH))
        self.perceptron_norm = nnx.LayerNorm(WIDTH, epsilon=_EPSILON, rngs=rngs)
        self.widen = nnx.Linear(WIDTH, 4 * WIDTH, rngs=rngs)
        self.narrow = nnx.Linear(4 * WIDTH, WIDTH, rngs=rngs)
        self.perceptron_gain = nnx.Param(jnp.ones(WIDTH))

    def __call__(self, x: Float[Array, "tokens width"]) -> Float[Array, "tokens width"]:
        x += self.attention_gain[...][None] * self._attend(self.attention_norm(x))
        hidden = jax.nn.gelu(self.widen(self.perceptron_norm(x)), approximate=False)
        return x + self.perceptron_gain[...][None] * self.narrow(hidden)

    def _attend(self, x: Float[Array, "tokens width"]) -> Float[Array, "tokens width"]:
        query, key, value = self.query_key_value(x).reshape(len(x), 3, _HEADS, -1).transpose(1, 2, 0, 3)
        weights = jax.nn.softmax(query @ key.swapaxes(1, 2) * query.shape[-1] ** -0.5)
        return self.attention_output((weights @ value).swapaxes(0, 1).reshape(x.shape))


class Dinov2(nnx.Module):
    """For images of the network's size only: `backbone.py` resamples the position embedding to it."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.patches = nnx.Linear(3 * PATCH**2, WIDTH, rngs=rngs)
        self.class_token = nnx.Param(jnp.zeros((1, WIDTH)))
        self.positions = nnx.Param(jnp.zeros((1 + GRID**2, WIDTH)))
        self.blocks = nnx.List(TransformerBlock(rngs) for _ in range(BLOCKS))
        self.norm = nnx.LayerNorm(WIDTH, epsilon=_EPSILON, rngs=rngs)

    def __call__(self, image: Float[Array, "size size 3"]) -> Float[Array, "tokens features"]:
        patches = space_to_depth((image - _MEAN[None, None]) / _DEVIATION[None, None], PATCH).reshape(GRID**2, -1)
        x = jnp.concatenate([self.class_token[...], self.patches(patches)]) + self.positions[...]
        features = []
        for number, block in enumerate(self.blocks, start=1):
            x = block(x)
            if number in FEATURE_BLOCKS:
                features.append(self.norm(x))
        return jnp.concatenate(features, axis=1)


def extract_features(weights: dict[str, Array], image: Float[Array, "size size 3"]) -> Float[Array, "tokens features"]:
    """The class token, then each patch row by row, after each of `FEATURE_BLOCKS`. The image is RGB, 0 to 255."""
    graph, paths = _skeleton()
    state = nnx.from_flat_state([(path, weights[".".join(map(str, path))]) for path in paths])
    return nnx.merge(graph, state)(image)


@cache
def _skeleton() -> tuple[Any, list[tuple]]:
    graph, state = nnx.split(nnx.eval_shape(lambda: Dinov2(nnx.Rngs(0))))
    return graph, [path for path, _ in nnx.to_flat_state(state)]
