"""An anchored point as one clone sees it. Every visual measurement is a function of this."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from codevio_jax.filter.state import Clones, FilterState, Rig
from codevio_jax.geometry import lenses
from codevio_jax.geometry.rotations import rotate, small_matmul


class Prediction(NamedTuple):
    """A measurement's expected value, and its Jacobians."""

    value: Float[Array, "*batch rows"]
    of_point: Float[Array, "*batch rows 3"]
    of_clone: Float[Array, "*batch rows 6"]
    of_anchor: Float[Array, "*batch rows 6"]

    def of_clones(self, state: FilterState, clone: Array, anchor: Array) -> Array:
        """The Jacobian with respect to the whole window."""
        block = state.layout.clones
        return block.spread(self.of_clone, clone) + block.spread(self.of_anchor, anchor)


def sight(clones: Clones, point: Float[Array, "3"], anchor: Int[Array, ""], clone: Int[Array, ""]) -> Array:
    """The point in the clone's camera, homogeneous: h = R_c' (R_a (x/z, y/z, 1) + (p_a - p_c) / z), then 1/z."""
    in_world = _ray_in_world(clones, point, anchor) + point[2] * (clones.position[anchor] - clones.position[clone])
    return jnp.append(rotate(clones.world_from_camera[clone].T, in_world), point[2])


def point_in_world(clones: Clones, point: Array, anchor: Array) -> Array:
    return _ray_in_world(clones, point, anchor) / point[2] + clones.position[anchor]


def _ray_in_world(clones: Clones, point: Array, anchor: Array) -> Array:
    return rotate(clones.world_from_camera[anchor], jnp.append(point[:2], 1.0))


def predict(measure: Callable[[Array], Array], clones: Clones, point: Array, anchor: Array, clone: Array) -> Prediction:
    """`measure(sight(...))` with its Jacobians: `jacfwd` of `measure`, chained with the derivative of `sight`."""
    homogeneous = sight(clones, point, anchor, clone)
    slope = jax.jacfwd(measure)(homogeneous)
    in_world = small_matmul(slope[:, :3], clones.world_from_camera[clone].T)

    def of_pose(slot: Array) -> Array:
        # The lever arm starts at the first estimate: that keeps yaw and position unobservable.
        lever = _ray_in_world(clones, point, anchor) + point[2] * (
            clones.position[anchor] - clones.first_position[slot]
        )
        return jnp.hstack([jnp.cross(lever[None], in_world), point[2] * in_world])

    of_inverse_depth = rotate(in_world, clones.position[anchor] - clones.position[clone]) + slope[:, 3]
    of_point = jnp.column_stack([small_matmul(in_world, clones.world_from_camera[anchor, :, :2]), of_inverse_depth])
    return Prediction(measure(homogeneous), of_point, -of_pose(clone), of_pose(anchor))


def predict_pixel(
    state: FilterState, point: Array, anchor: Array, clone: Array, seen: Array
) -> tuple[Prediction, Array]:
    """The reprojection of a point that was `seen` at a pixel, and its Jacobian with respect to the lens."""
    rig = state.rig
    twist = state.clones.twist[clone]

    def pixel(lens: Array, homogeneous: Array) -> Array:
        return shutter_pixel(replace(rig, lens=lens), homogeneous, twist, seen)

    of_lens = jax.jacfwd(pixel)(rig.lens, sight(state.clones, point, anchor, clone))
    return predict(lambda homogeneous: pixel(rig.lens, homogeneous), state.clones, point, anchor, clone), of_lens


def shutter_pixel(rig: Rig, homogeneous: Array, twist: Array, seen: Array) -> Array:
    """Where the lens and a rolling shutter put a point, given the pixel at which it was `seen`."""
    ray = homogeneous[:3]
    delay_s = rig.lens[-1] * (seen[0] * rig.shutter_slope[0] + seen[1] * rig.shutter_slope[1] - 0.5)
    # The velocity is not in the state. Taken as exact, it would measure the point's depth in metres.
    sweep = jnp.cross(twist[:3], ray) + lax.stop_gradient(homogeneous[3]) * twist[3:]
    return lenses.project(rig.model, rig.lens, ray - delay_s * sweep)


def log_depth(homogeneous: Array) -> Array:
    """NaN behind the camera."""
    return jnp.log(homogeneous[2:3] / homogeneous[3])


def inverse_depth_form(homogeneous: Array) -> Array:
    """The point anchored in the camera that sees it."""
    return jnp.append(homogeneous[:2], homogeneous[3]) / homogeneous[2]
