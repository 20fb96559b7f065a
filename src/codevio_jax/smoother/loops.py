"""Finds the places that were seen twice, and verifies each pair by its geometry, by gravity and by the odometry."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from codevio_jax.geometry import lenses
from codevio_jax.geometry.host_rotations import best_yaw_rad
from codevio_jax.smoother import places
from codevio_jax.smoother.logbook import Logbook, Sighting
from codevio_jax.smoother.models import Cameras
from codevio_jax.smoother.problem import Problem, Unknowns

_MAX_QUERIES = 200
_LEAST_AGE_S = 3.0
_NEAR_DEPTHS, _NEAR_RAD = 0.8, np.radians(35)  # two cameras this near see much the same
_AWAY = 1.8  # times as far, and the rig has left the place
# The odometry cannot be further off than this. It is what tells one bay of a hall from the next.
_DRIFT_M, _DRIFT_PER_M = 0.3, 0.015
_DRIFT_RAD, _DRIFT_RAD_PER_S = np.radians(2.5), np.radians(0.01)
_MAX_TILT_RAD = np.radians(2.5)
_OTHER_VISIT_S = 2.0
_LEAST_MATCHES, _LEAST_INLIERS, _LEAST_POINTS = 25, 14, 8
_POSE_TOLERANCE_RAD, _EPIPOLAR_PX = 0.03, 1.5
_MAX_SUPPORT_RAD = 0.15
_KEYFRAME_REACH_S = 0.4
_LEAST_FORWARD = 0.3


class Loop(NamedTuple):
    old: int
    new: int
    """Nodes."""
    old_pixels: np.ndarray
    new_pixels: np.ndarray
    points: np.ndarray
    """(N, 3): x/z, y/z and a rough 1/z in the old camera."""
    yaw_rad: float
    shift: np.ndarray
    """The new camera turns by the first, about the vertical, and moves by this, to fit the old one."""
    depth_m: float


@dataclass(frozen=True, eq=False)
class Scene:
    """A solved recording, as the search for loops sees it."""

    book: Logbook
    sightings: list[Sighting | None]
    problem: Problem
    unknowns: Unknowns
    cameras: Cameras

    def tracked_points(self, node: int) -> np.ndarray:
        """(N, 3) in its camera: those that it saw, and that were triangulated."""
        order, bounds = self._by_node
        seen = self.problem.observations.points[order[bounds[node] : bounds[node + 1]]]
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
        return order, nodes[order].searchsorted(np.arange(len(self.sightings) + 1))

    @cached_property
    def _keyframe_times_s(self) -> np.ndarray:
        return self.book.seconds([depth.imu_time_ns for depth in self.book.depths])

    @cached_property
    def _travelled_m(self) -> np.ndarray:
        return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(self.cameras.position, axis=0), axis=1)))

    def drift_bounds(self, old: np.ndarray | int, new: int) -> tuple[np.ndarray, np.ndarray]:
        """In metres and radians. Across a break there are none."""
        nodes = self.problem.nodes
        broken = np.where(nodes.parts[old] == nodes.parts[new], 0.0, np.inf)
        metres = _DRIFT_M + _DRIFT_PER_M * (self._travelled_m[new] - self._travelled_m[old])
        return metres + broken, _DRIFT_RAD + _DRIFT_RAD_PER_S * (nodes.times_s[new] - nodes.times_s[old]) + broken


class _Candidates(NamedTuple):
    """Earlier nodes that may show the same place."""

    near: np.ndarray
    """If the odometry has not drifted."""
    possible: np.ndarray


def find_loops(scene: Scene, progress: Callable[[float], None]) -> list[Loop]:
    """`progress` is called with the share that is done."""
    pictures = {node: seen.picture for node, seen in enumerate(scene.sightings) if seen and seen.picture is not None}
    pictured = np.array(list(pictures), int)
    candidates = {int(node): _candidates(scene, pictured[pictured < node], node) for node in pictured}
    queries = [node for node, found in candidates.items() if len(found.possible)]
    queries = queries[:: -(-len(queries) // _MAX_QUERIES) or 1]
    needed = sorted({*queries, *(int(old) for new in queries for old in candidates[new].possible)})
    features = {}
    for node in needed:
        features[node] = places.features_of(pictures[node], scene.book.tracked_size, scene.book.stated.mask)
        progress(len(features) / (len(needed) + len(queries)))
    likeness = places.likeness(list(features.values())) if needed else np.zeros((0, 0))

    times_s = scene.problem.nodes.times_s
    loops = []
    for done, new in enumerate(queries, 1):
        scores = likeness[needed.index(new)]
        # Where the odometry points comes first: among places that look alike, it is the likeliest.
        near, possible = candidates[new]
        for group in (near, np.setdiff1d(possible, near)):
            ranked = group[np.argsort(-scores[np.searchsorted(needed, group)], kind="stable")]
            others = ranked[np.abs(times_s[ranked] - times_s[ranked[:1]].sum()) > _OTHER_VISIT_S]
            tried = (_verify(scene, old, new, features) for old in [*ranked[:1].tolist(), *others[:1].tolist()])
            loops += (found := [loop for loop in tried if loop])
            if found:
                break
        progress((len(needed) + done) / (len(needed) + len(queries)))
    return loops


def _candidates(scene: Scene, earlier: np.ndarray, node: int) -> _Candidates:
    depths = scene.tracked_points(node)[:, 2]
    if len(depths) < _LEAST_POINTS:
        return _Candidates(earlier[:0], earlier[:0])
    cameras = scene.cameras
    nodes = scene.problem.nodes
    reach_m = _NEAR_DEPTHS * np.median(depths)
    distances = np.linalg.norm(cameras.position[earlier] - cameras.position[node], axis=1)
    angles = np.arccos((cameras.world_from_camera[earlier, :, 2] @ cameras.world_from_camera[node, :, 2]).clip(-1, 1))
    is_broken_off = nodes.parts[earlier] != nodes.parts[node]
    was_away = (distances > _AWAY * reach_m) | (angles > _AWAY * _NEAR_RAD)
    is_revisit = (earlier < earlier[was_away].max(initial=0)) & (
        nodes.times_s[earlier] < nodes.times_s[node] - _LEAST_AGE_S
    )
    drift_m, drift_rad = scene.drift_bounds(earlier, node)
    is_near = is_revisit & ~is_broken_off & (distances < reach_m) & (angles < _NEAR_RAD)
    is_possible = (is_revisit | is_broken_off) & (distances < reach_m + drift_m) & (angles < _NEAR_RAD + drift_rad)
    return _Candidates(near=earlier[is_near], possible=earlier[is_possible])


def _verify(scene: Scene, old: int, new: int, features: dict[int, places.Features]) -> Loop | None:
    rig = scene.unknowns.sensors.rig
    old_pixels, new_pixels = places.matches(features[old], features[new])
    support = scene.support(old)
    if len(old_pixels) < _LEAST_MATCHES or len(support) < _LEAST_POINTS:
        return None
    old_rays, new_rays = (np.nan_to_num(lenses.unproject(rig.model, rig.lens, p)) for p in (old_pixels, new_pixels))
    gaps, nearest = KDTree(support / np.linalg.norm(support, axis=1, keepdims=True)).query(old_rays, k=3)
    inverse_depths = np.median(1 / support[nearest, 2], axis=1)
    kept = np.flatnonzero((np.minimum(old_rays, new_rays)[:, 2] > _LEAST_FORWARD) & (gaps[:, 0] < _MAX_SUPPORT_RAD))
    if len(kept) < _LEAST_INLIERS:
        return None
    old_plane, new_plane = (rays[kept, :2] / rays[kept, 2:] for rays in (old_rays, new_rays))
    in_old = np.column_stack([old_plane, np.ones(len(kept))]) / inverse_depths[kept, None]
    is_solved, turn, translation, posed = cv2.solvePnPRansac(
        in_old,
        new_plane,
        np.eye(3),
        None,
        iterationsCount=200,
        reprojectionError=_POSE_TOLERANCE_RAD,
        flags=cv2.SOLVEPNP_SQPNP,
    )
    if not is_solved or len(posed) < _LEAST_INLIERS:
        return None
    inliers = np.asarray(posed, int).ravel()
    tolerance = _EPIPOLAR_PX / rig.lens[0]
    _, fits = cv2.findEssentialMat(old_plane[inliers], new_plane[inliers], np.eye(3), cv2.RANSAC, 0.99, tolerance, 100)
    if fits is None or len(inliers := inliers[fits.ravel() > 0]) < _LEAST_INLIERS:
        return None

    cameras = scene.cameras
    world_from_new = cameras.world_from_camera[old] @ cv2.Rodrigues(turn)[0].T
    shift = cameras.position[old] - world_from_new @ translation.ravel() - cameras.position[new]
    correction = world_from_new @ cameras.world_from_camera[new].T
    yaw_rad = best_yaw_rad(correction)
    depth_m = float(np.median(in_old[inliers, 2]))
    drift_m, drift_rad = scene.drift_bounds(old, new)
    is_level = correction[2, 2] > np.cos(_MAX_TILT_RAD)
    if not (is_level and np.linalg.norm(shift) < drift_m + _POSE_TOLERANCE_RAD * depth_m and abs(yaw_rad) < drift_rad):
        return None
    return Loop(
        old=old,
        new=new,
        old_pixels=old_pixels[kept[inliers]],
        new_pixels=new_pixels[kept[inliers]],
        points=np.column_stack([old_plane[inliers], inverse_depths[kept[inliers]]]),
        yaw_rad=yaw_rad,
        shift=shift,
        depth_m=depth_m,
    )
