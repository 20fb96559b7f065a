"""Finds the places that were seen twice, and verifies each pair by its geometry, by gravity and by the odometry."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import cv2
import numpy as np
from scipy.spatial import KDTree

from codevio_jax.calibration import Camera
from codevio_jax.geometry.host_rotations import best_yaw_rad
from codevio_jax.places import recognition
from codevio_jax.places.path import CameraPath

_MAX_QUERIES = 200
_LEAST_AGE_S = 3.0
_NEAR_DEPTHS, _NEAR_RAD = 0.8, np.radians(35)  # two cameras this near see much the same
_AWAY = 1.8  # times as far, and the rig has left the place
_MAX_TILT_RAD = np.radians(2.5)
_OTHER_VISIT_S = 2.0
_LEAST_MATCHES, _LEAST_INLIERS, _LEAST_POINTS = 25, 14, 8
_POSE_TOLERANCE_RAD, _EPIPOLAR_PX = 0.03, 1.5
_MAX_SUPPORT_RAD = 0.15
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


class SparseMap(Protocol):
    """An odometry's result, in which loops are sought."""

    @property
    def path(self) -> CameraPath: ...

    @property
    def camera(self) -> Camera:
        """The loops' pixels are of this."""

    @property
    def mask(self) -> np.ndarray | None:
        """Of the pixels to ignore, at any size."""

    @property
    def pictures(self) -> dict[int, np.ndarray]:
        """The JPEG images of some nodes, in rising order."""

    def tracked_points(self, node: int) -> np.ndarray:
        """(N, 3) in its camera."""

    def support(self, node: int) -> np.ndarray:
        """Those, and any other points whose depth is roughly known."""


class _Candidates(NamedTuple):
    """Earlier nodes that may show the same place."""

    near: np.ndarray
    """If the odometry has not drifted."""
    possible: np.ndarray


def find_loops(scene: SparseMap, progress: Callable[[float], None]) -> list[Loop]:
    """`progress` is called with the share that is done."""
    pictures = scene.pictures
    size = (scene.camera.width, scene.camera.height)
    pictured = np.array(list(pictures), int)
    candidates = {int(node): _candidates(scene, pictured[pictured < node], node) for node in pictured}
    queries = [node for node, found in candidates.items() if len(found.possible)]
    queries = queries[:: -(-len(queries) // _MAX_QUERIES) or 1]
    needed = sorted({*queries, *(int(old) for new in queries for old in candidates[new].possible)})
    features = {}
    for node in needed:
        features[node] = recognition.features_of(pictures[node], size, scene.mask)
        progress(len(features) / (len(needed) + len(queries)))
    likeness = recognition.likeness(list(features.values())) if needed else np.zeros((0, 0))

    times_s = scene.path.times_s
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


def _candidates(scene: SparseMap, earlier: np.ndarray, node: int) -> _Candidates:
    depths = scene.tracked_points(node)[:, 2]
    if len(depths) < _LEAST_POINTS:
        return _Candidates(earlier[:0], earlier[:0])
    path = scene.path
    reach_m = _NEAR_DEPTHS * np.median(depths)
    distances = np.linalg.norm(path.position[earlier] - path.position[node], axis=1)
    angles = np.arccos((path.world_from_camera[earlier, :, 2] @ path.world_from_camera[node, :, 2]).clip(-1, 1))
    is_broken_off = path.parts[earlier] != path.parts[node]
    was_away = (distances > _AWAY * reach_m) | (angles > _AWAY * _NEAR_RAD)
    is_revisit = (earlier < earlier[was_away].max(initial=0)) & (
        path.times_s[earlier] < path.times_s[node] - _LEAST_AGE_S
    )
    drift_m, drift_rad = path.drift_bounds(earlier, node)
    is_near = is_revisit & ~is_broken_off & (distances < reach_m) & (angles < _NEAR_RAD)
    is_possible = (is_revisit | is_broken_off) & (distances < reach_m + drift_m) & (angles < _NEAR_RAD + drift_rad)
    return _Candidates(near=earlier[is_near], possible=earlier[is_possible])


def _verify(scene: SparseMap, old: int, new: int, features: dict[int, recognition.Features]) -> Loop | None:
    old_pixels, new_pixels = recognition.matches(features[old], features[new])
    support = scene.support(old)
    if len(old_pixels) < _LEAST_MATCHES or len(support) < _LEAST_POINTS:
        return None
    old_rays, new_rays = (np.nan_to_num(scene.camera.unproject(pixels)) for pixels in (old_pixels, new_pixels))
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
    tolerance = _EPIPOLAR_PX / scene.camera.intrinsics[0]
    _, fits = cv2.findEssentialMat(old_plane[inliers], new_plane[inliers], np.eye(3), cv2.RANSAC, 0.99, tolerance, 100)
    if fits is None or len(inliers := inliers[fits.ravel() > 0]) < _LEAST_INLIERS:
        return None

    path = scene.path
    world_from_new = path.world_from_camera[old] @ cv2.Rodrigues(turn)[0].T
    shift = path.position[old] - world_from_new @ translation.ravel() - path.position[new]
    correction = world_from_new @ path.world_from_camera[new].T
    yaw_rad = best_yaw_rad(correction)
    depth_m = float(np.median(in_old[inliers, 2]))
    drift_m, drift_rad = path.drift_bounds(old, new)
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
