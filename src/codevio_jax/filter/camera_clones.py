"""The state as `filter.step` shows it: the window holds the one camera's poses, and the tracks have no camera axis."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from codevio_jax.filter.state import AccelWindow, Clones, FilterState, TrackTable
from codevio_jax.geometry.arrays import AnyArray


class CameraClones(NamedTuple):
    """As `Clones`, with each pose and twist the camera's."""

    world_from_camera: Float[AnyArray, "clones 3 3"]
    position: Float[AnyArray, "clones 3"]
    first_position: Float[AnyArray, "clones 3"]
    twist: Float[AnyArray, "clones 6"]
    time_s: Float[AnyArray, " clones"]
    newest: Int[AnyArray, ""]
    accel: AccelWindow

    @property
    def last_kept(self) -> AnyArray:
        return (self.newest - 1) % len(self.position)

    @property
    def oldest(self) -> AnyArray:
        return (self.newest + 1) % len(self.position)


class CameraTracks(NamedTuple):
    ids: Int[AnyArray, " tracks"]
    pixels: Float[AnyArray, "tracks clones 2"]
    seen: Bool[AnyArray, "tracks clones"]


def with_camera_clones(state: FilterState) -> FilterState:
    poses = _moved(state.clones, state.rig.imu_from_camera, state.rig.camera_in_imu)
    table = state.tracks
    tracks: Any = CameraTracks(table.ids, table.pixels[:, :, 0], table.seen & table.found[:, :, 0])
    clones: Any = CameraClones._make(poses)
    return state._replace(clones=clones, tracks=tracks)


def with_imu_clones(state: FilterState) -> FilterState:
    camera_from_imu = state.rig.imu_from_camera.T
    poses = _moved(state.clones, camera_from_imu, -camera_from_imu @ state.rig.camera_in_imu)
    table = state.tracks
    tracks = TrackTable(table.ids, table.pixels[:, :, None], table.seen, found=table.seen[:, :, None])
    return state._replace(clones=Clones._make(poses), tracks=tracks)


def _moved(clones: tuple[Any, ...], old_from_new: AnyArray, new_in_old: AnyArray) -> tuple[Any, ...]:
    """The fields of either kind of clones, for another frame on the same rig."""
    world_from_old, position, first_position, twist, *others = clones
    xp = twist.__array_namespace__()
    lever = world_from_old @ new_in_old
    rate, velocity = twist[:, :3], twist[:, 3:]
    twist = xp.hstack([rate @ old_from_new, (velocity + xp.cross(rate, new_in_old[None])) @ old_from_new])
    return world_from_old @ old_from_new, position + lever, first_position + lever, twist, *others
