"""The values that pass between the network's parts."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from codevio_jax.depth.config import MAP_SIZE

TYPICAL_DEPTH_M = 2.5
_SIGMA_RANGE = (0.003, 3.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Conditioning:
    """All that the decoder needs from one image and its sparse points. Computed once per keyframe."""

    scale: Float[Array, "size size"]
    """Laplace scale of the log inverse depth at the zero code. The standard deviation is sqrt(2) times this."""
    offset: Float[Array, "size size"]
    """The part of the log inverse depth that does not pass through the decoder."""
    skips: tuple[Array, ...]
    """The UNet's maps that enter the decoder. Their number and meaning belong to the preset."""


class InputPoints(NamedTuple):
    """Sparse points freed of the scene's scale. Empty slots hold harmless finite values."""

    pixels: Float[Array, "n 2"]
    values: Float[Array, " n"]
    """Log inverse depth, less `reference`."""
    sigmas: Float[Array, " n"]
    valid: Bool[Array, " n"]
    reference: Float[Array, ""]
    """The median log inverse depth, or a room's usual one if there are no points."""

    @property
    def places(self) -> Float[Array, "n 2"]:
        """The pixels, where the whole image spans 0 to 1."""
        return (self.pixels + 0.5) / MAP_SIZE


class CodePosterior(NamedTuple):
    """The encoder's Gaussian over codes: a sample is `mean + root @ noise`. `root` is triangular."""

    mean: Float[Array, " code"]
    root: Float[Array, "code code"]


def normalize_points(
    pixels: Array, depths: Array, sigmas: Array, valid: Array, dtype: DTypeLike = jnp.float32
) -> InputPoints:
    """Mask what cannot be a measurement, and take the median out of the rest."""
    pixels, depths, sigmas = (jnp.asarray(array, dtype) for array in (pixels, depths, sigmas))
    inside = jnp.all((pixels >= -0.5) & (pixels <= MAP_SIZE - 0.5), axis=1)
    valid = jnp.asarray(valid, bool) & inside & jnp.isfinite(depths) & (depths > 0) & jnp.isfinite(sigmas)
    values = -jnp.log(jnp.where(valid, depths, TYPICAL_DEPTH_M))
    # With no valid point every value is the typical one, and so is the median.
    reference = jnp.nanmedian(jnp.where(valid | ~valid.any(), values, jnp.nan))
    return InputPoints(
        pixels=jnp.where(valid[:, None], pixels, 0.0),
        values=jnp.where(valid, jnp.clip(values - reference, -5.0, 5.0), 0.0),
        sigmas=jnp.where(valid, jnp.clip(sigmas, *_SIGMA_RANGE), 1.0),
        valid=valid,
        reference=reference,
    )
