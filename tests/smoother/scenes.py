"""Flights through the filter and into a logbook."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax import Config, Odometry
from codevio_jax.evaluation import align
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import Fault, Sensors, simulate_flight, spoil
from codevio_jax.sim.imu import ImuReadings, measure
from codevio_jax.sim.motion import follow
from codevio_jax.sim.sensors import default_rig
from codevio_jax.smoother.logbook import Logbook
from codevio_jax.smoother.refinement import refine

NO_DEPTH = Config(depth=replace(Config().depth, enabled=False))
SENSORS = Sensors(camera=default_rig().camera.resized(376, 240), image_rate_hz=10.0)
BAY_M = 2.0


@cache
def tour():
    flight = simulate_flight(seconds=28, sensors=SENSORS)
    return flight, [flight.render(index)[0] for index in range(len(flight.image_times_ns))]


@cache
def hall():
    """Sideways along a hall whose walls, floor and ceiling repeat exactly every `BAY_M`: 18 m out and 8 m back."""
    flight, times_s = simulate_flight(seconds=26, sensors=SENSORS), np.linspace(0, 26, 1301)
    flown_s = np.clip(times_s - 1, 0, None)
    ramp = np.clip(flown_s / 2, 0, 1) ** 2
    along_m = np.cumsum(ramp * (1.2 * np.tanh(16.5 - flown_s) + 0.4 * np.sin(2 * flown_s))) * times_s[1]
    positions = np.column_stack([along_m, 0.15 * ramp * np.sin(1.3 * flown_s), 0.1 * ramp * np.sin(1.9 * flown_s)])
    facing_wall = Rotation.from_euler("x", -np.pi / 2)
    cameras = Rotation.from_euler("z", (0.2 * ramp * np.sin(0.9 * flown_s))[:, None]) * facing_wall
    imus = cameras * Rotation.from_matrix(flight.calibration.imu_from_camera[:3, :3]).inv()
    motion = follow(times_s, positions, imus.as_quat())
    imu_times_s = (flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9
    readings, _ = measure(motion, imu_times_s, flight.calibration.imu_noise, SENSORS, np.random.default_rng(0))
    flight = replace(flight, motion=motion, imu=ImuReadings(flight.imu.times_ns, readings[:, :3], readings[:, 3:]))

    noise = np.random.default_rng(0).normal(size=(2, 256, 256)).astype(np.float32)
    blurred = [
        cv2.GaussianBlur(np.tile(plane, (3, 3)), (0, 0), sigma) for plane, sigma in zip(noise, (3, 8), strict=True)
    ]
    texture = (128 + 50 * np.sign(blurred[0]) + 40 * np.sign(blurred[1]))[256:512, 256:512].astype(np.uint8)
    texture = cv2.GaussianBlur(texture, (0, 0), 1.0)
    bearings = flight.calibration.camera.unproject(np.stack(np.meshgrid(np.arange(376), np.arange(240)), axis=-1))
    images = []
    for pose in flight.world_from_camera(flight.capture_times_ns):
        rays = np.nan_to_num(bearings) @ pose[:3, :3].T + 1e-9
        to_wall, to_floor = (2.5 - pose[1, 3]) / rays[..., 1], (np.sign(rays[..., 2]) - pose[2, 3]) / rays[..., 2]
        hits = pose[:3, 3] + rays * np.minimum(np.abs(to_wall), to_floor)[..., None]
        u, v = (np.float32(metres * 256 / BAY_M) for metres in (hits[..., 0], hits[..., 1] + hits[..., 2]))
        images.append(cv2.remap(texture, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP))
    return flight, images


def logged(scene, *faults, change=lambda sample: sample):
    flight, images = scene
    delivery = spoil(flight, [Fault.parse(fault) for fault in faults], images=images)
    book = Logbook(delivery.stated_calibration)
    odometry = Odometry(delivery.stated_calibration, NO_DEPTH, _recorder=book)
    ready = [*estimates_by_image(odometry, map(change, delivery.samples()), Stopwatch()), odometry.finish()]
    for estimate in (estimate for estimates in ready for estimate in estimates):
        book.add_estimate(estimate)
    return book


def refined(book):
    return refine(book, NO_DEPTH, lambda done, total: None)


def ate_m(flight, times_ns, poses):
    true, found = flight.state_at(times_ns).world_from_imu[:, :3, 3], np.asarray(poses)[:, :3, 3]
    return np.sqrt(np.mean(np.sum((align(found, true).apply(found) - true) ** 2, axis=1)))


def errors_m(flight, refinement, chosen=lambda estimate: True):
    """The filter's and the smoother's."""
    estimates = list(filter(chosen, refinement.scene.book.estimates))
    times_ns = [estimate.time_ns for estimate in estimates]
    poses = [estimate.pose for estimate in estimates], refinement.world_from_imu(times_ns)
    return tuple(ate_m(flight, times_ns, some) for some in poses)
