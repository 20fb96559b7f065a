"""Where a point lies in the depth camera, and in the image that the network is given.

That image is undistorted by the stated lens, so it does not depend on the filter. The points are brought to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.geometry import lenses
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.models.reprojection import shutter_pixel
from codevio_jax.models.rig import RigCamera


class NetworkView(NamedTuple):
    stated: RigCamera
    pinhole: Float[AnyArray, "4"]
    size: Float[AnyArray, "2"]
    """These two are the depth camera's."""
    upright: Float[AnyArray, "4 2 3"]
    """For each number of quarter turns, the affine map from its pixels to the network's."""


class Shot(NamedTuple):
    """How one keyframe was taken, as far as the filter knows."""

    world_from_camera: Float[AnyArray, "3 4"]
    lens: Float[AnyArray, " lens"]
    turn_rate: Float[AnyArray, "3"]
    turns: Int[AnyArray, ""]
    ids: Int[AnyArray, " tracks"]
    """Of its tracks; -1 outside the map."""


def in_depth_camera(view: NetworkView, in_camera: Float[Array, "n 3"]) -> tuple[Float[Array, "n 2"], Bool[Array, " n"]]:
    """The pixels of points or bearings, and which of them lie in the map."""
    is_ahead = in_camera[:, 2] > 1e-6
    on_plane = in_camera[:, :2] / jnp.where(is_ahead, in_camera[:, 2], 1.0)[:, None]
    pixels = on_plane * view.pinhole[None, :2] + view.pinhole[None, 2:]
    return pixels, is_ahead & jnp.all((pixels > -0.5) & (pixels < view.size[None] - 0.5), axis=1)


def in_network_image(view: NetworkView, shot: Shot, pixels: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
    """From the depth camera: out through the filter's lens and shutter, and back through the stated lens."""
    stated = view.stated
    rays = jnp.pad((pixels - view.pinhole[None, 2:]) / view.pinhole[None, :2], ((0, 0), (0, 1)), constant_values=1.0)
    twist = jnp.pad(shot.turn_rate, (0, 3))

    def recorded(ray: Array) -> Array:
        seen = lenses.project(stated.model, shot.lens, ray)
        return shutter_pixel(stated, shot.lens, ray, inverse_depth=jnp.zeros(()), twist=twist, seen=seen)

    bearings = lenses.unproject(stated.model, stated.lens, jax.vmap(recorded)(rays))
    undistorted, _ = in_depth_camera(view, jnp.where(jnp.isfinite(bearings), bearings, rays))
    upright = view.upright[shot.turns]
    return undistorted @ upright[:, :2].T + upright[None, :, 2]
