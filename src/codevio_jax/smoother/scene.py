"""The points and depths around each node of a solved recording."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.frontend.view import ImageTracks
from codevio_jax.smoother.logbook import Logbook
from codevio_jax.smoother.models import Cameras
from codevio_jax.smoother.problem import Problem, Unknowns

_KEYFRAME_REACH_S = 0.4


@dataclass(frozen=True, eq=False)
class Scene:
    book: Logbook
    images: list[ImageTracks | None]
    problem: Problem
    unknowns: Unknowns
    cameras: Cameras

    @cached_property
    def pictures(self) -> dict[int, np.ndarray]:
        return {node: seen.picture for node, seen in enumerate(self.images) if seen and seen.picture is not None}

    @cached_property
    def camera(self) -> Camera:
        as_tracked = self.book.stated.camera.resized(*self.book.tracked_size)
        return replace(as_tracked, intrinsics=tuple(self.unknowns.sensors.rig.intrinsics))

    def tracked_points(self, node: int) -> np.ndarray:
        """(N, 3) in its camera: those that it saw, and that were triangulated."""
        order, bounds = self._by_node
        seen = np.unique(self.problem.observations.points[order[bounds[node] : bounds[node + 1]]])
        seen = seen[(self.unknowns.points[seen, 2] > 0) & (self.problem.points.prior_weights[seen] == 0)]
        points = self.unknowns.points[seen]
        in_anchor = np.column_stack([points[:, :2], np.ones(len(seen))]) / points[:, 2:]
        return self._into(node, self.problem.points.anchors[seen], in_anchor)

    def support(self, node: int) -> np.ndarray:
        """Those, and the depth map of the nearest keyframe."""
        points = self.tracked_points(node)
        times_s = self.problem.nodes.times_s
        if self.book.depths:
            nearest = np.abs(self._keyframe_times_s - times_s[node]).argmin()
            its_node = np.abs(times_s - self._keyframe_times_s[nearest]).argmin()
            if abs(times_s[its_node] - times_s[node]) < _KEYFRAME_REACH_S:
                dense = self.book.depths[nearest].points
                points = np.concatenate([points, self._into(node, np.full(len(dense), its_node), dense)])
        return points[points[:, 2] > 0]

    def _into(self, node: int, frames: np.ndarray, points: np.ndarray) -> np.ndarray:
        cameras = self.cameras
        in_world = (cameras.world_from_camera[frames] @ points[..., None])[..., 0] + cameras.position[frames]
        return (in_world - cameras.position[node]) @ cameras.world_from_camera[node]

    @cached_property
    def _by_node(self) -> tuple[np.ndarray, np.ndarray]:
        nodes = self.problem.observations.nodes
        order = np.argsort(nodes, kind="stable")
        return order, nodes[order].searchsorted(np.arange(len(self.images) + 1))

    @cached_property
    def _keyframe_times_s(self) -> np.ndarray:
        return self.book.seconds([depth.imu_time_ns for depth in self.book.depths])
