"""A rough lens, extrinsic rotation and time offset from the images against the gyro alone, with no first guess needed.

The constraint is that of `epipolar.py`. The lens is unknown here, so the tracks are kept, and judged in pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.frontend.view import MIN_SHARED_TRACKS, ImageTracks
from codevio_jax.geometry.host_rotations import best_rotation, exp, tangents
from codevio_jax.optimize import Cauchy, Descent, NormalEquations, Schur, minimize
from codevio_jax.sensors.imu_history import GYRO, ImuHistory
from codevio_jax.sync.correlation import STEP_NS, Angles, correlate
from codevio_jax.sync.gyro import GyroPath, GyroRotations
from codevio_jax.sync.image_rotation import USUAL_FOCAL, guessed_bearings, rotation_from_tracks

_TRACKS = 60  # of each pair
_LONGEST_PAIR_S = 1.1
_MAX_UNSEEN_RATE = 0.05  # rad / s / sqrt(Hz): that of a gyro's reading 0.1 s old
_CANDIDATES = 3
_SLOW_S = 0.02  # Only the quickest changes count: on a gimbal, all others are those of travel.
_FOCAL_RANGE = (0.25, 2.5)  # of the image's long side
_USUAL_ALPHA, _ALPHA_RANGE = 0.3, (-0.4, 0.75)  # the unified model's: 0 for a pinhole, and about 0.6 for a fisheye
_FLOOR_PX, _SIGMAS_PER_MEDIAN = 0.1, 1.5
_LOSS = Cauchy(2.0)
_NO_RAY_PX = 100.0  # the residual of a track that the lens has no ray for
_LEAST_STAMP_SIGMA_S = 5e-4
_NEAR_EPIPOLE = 0.1
_LENS_NUDGE = 1e-6
_NEAR_RAD = 0.1
_OFFSET_ROOM_S = 0.5  # more than a refinement moves it

# The shared unknowns.
_ROTATION, _BIAS, _OFFSET, _LOG_FOCAL, _ALPHA = slice(0, 3), slice(3, 6), 6, 7, 8
_LENS = slice(7, 9)
_SIGMAS = np.array([1.0, 1.0, 1.0, 0.05, 0.05, 0.05, 0.1, 0.3, 0.3])  # which hold what the motion does not show
_LONGEST_STEP = np.array([0.3, 0.3, 0.3, 0.1, 0.1, 0.1, 0.04, 0.2, 0.2])
_CONVERGED = 0.005  # of those
# Each pair has its own: two of its translation's direction, and how late each of its images was taken.
_DIRECTION, _LATE = slice(0, 2), slice(2, 4)


@dataclass(frozen=True, eq=False)
class Matches:
    """The tracks that each two images in a row share."""

    times_s: np.ndarray
    """(P, 2)"""
    pixels: np.ndarray
    """(P, 2, tracks, 2). A pair with few tracks repeats them."""
    sigmas_s: np.ndarray
    """(P, 2), of the times."""

    @classmethod
    def of(cls, images: Sequence[ImageTracks], imu: ImuHistory) -> "Matches":
        times_s = []
        pixels = []
        sigmas_s = []
        for first, second in pairwise(images):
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
class Alignment:
    camera: Camera
    imu_from_camera: np.ndarray
    """3 x 3"""
    gyro_bias: np.ndarray
    offset_s: float
    late_s: np.ndarray | float = 0.0
    """For each time of the matches that it was last fitted to."""
    residual_px: float = np.inf
    """The geometric mean over the pairs of their tracks' median distance from their epipolar lines."""

    def moved(self, step: np.ndarray) -> "Alignment":
        camera = self.camera
        if step[_LENS].any():
            focal_px, _, _, _, alpha, _ = camera.intrinsics
            focal = focal_px * np.exp(step[_LOG_FOCAL]) / max(camera.width, camera.height)
            camera = plain_lens(camera.width, camera.height, focal, alpha + step[_ALPHA])
        return replace(
            self,
            camera=camera,
            imu_from_camera=exp(step[_ROTATION]) @ self.imu_from_camera,
            gyro_bias=self.gyro_bias + step[_BIAS],
            offset_s=self.offset_s + float(step[_OFFSET]),
        )


