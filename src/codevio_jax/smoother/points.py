"""The tracker's tracks as observations of points, with a first guess of each."""

import numpy as np

from codevio_jax.filter.state import Rig
from codevio_jax.geometry import lenses
from codevio_jax.smoother.logbook import Sighting
from codevio_jax.smoother.models import Cameras
from codevio_jax.smoother.problem import Nodes, Observations, Points

_LONGEST_TRACK = 16  # nodes. A longer one is cut into pieces, since the solve's cost grows with the square of this.
_LEAST_INVERSE_DEPTH, _MAX_INVERSE_DEPTH = 0.01, 5.0
# As in the filter: a point that a slow camera sees without parallax is at some finite depth, and so holds it in place.
_HOVER_M_S, _LEAST_BASELINE_PX_M = 0.15, 20.0


def track_observations(sightings: list[Sighting | None], parts: np.ndarray) -> Observations:
    seen = [(node, sighting) for node, sighting in enumerate(sightings) if sighting]
    nodes = np.concatenate([np.full(len(sighting.ids), node) for node, sighting in seen])
    ids = np.concatenate([sighting.ids for _, sighting in seen])
    pixels = np.concatenate([sighting.pixels for _, sighting in seen]).astype(float)
    order = np.lexsort((nodes, ids))
    nodes = nodes[order]
    ids = ids[order]
    # Each track is cut at other nodes, or the path would have weak links.
    pieces = (nodes + ids) // _LONGEST_TRACK
    begins = np.count_nonzero(np.diff(np.column_stack([ids, parts[nodes], pieces]), axis=0, prepend=-1), axis=1) > 0
    points = np.cumsum(begins) - 1
    kept = np.bincount(points)[points] >= 2
    return Observations(nodes[kept], np.cumsum(begins[kept]) - 1, pixels[order][kept], np.zeros(kept.sum(), int))


def triangulated(
    seen: Observations, nodes: Nodes, poses: Cameras, rig: Rig, guessed_depth_m: float
) -> tuple[Points, np.ndarray]:
    """Each point on its first ray, at the inverse depth that best fits the others."""
    bearings = np.nan_to_num(lenses.unproject(rig.model, rig.lens, seen.pixels), nan=3**-0.5)
    is_first = seen.is_first
    anchors = seen.nodes[is_first]
    first_rays = bearings[is_first] / bearings[is_first, 2:]
    rays = (poses.world_from_camera[seen.nodes] @ bearings[..., None])[..., 0]
    baselines = poses.position[anchors][seen.points] - poses.position[seen.nodes]
    across = np.cross(rays, baselines)
    misses = np.cross(rays, (poses.world_from_camera[anchors] @ first_rays[..., None])[seen.points, :, 0])
    spread = np.bincount(seen.points, np.sum(across**2, axis=1))
    inverse_depths = -np.bincount(seen.points, np.sum(across * misses, axis=1)) / (spread + 1e-12)

    is_last = np.append(is_first[1:], True)
    durations_s = nodes.times_s[seen.nodes[is_last]] - nodes.times_s[anchors]
    is_slow = np.linalg.norm(baselines[is_last], axis=1) < _HOVER_M_S * durations_s
    is_guessed = is_slow & (rig.lens[0] * spread**0.5 < _LEAST_BASELINE_PX_M)
    guess = np.full(len(anchors), 1 / guessed_depth_m)
    inverse_depths = np.where(is_guessed, guess, inverse_depths.clip(_LEAST_INVERSE_DEPTH, _MAX_INVERSE_DEPTH))
    points = Points(anchors=anchors, prior_inverse_depths=guess, prior_weights=is_guessed / guess)
    return points, np.column_stack([first_rays[:, :2], inverse_depths])
