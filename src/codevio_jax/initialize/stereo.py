"""A start in motion from a few stereo pairs: the moving start's problem, with the second camera's views in it.

The baseline gives the scale, so the speed need not change. A window this short hardly tells gravity from acceleration,
and a prior on the acceleration bridges the time until the filter can.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from codevio_jax.calibration import GRAVITY, Calibration
from codevio_jax.frontend.view import View
from codevio_jax.initialize import start as unknown
from codevio_jax.initialize.moving import StartFit, check_time_offset, prior_sigmas, solved, start_of
from codevio_jax.initialize.path import TIME_OFFSET, Path
from codevio_jax.initialize.start import NotYet, Start, StartConfig
from codevio_jax.initialize.structure import Structure, Tracks, spread_evenly
from codevio_jax.sensors.imu_history import ImuHistory

MIN_PAIRS = 3
_MAX_PAIRS = 7
_ACCELERATION_SIGMA = 1.5  # m / s^2, of the mean over the window
_MAX_GRAVITY_ERROR = 0.5  # as a share: beyond it, the mean force says nothing of where up is
_LEAST_PARALLAX_PX = 1.0
_REPLAY_INFLATION = 2.0  # Of so short a window, the filter keeps two or three images, and so counts little twice.


def start_stereo(
    views: Sequence[View],
    imu: ImuHistory,
    calibration: Calibration,
    on_time_offset: Callable[[float, float], None],
    config: StartConfig,
) -> Start:
    """The state at the first of `views`, which all have matches.

    `on_time_offset` is told what the window alone shows of the offset beyond the calibration's, and its sigma.
    """
    assert calibration.second_camera is not None
    views = spread_evenly(views, _MAX_PAIRS)
    tracks = Tracks.of([*views, *(view.second for view in views if view.second)], calibration.camera.intrinsics[0])
    if not tracks.are_enough:
        raise NotYet("too few corners can be tracked")
    times_s = np.array([view.time_s for view in views]) + calibration.time_offset_s
    of_second = replace(calibration, imu_from_camera=calibration.second_camera.imu_from_camera)
    first, second = (Path.of(imu, times_s, np.zeros(3), each) for each in (calibration, of_second))
    path = first.beside(second)

    sigmas = prior_sigmas(len(path.origin), config)
    sigmas[unknown.UP] = _ACCELERATION_SIGMA
    means = np.zeros(len(sigmas))
    means[unknown.UP] = first.mean_force
    if abs(np.linalg.norm(first.mean_force) / GRAVITY - 1) > _MAX_GRAVITY_ERROR:
        raise NotYet("the accelerometer does not show gravity")

    def guess(velocity: np.ndarray) -> StartFit:
        unknowns = path.origin.copy()
        unknowns[unknown.UP] = GRAVITY * first.mean_force / np.linalg.norm(first.mean_force)
        unknowns[unknown.VELOCITY] = velocity
        return StartFit(path, sigmas, unknowns, Structure.triangulated(tracks, *path.at(unknowns)), means)

    velocities = _travel_m(tracks, path) / (times_s[-1] - times_s[0]), np.zeros(3)
    fit = solved(min(map(guess, velocities), key=lambda fit: fit.cost))
    baseline_m = np.linalg.norm(second.positions[0] - first.positions[0])
    if not np.median(fit.structure.inverse_depths) * baseline_m * tracks.focal_px > _LEAST_PARALLAX_PX:
        raise NotYet("the scene is too far for the baseline between the cameras")
    on_time_offset(*_time_offset_s(fit))
    check_time_offset(fit)
    return start_of(fit, of_second.imu_from_camera, _REPLAY_INFLATION)


def _time_offset_s(fit: StartFit) -> tuple[float, float]:
    """With its prior taken out again."""
    precision = 1 / fit.linearized().covariance()[TIME_OFFSET, TIME_OFFSET].item()
    own_precision = max(precision - fit.prior_sigmas[TIME_OFFSET].item() ** -2, 1.0)
    return fit.unknowns[TIME_OFFSET].item() * precision / own_precision, own_precision**-0.5


def _travel_m(tracks: Tracks, path: Path) -> np.ndarray:
    """From the first view to the last: the path's shape, at the size that the baseline gives it."""
    first, second = np.split(tracks.shape(path.rotations), 2)
    baselines = np.diff(np.split(path.positions, 2), axis=0)[0]
    return (first[-1] - first[0]) * np.sum(baselines**2) / max(np.sum(baselines * (second - first)), 1e-3)