def plain_lens(width: int, height: int, focal: float = USUAL_FOCAL, alpha: float = _USUAL_ALPHA) -> Camera:
    """Centred, with square pixels. Its two numbers reach from a long lens to a fisheye."""
    focal_px = np.clip(focal, _FOCAL_RANGE[0] / 2, 2 * _FOCAL_RANGE[1]) * max(width, height)
    intrinsics = (focal_px, focal_px, (width - 1) / 2, (height - 1) / 2, np.clip(alpha, *_ALPHA_RANGE), 1.0)
    return Camera("extended_unified", width, height, intrinsics)


def first_guesses(matches: Matches, imu: ImuHistory, size: tuple[int, int], reach_s: float) -> list[Alignment]:
    """At the offsets within `reach_s` where the flow best follows the gyro."""
    turns = np.array([rotation_from_tracks(*pair) for pair in guessed_bearings(matches.pixels, *size)])
    times_s = np.unique(matches.times_s)
    with_gaps = np.full((len(times_s) - 1, 3), np.nan)
    with_gaps[times_s.searchsorted(matches.times_s[:, 0])] = turns
    edges_ns = np.arange(round((times_s[0] - reach_s) * 1e9), round((times_s[-1] + reach_s) * 1e9), STEP_NS)
    gyro = Angles.of_turns(edges_ns, imu.means(edges_ns / 1e9)[:, GYRO] * STEP_NS / 1e9)
    camera = Angles.of_turns(np.round(times_s * 1e9).astype(int), with_gaps)
    if (found := correlate(camera, gyro, float(np.median(np.diff(times_s))) / 4, _SLOW_S)) is None:
        return []
    offsets_s = [found.offset_ns(peak) / 1e9 for peak in found.peaks() if abs(found.offsets_ns[peak]) <= reach_s * 1e9]
    return [_guess_at(offset_s, turns, matches, gyro, size) for offset_s in offsets_s[:_CANDIDATES]]


def _guess_at(offset_s: float, turns: np.ndarray, matches: Matches, gyro: Angles, size: tuple[int, int]) -> Alignment:
    ends = np.stack([np.interp(matches.times_s + offset_s, gyro.times_ns / 1e9, axis) for axis in gyro.angles.T], -1)
    seen, measured = _changes(turns, matches), _changes(ends[:, 1] - ends[:, 0], matches)
    imu_from_camera = best_rotation(measured, seen)
    # A roll looks the same through any lens, but a pan moves the image by the focal length.
    pans, true_pans = seen[:, :2], (measured @ imu_from_camera)[:, :2]
    focal = USUAL_FOCAL * (np.sum(pans * true_pans) / (np.sum(true_pans**2) + 1e-12)) ** 2
    return Alignment(plain_lens(*size, np.clip(focal, *_FOCAL_RANGE)), imu_from_camera, np.zeros(3), offset_s)


def _changes(turns: np.ndarray, matches: Matches) -> np.ndarray:
    """Of the rate, which are rid of the gyro's bias. Each is cut to the root of its size, lest one jolt decide."""
    changes = np.diff(turns / np.diff(matches.times_s), axis=0)
    return changes / np.sqrt(np.linalg.norm(changes, axis=-1, keepdims=True) + 1e-12)


