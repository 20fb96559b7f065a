"""One picture of the world, with what is known of its depth."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from codevio_jax.geometry.host_rotations import tangents
from codevio_jax.places.recognition import Features, matches

LEAST_POINTS = 8
_NEIGHBOURS = 3
_MAX_GAP_RAD = 0.15
_SIGMA, _SIGMA_PER_RAD = 0.02, 1.0  # of a borrowed inverse range, as a share; the latter for the angle to its lender
_PARALLAX_SIGMA_RAD, _MAX_SIGMAS = 0.004, 2.5  # It includes the error of the odometry's turn between two pictures.


@dataclass(frozen=True, eq=False)
class Place:
    """Its frame lies at the camera, and has z up."""

    level_from_camera: np.ndarray
    """3 x 3"""
    range_m: float
    """The median distance to what it shows."""
    features: Features
    inverse_ranges: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.float32))
    """(N, 2): each feature's, in 1 / m, and its sigma. Both are 0 where nothing is known. Empty until `with_points`."""

    @property
    def rays(self) -> np.ndarray:
        """The features' bearings in its frame."""
        return self.features.bearings @ self.level_from_camera.T

    def turned_to(self, level_from_camera: np.ndarray) -> "Place":
        return replace(self, level_from_camera=level_from_camera)

    def with_points(self, points: np.ndarray) -> "Place":
        """Each feature borrows its range from the nearest of these points, (M, 3) in the camera."""
        bearings = self.features.bearings
        if len(points) < LEAST_POINTS or not len(bearings):
            return replace(self, inverse_ranges=np.zeros((len(bearings), 2), np.float32))
        ranges_m = np.linalg.norm(points, axis=1)
        gaps_rad, nearest = KDTree(points / ranges_m[:, None]).query(bearings, k=_NEIGHBOURS)
        lent = 1 / ranges_m[nearest]
        values = np.median(lent, axis=1)
        sigmas = np.hypot(np.ptp(lent, axis=1) / 2, values * (_SIGMA + _SIGMA_PER_RAD * gaps_rad[:, 0]))
        known = np.column_stack([values, sigmas]) * (gaps_rad[:, :1] < _MAX_GAP_RAD)
        return replace(self, inverse_ranges=known.astype(np.float32))

    def triangulated(self, other: "Place", its_position: np.ndarray) -> "Place":
        """With ranges of their own for the features that a picture nearby shows too. The two frames are parallel."""
        own, others = matches(self.features, other.features)
        across = tangents(other.rays[others])
        parallaxes = np.einsum("nij,nj->ni", across, self.rays[own])
        baselines = across @ its_position
        lengths_m = np.linalg.norm(baselines, axis=1) + 1e-9
        values = np.sum(parallaxes * baselines, axis=1) / lengths_m**2
        sigmas = _PARALLAX_SIGMA_RAD / lengths_m
        misses_rad = np.linalg.norm(parallaxes - values[:, None] * baselines, axis=1)
        known_sigmas = np.where(self.inverse_ranges[own, 0] > 0, self.inverse_ranges[own, 1], np.inf)
        is_better = (sigmas < np.minimum(known_sigmas, values / _MAX_SIGMAS)) & (
            misses_rad < _MAX_SIGMAS * _PARALLAX_SIGMA_RAD
        )
        inverse_ranges = self.inverse_ranges.copy()
        inverse_ranges[own[is_better]] = np.column_stack([values, sigmas])[is_better]
        return replace(self, inverse_ranges=inverse_ranges)


class StoredPlace(NamedTuple):
    position: np.ndarray
    """In the map, whose axes the place's frame has."""
    place: Place
