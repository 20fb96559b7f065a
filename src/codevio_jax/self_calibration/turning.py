"""A rough lens, rotation and time offset from the images against the gyro alone, with no first guess needed.

Between two views, each track's bearings a and b obey t . (a x R b) = 0, whatever the translation t. R comes from the
gyro, through the unknowns. Unlike `initialize/rotation.py`, this keeps the tracks' pixels, since the lens is unknown.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.frontend.view import MIN_SHARED_TRACKS
from codevio_jax.geometry.host_rotations import best_rotation, exp, tangents
from codevio_jax.initialize.rotation import gyro_rotations
from codevio_jax.recordings.videos.image_turns import fitted_turn
from codevio_jax.self_calibration.footage import REACH_S
from codevio_jax.sensors.imu_history import GYRO, ImuHistory
from codevio_jax.smoother.logbook import ImageTracks

_TRACKS = 60  # of each pair
_LONGEST_PAIR_S = 1.1
_MAX_UNSEEN_RATE = 0.05  # rad / s / sqrt(Hz): that of a gyro's reading 0.1 s old
_GRID_S, _CANDIDATES = 0.01, 3
_USUAL_FOCAL, _FOCAL_RANGE = 0.7, (0.25, 2.5)  # of the image's long side
_USUAL_BEND, _BEND_RANGE = 0.3, (-0.4, 0.75)
_FLOOR_PX = 0.1
_LEAST_STAMP_SIGMA_S = 5e-4
_NEAR_EPIPOLE = 0.1
_NUDGE = 1e-5
_NEAR_RAD = 0.1

# The unknowns. The bend is the unified model's alpha: 0 for a pinhole, and about 0.6 for an equidistant fisheye.
_MOUNT, _BIAS, _OFFSET, _LOG_FOCAL, _BEND = slice(0, 3), slice(3, 6), 6, 7, 8
_LENS = slice(7, 9)
_SIGMAS = np.array([1.0, 1.0, 1.0, 0.05, 0.05, 0.05, 0.1, 0.3, 0.3])  # which hold what the motion does not show
_LONGEST_STEP = np.array([0.3, 0.3, 0.3, 0.1, 0.1, 0.1, 0.04, 0.2, 0.2])
_CONVERGED = 0.005  # of those
# Each pair has its own: two of its translation's direction, and how late each of its images was taken.
_OWN, _LATE = 4, slice(2, 4)


@dataclass(frozen=True, eq=False)
class Matches:
    """The tracks that each two sightings in a row share."""

    times_s: np.ndarray
    """(P, 2)"""
    pixels: np.ndarray
    """(P, 2, tracks, 2). A pair with few tracks repeats them."""
    sigmas_s: np.ndarray
    """(P, 2), of the times."""

    @classmethod
    def of(cls, sightings: list[ImageTracks], imu: ImuHistory) -> "Matches":
        times_s = []
        pixels = []
        sigmas_s = []
        for first, second in pairwise(sightings):
            shared, in_first, in_second = np.intersect1d(first.ids, second.ids, return_indices=True)
            is_measured = imu.unseen(first.time_s, second.time_s)[GYRO].max() < _MAX_UNSEEN_RATE
            if len(shared) >= MIN_SHARED_TRACKS and is_measured and second.time_s - first.time_s < _LONGEST_PAIR_S:
                taken = np.linspace(0, len(shared) - 1, _TRACKS).round().astype(int)
                times_s.append((first.time_s, second.time_s))
                pixels.append((first.pixels[in_first[taken]], second.pixels[in_second[taken]]))
                sigmas_s.append((first.stamp_sigma_s, second.stamp_sigma_s))
        return cls(
            times_s=np.reshape(times_s, (-1, 2)),
            pixels=np.reshape(pixels, (-1, 2, _TRACKS, 2)),
            sigmas_s=np.reshape(sigmas_s, (-1, 2)).clip(min=_LEAST_STAMP_SIGMA_S),
        )

    def __len__(self) -> int:
        return len(self.times_s)


@dataclass(frozen=True, eq=False)
class Rough:
    camera: Camera
    imu_from_camera: np.ndarray
    """3 x 3"""
    gyro_bias: np.ndarray
    offset_s: float
    late_s: np.ndarray | float = 0.0
    """For each time of the matches that it was last fitted to."""
    misfit_px: float = np.inf
    """The geometric mean over the pairs of their tracks' median distance from their epipolar lines."""

    def moved(self, step: np.ndarray) -> "Rough":
        camera = self.camera
        if step[_LENS].any():
            focal_px, _, _, _, bend, _ = camera.intrinsics
            focal = focal_px * np.exp(step[_LOG_FOCAL]) / max(camera.width, camera.height)
            camera = plain_lens(camera.width, camera.height, focal, bend + step[_BEND])
        return replace(
            self,
            camera=camera,
            imu_from_camera=exp(step[_MOUNT]) @ self.imu_from_camera,
            gyro_bias=self.gyro_bias + step[_BIAS],
            offset_s=self.offset_s + float(step[_OFFSET]),
        )