class _Rays(NamedTuple):
    """Each pair's bearings (P, tracks, 3), both in its first camera's axes."""

    first: np.ndarray
    second: np.ndarray
    px_per_rad: np.ndarray
    """NaN for a track that the lens has no ray for."""

    @classmethod
    def of(cls, matches: Matches, camera: Camera, first_from_second: np.ndarray) -> "_Rays":
        bearings = camera.unproject(matches.pixels)
        radii_px = np.linalg.norm(matches.pixels - camera.intrinsics[2:4], axis=-1) + 1e-6 * camera.intrinsics[0]
        px_per_rad = radii_px / (np.linalg.norm(bearings[..., :2], axis=-1) + 1e-6)
        first, second = np.nan_to_num(bearings).swapaxes(0, 1)
        return cls(first, second @ first_from_second.mT, px_per_rad.mean(1))

    def residuals_px(self, directions: np.ndarray) -> np.ndarray:
        """Sampson's distance. In radians, a longer lens would always fit better."""
        triples = _dot(np.cross(self.first, self.second), directions[:, None])
        return triples * self.px_per_rad / np.sqrt(self._sampson(directions))

    def jacobians(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(P, tracks, 3) each: of those, for a turn of the second bearing and for a change of the direction."""
        a, b, t = self.first, self.second, directions[:, None]
        sampson = self._sampson(directions)[..., None]
        scale = self.px_per_rad[..., None] / np.sqrt(sampson)
        growth = self.residuals_px(directions)[..., None] / sampson
        along_a, along_b = _dot(a, t)[..., None], _dot(b, t)[..., None]
        of_second = scale * np.cross(t, a) + growth * along_b * t
        return np.cross(b, of_second), scale * np.cross(a, b) + growth * (along_a * a + along_b * b)

    def directions(self) -> np.ndarray:
        """Of each pair's translation, up to its sign: a reweighted eigenvector."""
        normals = np.cross(self.first, self.second)
        weights = np.isfinite(self.px_per_rad).astype(float)
        for _ in range(3):
            directions = np.linalg.eigh((normals * weights[..., None] ** 2).mT @ normals)[1][..., 0]
            residuals_px = self.residuals_px(directions)
            robust = _LOSS.root_weight((residuals_px / _SIGMAS_PER_MEDIAN / _medians_px(residuals_px)) ** 2)
            weights = np.nan_to_num(robust * self.px_per_rad / np.sqrt(self._sampson(directions)))
        return directions

    def _sampson(self, directions: np.ndarray) -> np.ndarray:
        """The variance of t . (a x b), for bearings of unit variance."""
        along_first, along_second = (_dot(rays, directions[:, None]) for rays in (self.first, self.second))
        return 2 + _NEAR_EPIPOLE**2 - along_first**2 - along_second**2


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b)


def _medians_px(residuals_px: np.ndarray) -> np.ndarray:
    return np.hypot(np.median(np.nan_to_num(np.abs(residuals_px), nan=_NO_RAY_PX), axis=1, keepdims=True), _FLOOR_PX)


@dataclass(frozen=True, eq=False)
class _Geometry:
    """The matches under one alignment."""

    alignment: Alignment
    matches: Matches
    path: GyroPath

    @classmethod
    def of(cls, alignment: Alignment, matches: Matches, imu: ImuHistory) -> "_Geometry":
        times_s = matches.times_s + alignment.offset_s
        path = GyroPath(imu, times_s.min() - _OFFSET_ROOM_S, times_s.max() + _OFFSET_ROOM_S, alignment.gyro_bias)
        return cls(alignment, matches, path)

    @cached_property
    def gyro(self) -> GyroRotations:
        times_s = self.matches.times_s + self.alignment.late_s + self.alignment.offset_s
        return self.path.between(times_s).after(self.alignment.gyro_bias - self.path.bias)

    @cached_property
    def rays(self) -> _Rays:
        rotation = self.alignment.imu_from_camera
        return _Rays.of(self.matches, self.alignment.camera, rotation.T @ self.gyro.first_from_second @ rotation)


