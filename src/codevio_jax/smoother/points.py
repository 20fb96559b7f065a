"""The tracker's tracks as observations of points, with a first guess of each."""

from dataclasses import replace

import numpy as np

from codevio_jax.errors import EstimatorError
from codevio_jax.filter import FilterConfig, Navigation
from codevio_jax.frontend.view import ImageTracks
from codevio_jax.geometry import lenses
from codevio_jax.geometry.triangulation import triangulate
from codevio_jax.smoother import models
from codevio_jax.smoother.problem import AnchoredPoints, Nodes, Observations, Problem, Sensors, Unknowns

LEAST_OBSERVATIONS = 100
_LONGEST_TRACK = 16  # nodes. A longer one is cut into pieces, since the solve's cost grows with the square of this.
_LEAST_INVERSE_DEPTH, _MAX_INVERSE_DEPTH = 0.01, 5.0
# As in the filter: a point that a slow camera sees without parallax is at some finite depth, and so holds it in place.
_HOVER_M_S, _LEAST_BASELINE_PX_M = 0.15, 20.0


def problem_of(
    nodes: Nodes,
    images: list[ImageTracks | None],
    navigation: Navigation,
    sensors: Sensors,
    prior: Sensors,
    prior_whitener: np.ndarray,
    config: FilterConfig,
) -> tuple[Problem, Unknowns]:
    """And its unknowns, which start at `navigation` and `sensors`. Raises EstimatorError with too few tracks."""
    observations = _observations(images, nodes.parts, is_stereo=bool(sensors.rig.other_cameras))
    if len(observations.nodes) < LEAST_OBSERVATIONS:
        raise EstimatorError("the filter tracked too little")
    count = len(nodes.times_s)
    late_s = np.full(count, sensors.rig.time_offset_s, float)
    unknowns = Unknowns(navigation, late_s, wobble=np.zeros((count, 6)), sensors=sensors, points=np.zeros((0, 3)))
    cameras = models.cameras(unknowns, nodes)
    points, values = _triangulated(observations, nodes, cameras, sensors, config.guessed_depth_m)
    unknowns = replace(unknowns, points=values)
    observations = models.in_first_pixels(unknowns, cameras, points, observations)
    return Problem(nodes, observations, points, prior, prior_whitener), unknowns


def _observations(images: list[ImageTracks | None], parts: np.ndarray, *, is_stereo: bool = False) -> Observations:
    seen = [(node, image) for node, image in enumerate(images) if image]
    nodes = np.concatenate([np.full(len(image.ids), node) for node, image in seen])
    ids = np.concatenate([image.ids for _, image in seen])
    pixels = np.concatenate([image.pixels for _, image in seen]).astype(float)
    order = np.lexsort((nodes, ids))
    nodes = nodes[order]
    ids = ids[order]
    # Each track is cut at other nodes, or the path would have weak links.
    pieces = (nodes + ids) // _LONGEST_TRACK
    begins = np.count_nonzero(np.diff(np.column_stack([ids, parts[nodes], pieces]), axis=0, prepend=-1), axis=1) > 0
    points = np.cumsum(begins) - 1
    kept = np.bincount(points)[points] >= 2
    tracked = Observations(nodes[kept], np.cumsum(begins[kept]) - 1, pixels[order][kept], np.zeros(kept.sum(), int))
    if not is_stereo:
        return tracked
    matched = [image.pixels * np.nan if image.second_pixels is None else image.second_pixels for _, image in seen]
    return with_stereo_matches(tracked, np.concatenate(matched)[order][kept])


def with_stereo_matches(tracked: Observations, second_pixels: np.ndarray) -> Observations:
    """As in the filter, each point's first and last."""
    matched = np.flatnonzero(np.isfinite(second_pixels[:, 0]))
    is_other_point = np.diff(tracked.points[matched], prepend=-1, append=-1) != 0
    ends = matched[is_other_point[:-1] | is_other_point[1:]]

    def inserted(values: np.ndarray, new: np.ndarray | bool) -> np.ndarray:
        return np.insert(values, ends + 1, new, axis=0)

    return Observations(
        nodes=inserted(tracked.nodes, tracked.nodes[ends]),
        points=inserted(tracked.points, tracked.points[ends]),
        pixels=inserted(tracked.pixels, second_pixels[ends]),
        groups=inserted(tracked.groups, tracked.groups[ends]),
        is_second=inserted(np.zeros(len(tracked.nodes), bool), True),
    )


def _rays(seen: Observations, poses: models.Cameras, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's, in the first camera's axes; and where in the world it begins."""
    first = sensors.rig.cameras[0]
    rays = lenses.unproject(first.model, first.lens, seen.pixels)
    origins = poses.position[seen.nodes]
    if (matches := seen.is_second) is not None:
        second, pose = sensors.rig.cameras[1], sensors.first_from_second
        rays[matches] = lenses.unproject(second.model, second.lens, seen.pixels[matches]) @ pose[:3, :3].T
        origins[matches] += poses.world_from_camera[seen.nodes[matches]] @ pose[:3, 3]
    return np.nan_to_num(rays, nan=3**-0.5), origins


def _triangulated(
    seen: Observations, nodes: Nodes, poses: models.Cameras, sensors: Sensors, guessed_depth_m: float
) -> tuple[AnchoredPoints, np.ndarray]:
    """The points' anchors and priors, and their first values."""
    # Padded to one length, with each point's last view repeated.
    lengths = np.bincount(seen.points)[:, None]
    slots = np.arange(lengths.max())
    views = seen.firsts[:, None] + np.minimum(slots, lengths - 1)
    is_seen = slots < lengths
    anchors = seen.nodes[seen.firsts]
    in_camera, origins = _rays(seen, poses, sensors)
    in_world = (poses.world_from_camera[seen.nodes] @ in_camera[..., None])[..., 0]
    bearings = in_world[views] @ poses.world_from_camera[anchors]
    baselines = (poses.position[anchors, None] - origins[views]) @ poses.world_from_camera[anchors]
    first_rays = in_camera[seen.firsts]
    # The poses are only rough, and the solve moves the points with them.
    inverse_depths = triangulate(first_rays, bearings, baselines, is_seen, steps=0)[:, 2]

    durations_s = nodes.times_s[seen.nodes[views[:, -1]]] - nodes.times_s[anchors]
    is_slow = np.linalg.norm(baselines[:, -1], axis=1) < _HOVER_M_S * durations_s
    across_m = np.linalg.norm(np.cross(bearings, baselines) * is_seen[..., None], axis=(1, 2))
    is_guessed = is_slow & (sensors.rig.lens[0] * across_m < _LEAST_BASELINE_PX_M)
    guess = np.full(len(anchors), 1 / guessed_depth_m)
    inverse_depths = np.where(is_guessed, guess, inverse_depths.clip(_LEAST_INVERSE_DEPTH, _MAX_INVERSE_DEPTH))
    points = AnchoredPoints(anchors=anchors, prior_inverse_depths=guess, prior_weights=is_guessed / guess)
    return points, np.column_stack([first_rays[:, :2] / first_rays[:, 2:], inverse_depths])
