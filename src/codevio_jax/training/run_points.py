"""The points that a keyframe would have been given, had the camera come to it by another way.

A run gives each keyframe one set of points, which a network soon learns by heart. The points that other keyframes
tracked make many more sets, with the filter's own gaps and errors, and with old points that show through near things.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.keyframes.upright import UprightView
from codevio_jax.training.examples import depths_at

REACH = 60  # keyframes before and after, whose points count
_LONGEST_WAIT = 6  # keyframes from a point's first view until it leaves the filter. With 0 it is a second completion.
_NEAREST_M = 0.15
# As the estimator chooses and weighs its sparse input.
_CELL_PX = 7
MOST_MOVE, _SIGMA_PER_MOVE = 0.5, 0.08
_TYPICAL_SIGMA = 0.03  # of the log depth. A run's files do not keep the sigmas of its points.


class TrackedPoints(NamedTuple):
    """Those of one keyframe."""

    x_y_depth: np.ndarray
    world_from_camera: np.ndarray


class SparseInput(NamedTuple):
    """In the network's view."""

    pixels: np.ndarray
    depths: np.ndarray
    moves: np.ndarray
    """How far the camera is from where it saw each point, as a share of the point's depth."""

    def subset(self, chosen: np.ndarray) -> "SparseInput":
        return SparseInput._make(column[chosen] for column in self)

    def joined(self, other: "SparseInput") -> "SparseInput":
        return SparseInput._make(map(np.concatenate, zip(self, other, strict=True)))

    def drawn_sigmas(self, rng: np.random.Generator) -> np.ndarray:
        triangulated = _TYPICAL_SIGMA * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.5, len(self.depths))
        return np.hypot(triangulated, _SIGMA_PER_MOVE * self.moves)


def triangulated(corners: np.ndarray, depth: np.ndarray, moves: np.ndarray, rng: np.random.Generator) -> SparseInput:
    """Made-up points at these corners, with the filter's typical error."""
    return SparseInput(corners, depths_at(depth, corners) * rng.lognormal(0, _TYPICAL_SIGMA, len(corners)), moves)


class KeyframePoints(NamedTuple):
    given: SparseInput
    """What the filter gave the network."""
    in_view: SparseInput
    """All that other keyframes tracked, those seen from nearest first."""
    lags: np.ndarray
    """For each of those, by how many keyframes that one is later."""

    def drawn(self, rng: np.random.Generator) -> SparseInput:
        """Of a stretch of the run that leads to the keyframe, forward or backward in time."""
        if not len(self.lags):
            return self.given
        ages = self.lags * rng.choice([-1, 1])
        youngest = rng.integers(_LONGEST_WAIT + 1)
        oldest = youngest + REACH ** rng.random()
        points = self.in_view.subset((ages >= youngest) & (ages < oldest))
        cells = points.pixels // _CELL_PX @ (1.0, 1e4)
        return points.subset(np.unique(cells, return_index=True)[1])


def keyframe_points(
    given: np.ndarray, tracked_by_lag: Mapping[int, TrackedPoints], camera: Camera, view: UprightView
) -> KeyframePoints:
    """`given` is (N, 3) as x, y, depth. The keyframe itself has the lag 0."""
    own_pose = tracked_by_lag[0].world_from_camera
    positions, distances_m, lags = [], [], []
    for lag, (x_y_depth, world_from_camera) in tracked_by_lag.items():
        own_from_other = np.linalg.solve(own_pose, world_from_camera)
        rays = camera.unproject(x_y_depth[:, :2])
        in_other = rays / rays[:, 2:] * x_y_depth[:, 2:]
        positions.append(in_other @ own_from_other[:3, :3].T + own_from_other[:3, 3])
        distances_m.append(np.full(len(rays), np.linalg.norm(own_from_other[:3, 3])))
        lags.append(np.full(len(rays), lag))
    in_camera = np.concatenate(positions)
    depths = in_camera[:, 2]
    pixels = camera.project(in_camera)
    moves = np.concatenate(distances_m) / np.maximum(depths, _NEAREST_M)
    is_inside = np.all((pixels > -0.5) & (pixels < np.subtract(view.size, 0.5)), axis=1)
    (seen,) = np.nonzero(is_inside & (depths > _NEAREST_M) & (moves < MOST_MOVE))
    seen = seen[np.argsort(moves[seen], kind="stable")]
    return KeyframePoints(
        given=SparseInput(view.pixels(given[:, :2]), given[:, 2], np.full(len(given), MOST_MOVE / 2)),
        in_view=SparseInput(view.pixels(pixels[seen]), depths[seen], moves[seen]),
        lags=np.concatenate(lags)[seen],
    )
