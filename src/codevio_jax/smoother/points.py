"""The tracker's tracks as observations of points, with a first guess of each."""

from dataclasses import replace

import numpy as np

from codevio_jax.errors import EstimatorError
from codevio_jax.filter import FilterConfig, Navigation
from codevio_jax.frontend.view import ImageTracks
from codevio_jax.geometry import lenses
from codevio_jax.geometry.triangulation import triangulate
from codevio_jax.models.rig import Rig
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
    observations = _observations(images, nodes.parts)
    if len(observations.nodes) < LEAST_OBSERVATIONS:
        raise EstimatorError("the filter tracked too little")
    count = len(nodes.times_s)
    late_s = np.full(count, sensors.rig.time_offset_s, float)
    unknowns = Unknowns(navigation, late_s, wobble=np.zeros((count, 6)), sensors=sensors, points=np.zeros((0, 3)))
    cameras = models.cameras(unknowns, nodes)
    points, values = _triangulated(observations, nodes, cameras, sensors.rig, config.guessed_depth_m)
    problem = Problem(nodes, observations, points, prior, prior_whitener)
    return problem, replace(unknowns, points=values)


def _observations(images: list[ImageTracks | None], parts: np.ndarray) -> Observations:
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
    return Observations(nodes[kept], np.cumsum(begins[kept]) - 1, pixels[order][kept], np.zeros(kept.sum(), int))


def _triangulated(
    seen: Observations, nodes: Nodes, poses: models.Cameras, rig: Rig, guessed_depth_m: float
) -> tuple[AnchoredPoints, np.ndarray]:
    """The points' anchors and priors, and their first values."""
    # Padded to one length, with each point's last view repeated.
    lengths = np.bincount(seen.points)[:, None]
    slots = np.arange(lengths.max())
    views = seen.firsts[:, None] + np.minimum(slots, lengths - 1)
    is_seen = slots < lengths
    anchors = seen.nodes[seen.firsts]
    in_camera = np.nan_to_num(lenses.unproject(rig.model, rig.lens, seen.pixels), nan=3**-0.5)
    in_world = (poses.world_from_camera[seen.nodes] @ in_camera[..., None])[..., 0]
    bearings = in_world[views] @ poses.world_from_camera[anchors]
    baselines = (poses.position[anchors, None] - poses.position[seen.nodes[views]]) @ poses.world_from_camera[anchors]
    first_rays = in_camera[seen.firsts]
    # The poses are only rough, and the solve moves the points with them.
    inverse_depths = triangulate(first_rays, bearings, baselines, is_seen, steps=0)[:, 2]

    durations_s = nodes.times_s[seen.nodes[views[:, -1]]] - nodes.times_s[anchors]
    is_slow = np.linalg.norm(baselines[:, -1], axis=1) < _HOVER_M_S * durations_s
    across_m = np.linalg.norm(np.cross(bearings, baselines) * is_seen[..., None], axis=(1, 2))
    is_guessed = is_slow & (rig.lens[0] * across_m < _LEAST_BASELINE_PX_M)
    guess = np.full(len(anchors), 1 / guessed_depth_m)
    inverse_depths = np.where(is_guessed, guess, inverse_depths.clip(_LEAST_INVERSE_DEPTH, _MAX_INVERSE_DEPTH))
    points = AnchoredPoints(anchors=anchors, prior_inverse_depths=guess, prior_weights=is_guessed / guess)
    return points, np.column_stack([first_rays[:, :2] / first_rays[:, 2:], inverse_depths])
