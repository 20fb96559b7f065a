"""Simulated flights as a start is given them. Times are seconds from the first IMU sample."""

import numpy as np

from codevio_jax.frontend.view import View
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sim import simulate_tracks


def history(times_s, gyro, accel):
    imu = ImuHistory()
    for sample in zip(times_s, gyro, accel, strict=True):
        imu.append(*sample)
    return imu


def imu_of(flight):
    return history((flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9, flight.imu.gyro, flight.imu.accel)


def views_of(flight, first_s, last_s, sigma_px=0.5):
    """Every other image is kept, from the first on."""
    tracks = simulate_tracks(flight, 120, sigma_px, flight.seed)
    times_s = (flight.image_times_ns - flight.imu.times_ns[0]) / 1e9
    images = np.flatnonzero((times_s >= first_s) & (times_s <= last_s))
    bearings = flight.calibration.camera.unproject(tracks.pixels[images]) * (tracks.ids[images, :, None] >= 0)
    return [
        View(time_s=times_s[i], ids=tracks.ids[i], pixels=tracks.pixels[i], bearings=bearings[n], keep=n % 2 == 0)
        for n, i in enumerate(images)
    ]


def truth_at(flight, time_s):
    return flight.state_at(flight.imu.times_ns[0] + round(time_s * 1e9))
