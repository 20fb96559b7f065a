"""A simulated flight: the truth, and what the sensors made of it."""

import heapq
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.recordings import ImagePair, ImageSample, ImuSample, read_asl_calibration, read_ground_truth
from codevio_jax.sim.atlas import Atlas, paint_atlas
from codevio_jax.sim.furniture import draw_room
from codevio_jax.sim.imaging import Imager
from codevio_jax.sim.imu import ImuReadings, arrival_times_ns, measure
from codevio_jax.sim.motion import Motion, follow
from codevio_jax.sim.patterns import PATTERNS, Pattern
from codevio_jax.sim.raster import Rasterizer
from codevio_jax.sim.room import Room
from codevio_jax.sim.sensors import PRESETS, Sensors, default_rig
from codevio_jax.sim.stabiliser import body_from_steadied

DEFAULT_SECONDS = 12.0
_SHORTEST_S = 0.1
_LONGEST_S = 6 * 3600.0
_TOUR_START_NS = 1_700_000_000 * 10**9
_LARGEST_SPAN_M = 200.0
_STREAMS = ("motion", "room", "imu", "timing", "paint", "imaging", "arrival", "second imaging")

logger = logging.getLogger(__name__)


class TrueState(NamedTuple):
    """What a perfect filter would hold."""

    world_from_imu: np.ndarray
    velocity: np.ndarray
    gyro_bias: np.ndarray
    accel_bias: np.ndarray


