"""What one step tells the outside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.filter import layout as at
from codevio_jax.filter.noise_states import NoiseEvidence
from codevio_jax.filter.scale import LongAxis
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.window import rotations_as_imaged, viewpoints
from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.geometry.linear_algebra import root
from codevio_jax.models.imu import Navigation
from codevio_jax.models.reprojection import point_in_world
from codevio_jax.models.rig import Rig


class WorldPoints(NamedTuple):
    ids: Int[AnyArray, " points"]
    """Of their tracks; -1 in an empty slot."""
    in_world: Float[AnyArray, "points 3"]
    depth_sigma: Float[AnyArray, " points"]
    """As a share of the depth."""


class AnchoredPoints(NamedTuple):
    """Points as the filter holds them."""

    points: Float[Array, "points 3"]
    anchor: Int[Array, " points"]
    track: Int[Array, " points"]
    depth_sigma: Float[Array, " points"]
    is_real: Bool[Array, " points"]


class Tally(NamedTuple):
    """`UpdateReport` while the update is made."""

    accepted: Int[Array, ""]
    refused: Int[Array, ""]
    still: Bool[Array, ""]
    imu_noise: NoiseEvidence
    passes: Int[Array, ""]
    log_likelihood: Float[Array, ""]


class UpdateReport(NamedTuple):
    accepted: Int[AnyArray, ""]
    refused: Int[AnyArray, ""]
    """Landmarks and features that passed their gate, and that did not."""
    still: Bool[AnyArray, ""]
    """Whether a zero-velocity update was applied."""
    marginalized: WorldPoints
    """The MSCKF features that were used."""
    imu_noise: NoiseEvidence
    passes: Int[AnyArray, ""]
    """How often the update was linearised."""
    log_likelihood: Float[AnyArray, ""]
    """Of the innovations, the refused ones included."""
    marginalized_tracks: Int[AnyArray, " marginalized"]
    """Their slots in the track table."""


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
    landmarks: WorldPoints
    codes: CodeReport
    noise_factor: Float[AnyArray, ""]
    update: UpdateReport
    scale_sigma: Float[AnyArray, ""] | None = None
    """Of the metric scale, as a share."""
    turn_rate: Float[AnyArray, "3"] | None = None
    """At this image, in rad / s about the camera's axes."""
    landmark_tracks: Int[AnyArray, " landmarks"] | None = None
    """Their slots in the track table."""
    optics_px: Float[AnyArray, "3"] | None = None
    """How far a stabiliser had shifted this image along x and y, and how far focusing had changed its focal length."""
    stereo_points: WorldPoints | None = None
    """With two cameras and depth: what a kept pair shows by itself, for each slot of the track table."""


def report(state: FilterState, tally: Tally, marginalized: AnchoredPoints) -> StepReport:
    cameras = viewpoints(state).pose
    held = state.landmarks
    block = state.layout.landmarks
    inverse_depths = block.indices(jnp.arange(block.count))[:, 2]
    sigma = root(state.covariance[inverse_depths, inverse_depths]) / held.points[:, 2]
    as_imaged = rotations_as_imaged(state, cameras.rotation)
    return StepReport(
        navigation=state.navigation,
        covariance=state.covariance[at.NAVIGATION, at.NAVIGATION],
        rig=state.rig,
        clone=state.clones.newest,
        world_from_cameras=jnp.concatenate([as_imaged, cameras.position[..., None]], axis=-1),
        landmarks=_in_world(state, AnchoredPoints(held.points, held.anchor, held.track, sigma, held.active)),
        codes=CodeReport(state.codes.active, state.codes.clone, state.codes.values),
        noise_factor=state.noise_factor,
        update=UpdateReport(
            marginalized=_in_world(state, marginalized), marginalized_tracks=marginalized.track, **tally._asdict()
        ),
        scale_sigma=root(LongAxis.of(state, state.covariance).variance),
        turn_rate=cameras.twist[state.clones.newest, :3],
        landmark_tracks=held.track,
        optics_px=state.optics.values[state.clones.newest],
    )


def _in_world(state: FilterState, anchored: AnchoredPoints) -> WorldPoints:
    is_real = anchored.is_real
    points = jnp.where(is_real[:, None], anchored.points, 1.0)
    in_world = jax.vmap(point_in_world)(points, viewpoints(state).at(anchored.anchor).pose)
    return WorldPoints(
        ids=jnp.where(is_real, state.tracks.ids[anchored.track], -1),
        in_world=jnp.where(is_real[:, None], in_world, 0.0),
        depth_sigma=jnp.where(is_real, anchored.depth_sigma, 0.0),
    )
