"""The stretch of a recording that shows most about its calibration, held in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.frontend.tracker import Tracker, felt_by_imu, tracked_size
from codevio_jax.frontend.view import ImageTracks
from codevio_jax.odometry import Config
from codevio_jax.recordings.samples.rows import usual_step_ns
from codevio_jax.recordings.samples.streams import Streams
from codevio_jax.sensors.images import StampJitter
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_stream import ImuStream
from codevio_jax.sensors.log import FindingLog
from codevio_jax.smoother.first_guess import SPACING_S, spaced
from codevio_jax.smoother.logbook import LONGEST_PAUSE_S

REACH_S = 1.0
"""How far from the stated time offset the true one is sought."""

_SEARCHED_S = 300
_LONGEST_S, _SHORTEST_S = 30.0, 10.0
_DECODED_PIXELS = 1.9e9  # 30 s of 1920 x 1080 at 30 Hz. Of a heavier video, the stretch is shorter.
_BIN_S = 0.1
_USEFUL_RATE, _USEFUL_FORCE = 1.5, 4.0  # rad / s and m / s^2. More only blurs the images.
_FAINT_RATE, _FAINT_FORCE = 0.02, 0.1
_LEAST_STEP_NS = 22_000_000  # 60 Hz is thinned to 30
_JPEG_QUALITY = 95
_MOVING_PX, _FIXED_PX, _FIXED_PAIRS = 8.0, 0.4, 2


class Stretch(NamedTuple):
    """On the camera's clock."""

    start_ns: int
    end_ns: int


class StoredFrame(NamedTuple):
    time_s: float
    stamp_sigma_s: float
    jpeg: np.ndarray


@dataclass(frozen=True, eq=False)
class Footage:
    """Times count from the stretch's start, and the stated time offset is taken out of the IMU's."""

    stretch: Stretch
    size: tuple[int, int]
    """Width and height of the frames, which are shrunk as for tracking."""
    frames: list[StoredFrame]
    imu: ImuHistory


class Hint(NamedTuple):
    """With which the gyro tells the tracker where to look."""

    imu_from_camera: np.ndarray
    offset_s: float
    gyro_bias: np.ndarray


def best_stretches(streams: Streams, start_ns: int, end_ns: int) -> list[Stretch]:
    """Up to two that do not overlap, the better first: the rig turns about every axis, and its force changes."""
    start_ns = max(start_ns, streams.first_image_ns)
    times_ns = streams.images.times_ns(min(end_ns, start_ns + _SEARCHED_S * 10**9))
    end_ns = int(times_ns[-1])
    pixel_rate = np.prod(streams.image_shape) * 1e9 / (usual_step_ns(times_ns) or 1e9)
    length_s = float(np.clip(_DECODED_PIXELS / pixel_rate, _SHORTEST_S, _LONGEST_S))
    if end_ns - start_ns <= (length_s + 1) * 1e9:
        return [Stretch(start_ns, end_ns)]

    readings = _binned_readings(streams, start_ns + streams.offset_ns, end_ns + streams.offset_ns)
    length = round(length_s / _BIN_S)
    firsts = np.arange(0, len(readings) - length + 1, round(1 / _BIN_S))
    scores = np.array([_variety(readings[first : first + length]) for first in firsts])
    ranked = firsts[np.argsort(-scores, kind="stable")]
    chosen = [ranked[0], *ranked[np.abs(ranked - ranked[0]) >= length][:1]]
    return [Stretch(*(start_ns + round(edge * _BIN_S * 1e9) for edge in (first, first + length))) for first in chosen]


def _binned_readings(streams: Streams, start_ns: int, end_ns: int) -> np.ndarray:
    """(N, 6): means, which are rid of vibration. NaN where there is no sample."""
    count = int((end_ns - start_ns) / 1e9 / _BIN_S)
    sums = np.zeros((count, 7))
    for block in takewhile(lambda block: int(block.times_ns[0]) < end_ns, streams.imu_blocks()):
        bins = (block.times_ns - start_ns) // round(_BIN_S * 1e9)
        inside = (bins >= 0) & (bins < count)
        np.add.at(sums, bins[inside], np.column_stack([block.values, np.ones(len(block))])[inside])
    return sums[:, :6] / np.where(sums[:, 6:] > 0, sums[:, 6:], np.nan)


