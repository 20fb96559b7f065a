"""Whether two pictures show one place: a single pose must fit their matches, and agree with gravity."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.geometry.host_rotations import best_yaw_rad, exp, skew, tangents
from codevio_jax.optimize import Cauchy, NormalEquations, minimize
from codevio_jax.places import recognition
from codevio_jax.places.level_poses import Edge
from codevio_jax.places.place import Place

_LEAST_MATCHES, _AMPLE_MATCHES = 20, 150
_LEAST_ROUGH_INLIERS, _LEAST_INLIERS = 10, 24
_LEAST_FORWARD = 0.3
_ROUGH_RAD, _RANSAC_ITERATIONS = 0.03, 200
_MAX_TILT_RAD, _TILT_SIGMA_RAD = np.radians(2.5), np.radians(0.5)
_FEATURE_SIGMA_PX = 0.6
_MAX_SIGMAS = 3.0
_LOSS = Cauchy(2.0)
_ROUNDS, _ITERATIONS = 2, 2
# What many matches do not average out: the lens, the shutter, and the scale of the old place's ranges.
_COMMON_RAD, _COMMON_SCALE = 0.003, 0.03
_POSITION_AND_YAW = [3, 4, 5, 2]

_Pairs = tuple[np.ndarray, np.ndarray]


class Match(NamedTuple):
    edge: Edge
    """From the old place to the new one."""
    old_bearings: np.ndarray
    new_bearings: np.ndarray
    inverse_ranges: np.ndarray
    """Of the inliers, from the old camera. They are rough."""


def verify(old: Place, new: Place) -> Match | None:
    pairs = _usable(old, new, recognition.matches(old.features, new.features))
    rough = _rough_pose(old, new, pairs) if len(pairs[0]) >= _LEAST_MATCHES else None
    if rough is None or not _is_level(rough[0], slack_rad=_ROUGH_RAD):
        return None
    if len(pairs[0]) < _AMPLE_MATCHES:
        pairs = _usable(old, new, recognition.matches(old.features, new.features, _in_line(old, new, *rough)))

    in_old, in_new = pairs
    values, sigmas = old.inverse_ranges[in_old].T
    fit = PoseFit(old.rays[in_old], values, tangents(new.rays[in_new]), *rough)
    sigma_rad = _FEATURE_SIGMA_PX * max(old.features.pixel_rad, new.features.pixel_rad)
    for _ in range(_ROUNDS):
        descent = minimize(fit.whitened(sigma_rad, sigmas), _ITERATIONS, tolerance=0.1)
        fit = descent.fit
    is_inlier = (fit.squares < _MAX_SIGMAS**2) & (np.linalg.norm(fit.errors_rad, axis=1) < 2 * _ROUGH_RAD)
    if is_inlier.sum() < _LEAST_INLIERS or not _is_level(fit.rotation):
        return None
    return Match(
        _edge(fit, descent.equations.covariance(), old.range_m),
        old.features.bearings[in_old[is_inlier]],
        new.features.bearings[in_new[is_inlier]],
        values[is_inlier],
    )


def _usable(old: Place, new: Place, pairs: _Pairs) -> _Pairs:
    in_old, in_new = pairs
    forward = np.minimum(old.features.bearings[in_old, 2], new.features.bearings[in_new, 2])
    is_usable = (old.inverse_ranges[in_old, 0] > 0) & (forward > _LEAST_FORWARD)
    return in_old[is_usable], in_new[is_usable]


def _rough_pose(old: Place, new: Place, pairs: _Pairs) -> tuple[np.ndarray, np.ndarray] | None:
    """The rotation and the position of `PoseFit`."""
    in_old, in_new = pairs
    bearings = new.features.bearings[in_new].astype(float)
    is_solved, turn, translation, inliers = cv2.solvePnPRansac(
        old.rays[in_old] / old.inverse_ranges[in_old, :1],
        bearings[:, :2] / bearings[:, 2:],
        np.eye(3),
        None,
        iterationsCount=_RANSAC_ITERATIONS,
        reprojectionError=_ROUGH_RAD,
        flags=cv2.SOLVEPNP_SQPNP,
    )
    if not is_solved or len(inliers) < _LEAST_ROUGH_INLIERS or not np.isfinite([turn, translation]).all():
        return None
    old_from_camera = exp(turn.ravel()).T
    return old_from_camera @ new.level_from_camera.T, -old_from_camera @ translation.ravel()


def _in_line(old: Place, new: Place, rotation: np.ndarray, position: np.ndarray) -> np.ndarray:
    """(old, new): the features that a rough pose lets match. With so few rivals, many more matches are clear."""
    offsets = old.rays - old.inverse_ranges[:, :1] * position
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return directions @ rotation @ new.rays.T > np.cos(2 * _ROUGH_RAD)


def _is_level(rotation: np.ndarray, slack_rad: float = 0.0) -> bool:
    return bool(rotation[2, 2] > np.cos(_MAX_TILT_RAD + slack_rad))


def _edge(fit: "PoseFit", covariance: np.ndarray, range_m: float) -> Edge:
    common = np.diag(np.square([*[_COMMON_RAD * range_m] * 3, _COMMON_RAD]))
    common[:3, :3] += _COMMON_SCALE**2 * np.outer(fit.position, fit.position)
    covariance = covariance[np.ix_(_POSITION_AND_YAW, _POSITION_AND_YAW)] + common
    drift_m = _MAX_SIGMAS * float(np.sqrt(np.trace(covariance[:3, :3])))
    return Edge(np.append(fit.position, best_yaw_rad(fit.rotation)), covariance, drift_m, is_loop=True)


@dataclass(frozen=True, eq=False)
class PoseFit:
    """The new place's frame in the old one's. A step turns it about the old axes, and then moves it."""

    rays: np.ndarray
    """(N, 3) in the old frame."""
    inverse_ranges: np.ndarray
    across: np.ndarray
    """(N, 2, 3): two directions at right angles to each ray of the new place, in its frame."""
    rotation: np.ndarray
    position: np.ndarray
    whiteners: np.ndarray | None = None

    def whitened(self, sigma_rad: float, range_sigmas: np.ndarray) -> "PoseFit":
        """A wrong range moves a match along its epipolar line alone. So rough ranges cost little precision."""
        slides = (self._by_offset @ self.position) * range_sigmas[:, None]
        covariances = sigma_rad**2 * np.eye(2) + slides[:, :, None] * slides[:, None, :]
        return replace(self, whiteners=np.linalg.inv(np.linalg.cholesky(covariances)))

    @cached_property
    def errors_rad(self) -> np.ndarray:
        return (self._across_in_old @ self._directions[..., None])[..., 0]

    @cached_property
    def squares(self) -> np.ndarray:
        return np.sum(self._residuals**2, axis=1)

    @property
    def cost(self) -> float:
        return float(_LOSS.cost(self.squares).sum() + np.sum(self._tilt**2))

    def linearized(self) -> NormalEquations:
        by_turn = self._across_in_old @ skew(self._directions)
        by_position = -self._by_offset * self.inverse_ranges[:, None, None]
        weights = _LOSS.root_weight(self.squares)[:, None]
        jacobian = weights[..., None] * (self.whiteners @ np.concatenate([by_turn, by_position], axis=-1))
        of_tilt = np.zeros((2, 6))
        of_tilt[:, :3] = -skew(self.rotation[:, 2])[:2] / _TILT_SIGMA_RAD
        of_matches = NormalEquations.of(jacobian.reshape(-1, 6), (weights * self._residuals).ravel())
        return (of_matches + NormalEquations.of(of_tilt, self._tilt)).damped(1e-6)

    def moved(self, step: np.ndarray) -> "PoseFit":
        return replace(self, rotation=exp(step[:3]) @ self.rotation, position=self.position + step[3:])

    @property
    def _tilt(self) -> np.ndarray:
        return self.rotation[:2, 2] / _TILT_SIGMA_RAD

    @cached_property
    def _offsets(self) -> np.ndarray:
        """From the new camera to each point, times its inverse range."""
        return self.rays - self.inverse_ranges[:, None] * self.position

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self._offsets, axis=1, keepdims=True)

    @cached_property
    def _directions(self) -> np.ndarray:
        return self._offsets / self._lengths

    @cached_property
    def _across_in_old(self) -> np.ndarray:
        return self.across @ self.rotation.T

    @cached_property
    def _by_offset(self) -> np.ndarray:
        along = self.errors_rad[..., None] * self._directions[:, None]
        return (self._across_in_old - along) / self._lengths[..., None]

    @cached_property
    def _residuals(self) -> np.ndarray:
        return (self.whiteners @ self.errors_rad[..., None])[..., 0]
