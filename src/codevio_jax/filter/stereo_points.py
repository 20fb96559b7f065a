"""The points that the newest stereo pair shows by itself. They go to the network, and need no motion."""

import jax
import jax.numpy as jnp
import numpy as np

from codevio_jax.filter import tracks
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.report import WorldPoints
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.window import bearings_of, viewpoints
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.geometry.linear_algebra import root
from codevio_jax.geometry.triangulation import triangulate
from codevio_jax.models.reprojection import point_in_world

_LEAST_PARALLAX_RAD = 1e-4


def no_points(count: int) -> WorldPoints:
    return WorldPoints(np.full(count, -1, np.int32), np.zeros((count, 3)), np.zeros(count))


@jax.named_scope("stereo_points")
def stereo_points(state: FilterState, ids: AnyArray, config: FilterConfig) -> WorldPoints:
    """One for each slot of the track table. Landmarks are left out: they are to correct the network's map."""
    newest = state.clones.newest
    first, second = (viewpoints(state, camera).at(newest).pose for camera in range(2))
    is_matched = state.tracks.found[:, newest].all(1) & ~tracks.is_landmark(state)
    pixels = state.tracks.pixels[:, newest]
    rays, others = (bearings_of(state, pixels[:, camera], newest, is_matched, camera) for camera in range(2))
    bearings = (others @ (second.rotation.T @ first.rotation))[:, None]
    baseline = (first.position - second.position) @ first.rotation
    baselines = jnp.broadcast_to(baseline, bearings.shape)
    points = triangulate(rays, bearings, baselines, is_matched[:, None], steps=0)

    parallax_rad = points[:, 2] * rays[:, 2] * root(jnp.sum(jnp.cross(rays, baseline[None]) ** 2, axis=1))
    is_real = is_matched & (parallax_rad > _LEAST_PARALLAX_RAD)
    sigma_rad = config.sigma_px / state.rig.lens[0]  # `match_noise` is for matches that count more than once
    in_world = jax.vmap(point_in_world, (0, None))(jnp.where(is_real[:, None], points, 1.0), first)
    return WorldPoints(
        ids=jnp.where(is_real, ids, -1).astype(jnp.int32),
        in_world=jnp.where(is_real[:, None], in_world, 0.0),
        depth_sigma=jnp.where(is_real, sigma_rad / jnp.maximum(parallax_rad, _LEAST_PARALLAX_RAD), 0.0),
    )