def plain_lens(width: int, height: int, focal: float = _USUAL_FOCAL, bend: float = _USUAL_BEND) -> Camera:
    """Centred, with square pixels. Its two numbers reach from a long lens to a fisheye."""
    focal_px = np.clip(focal, _FOCAL_RANGE[0] / 2, 2 * _FOCAL_RANGE[1]) * max(width, height)
    intrinsics = (focal_px, focal_px, (width - 1) / 2, (height - 1) / 2, np.clip(bend, *_BEND_RANGE), 1.0)
    return Camera("extended_unified", width, height, intrinsics)


def first_guesses(matches: Matches, imu: ImuHistory, size: tuple[int, int]) -> list[Rough]:
    """At the offsets where the flow's changes best follow the gyro's, by orthogonal Procrustes.

    Changes from pair to pair are rid of the gyro's bias, and of most of the flow that travel causes.
    """
    focal_px = _USUAL_FOCAL * max(size)
    turns = np.array([fitted_turn(*((pair - np.array(size) / 2) / focal_px)) for pair in matches.pixels])
    seen = _changes(turns, matches)
    offsets_s = np.arange(-REACH_S, REACH_S, _GRID_S)
    edges_s = np.arange(matches.times_s.min() - REACH_S, matches.times_s.max() + REACH_S + _GRID_S, _GRID_S)
    angles = np.cumsum(np.pad(imu.means(edges_s)[:, GYRO], ((1, 0), (0, 0))), axis=0) * _GRID_S
    ends = np.stack([np.interp(matches.times_s + offsets_s[:, None, None], edges_s, axis) for axis in angles.T], -1)
    measured = _changes(ends[:, :, 1] - ends[:, :, 0], matches)
    rotations = np.array([best_rotation(changes, seen) for changes in measured])
    in_camera = measured @ rotations
    scores = np.sum(in_camera * seen, axis=(1, 2)) / (np.linalg.norm(measured, axis=(1, 2)) + 1e-12)

    is_peak = (scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1))
    guesses = []
    for best in np.flatnonzero(is_peak)[np.argsort(-scores[is_peak])][:_CANDIDATES]:
        # A roll looks the same through any lens, but a pan moves the image by the focal length.
        pans, true_pans = seen[:, :2], in_camera[best, :, :2]
        focal = _USUAL_FOCAL * (np.sum(pans * true_pans) / (np.sum(true_pans**2) + 1e-12)) ** 2
        camera = plain_lens(*size, np.clip(focal, *_FOCAL_RANGE))
        guesses.append(Rough(camera, rotations[best], np.zeros(3), float(offsets_s[best])))
    return guesses


