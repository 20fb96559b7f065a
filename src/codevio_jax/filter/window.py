"""The cameras at the window's clones, and a measurement's Jacobians carried from them to the state."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from codevio_jax.filter.state import FilterState
from codevio_jax.geometry import lenses
from codevio_jax.models.reprojection import Pose, Prediction, camera_pose, through_extrinsics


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


def bearings_of(state: FilterState, pixels: Array, wanted: Array, camera: int = 0) -> Array:
    """Unit rays. The optical axis stands in for the others, and where the lens has no ray, to keep gradients finite."""
    optics = state.rig.cameras[camera]
    centre = jnp.broadcast_to(optics.lens[2:4], pixels.shape)
    bearings = lenses.unproject(optics.model, optics.lens, jnp.where(wanted[..., None], pixels, centre))
    return jnp.where(jnp.isfinite(bearings), bearings, jnp.broadcast_to(jnp.array([0.0, 0.0, 1.0]), bearings.shape))
