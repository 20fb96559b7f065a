"""The compiled network: what a keyframe needs when it enters the window, and when it leaves."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from codevio_jax.depth import MAP_SIZE, Conditioning, Network, code_jacobian, decode, sample_map
from codevio_jax.depth.network import condition_on_features, pretrained_features
from codevio_jax.runtime.programs import Built, compiled, jit_anew

POINT_SLOTS = 240
"""The network's time grows with these, and more gain little."""
_PIXEL, _DEPTH, _POINT_SIGMA = slice(0, 2), 2, 3  # the sparse points go to the device as one table
_AT_ZERO_CODE, _JACOBIAN = slice(0, 2), slice(2, None)  # and the tracks' rows come back as one


class SparseDepth(NamedTuple):
    """The network's sparse input."""

    pixels: np.ndarray
    depth: np.ndarray
    sigma: np.ndarray
    """Of the log depth."""


class PreparedImage(NamedTuple):
    """On the device. A keyframe may be completed twice, and the pretrained encoder is too slow to run twice."""

    levels: Array
    pretrained: Float[Array, "tokens features"] | None


class LogDepth(NamedTuple):
    """At the zero code."""

    mean: np.ndarray
    sigma: np.ndarray


class Decoded(NamedTuple):
    """The network's answer to one image and its points. It stays on the device until a method fetches it."""

    conditioning: Conditioning
    planes: Float[Array, "2 size size"]
    rows: Float[Array, "tracks columns"]

    def whole_map(self) -> LogDepth:
        return LogDepth._make(jax.device_get(self.planes))

    def at_tracks(self) -> tuple[LogDepth, np.ndarray]:
        """With the Jacobian of the log depth, (tracks, code)."""
        rows = jax.device_get(self.rows)
        return LogDepth._make(rows[:, _AT_ZERO_CODE].T), rows[:, _JACOBIAN]


def _prepare(network: Network, levels: Array) -> PreparedImage:
    return PreparedImage(levels, pretrained_features(network, levels))


def _complete(
    network: Network, image: PreparedImage, points: Array, pixels: Array, method: Literal["fd", "jacfwd"]
) -> Decoded:
    depth = points[:, _DEPTH]
    sparse = points[:, _PIXEL], depth, points[:, _POINT_SIGMA], depth > 0
    conditioning = condition_on_features(network, image.pretrained, image.levels, *sparse)
    zero = jnp.zeros(network.config.code_size, jnp.float32)
    planes = jnp.stack([-decode(network, conditioning, zero), 2**0.5 * conditioning.scale])
    jacobian = -code_jacobian(network, conditioning, zero, method, pixels=pixels)
    rows = jnp.column_stack([*(sample_map(plane, pixels) for plane in planes), jacobian])
    return Decoded(conditioning, planes, rows)


def _log_depth(network: Network, conditioning: Conditioning, code: Array) -> Array:
    return -decode(network, conditioning, code)


class CompiledNetwork:
    """Its calls return at once; reading a result waits for it."""

    def __init__(self, network: Network, tracks: int, method: Literal["fd", "jacfwd"], device: jax.Device) -> None:
        self.code_size = network.config.code_size
        self.reads_colour = network.config.channels == 3
        self._image_shape = _image_shape(network)
        self._network = jax.device_put(network, device)
        build = partial(_compile, network, tracks, method, device)
        programs, _ = compiled(f"network-{tracks}-{method}", self._network, device, build)
        self._prepare, self._complete, self._log_depth = programs

    def prepare(self, image: np.ndarray) -> PreparedImage:
        """Grey; or RGB, if the network `reads_colour`."""
        levels = np.broadcast_to(np.atleast_3d(image), self._image_shape)
        with jax.transfer_guard("allow"):
            return self._prepare(self._network, levels)

    def complete(self, image: PreparedImage, points: SparseDepth, tracked_pixels: np.ndarray) -> Decoded:
        with jax.transfer_guard("allow"):
            return self._complete(self._network, image, _table_of(points), tracked_pixels.astype(np.float32))

    def log_depth(self, decoded: Decoded, code: np.ndarray) -> Array:
        with jax.transfer_guard("allow"):
            return self._log_depth(self._network, decoded.conditioning, code.astype(np.float32))


def _image_shape(network: Network) -> tuple[int, int, int]:
    return MAP_SIZE, MAP_SIZE, network.config.channels


def _table_of(points: SparseDepth) -> np.ndarray:
    """An empty slot has a depth of 0."""
    table = np.zeros((POINT_SLOTS, 4), np.float32)
    table[: len(points.depth)] = np.column_stack(points)
    return table


def _compile(network: Network, tracks: int, method: Literal["fd", "jacfwd"], device: jax.Device) -> Built:
    like = partial(jax.ShapeDtypeStruct, dtype=np.float32, sharding=jax.sharding.SingleDeviceSharding(device))
    network = jax.tree.map(lambda leaf: like(np.shape(leaf)), network)
    like_each = partial(jax.tree.map, lambda leaf: like(leaf.shape, dtype=leaf.dtype))
    points = like((POINT_SLOTS, 4))
    with jax.enable_x64(False):
        prepare = jit_anew(_prepare).lower(network, like(_image_shape(network), dtype=np.uint8))
        image = like_each(prepare.out_info)
        complete = jit_anew(partial(_complete, method=method)).lower(network, image, points, like((tracks, 2)))
        conditioning = like_each(complete.out_info.conditioning)
        log_depth = jit_anew(_log_depth).lower(network, conditioning, like((network.config.code_size,)))
        return [prepare.compile(), complete.compile(), log_depth.compile()], None
