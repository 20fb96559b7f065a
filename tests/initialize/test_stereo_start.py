"""The start from a few stereo pairs, on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest
from initialize.test_moving import CONFIG, errors
from initialize.windows import imu_of, views_of

from codevio_jax.filter import layout as at
from codevio_jax.initialize.stereo import start_stereo
from codevio_jax.sim import Sensors, simulate_flight, simulate_tracks


def window(seed):
    """0.3 s of the tour at full speed. The second camera's matches have noise of their own."""
    flight = simulate_flight(seconds=3.0, seed=seed, sensors=Sensors(gyro_bias_sigma=0.05, stereo=True))
    views = views_of(flight, 2.4, 2.75, sigma_px=0.2)
    depths = simulate_tracks(flight, 120, 0.2, flight.seed).depths
    calibration = flight.calibration
    pose = np.linalg.solve(calibration.imu_from_camera, calibration.second_camera.imu_from_camera)
    times_s = (flight.image_times_ns - flight.imu.times_ns[0]) / 1e9
    rng = np.random.default_rng(seed)

    def matched(view):
        rays = np.where(view.ids[:, None] >= 0, view.bearings, 1.0)
        points = rays / rays[:, 2:] * depths[times_s.searchsorted(view.time_s), :, None]
        camera = calibration.second_camera.camera
        pixels = camera.project((points - pose[:3, 3]) @ pose[:3, :3]) + rng.normal(0, 0.2, view.pixels.shape)
        bearings = camera.unproject(pixels)
        ids = np.where(np.isfinite(bearings[:, 0]), view.ids, -1)
        return replace(view, second=replace(view, ids=ids, pixels=pixels, bearings=bearings))

    return flight, [matched(view) for view in views]


@pytest.mark.parametrize("seed", range(3))
def test_a_third_of_a_second_gives_the_velocity_and_the_gyros_bias(seed):
    flight, views = window(seed)
    start = start_stereo(views, imu_of(flight), flight.calibration, lambda *_: None, CONFIG)
    error = errors(flight, views, start)
    assert np.linalg.norm(error[at.VELOCITY]) < 0.04 and np.linalg.norm(error[at.GYRO_BIAS]) < 0.01
    assert np.linalg.norm(error[at.ORIENTATION]) < 0.03


def test_it_shows_an_offset_between_the_clocks():
    flight, views = window(0)
    shown = []
    calibration = replace(flight.calibration, time_offset_s=-0.03)
    start_stereo(views, imu_of(flight), calibration, lambda *estimate: shown.append(estimate), CONFIG)
    ((later_s, sigma_s),) = shown
    assert abs(later_s - 0.03) < 2 * sigma_s < 0.03
