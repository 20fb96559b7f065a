"""What one step tells the outside."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.filter import layout as at
from codevio_jax.filter.noise_states import NoiseEvidence
from codevio_jax.filter.scale import stretch_reading
from codevio_jax.filter.sighting import point_in_world
from codevio_jax.filter.state import FilterState, Navigation, Rig
from codevio_jax.geometry.lenses import AnyArray


class Points(NamedTuple):
    ids: Int[AnyArray, " points"]
    """Of their tracks; -1 in an empty slot."""
    in_world: Float[AnyArray, "points 3"]
    depth_sigma: Float[AnyArray, " points"]
    """As a share of the depth."""


class UpdateReport(NamedTuple):
    accepted: Int[AnyArray, ""]
    refused: Int[AnyArray, ""]
    """Landmarks and features that passed their gate, and that did not."""
    still: Bool[AnyArray, ""]
    """Whether a zero-velocity update was applied."""
    marginalized: Points
    """The MSCKF features that were used."""
    imu_noise: NoiseEvidence
    passes: Int[AnyArray, ""]
    """How often the update was linearised."""


class CodeReport(NamedTuple):
    """The keyframes in the window after the update, any that is about to leave included."""

    active: Bool[AnyArray, " codes"]
    clone: Int[AnyArray, " codes"]
    values: Float[AnyArray, "codes width"]
    """The code, then the log of a scale factor on the whole map."""


class StepReport(NamedTuple):
    navigation: Navigation
    covariance: Float[AnyArray, "16 16"]
    """Of `navigation`, in the order of its fields. Orientation, position and velocity are in the world's axes."""
    rig: Rig
    clone: Int[AnyArray, ""]
    """This image's slot in the window."""
    world_from_cameras: Float[AnyArray, "clones 3 4"]
    landmarks: Points
    codes: CodeReport
    noise_factor: Float[AnyArray, ""]
    update: UpdateReport
    scale_sigma: Float[AnyArray, ""] | None = None
    """Of the metric scale, as a share."""
    turn_rate: Float[AnyArray, "3"] | None = None
    """At this image, in rad / s about the camera's axes."""


def anchored_points(
    state: FilterState, points: Array, anchors: Array, tracks: Array, sigma: Array, real: Array
) -> Points:
    in_world = jax.vmap(partial(point_in_world, state.clones))(points, anchors)
    ids = jnp.where(real, state.tracks.ids[tracks], -1)
    return Points(ids, jnp.where(real[:, None], in_world, 0.0), jnp.where(real, sigma, 0.0))


def report(state: FilterState, update: UpdateReport) -> StepReport:
    clones = state.clones
    landmarks = state.landmarks
    block = state.layout.landmarks
    inverse_depths = block.indices(jnp.arange(block.count))[:, 2]
    sigma = jnp.sqrt(state.covariance[inverse_depths, inverse_depths]) / landmarks.points[:, 2]
    reading = stretch_reading(state, state.covariance)
    return StepReport(
        state.navigation,
        state.covariance[at.NAVIGATION, at.NAVIGATION],
        state.rig,
        clones.newest,
        jnp.concatenate([clones.world_from_camera, clones.position[..., None]], axis=-1),
        anchored_points(state, landmarks.points, landmarks.anchor, landmarks.track, sigma, landmarks.active),
        CodeReport(state.codes.active, state.codes.clone, state.codes.values),
        state.noise_factor,
        update,
        jnp.sqrt(reading @ state.covariance @ reading),
        clones.twist[clones.newest, :3],
    )
