"""The cameras at the window's clones, and a measurement's Jacobians carried from them to the state."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.filter.state import FilterState
from codevio_jax.geometry import lenses
from codevio_jax.geometry.rotations import exp, small_matmul
from codevio_jax.models.optics import optics_jacobian, through_lens_at_rest
from codevio_jax.models.reprojection import Pose, Prediction, camera_pose, reproject, through_extrinsics


class Viewpoint(NamedTuple):
    """One camera at one clone, or at several."""

    pose: Pose
    world_from_imu: Float[Array, "*poses 3 3"]
    lever: Float[Array, "*poses 3"]
    """From the clone's first estimate, about which its error turns. That keeps yaw and position unobservable (FEJ)."""
    clone: Int[Array, "*poses"]
    camera: Int[Array, "*poses"]

    def at(self, index: Array) -> "Viewpoint":
        return jax.tree.map(lambda values: values[index], self)


class PixelRows(NamedTuple):
    residual: Float[Array, "2"]
    of_point: Float[Array, "2 3"]
    of_blocks: dict[str, Array]
    """As `Layout.join` takes them."""
    is_ahead: Bool[Array, ""]


def viewpoints(state: FilterState, camera: int = 0) -> Viewpoint:
    """One for each clone. Points are anchored in camera 0."""
    clones = state.clones
    poses = jax.vmap(partial(camera_pose, state.rig.cameras[camera]))(clones.poses)
    slots = jnp.arange(len(clones.time_s), dtype=jnp.int32)
    lever = poses.position - clones.first_position
    return Viewpoint(poses, clones.world_from_imu, lever, clone=slots, camera=jnp.full_like(slots, camera))


def window_jacobians(
    state: FilterState, predicted: Prediction, anchor: Viewpoint, observer: Viewpoint
) -> dict[str, Array]:
    """One prediction's, for the blocks of the extrinsics and of the clones, as `Layout.join` takes them."""
    layout = state.layout
    of_extrinsics = of_clones = jnp.zeros(())
    for viewpoint, of_pose in ((anchor, predicted.of_anchor), (observer, predicted.of_observer)):
        of_clone, of_camera = through_extrinsics(of_pose, viewpoint.world_from_imu, viewpoint.lever)
        of_clones += layout.clones.spread(of_clone, viewpoint.clone)
        of_extrinsics += layout.extrinsics.spread(of_camera, viewpoint.camera)
    return {"extrinsics": of_extrinsics, "clones": of_clones}


def pixel_rows(
    state: FilterState, camera: int, point: Array, anchor: Viewpoint, observer: Viewpoint, pixel: Array
) -> PixelRows:
    """Of a point that was seen at `pixel`. Only camera 0's optics move."""
    layout = state.layout
    predicted, of_lens, is_ahead = reproject(state.rig.cameras[camera], point, anchor.pose, observer.pose, pixel)
    jacobians = window_jacobians(state, predicted, anchor, observer)
    jacobians["lenses"] = layout.lenses.spread(of_lens, observer.camera)
    # At the measured pixel, the zoom's Jacobian would share the residual's noise, and bias the scale of a drive.
    of_optics = optics_jacobian(predicted.value, state.rig.lens) * (camera == 0)
    jacobians["optics"] = layout.optics.spread(of_optics, observer.clone)
    residual = pixel - predicted.value - jnp.sum(of_optics * state.optics.values[None, observer.clone], axis=1)
    return PixelRows(residual, predicted.of_point, jacobians, is_ahead)


def rotations_as_imaged(state: FilterState, world_from_camera: Array) -> Float[Array, "clones 3 3"]:
    """Camera 0's at each clone, turned as a rigid camera would have to be to show the stabiliser's shift."""
    right, down = (state.optics.values[:, :2] / state.rig.lens[None, :2]).T
    return small_matmul(world_from_camera, exp(jnp.column_stack([down, -right, jnp.zeros_like(down)])))


def bearings_of(state: FilterState, pixels: Array, clones: Array, wanted: Array, camera: int = 0) -> Array:
    """Unit rays. The optical axis stands in for the others, and where the lens has no ray, to keep gradients finite."""
    seen_by = state.rig.cameras[camera]
    centre = jnp.broadcast_to(seen_by.lens[2:4], pixels.shape)
    if camera == 0:
        pixels = through_lens_at_rest(pixels, seen_by.lens, state.optics.values[clones])
    bearings = lenses.unproject(seen_by.model, seen_by.lens, jnp.where(wanted[..., None], pixels, centre))
    return jnp.where(jnp.isfinite(bearings), bearings, jnp.broadcast_to(jnp.array([0.0, 0.0, 1.0]), bearings.shape))