def _changes(turns: np.ndarray, matches: Matches) -> np.ndarray:
    """Of the rate, from pair to pair. Each is cut to the root of its size, lest one jolt decide."""
    changes = np.diff(turns / np.diff(matches.times_s), axis=-2)
    return changes / np.sqrt(np.linalg.norm(changes, axis=-1, keepdims=True) + 1e-12)


class _Rays(NamedTuple):
    """Each pair's bearings, both in its first camera's axes."""

    first: np.ndarray
    second: np.ndarray
    px_per_rad: np.ndarray
    """NaN for a track that the lens has no ray for."""

    def errors_px(self, directions: np.ndarray) -> np.ndarray:
        return np.sum(np.cross(self.first, self.second) * directions[:, None], axis=-1) * self.scales(directions)

    def scales(self, directions: np.ndarray) -> np.ndarray:
        """Sampson's: from t . (a x b) to pixels. In radians, a longer lens would always fit better."""
        along = [(rays @ directions[..., None])[..., 0] for rays in (self.first, self.second)]
        return self.px_per_rad / np.sqrt(2 + _NEAR_EPIPOLE**2 - along[0] ** 2 - along[1] ** 2)

    def directions(self) -> np.ndarray:
        """Of each pair's translation, up to its sign, by reweighted least squares."""
        normals = np.cross(self.first, self.second)
        weights = np.isfinite(self.px_per_rad).astype(float)
        for _ in range(3):
            directions = np.linalg.eigh((normals * weights[..., None] ** 2).swapaxes(1, 2) @ normals)[1][..., 0]
            weights = np.nan_to_num(_weights(self.errors_px(directions)) * self.scales(directions))
        return directions


def _spreads_px(errors_px: np.ndarray) -> np.ndarray:
    return np.hypot(np.median(np.nan_to_num(np.abs(errors_px), nan=100.0), axis=1, keepdims=True), _FLOOR_PX)


def _weights(errors_px: np.ndarray) -> np.ndarray:
    """Cauchy's, at each pair's own spread: one whose stamp is off then pulls little."""
    return np.nan_to_num(1 / np.hypot(1.5 * _spreads_px(errors_px), errors_px / 2))


class _Bearings(NamedTuple):
    values: np.ndarray
    px_per_rad: np.ndarray

    @classmethod
    def of(cls, matches: Matches, camera: Camera) -> "_Bearings":
        values = camera.unproject(matches.pixels)
        radii_px = np.linalg.norm(matches.pixels - camera.intrinsics[2:4], axis=-1) + 1e-6 * camera.intrinsics[0]
        px_per_rad = radii_px / (np.linalg.norm(values[..., :2], axis=-1) + 1e-6)
        return cls(np.nan_to_num(values), px_per_rad.mean(1))

    def turned(self, imu_from_camera: np.ndarray, turns: np.ndarray) -> _Rays:
        first_from_second = imu_from_camera.T @ turns @ imu_from_camera
        return _Rays(self.values[:, 0], self.values[:, 1] @ first_from_second.swapaxes(1, 2), self.px_per_rad)


def improved(rough: Rough, matches: Matches, imu: ImuHistory, iterations: int, *, holds_lens: bool = False) -> Rough:
    """By Gauss-Newton, with each pair's own unknowns eliminated. Only a `plain_lens` can be let free."""
    free = np.arange(_LENS.start if holds_lens else _LENS.stop)
    gone = np.zeros(_LENS.stop)
    rough = replace(rough, late_s=np.zeros_like(matches.times_s))
    for _ in range(iterations):
        by_pair = _normal_equations(rough, matches, imu, free)
        of_own = np.linalg.solve(by_pair[:, :_OWN, :_OWN] + 1e-6 * np.eye(_OWN), by_pair[:, :_OWN, _OWN:])
        normal = np.sum(by_pair[:, _OWN:, _OWN:] - by_pair[:, _OWN:, :_OWN] @ of_own, axis=0)
        information = normal[:-1, :-1] + np.diag(_SIGMAS[free] ** -2)
        step = np.zeros(_LENS.stop)
        step[free] = -np.linalg.solve(information, normal[:-1, -1] + gone[free] / _SIGMAS[free] ** 2)
        length = np.abs(step / _LONGEST_STEP).max()
        step /= max(length, 1.0)
        late_s = rough.late_s - of_own[:, _LATE] @ np.append(step[free], 1.0)
        rough = replace(rough.moved(step), late_s=late_s.clip(-4 * matches.sigmas_s, 4 * matches.sigmas_s))
        gone += step
        if length < _CONVERGED:
            break
    rays = _rays(rough, matches, imu)
    return replace(rough, misfit_px=float(np.exp(np.log(_spreads_px(rays.errors_px(rays.directions()))).mean())))


