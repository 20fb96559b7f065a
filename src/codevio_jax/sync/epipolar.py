"""The gyro's bias and clock against the images, whatever the translation.

Between two views, each track's bearings a and b obey t . (a x R b) = 0. With R from the gyro, the least sum of squares
over the direction t is an eigenvalue, which is small only for the right bias and time offset. With the lens
known, a pair's tracks reduce to one 9 x 9 matrix, so that many hypotheses can be fitted while the estimator runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from codevio_jax.frontend.view import MIN_SHARED_TRACKS, View
from codevio_jax.geometry.host_rotations import skew
from codevio_jax.optimize import NormalEquations, minimize
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sync.correlation import vertex
from codevio_jax.sync.gyro import GyroPath, GyroRotations

_PAIR_S = 0.18
_FLOOR_RAD = 2e-4  # a tenth of a pixel: no pair counts as fitting better than this
_ITERATIONS, _TOLERANCE = 4, 0.01
_GRID_S = 0.02


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of views, reduced to what the epipolar cost needs."""

    times_s: np.ndarray
    """(P, 2)"""
    moments: np.ndarray
    """(P, 9, 9): the mean of vec(a b') vec(a b')' over the tracks, in the IMU's axes."""

    @classmethod
    def of(cls, views: Sequence[View], imu_from_camera: np.ndarray) -> "Pairs":
        """Each kept view with the first that comes long enough after it."""
        views = [view for view in views if not view.is_repeat]
        times_s = []
        moments = []
        all_times_s = np.array([view.time_s for view in views])
        for first, later in zip(views, all_times_s.searchsorted(all_times_s + _PAIR_S), strict=True):
            if (
                first.keep
                and later < len(views)
                and (shared := first.shared_with(views[later])).sum() >= MIN_SHARED_TRACKS
            ):
                a, b = (view.bearings[shared] @ imu_from_camera[:3, :3].T for view in (first, views[later]))
                times_s.append((first.time_s, views[later].time_s))
                moments.append(_robust_moments((a[:, :, None] * b[:, None]).reshape(-1, 9)))
        return cls(np.reshape(times_s, (-1, 2)), np.reshape(moments, (-1, 9, 9)))

    def __len__(self) -> int:
        return len(self.times_s)


def _robust_moments(products: np.ndarray) -> np.ndarray:
    """With less weight on tracks that fit the pair's best fundamental matrix badly."""
    errors = np.abs(products @ np.linalg.eigh(products.T @ products)[1][:, 0])
    weights = 1 / (1 + (errors / (3 * np.median(errors) + 1e-9)) ** 2) ** 2
    return (products.T * weights) @ products / weights.sum()


@dataclass(frozen=True, eq=False)
class BiasFit:
    """The gyro's bias under each of H hypotheses. Each pair's variance is unknown, so it costs the log of its own."""

    pairs: Pairs
    gyro: GyroRotations
    """(H, P), with the bias at `prior_mean`."""
    prior_mean: np.ndarray
    prior_sigma: float
    changes: np.ndarray
    """(H, 3): of the bias, from there."""

    @classmethod
    def of(cls, pairs: Pairs, imu: ImuHistory, offsets_s: np.ndarray, guesses: np.ndarray, sigma: float) -> "BiasFit":
        """For H time offsets and guessed biases (H, 3)."""
        mean = guesses.mean(0)
        times_s = pairs.times_s + offsets_s[:, None, None]
        gyro = GyroPath(imu, times_s.min(), times_s.max(), mean).between(times_s)
        return cls(pairs, gyro, mean, sigma, guesses - mean)

    @property
    def biases(self) -> np.ndarray:
        return self.prior_mean + self.changes

    @property
    def variances(self) -> np.ndarray:
        """(H, P): the mean squared residual, for the best direction of translation."""
        return np.abs(self._translations.eigenvalues[..., 0]) + _FLOOR_RAD**2

    @property
    def cost(self) -> np.ndarray:
        return np.log(self.variances).sum(1) + np.sum(self.changes**2, axis=1) / self.prior_sigma**2

    def linearized(self) -> NormalEquations:
        """The residuals are linear in the essential matrix [t]x R, so `moments` stands for their sums."""
        spreads, directions = self._translations
        essentials = skew(directions.mT) @ self._rotations[:, :, None]
        of_bias = skew(directions[..., None, :, 0]) @ skew(self.gyro.of_bias.mT) @ self._rotations[:, :, None]
        of_bias, essentials = (matrices.reshape(*matrices.shape[:3], 9) for matrices in (of_bias, essentials))
        weighted = of_bias @ self.pairs.moments / self.variances[..., None, None]
        gradient, coupling = np.split(weighted @ essentials.mT, [1], axis=-1)
        # The Schur complement of the direction, which moves along the other two eigenvectors: their block is diagonal.
        own_information = (spreads[..., 1:] + 1e-14) / self.variances[..., None]
        information = weighted @ of_bias.mT - coupling / own_information[..., None, :] @ coupling.mT
        prior = NormalEquations.of_prior(self.changes, self.prior_sigma)
        return NormalEquations(information.sum(1), gradient.sum(1)[..., 0]) + prior

    def moved(self, step: np.ndarray) -> "BiasFit":
        return replace(self, changes=self.changes + step)

    @cached_property
    def _rotations(self) -> np.ndarray:
        return self.gyro.after(self.changes[:, None]).first_from_second

    @cached_property
    def _translations(self) -> Any:
        basis = (skew(np.eye(3)) @ self._rotations[:, :, None]).reshape(*self._rotations.shape[:2], 3, 9)
        return np.linalg.eigh(basis @ self.pairs.moments @ basis.mT)


