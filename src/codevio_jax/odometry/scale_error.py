"""How wrong the metric scale of the latest poses is, by the filter's sigma and by what it has corrected since."""

from collections import deque
from typing import NamedTuple

import numpy as np

from codevio_jax.filter import StepReport

_MEMORY_S, _PIECE_S = 25.0, 0.25
_LEAST_SPREAD_M = 0.1  # A window that is smaller than this has no scale to correct.


class ScaleError(NamedTuple):
    start_s: float
    distance_m: float
    share: float


class _Piece(NamedTuple):
    """Of the path."""

    start_s: float
    distance_m: float
    sigma: float
    log_stretch: float
    """All that the updates had stretched the world by its end."""


class ScaleHistory:
    def __init__(self) -> None:
        self._pieces: deque[_Piece] = deque()
        self._begun_s = np.inf
        self._distance_m = 0.0
        self._log_stretch = 0.0
        self._cameras: dict[int, np.ndarray] = {}

    def add(self, time_s: float, moved_m: float, report: StepReport) -> ScaleError | None:
        """Now and then, it gives the error over the last `_MEMORY_S`."""
        self._follow_stretch(report)
        self._begun_s = min(self._begun_s, time_s)
        self._distance_m += moved_m
        if time_s - self._begun_s < _PIECE_S:
            return None
        self._pieces.append(_Piece(self._begun_s, self._distance_m, scale_sigma(report), self._log_stretch))
        self._begun_s, self._distance_m = time_s, 0.0
        while self._pieces[0].start_s < time_s - _MEMORY_S and len(self._pieces) > 1:
            self._pieces.popleft()
        return self._error()

    def _follow_stretch(self, report: StepReport) -> None:
        """From the size of the window's earlier poses, before and after this step."""
        positions = np.array(report.world_from_cameras[:, :, 3])
        earlier = [slot for slot in self._cameras if slot != report.clone]
        if len(earlier) > 2:
            before = np.array([self._cameras[slot] for slot in earlier])
            self._log_stretch += np.log(_spread_m(positions[earlier]) / _spread_m(before))
        self._cameras = {slot: positions[slot] for slot in (*earlier, int(report.clone))}

    def _error(self) -> ScaleError:
        """Poses that the filter has since rescaled were wrong by that much, on top of their sigma.

        Where it has since become surer, and left them as they were, they were better than their sigma. So the result is
        the geometric mean of that error and the present sigma.
        """
        starts_s, distances_m, sigmas, log_stretches = np.array(self._pieces).T
        weights = distances_m / max(distances_m.sum(), 1e-9)
        sigma = weights @ sigmas
        rescaled = weights @ np.abs(log_stretches - log_stretches[-1])
        share = np.sqrt(np.hypot(sigma, rescaled) * min(sigmas[-1], sigma))
        return ScaleError(float(starts_s[0]), float(distances_m.sum()), float(share))


def scale_sigma(report: StepReport) -> float:
    return 0.0 if report.scale_sigma is None else min(float(report.scale_sigma), 1.0)


def _spread_m(positions: np.ndarray) -> float:
    return float(np.sqrt(np.sum((positions - positions.mean(0)) ** 2) + _LEAST_SPREAD_M**2))