@dataclass(frozen=True, eq=False)
class AlignmentFit:
    """Each pair is weighed by its own residuals, so that one whose stamp is off pulls little."""

    geometry: _Geometry
    from_guess: np.ndarray
    """How far the shared unknowns have moved. The lens's are left out if it is held."""
    directions: np.ndarray
    sigmas_px: np.ndarray
    last_step: float = np.inf
    """As a share of the longest."""

    @classmethod
    def of(cls, guess: Alignment, matches: Matches, imu: ImuHistory, holds_lens: bool) -> "AlignmentFit":
        geometry = _Geometry.of(replace(guess, late_s=np.zeros_like(matches.times_s)), matches, imu)
        return cls(geometry, np.zeros(_LENS.start if holds_lens else _LENS.stop), *_shown(geometry.rays))

    def reweighted(self) -> "AlignmentFit":
        directions, sigmas_px = _shown(self.geometry.rays)
        return replace(self, directions=directions, sigmas_px=sigmas_px)

    @property
    def cost(self) -> float:
        residuals = np.nan_to_num(self.geometry.rays.residuals_px(self.directions), nan=_NO_RAY_PX) / self.sigmas_px
        late = self.geometry.alignment.late_s / self.geometry.matches.sigmas_s
        return float(_LOSS.cost(residuals**2).sum() + np.sum(late**2) + np.sum((self.from_guess / self._sigmas) ** 2))

    def linearized(self) -> Schur:
        rays, gyro = self.geometry.rays, self.geometry.gyro
        residuals_px = rays.residuals_px(self.directions)
        of_turn, of_direction = rays.jacobians(self.directions)
        of_turn = of_turn @ self.geometry.alignment.imu_from_camera.T
        of_times = of_turn @ gyro.of_times
        of_shared = [
            of_turn @ (gyro.first_from_second - np.eye(3)),
            of_turn @ gyro.of_bias,
            of_times.sum(-1, keepdims=True),
            *(self._of_lens(residuals_px, unknown) for unknown in range(_LENS.start, len(self.from_guess))),
        ]
        of_own = [of_direction @ tangents(self.directions).mT, of_times]
        weights = _LOSS.root_weight((residuals_px / self.sigmas_px) ** 2) / self.sigmas_px
        shared, own = (np.nan_to_num(np.concatenate(of, axis=-1) * weights[..., None]) for of in (of_shared, of_own))
        tracks = Schur.of(shared, own, np.nan_to_num(residuals_px * weights))

        own_sigmas = np.pad(self.geometry.matches.sigmas_s, ((0, 0), (_LATE.start, 0)), constant_values=np.inf)
        late = NormalEquations.of_prior(np.pad(self.geometry.alignment.late_s, ((0, 0), (_LATE.start, 0))), own_sigmas)
        return tracks.plus(NormalEquations.of_prior(self.from_guess, self._sigmas), late).damped(1e-6)

    def moved(self, step: np.ndarray) -> "AlignmentFit":
        alignment, matches = self.geometry.alignment, self.geometry.matches
        shared, own = np.split(step, [len(self.from_guess)])
        length = np.abs(shared / _LONGEST_STEP[: len(shared)]).max()
        shared, own = shared / max(length, 1.0), own.reshape(len(matches), -1) / max(length, 1.0)
        late_s = (alignment.late_s + own[:, _LATE]).clip(-4 * matches.sigmas_s, 4 * matches.sigmas_s)
        alignment = replace(alignment.moved(np.pad(shared, (0, _LENS.stop - len(shared)))), late_s=late_s)
        directions = self.directions + (own[:, None, _DIRECTION] @ tangents(self.directions))[:, 0]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        geometry = replace(self.geometry, alignment=alignment)
        return AlignmentFit(geometry, self.from_guess + shared, directions, self.sigmas_px, length)

    @property
    def _sigmas(self) -> np.ndarray:
        return _SIGMAS[: len(self.from_guess)]

    def _of_lens(self, residuals_px: np.ndarray, unknown: int) -> np.ndarray:
        """By a finite difference, since the lenses have no Jacobians outside of JAX."""
        nudged = self.geometry.alignment.moved(_LENS_NUDGE * np.eye(_LENS.stop)[unknown])
        rays = replace(self.geometry, alignment=nudged).rays
        return (rays.residuals_px(self.directions) - residuals_px)[..., None] / _LENS_NUDGE


def _shown(rays: _Rays) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's direction of translation, and its sigma in pixels."""
    directions = rays.directions()
    return directions, _SIGMAS_PER_MEDIAN * _medians_px(rays.residuals_px(directions))


def refine(
    guess: Alignment, matches: Matches, imu: ImuHistory, iterations: int, *, holds_lens: bool = False
) -> Alignment:
    """Only a `plain_lens` can be let free."""

    def reweight(descent: Descent[AlignmentFit]) -> tuple[AlignmentFit, bool]:
        return descent.fit.reweighted(), descent.fall == 0 or descent.fit.last_step < _CONVERGED

    fit = AlignmentFit.of(guess, matches, imu, holds_lens)
    fit = minimize(fit, iterations, relative_tolerance=1.0, reweight=reweight).fit
    return replace(fit.geometry.alignment, residual_px=float(np.exp(np.log(fit.sigmas_px / _SIGMAS_PER_MEDIAN).mean())))


def is_near(alignment: Alignment, imu_from_camera: np.ndarray) -> bool:
    """Whether the smoother would find its way from that rotation to this one's."""
    return bool(np.trace(alignment.imu_from_camera @ imu_from_camera.T) > 1 + 2 * np.cos(_NEAR_RAD))


def travels(alignment: Alignment, matches: Matches, imu: ImuHistory) -> np.ndarray:
    """(P, 3): each pair's translation in its first camera's axes, in units of the scene's median distance."""
    rays = _Geometry.of(alignment, matches, imu).rays
    directions = rays.directions()
    across = np.cross(rays.second, directions[:, None])
    nearness = _dot(np.cross(rays.second, rays.first), across) / (_dot(across, across) + 1e-4)
    return directions * np.median(nearness, axis=1, keepdims=True)