@dataclass(frozen=True, eq=False)
class Flight:
    """Made by `simulate_flight`. Nothing is painted or rendered until an image is asked for."""

    calibration: Calibration
    """The true one."""
    sensors: Sensors
    seed: int
    motion: Motion
    room: Room
    imu: ImuReadings
    biases: np.ndarray
    """(N, 6) in each IMU sample, the gyro's first."""
    image_times_ns: np.ndarray
    """The images' stamps."""
    capture_times_ns: np.ndarray
    """The middle of each exposure, on the IMU's clock."""

    @cached_property
    def stamped_imu(self) -> ImuReadings:
        """`imu` under the stamps that the device gives it. They differ only if it stamps on arrival."""
        stamps_ns = arrival_times_ns(self.imu.times_ns, self.sensors, _generator(self.seed, "arrival"))
        return self.imu._replace(times_ns=stamps_ns)

    @property
    def stated_calibration(self) -> Calibration:
        """What `write_recording` puts in the calibration files."""
        return self.sensors.stated_calibration(self.calibration)

    def state_at(self, time_ns: ArrayLike) -> TrueState:
        """The truth at a time, or at an array of times, on the IMU's clock."""
        time_s = self._seconds(time_ns)
        imu_times_s = self._seconds(self.imu.times_ns)
        biases = np.stack([np.interp(time_s, imu_times_s, column) for column in self.biases.T], axis=-1)
        gyro_bias, accel_bias = np.split(biases, 2, axis=-1)
        return TrueState(
            world_from_imu=self.motion.world_from_imu(time_s),
            velocity=self.motion.velocity(time_s),
            gyro_bias=gyro_bias,
            accel_bias=accel_bias,
        )

    def world_from_camera(self, time_ns: ArrayLike) -> np.ndarray:
        """The camera's pose (..., 4, 4) at times on the IMU's clock."""
        return self._world_from_camera(self._seconds(time_ns))

    def render(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The uint8 image and its float32 z-depth in metres, which is 0 for a pixel that has no forward ray."""
        index = range(len(self.capture_times_ns))[index]
        time_s = float(self._seconds(self.capture_times_ns[index]))
        return self._imager.capture(self._world_from_camera, time_s, index)

    def render_second(self, index: int) -> np.ndarray:
        """The second camera's uint8 image of the same instant. It has noise and an automatic exposure of its own."""
        if (second := self.calibration.second_camera) is None:
            raise InputError("This flight has one camera. Simulate it with Sensors(stereo=True).")
        first_from_second = np.linalg.solve(self.calibration.imu_from_camera, second.imu_from_camera)
        index = range(len(self.capture_times_ns))[index]
        time_s = float(self._seconds(self.capture_times_ns[index]))
        return self._second_imager.capture(lambda s: self._world_from_camera(s) @ first_from_second, time_s, index)[0]

    def stereo_samples(self) -> Iterator[ImuSample | ImagePair]:
        """As `samples`, with both cameras."""
        pairs = (
            ImagePair(int(ns), partial(self._image, index), partial(self.render_second, index))
            for index, ns in enumerate(self.image_times_ns)
        )
        return heapq.merge(self.stamped_imu.samples(), pairs, key=lambda sample: sample.time_ns)

    def samples(self) -> Iterator[ImuSample | ImageSample]:
        """Every sample in the order of its stamp, as a recording gives them."""
        images = (ImageSample(int(ns), partial(self._image, index)) for index, ns in enumerate(self.image_times_ns))
        return heapq.merge(self.stamped_imu.samples(), images, key=lambda sample: sample.time_ns)

    def _image(self, index: int) -> np.ndarray:
        return self.render(index)[0]

    def _world_from_camera(self, time_s: np.ndarray) -> np.ndarray:
        imu_from_camera = self.calibration.imu_from_camera
        pose = self.motion.world_from_imu(time_s) @ imu_from_camera
        if self.sensors.stabilisation:
            return pose @ body_from_steadied(self.motion, imu_from_camera, time_s, self.sensors.stabilisation)
        return pose

    def _seconds(self, time_ns: ArrayLike) -> np.ndarray:
        return (np.asarray(time_ns) - self.imu.times_ns[0]) / 1e9

    @cached_property
    def _atlas(self) -> Atlas:
        return paint_atlas(self.room, self.room.faces(), _generator(self.seed, "paint"))

    @cached_property
    def _imager(self) -> Imager:
        rasterizer = Rasterizer(self.calibration.camera, self.room.faces(), self._atlas)
        return Imager(rasterizer, self.sensors, _generator(self.seed, "imaging"))

    @cached_property
    def _second_imager(self) -> Imager:
        assert self.calibration.second_camera is not None
        rasterizer = Rasterizer(self.calibration.second_camera.camera, self.room.faces(), self._atlas)
        return Imager(rasterizer, self.sensors, _generator(self.seed, "second imaging"))


def simulate_flight(
    *,
    motion: str | Path | None = None,
    seconds: float | None = None,
    seed: int = 0,
    sensors: Sensors = PRESETS["clean"],
    pattern: Pattern = "tour",
) -> Flight:
    """A flight through a room drawn from `seed`.

    `motion` is an ASL recording whose ground truth and calibration to follow, whole unless `seconds` is given. Without
    it the flight stands still for a second or two, and then does as `pattern` says.
    """
    _check_arguments(seconds, seed, pattern, motion)
    if motion is None:
        calibration = sensors.true_calibration(default_rig())
        start_ns = _TOUR_START_NS
        path = PATTERNS[pattern](seconds or DEFAULT_SECONDS, calibration.imu_from_camera, _generator(seed, "motion"))
    else:
        path, start_ns = _recorded_motion(Path(motion))
        calibration = sensors.true_calibration(read_asl_calibration(Path(motion)))
    if seconds and seconds > path.duration_s:
        logger.warning("The ground truth of %s lasts only %.1f s, and so will the flight.", motion, path.duration_s)
    duration_s = min(seconds or path.duration_s, path.duration_s)

    imu_times_ns = _to_ns(np.arange(int(duration_s * sensors.imu_rate_hz + 1e-6) + 1) / sensors.imu_rate_hz)
    readings, biases = measure(path, imu_times_ns / 1e9, calibration.imu_noise, sensors, _generator(seed, "imu"))
    gyro, accel = np.split(readings, 2, axis=1)
    imu = ImuReadings(times_ns=start_ns + imu_times_ns, gyro=gyro, accel=accel)
    stamps_ns, captures_ns = start_ns + _image_times_ns(duration_s, sensors, _generator(seed, "timing"))
    room = draw_room(path.swept, path.wall_margins_m, _generator(seed, "room"))
    return Flight(
        calibration=calibration,
        sensors=sensors,
        seed=seed,
        motion=path,
        room=room,
        imu=imu,
        biases=biases,
        image_times_ns=stamps_ns,
        capture_times_ns=captures_ns,
    )


def _check_arguments(seconds: float | None, seed: int, pattern: str, motion: str | Path | None) -> None:
    if pattern not in PATTERNS:
        raise InputError(f"Unknown pattern {pattern!r}. Choose from {', '.join(PATTERNS)}.")
    if motion is not None and pattern != "tour":
        raise InputError(f"A flight cannot both follow {motion} and {pattern}. Leave out the motion or the pattern.")
    if seconds is not None and not _SHORTEST_S <= seconds <= _LONGEST_S:
        raise InputError(f"A flight cannot last {seconds:g} s. Choose from {_SHORTEST_S:g} to {_LONGEST_S:g} s.")
    if seed < 0:
        raise InputError(f"The seed is {seed}. Choose one that is not negative.")


def _recorded_motion(recording: Path) -> tuple[Motion, int]:
    """The smoothed ground truth, and the stamp at which it starts."""
    truth = read_ground_truth(recording)
    if truth is None or len(truth.times_ns) < 2:
        raise InputError(
            f"{recording} has no ground truth to follow. Give an ASL recording with poses in "
            "mav0/state_groundtruth_estimate0/data.csv."
        )
    times_s = (truth.times_ns - truth.times_ns[0]) / 1e9
    span_m = np.ptp(truth.positions, axis=0).max()
    if not _SHORTEST_S <= times_s[-1] <= _LONGEST_S or span_m > _LARGEST_SPAN_M:
        raise InputError(
            f"The ground truth of {recording} lasts {times_s[-1]:g} s and spans {span_m:.0f} m. Give one that lasts "
            f"from {_SHORTEST_S:g} to {_LONGEST_S:g} s and fits a room of {_LARGEST_SPAN_M:.0f} m."
        )
    return follow(times_s, truth.positions, truth.quaternions_xyzw), int(truth.times_ns[0])


def _image_times_ns(duration_s: float, sensors: Sensors, rng: np.random.Generator) -> np.ndarray:
    """(2, F): the stamps and the true times, from the start. Jitter is bounded so that neither changes order."""
    count = math.floor(duration_s * sensors.image_rate_hz + 1e-6)
    period_s = 1 / sensors.image_rate_hz
    if count == 0:
        raise InputError(f"A flight of {duration_s:g} s holds no image at {sensors.image_rate_hz:g} Hz. Fly longer.")
    frame_jitter_s, stamp_jitter_s = (
        rng.standard_normal((count, 2)) * (sensors.frame_jitter_s, sensors.stamp_jitter_s)
    ).T
    captures_ns = _to_ns((np.arange(count) + 0.5) * period_s + frame_jitter_s.clip(-0.3 * period_s, 0.3 * period_s))
    errors_ns = _to_ns(stamp_jitter_s.clip(-0.1 * period_s, 0.1 * period_s) - sensors.time_offset_s)
    return np.stack([captures_ns + errors_ns, captures_ns])


def _to_ns(time_s: np.ndarray) -> np.ndarray:
    return np.rint(time_s * 1e9).astype(np.int64)


def _generator(seed: int, stream: str) -> np.random.Generator:
    """Separate streams, so that other sensors or another length leave the room and the motion as they were."""
    return np.random.default_rng([seed, _STREAMS.index(stream)])
