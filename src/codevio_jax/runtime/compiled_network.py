"""The compiled network: what a keyframe needs when it enters the window, and when it leaves."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from codevio_jax.depth import Network, decoder
from codevio_jax.depth.decoder import Decoder, JacobianMethod, LogDepth, SparseDepth
from codevio_jax.estimator.sparse_points import POINT_SLOTS
from codevio_jax.runtime.programs import LIGHT_OPTIMIZATION, Built, compile_with, compiled, jit_anew

_PIXEL, _DEPTH, _POINT_SIGMA = slice(0, 2), 2, 3  # the sparse points go to the device as one table
_AT_ZERO_CODE, _JACOBIAN = slice(0, 2), slice(2, None)  # and the tracks' rows come back as one


class PreparedImage(NamedTuple):
    """On the device. A keyframe may be completed twice, and the pretrained encoder is too slow to run twice."""

    levels: Array
    features: Float[Array, "tokens features"] | None


class Decoded(NamedTuple):
    """The network's prediction for one image and its points. It stays on the device until a method fetches it."""

    conditioning: Any
    planes: Float[Array, "2 size size"]
    rows: Float[Array, "tracks columns"]

    def whole_map(self) -> LogDepth:
        """At the zero code."""
        return LogDepth._make(jax.device_get(self.planes))

    def at_tracks(self) -> tuple[LogDepth, np.ndarray]:
        """As `decoder.linearized`."""
        rows = jax.device_get(self.rows)
        return LogDepth._make(rows[:, _AT_ZERO_CODE].T), rows[:, _JACOBIAN]


def _prepare(network: Network | Decoder, levels: Array) -> PreparedImage:
    return PreparedImage(levels, decoder.image_features(network, levels))


def _complete(
    network: Network | Decoder, image: PreparedImage, points: Array, pixels: Array, method: JacobianMethod
) -> Decoded:
    sparse = SparseDepth(points[:, _PIXEL], points[:, _DEPTH], points[:, _POINT_SIGMA])
    conditioning = decoder.conditioned(network, *image, sparse)
    at_tracks, jacobian = decoder.linearized(network, conditioning, pixels, method)
    planes = decoder.log_depth(network, conditioning, jnp.zeros(decoder.code_size_of(network)))
    return Decoded(conditioning, jnp.stack(planes), jnp.column_stack([*at_tracks, jacobian]))


def _log_depth(network: Network | Decoder, conditioning: Any, code: Array) -> Array:
    return decoder.log_depth(network, conditioning, code).mean


class CompiledNetwork:
    """In float32. Its calls return at once; reading a result waits for it."""

    def __init__(self, network: Network | Decoder, tracks: int, method: JacobianMethod, device: jax.Device) -> None:
        self.code_size = decoder.code_size_of(network)
        self.image_shape = decoder.image_shape(network)
        self._network = jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), network), device)
        name = f"network-{tracks}-{method}" if isinstance(network, Network) else None
        programs, _ = compiled(name, self._network, device, partial(_compile, network, tracks, method, device))
        self._prepare, self._complete, self._log_depth = programs

    def prepare(self, image: np.ndarray) -> PreparedImage:
        """`image` has `image_shape`."""
        with jax.transfer_guard("allow"):
            return self._prepare(self._network, image)

    def complete(self, image: PreparedImage, points: SparseDepth, tracked_pixels: np.ndarray) -> Decoded:
        table = np.column_stack(points).astype(np.float32)
        with jax.transfer_guard("allow"):
            return self._complete(self._network, image, table, tracked_pixels.astype(np.float32))

    def log_depth(self, decoded: Decoded, code: np.ndarray) -> Array:
        with jax.transfer_guard("allow"):
            return self._log_depth(self._network, decoded.conditioning, code.astype(np.float32))


def _compile(network: Network | Decoder, tracks: int, method: JacobianMethod, device: jax.Device) -> Built:
    like = partial(jax.ShapeDtypeStruct, dtype=np.float32, sharding=jax.sharding.SingleDeviceSharding(device))
    weights = jax.tree.map(lambda leaf: like(np.shape(leaf)), network)
    like_each = partial(jax.tree.map, lambda leaf: like(leaf.shape, dtype=leaf.dtype))
    points = like((POINT_SLOTS, 4))
    with jax.enable_x64(False):
        prepare = jit_anew(_prepare).lower(weights, like(decoder.image_shape(network), dtype=np.uint8))
        image = like_each(prepare.out_info)
        complete = jit_anew(partial(_complete, method=method)).lower(weights, image, points, like((tracks, 2)))
        conditioning = like_each(complete.out_info.conditioning)
        log_depth = jit_anew(_log_depth).lower(weights, conditioning, like((decoder.code_size_of(network),)))
        return [prepare.compile(), compile_with(complete, device, LIGHT_OPTIMIZATION), log_depth.compile()], None