class GyroBias(NamedTuple):
    value: np.ndarray
    residual_rad: float
    """The median pair's."""


def _best_of(hypotheses: BiasFit) -> tuple[GyroBias, np.ndarray]:
    """And the log of each one's `variances`."""
    fit = minimize(hypotheses, _ITERATIONS, tolerance=_TOLERANCE).fit
    log_variances = np.log(fit.variances)
    best = log_variances.sum(1).argmin()
    return GyroBias(fit.biases[best], float(np.sqrt(np.median(fit.variances[best])))), log_variances


def guess_gyro_bias(pairs: Pairs, imu: ImuHistory, offset_s: float, sigma: float) -> GyroBias:
    """From several guesses, since a wrong bias can pass for sideways motion."""
    guesses = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]) * 0.8 * sigma
    return _best_of(BiasFit.of(pairs, imu, np.full(len(guesses), offset_s), guesses, sigma))[0]


@dataclass(frozen=True, eq=False)
class OffsetSearch:
    """How well each time offset fits."""

    offsets_s: np.ndarray
    log_variances: np.ndarray
    """(offsets, pairs)"""
    residual_rad: float
    """The median pair's, at the best of them."""

    @property
    def costs(self) -> np.ndarray:
        return self.log_variances.sum(1)

    @property
    def best_s(self) -> float:
        """Between the grid's points."""
        best = int(self.costs.argmin())
        return float(self.offsets_s[best] + _GRID_S * vertex(-self.costs, best))

    def evidence_against(self, offset_s: float) -> tuple[float, float]:
        """A sum over the pairs, and its standard error by their scatter."""
        there = [np.interp(offset_s, self.offsets_s, of_pair) for of_pair in self.log_variances.T]
        gains = there - self.log_variances[self.costs.argmin()]
        return float(gains.sum()), float(gains.std(ddof=1) * np.sqrt(len(gains)))

    @property
    def sharpness(self) -> float:
        """The least evidence against any offset that is clearly another."""
        others = np.abs(self.offsets_s - self.best_s) > 1.5 * _GRID_S
        return float(self.costs[others].min(initial=np.inf) - self.costs.min())


def search_time_offset(
    pairs: Pairs, imu: ImuHistory, centre_s: float, reach_s: float, bias: np.ndarray, bias_sigma: float
) -> OffsetSearch:
    steps = max(round(reach_s / _GRID_S), 1)
    offsets_s = centre_s + _GRID_S * np.arange(-steps, steps + 1)
    best, log_variances = _best_of(BiasFit.of(pairs, imu, offsets_s, np.tile(bias, (len(offsets_s), 1)), bias_sigma))
    return OffsetSearch(offsets_s, log_variances, best.residual_rad)