def _variety(readings: np.ndarray) -> float:
    """The log volume that the gyro's readings span, and half that of the accelerometer's."""
    known = readings[~np.isnan(readings[:, 0])]
    if not len(known):
        return -np.inf
    volumes = []
    gyro, accel = np.split(known - np.median(known, axis=0), 2, axis=1)
    for values, useful, faint in ((gyro, _USEFUL_RATE, _FAINT_RATE), (accel, _USEFUL_FORCE, _FAINT_FORCE)):
        bounded = values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True) / useful, 1.0)
        volumes.append(np.linalg.slogdet(bounded.T @ bounded / len(readings) + faint**2 * np.eye(3))[1])
    return float(volumes[0] + volumes[1] / 2)


def read_footage(streams: Streams, stretch: Stretch, config: Config, progress: Callable[[float], None]) -> Footage:
    """The IMU's samples get the repairs that they get in a run. A picture that repeats the last is left out."""
    start_ns, end_ns = stretch
    imu = ImuStream(FindingLog(), ImuHistory(grows=True))
    imu_start_ns = start_ns + streams.offset_ns
    margin_ns = round(2 * REACH_S * 1e9)
    for sample in streams.imu_samples(imu_start_ns - margin_ns, end_ns + streams.offset_ns + margin_ns):
        imu.add((sample.time_ns - imu_start_ns) / 1e9, sample.gyro, sample.accel)
    imu.finish()

    height, width = streams.image_shape
    size = tracked_size(width, height, config.frontend)
    jitter = StampJitter()
    frames: list[StoredFrame] = []
    for image in streams.image_samples(start_ns, end_ns):
        time_s = (image.time_ns - start_ns) / 1e9
        stamp_sigma_s = jitter.sigma_s(time_s)
        is_early = bool(frames) and time_s - frames[-1].time_s < _LEAST_STEP_NS / 1e9
        if is_early or not imu.history.first_s <= time_s <= imu.history.last_s or (grey := image.load()) is None:
            continue
        shrunk = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
        jpeg = cv2.imencode(".jpg", shrunk, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
        if not (frames and np.array_equal(jpeg, frames[-1].jpeg)):
            frames.append(StoredFrame(time_s, stamp_sigma_s, jpeg))
        progress((image.time_ns - start_ns) / max(end_ns - start_ns, 1))
    return Footage(stretch, size, frames, imu.history)


def track(
    footage: Footage,
    camera: Camera,
    mask: np.ndarray | None,
    hint: Hint | None,
    config: Config,
    progress: Callable[[float], None],
) -> list[ImageTracks]:
    """The tracks in the frames that the smoother would make nodes of. `camera` has the footage's size."""
    frontend = replace(config.frontend, max_pixels=camera.width * camera.height)
    tracker = Tracker(camera, config.filter.tracks, frontend, mask)
    tracked: list[ImageTracks] = []
    last_s = footage.frames[0].time_s
    for index, frame in enumerate(footage.frames):
        turn = np.eye(3)
        if hint:
            turn, _ = felt_by_imu(
                footage.imu, last_s, frame.time_s, hint.offset_s, hint.gyro_bias, hint.imu_from_camera
            )
        last_s = frame.time_s
        grey: Any = cv2.imdecode(frame.jpeg, cv2.IMREAD_GRAYSCALE)
        view = tracker.track(frame.time_s, grey, turn)
        if view.keep or not tracked or frame.time_s - tracked[-1].time_s >= LONGEST_PAUSE_S:
            real = view.ids >= 0
            tracked.append(ImageTracks(frame.time_s, frame.stamp_sigma_s, view.ids[real], view.pixels[real]))
        progress(index / len(footage.frames))
    times_s = np.array([image.time_s for image in tracked])
    return _without_fixtures([tracked[index] for index in spaced(times_s, [False] * len(tracked), SPACING_S)])


def _without_fixtures(tracked: list[ImageTracks]) -> list[ImageTracks]:
    """What stays in its place while the scene moves is on the rig or on the lens: a bonnet, a caption, a rim."""
    fixed = [np.zeros(0, int)]
    for first, second in pairwise(tracked):
        shared, in_first, in_second = np.intersect1d(first.ids, second.ids, return_indices=True)
        flows_px = np.linalg.norm(second.pixels[in_second] - first.pixels[in_first], axis=1)
        if len(shared) and np.percentile(flows_px, 80) > _MOVING_PX:
            fixed.append(shared[flows_px < _FIXED_PX])
    ids, counts = np.unique(np.concatenate(fixed), return_counts=True)
    kept = [~np.isin(image.ids, ids[counts >= _FIXED_PAIRS]) for image in tracked]
    return [replace(s, ids=s.ids[rows], pixels=s.pixels[rows]) for s, rows in zip(tracked, kept, strict=True)]
