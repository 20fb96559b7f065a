"""How much of the gyro's shake the images show. A rigid camera shows all, whatever its extrinsics and its clock.

Shake is the change of the rate of turn between intervals of about 50 ms. The flow that travel causes changes too slowly
to count, so a rotation alone is fitted to the tracks.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.frontend.view import MIN_SHARED_TRACKS, View
from codevio_jax.sensors.imu_history import GYRO, ImuHistory
from codevio_jax.sync.image_rotation import rotation_from_tracks

_INTERVAL_S = 0.045
_LEAST_CHANGES = 8
_LEAST_SHAKE = 0.03  # rad / s, RMS: more than the tracks' own noise


class ShownShake(NamedTuple):
    """The images' RMS shake over the gyro's."""

    total: float
    tilt: float
    """About the camera's x and y."""
    roll: float


def shown_shake(views: Sequence[View], imu: ImuHistory, calibration: Calibration) -> ShownShake | None:
    """None if the gyro shows little shake beyond its white noise, which `calibration` must give as it really is."""
    spaced: list[View] = []
    for view in views:
        if (view.is_skipped or not view.is_repeat) and (not spaced or view.time_s - spaced[-1].time_s >= _INTERVAL_S):
            spaced.append(view)
    if len(spaced) < _LEAST_CHANGES + 2:
        return None
    times_s = np.array([view.time_s for view in spaced]) + calibration.time_offset_s
    intervals_s = np.diff(times_s)
    image_rates = np.array([_turn(first, second) for first, second in pairwise(spaced)]) / intervals_s[:, None]
    gyro_rates = imu.means(times_s)[:, GYRO] @ calibration.imu_from_camera[:3, :3]
    is_tracked = np.isfinite(np.diff(image_rates[:, 0]))
    if is_tracked.sum() < _LEAST_CHANGES:
        return None
    seen, read = (np.mean(np.diff(rates, axis=0)[is_tracked] ** 2, axis=0) for rates in (image_rates, gyro_rates))
    noise_variance = 2 * calibration.imu_noise.gyro_noise**2 * np.mean(1 / intervals_s)
    felt = np.maximum(read - noise_variance, 1e-12)
    if felt.sum() < max(_LEAST_SHAKE**2, 3 * noise_variance):
        return None
    total, tilt, roll = (float(np.sqrt(seen[axes].sum() / felt[axes].sum())) for axes in ([0, 1, 2], [0, 1], [2]))
    return ShownShake(total, tilt, roll)


def _turn(first: View, second: View) -> np.ndarray:
    shared = first.shared_with(second)
    if first.is_skipped or second.is_skipped or shared.sum() < MIN_SHARED_TRACKS:
        return np.full(3, np.nan)
    return rotation_from_tracks(first.bearings[shared], second.bearings[shared])
