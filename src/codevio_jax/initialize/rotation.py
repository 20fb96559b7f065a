"""The gyro's bias and clock against the images, whatever the translation.

Between two views, each track's bearings a and b obey t . (a x R b) = 0. With R from the gyro, the least sum of squares
over the direction t is an eigenvalue, which is small only for the right bias and time offset.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codevio_jax.frontend.view import MIN_SHARED_TRACKS, View
from codevio_jax.geometry.host_rotations import chain, exp, skew
from codevio_jax.sensors.imu_history import GYRO, ImuHistory

_PAIR_S = 0.18
_STEP_S = 0.004
_FLOOR_RAD = 2e-4  # a tenth of a pixel: no pair counts as fitting better than this
_ITERATIONS = 4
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


def fit_gyro_bias(
    pairs: Pairs, imu: ImuHistory, offsets_s: np.ndarray, guesses: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each of H time offsets and guessed biases (H, 3): the best bias near it, and the log misfit of each pair."""
    centre = guesses.mean(0)
    turned, of_bias = gyro_rotations(pairs.times_s, imu, offsets_s, centre)
    biases = guesses.copy()
    for iteration in range(_ITERATIONS + 1):
        rotations = exp((of_bias @ (biases - centre)[:, None, :, None])[..., 0]) @ turned
        basis = (skew(np.eye(3)) @ rotations[:, :, None]).reshape(*rotations.shape[:2], 3, 9)
        misfits, directions = np.linalg.eigh(basis @ pairs.moments @ basis.swapaxes(-1, -2))
        misfit = np.abs(misfits[..., 0]) + _FLOOR_RAD**2
        if iteration < _ITERATIONS:
            normal = _normal_equations(pairs, rotations, directions, of_bias) / misfit[..., None, None]
            information = normal[..., :3, :3].sum(1) + np.eye(3) / sigma**2
            gradient = normal[..., :3, 3].sum(1) + (biases - centre) / sigma**2
            biases -= np.linalg.solve(information, gradient[..., None])[..., 0]
    return biases, np.log(misfit)


def guess_gyro_bias(pairs: Pairs, imu: ImuHistory, offset_s: float, sigma: float) -> tuple[np.ndarray, float]:
    """From several guesses, since a wrong bias can pass for sideways motion. Also the median misfit in radians."""
    guesses = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]) * 0.8 * sigma
    biases, misfits = fit_gyro_bias(pairs, imu, np.full(len(guesses), offset_s), guesses, sigma)
    best = misfits.sum(1).argmin()
    return biases[best], float(np.exp(np.median(misfits[best]) / 2))


def gyro_rotations(
    pair_times_s: np.ndarray, imu: ImuHistory, offsets_s: np.ndarray, bias: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(H, P, 3, 3): first_from_second, and the turn that a change of bias puts before it."""
    times_s = pair_times_s + offsets_s[:, None, None]
    edges_s = np.linspace(times_s.min(), times_s.max(), int(np.ptp(times_s) / _STEP_S) + 2)
    step_s = edges_s[1] - edges_s[0]
    rates = imu.means(edges_s)[:, GYRO] - bias
    orientations = chain(rates * step_s)
    index = ((times_s - edges_s[0]) / step_s).astype(int).clip(0, len(rates) - 1)
    ends = orientations[index] @ exp(rates[index] * (times_s - edges_s[index])[..., None])
    swept = (orientations.cumsum(0) * step_s)[index]
    back = ends[:, :, 0].swapaxes(-1, -2)
    return back @ ends[:, :, 1], -back @ (swept[:, :, 1] - swept[:, :, 0])


def _normal_equations(pairs: Pairs, rotations: np.ndarray, directions: np.ndarray, of_bias: np.ndarray) -> np.ndarray:
    """(H, P, 4, 4): [J r]' [J r] for the bias, with the direction of translation eliminated."""
    crosses = skew(directions.swapaxes(-1, -2))
    rotations = rotations[:, :, None]
    essential = crosses @ rotations
    changes = crosses[:, :, :1] @ skew(of_bias.swapaxes(-1, -2)) @ rotations
    columns = np.concatenate([changes, essential], axis=2).reshape(*of_bias.shape[:2], 6, 9)
    normal = columns @ pairs.moments @ columns.swapaxes(-1, -2)
    # The other two eigenvectors are conjugate, so their block is diagonal.
    spread = np.diagonal(normal[..., 4:, 4:], axis1=-1, axis2=-2)[..., None, :] + 1e-14
    return normal[..., :4, :4] - (normal[..., :4, 4:] / spread) @ normal[..., 4:, :4]


@dataclass(frozen=True, eq=False)
class OffsetSearch:
    """How well each time offset fits."""

    offsets_s: np.ndarray
    costs: np.ndarray
    """Sums over the pairs of log misfit."""
    gyro_bias: np.ndarray
    """At the best of them."""
    misfit_rad: float
    """The median pair's, at the best of them."""

    @property
    def best_s(self) -> float:
        """Between the grid's points, by a parabola through the misfits."""
        best = int(np.clip(self.costs.argmin(), 1, len(self.costs) - 2))
        before, middle, after = self.costs[best - 1 : best + 2]
        shift = np.clip((before - after) / (2 * max(before - 2 * middle + after, 1e-9)), -1, 1)
        return float(self.offsets_s[best] + shift * (self.offsets_s[1] - self.offsets_s[0]))

    def evidence_against(self, offset_s: float) -> float:
        return float(np.interp(offset_s, self.offsets_s, self.costs) - self.costs.min())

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
    biases, misfits = fit_gyro_bias(pairs, imu, offsets_s, np.tile(bias, (len(offsets_s), 1)), bias_sigma)
    best = misfits.sum(1).argmin()
    return OffsetSearch(offsets_s, misfits.sum(1), biases[best], float(np.exp(np.median(misfits[best]) / 2)))
