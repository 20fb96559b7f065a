"""What goes wrong with a camera's pictures, clock and calibration. `faults.KINDS` says what each one's size means."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.sim.delivery import Delivery, Onset, Retouch, first_of_each_run

_WALL_GREY = 150.0


def drop_frames(delivery: Delivery, onset: Onset) -> Delivery:
    """Images are lost at random, but for the first. Those that come have their right stamps."""
    rows = onset.covers(delivery.image_true_times_ns[1:]) + 1
    lost = rows[onset.rng.random(len(rows)) < onset.size]
    return replace(
        delivery,
        image_times_ns=np.delete(delivery.image_times_ns, lost),
        slots=np.delete(delivery.slots, lost),
        pictures=np.delete(delivery.pictures, lost),
    )


def jitter_stamps(delivery: Delivery, onset: Onset) -> Delivery:
    """The camera runs steadily, and the host stamps its images a little early or late."""
    return replace(delivery, image_times_ns=onset.jittered(delivery.image_times_ns, delivery.image_true_times_ns))


def repeat_frames(delivery: Delivery, onset: Onset) -> Delivery:
    """Each picture comes again under the next stamps."""
    rows = onset.covers(delivery.image_true_times_ns)
    pictures = delivery.pictures.copy()
    pictures[rows] = pictures[first_of_each_run(rows, int(onset.size))]
    return replace(delivery, pictures=pictures)


def freeze(delivery: Delivery, onset: Onset) -> Delivery:
    """One picture comes under every stamp."""
    return repeat_frames(delivery, replace(onset, size=len(delivery.pictures)))


def blank(delivery: Delivery, onset: Onset) -> Delivery:
    """Even grey with the sensor's noise. The depth stays the room's."""
    seed = int(onset.rng.integers(2**32))
    sigma = delivery.flight.sensors.image_noise

    def bare_wall(picture: int, image: np.ndarray) -> np.ndarray:
        if image.dtype != np.uint8:
            return image
        noise = np.random.default_rng([seed, picture]).standard_normal(image.shape, np.float32)
        return np.rint(_WALL_GREY + sigma * noise).clip(0, 255).astype(np.uint8)

    return _with_retouch(delivery, onset, lambda picture: partial(bare_wall, picture))


def rectify(delivery: Delivery, onset: Onset) -> Delivery:
    """The images are undistorted, while the calibration still states the raw lens."""
    lens = delivery.flight.calibration.camera
    fx, fy, cx, cy = lens.intrinsics[:4]
    pinhole = Camera.pinhole(lens.width, lens.height, fx=fx, fy=fy, cx=cx, cy=cy)
    pixels = np.dstack(np.meshgrid(np.arange(lens.width), np.arange(lens.height)))
    shifts = lens.project(pinhole.unproject(pixels)) - pixels
    source_x, source_y = np.moveaxis((pixels + onset.size * shifts).astype(np.float32), -1, 0)

    def undistorted(image: np.ndarray) -> np.ndarray:
        # Depth is not blended across an edge.
        interpolation = cv2.INTER_LINEAR if image.dtype == np.uint8 else cv2.INTER_NEAREST
        return cv2.remap(image, source_x, source_y, interpolation)

    return _with_retouch(delivery, onset, lambda _: undistorted)


def misstate_focal_length(delivery: Delivery, onset: Onset) -> Delivery:
    stated = delivery.stated_calibration
    fx, fy, *rest = stated.camera.intrinsics
    camera = replace(stated.camera, intrinsics=(fx * onset.size, fy * onset.size, *rest))
    return replace(delivery, stated_calibration=replace(stated, camera=camera))


def drift_clock(delivery: Delivery, onset: Onset) -> Delivery:
    """The camera's clock runs at another rate than the IMU's, and keeps what it has gained."""
    gained_s = onset.size * onset.elapsed_s(delivery.image_true_times_ns)
    return replace(delivery, image_times_ns=delivery.image_times_ns + np.rint(gained_s * 1e9).astype(np.int64))


def step_clock(delivery: Delivery, onset: Onset) -> Delivery:
    """The clock that stamps both sensors is set anew."""
    step_ns = round(onset.size * 1e9)
    imu_stamps_ns = delivery.imu.times_ns.copy()
    image_stamps_ns = delivery.image_times_ns.copy()
    imu_stamps_ns[onset.covers(delivery.imu_true_times_ns)] += step_ns
    image_stamps_ns[onset.covers(delivery.image_true_times_ns)] += step_ns
    return replace(delivery, imu=delivery.imu._replace(times_ns=imu_stamps_ns), image_times_ns=image_stamps_ns)


def _with_retouch(delivery: Delivery, onset: Onset, retouch_of: Callable[[int], Retouch]) -> Delivery:
    retouches = dict(delivery.retouches)
    for picture in onset.covers(delivery.flight.capture_times_ns).tolist():
        retouches[picture] = (*retouches.get(picture, ()), retouch_of(picture))
    return replace(delivery, retouches=retouches)