def is_near(rough: Rough, imu_from_camera: np.ndarray) -> bool:
    """Whether the smoother would find its way from that rotation to this one's."""
    return bool(np.trace(rough.imu_from_camera @ imu_from_camera.T) > 1 + 2 * np.cos(_NEAR_RAD))


def _normal_equations(rough: Rough, matches: Matches, imu: ImuHistory, free: np.ndarray) -> np.ndarray:
    """[J r]' [J r] for each pair, by finite differences. Its own unknowns come first."""
    times_s = matches.times_s + rough.late_s
    nudges_s = _NUDGE * np.eye(3, 2, -1)[:, None]
    turns, of_bias = gyro_rotations(np.vstack(times_s + nudges_s), imu, np.array([rough.offset_s]), rough.gyro_bias)
    turn, *later_turns = np.split(turns[0], 3)
    bearings = _Bearings.of(matches, rough.camera)
    rays = bearings.turned(rough.imu_from_camera, turn)
    directions = rays.directions()
    errors_px = rays.errors_px(directions)
    later = [bearings.turned(rough.imu_from_camera, turned).errors_px(directions) for turned in later_turns]

    def nudged(step: np.ndarray) -> np.ndarray:
        if step[_OFFSET]:
            return later[0] + later[1] - errors_px
        other = rough.moved(step)
        seen = _Bearings.of(matches, other.camera) if step[_LENS].any() else bearings
        turned = exp(of_bias[0, : len(matches)] @ step[_BIAS]) @ turn
        return seen.turned(other.imu_from_camera, turned).errors_px(directions)

    others = [rays.errors_px(directions + _NUDGE * across) for across in tangents(directions).swapaxes(0, 1)]
    others += [*later, *(nudged(step) for step in _NUDGE * np.eye(_LENS.stop)[free])]
    columns = np.stack([*((other - errors_px) / _NUDGE for other in others), errors_px], axis=-1)
    columns = np.nan_to_num(columns) * _weights(errors_px)[..., None]
    priors = np.zeros((len(matches), 2, columns.shape[-1]))
    priors[..., _LATE] = np.eye(2)
    priors[..., -1] = rough.late_s
    rows = np.concatenate([columns, priors / matches.sigmas_s[..., None]], axis=1)
    return rows.swapaxes(1, 2) @ rows


def _rays(rough: Rough, matches: Matches, imu: ImuHistory) -> _Rays:
    turns, _ = gyro_rotations(matches.times_s + rough.late_s, imu, np.array([rough.offset_s]), rough.gyro_bias)
    return _Bearings.of(matches, rough.camera).turned(rough.imu_from_camera, turns[0])


def travels(rough: Rough, matches: Matches, imu: ImuHistory) -> np.ndarray:
    """(P, 3): each pair's translation in its first camera's axes, in units of the scene's median distance."""
    rays = _rays(rough, matches, imu)
    directions = rays.directions()
    across = np.cross(rays.second, directions[:, None])
    nearness = np.sum(np.cross(rays.second, rays.first) * across, axis=-1) / (np.sum(across**2, axis=-1) + 1e-4)
    return directions * np.median(nearness, axis=1, keepdims=True)
