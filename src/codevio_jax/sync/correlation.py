"""The coarse search for the time offset, which needs no first guess.

At each offset the camera's and the gyro's rates are correlated under the rotation that aligns them best, which is an
orthogonal Procrustes problem. So the extrinsics need not be known, and the lens and the gyro's unit hardly matter.
"""

from typing import NamedTuple

import numpy as np

STEP_NS = 20_000_000
_LEAST_OVERLAP_S = 2.0
_OFFSETS_AT_ONCE = 20_000


class Angles(NamedTuple):
    """The integral of a rate of turn. It stands still over the steps in which that is unknown."""

    times_ns: np.ndarray
    angles: np.ndarray
    is_known: np.ndarray
    """For each step."""

    @classmethod
    def of_turns(cls, times_ns: np.ndarray, turns: np.ndarray) -> "Angles":
        """From the rotation vectors (N - 1, 3) between N times, with NaN for those that are unknown."""
        return cls(times_ns, np.pad(np.nancumsum(turns, axis=0), ((1, 0), (0, 0))), ~np.isnan(turns[:, 0]))


class Correlogram(NamedTuple):
    offsets_ns: np.ndarray
    """t_imu = t_camera + offset, in steps of `STEP_NS`."""
    correlations: np.ndarray
    evidence: np.ndarray
    """-log(1 - correlation^2) sqrt(seconds of overlap)"""

    def peaks(self) -> np.ndarray:
        """The indices of the evidence's local maxima, the highest first."""
        padded = np.pad(self.evidence, 1)
        peaks = np.flatnonzero((self.evidence >= padded[:-2]) & (self.evidence >= padded[2:]))
        return peaks[np.argsort(-self.evidence[peaks], kind="stable")]

    def offset_ns(self, peak: int) -> int:
        """Between the steps."""
        return int(self.offsets_ns[peak]) + round(STEP_NS * vertex(self.correlations, peak))


def correlate(camera: Angles, gyro: Angles, blur_s: float, slow_s: float) -> Correlogram | None:
    """At every offset at which they overlap. None if either is too short.

    Both rates are blurred by `blur_s`. Changes slower than `slow_s` are taken out: a gyro's bias, and most
    of the flow that travel causes.
    """
    count = int(np.ptp(camera.times_ns)) // STEP_NS
    gyro_count = int(np.ptp(gyro.times_ns)) // STEP_NS
    if min(count, gyro_count) * STEP_NS < _LEAST_OVERLAP_S * 1e9:
        return None
    seen = _rates(camera, 0, count, blur_s, slow_s)
    scores = [
        _correlations(seen, _rates(gyro, first, min(_OFFSETS_AT_ONCE, gyro_count - first) + count - 1, blur_s, slow_s))
        for first in range(-count, gyro_count, _OFFSETS_AT_ONCE)
    ]
    correlations, overlaps_s = np.hstack(scores)
    # A short overlap fits by chance. The floor under the residual keeps the repeats of a periodic motion level.
    is_long = overlaps_s >= max(overlaps_s.max() / 3, _LEAST_OVERLAP_S)
    evidence = -np.log(1 - 0.99 * correlations**2) * np.sqrt(overlaps_s.clip(0)) * is_long
    offsets_ns = int(gyro.times_ns[0]) - int(camera.times_ns[0]) + (np.arange(len(evidence)) - count) * STEP_NS
    return Correlogram(offsets_ns, correlations, evidence)


def vertex(values: np.ndarray, peak: int) -> float:
    """How many steps from `peak` a parabola through it and its neighbours peaks."""
    middle = int(np.clip(peak, 1, len(values) - 2))
    before, at, after = values[middle - 1 : middle + 2]
    return middle - peak + float(np.clip((after - before) / (2 * max(2 * at - before - after, 1e-9)), -1, 1))


class _Rates(NamedTuple):
    values: np.ndarray
    """(N, 3); zero where unknown."""
    is_known: np.ndarray


def _rates(series: Angles, first: int, count: int, blur_s: float, slow_s: float) -> _Rates:
    """In steps from the series' start, band-passed. Their size is compressed, lest one sharp turn match any other."""
    times = (series.times_ns - series.times_ns[0]) / STEP_NS
    edges = first + np.arange(count + 1)
    known = np.diff(np.interp(edges, times, np.append(0, np.cumsum(np.diff(times) * series.is_known))))
    steps = np.column_stack([np.diff(np.interp(edges, times, axis)) for axis in series.angles.T])
    band = _smoothed(steps, known, blur_s) - _smoothed(steps, known, slow_s + blur_s)
    is_known = known > 0.5
    return _Rates(band * is_known[:, None] / np.sqrt(np.linalg.norm(band, axis=1, keepdims=True) + 1e-12), is_known)


def _smoothed(steps: np.ndarray, known: np.ndarray, sigma_s: float) -> np.ndarray:
    sigma = sigma_s * 1e9 / STEP_NS
    reach = round(3 * sigma)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    weight, *sums = (np.convolve(column, kernel)[reach:-reach] for column in (known, *steps.T))
    return np.column_stack(sums) / np.maximum(weight, 1e-3)[:, None]


def _correlations(camera: _Rates, gyro: _Rates) -> np.ndarray:
    """Two rows, by the place of the camera's rates in the gyro's: the correlation, and the seconds of overlap."""
    size = 2 ** len(gyro.values).bit_length()
    places = len(gyro.values) - len(camera.values) + 1

    def sliding_sum(of_camera: np.ndarray, of_gyro: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(of_camera, size, axis=0).conj() * np.fft.rfft(of_gyro, size, axis=0)
        return np.fft.irfft(spectrum, size, axis=0)[:places]

    covariance = sliding_sum(camera.values[:, :, None], gyro.values[:, None, :])
    camera_energy = sliding_sum((camera.values**2).sum(axis=1), gyro.is_known)
    gyro_energy = sliding_sum(camera.is_known, (gyro.values**2).sum(axis=1))
    aligned = np.linalg.svd(covariance, compute_uv=False).sum(axis=1)
    correlations = aligned / np.sqrt(np.maximum(camera_energy * gyro_energy, 1e-12))
    return np.array([correlations.clip(0, 1), sliding_sum(camera.is_known, gyro.is_known) * STEP_NS / 1e9])
