"""The push interface: checks each sample, and holds images until the IMU has caught up with them."""

import logging
import math
import operator
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import cv2
import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.calibration import Calibration, Camera, SecondCamera
from codevio_jax.depth import Network
from codevio_jax.errors import InputError
from codevio_jax.estimates import DepthMap, Estimate, Event, Status
from codevio_jax.estimator import Decoder, Measurement
from codevio_jax.findings import Finding, Trust, trust_of, weighed
from codevio_jax.forks import refuse_if_forked
from codevio_jax.geometry.host_rotations import best_rotation, pose_matrix
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.loop import ImageLoop, Recorder
from codevio_jax.odometry.machinery import Extensions, Tape
from codevio_jax.runtime.schedule import Schedule
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sensors.images import Image, StampJitter
from codevio_jax.sensors.imu_stamps import MAX_DISORDER_S
from codevio_jax.sensors.imu_stream import ImuStream
from codevio_jax.sensors.log import FindingLog

logger = logging.getLogger(__name__)

_MAX_WAITING_IMAGES = 120
_REACH_S = 1e-5  # the IMU counts as having reached an image when it is this near
_FINAL_REACH_S = 0.05  # at the end, the last reading is held for this long
_MAX_READING = 1e5

_Mounted = TypeVar("_Mounted", Calibration, SecondCamera)


class Odometry:
    """Poses and dense depth from one camera and one IMU, pushed as a live driver would.

    Making one compiles the filter. Call it from one thread at a time. A sample that is refused changes nothing.
    """

    def __init__(
        self,
        calibration: Calibration,
        config: Config | None = None,
        *,
        first_image_ns: int | None = None,
        network: Network | Decoder | None = None,
        measurements: Mapping[str, Measurement] | None = None,
        _recorder: Recorder | None = None,
        _tape: Tape | None = None,
    ) -> None:
        """Times in messages count from `first_image_ns`, which is by default the stamp of the first image given.

        `network` takes the place of the weights that `config` names. `measurements` are your own, by name.
        """
        refuse_if_forked()
        config = config or Config()
        if network is not None and not config.depth.enabled:
            raise InputError("A network was given, but depth.enabled is off in the settings.")
        self._camera = calibration.camera
        self._second_camera = calibration.second_camera
        self._log = FindingLog()
        self._imu_stream = ImuStream(self._log, keeper.imu if (keeper := _recorder or _tape) else None)
        self._imu = self._imu_stream.history
        self._stopwatch = Stopwatch()
        extensions = Extensions(network, measurements or {})
        calibration = _checked_calibration(calibration)
        self._loop = ImageLoop(calibration, config, extensions, self._imu, self._log, self._stopwatch, _tape)
        self._loop.publisher.first_image_ns = first_image_ns
        self._loop.recorder = _recorder
        self._schedule = Schedule(self._loop, self._stopwatch, lookahead=config.lookahead, overlap=config.overlap)
        self._jitter = StampJitter()
        self._images: deque[Image] = deque()
        self._origin_ns: int | None = None
        self._last_ns: dict[str, int] = {}
        self._warnings: set[str] = set()
        self._frames = 0
        self._last_grey = np.zeros(0)
        self._last_imu: tuple[float, ...] = ()

    @property
    def status(self) -> Status:
        return self._loop.publisher.status

    @property
    def events(self) -> list[Event]:
        """Starts, stand-stills, divergences, and the reasons for waiting."""
        return list(self._loop.publisher.events)

    @property
    def findings(self) -> list[Finding]:
        """What has been wrong with the sensors or the result so far, the gravest first."""
        return weighed(self._log.findings(self._origin_ns or 0))

    @property
    def trust(self) -> Trust:
        """How far the poses so far can be relied on."""
        return trust_of(self.findings)

    @property
    def timings_ms(self) -> dict[str, float]:
        """Mean wall time per image that the caller spent in, or waiting for, each stage."""
        return {stage: 1000 * s / max(self._frames, 1) for stage, s in self._stopwatch.seconds.items()}

    def add_imu(self, time_ns: int, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Rates in rad / s and specific force in m / s^2. A reading that is not finite is skipped with a warning.

        Give the samples in the order in which they were measured. Stamps that are shared or a little early are rebuilt.
        """
        time_ns = self._checked_stamp(time_ns, "IMU", slack_s=MAX_DISORDER_S)
        gyro = _vector(gyro, "gyro")
        accel = _vector(accel, "accel")
        if not math.hypot(*gyro, *accel) < _MAX_READING:
            self._warn_once("Skipping IMU samples that are not finite.")
            return
        sample = (time_ns, *gyro, *accel)
        if sample == self._last_imu:
            raise _out_of_order("IMU", time_ns, time_ns)
        self._last_imu = sample
        self._imu_stream.add(self._accept(time_ns, "IMU"), gyro, accel)

    def add_image(self, time_ns: int, image: ArrayLike, *, second: ArrayLike | None = None) -> list[Estimate]:
        """uint8 (H, W) grey or (H, W, 3) RGB. Gives the estimates that became ready, oldest first.

        `second` is the image of the calibration's `second_camera` from the same instant. Any image may lack it.
        """
        refuse_if_forked()
        time_ns = self._checked_stamp(time_ns, "image")
        image = _checked_image(image, self._camera, "image")
        second = None if second is None else self._second_in_grey(second)
        has_colour = image.ndim == 3
        grey = self._loop.tracker.shrink(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) if has_colour else image)
        time_s = self._accept(time_ns, "image")
        if self._loop.publisher.first_image_ns is None:
            self._loop.publisher.first_image_ns = time_ns
        self._images.append(
            Image(
                stamp_ns=time_ns,
                time_s=time_s,
                stamp_sigma_s=self._jitter.sigma_s(time_s),
                grey=grey,
                is_same=np.array_equal(grey, self._last_grey),
                colour=cv2.resize(image, (grey.shape[1] // 2, grey.shape[0] // 2)) if has_colour else None,
                second=second,
            )
        )
        self._last_grey = grey
        estimates = self._process(_REACH_S)
        if len(self._images) > _MAX_WAITING_IMAGES:
            self._images.popleft()
            self._warn_once(f"The IMU is more than {_MAX_WAITING_IMAGES} images behind. Dropping the oldest images.")
        return estimates

    def add_measurement(self, name: str, time_ns: int, reading: ArrayLike) -> None:
        """A reading of one of your own `measurements`, stamped on the IMU's clock. The next image after it applies it.

        It may come up to half a second late. One that is not finite is skipped with a warning.
        """
        readings = self._loop.machinery.own_readings
        values = readings.checked(name, reading)
        stream = f"{name!r} reading's"
        time_ns = self._checked_stamp(time_ns, stream)
        if not np.isfinite(values).all():
            self._warn_once(f"Skipping readings of {name!r} that are not finite.")
        elif self._origin_ns is not None:  # Before the first sample of the rig's own, it can be of no use.
            readings.add(name, (time_ns - self._origin_ns) / 1e9, values)

    def latest_depth(self) -> DepthMap | None:
        """The newest keyframe, decoded with its code as updated so far and not yet refined.

        None before the first keyframe, while tracking is lost, and without depth. Asking changes no result.
        """
        refuse_if_forked()
        return self._loop.latest_depth()

    def finish(self) -> list[Estimate]:
        """The remaining estimates. If keyframes were still in the window, a last `FINISHED` one carries their maps."""
        if self.status == Status.FINISHED:
            return []
        refuse_if_forked()
        self._imu_stream.finish()
        estimates = self._process(_FINAL_REACH_S)
        if len(self._images) > 1:
            logger.warning("The last %d images have no pose: the IMU ended before them.", len(self._images))
        self._images.clear()
        return estimates + self._schedule.drain() + self._loop.finish()

    def _process(self, reach_s: float) -> list[Estimate]:
        estimates = []
        while self._images and self._loop.needs_imu_until_s(self._images[0]) <= self._imu.last_s + reach_s:
            self._frames += 1
            estimates += self._schedule.add(self._images.popleft())
        return estimates

    def _accept(self, time_ns: int, stream: str) -> float:
        self._last_ns[stream] = max(time_ns, self._last_ns.get(stream, time_ns))
        if self._origin_ns is None:
            self._origin_ns = time_ns
        return (time_ns - self._origin_ns) / 1e9

    def _checked_stamp(self, time_ns: Any, stream: str, slack_s: float = 0.0) -> int:
        if self.status == Status.FINISHED:
            raise InputError("This Odometry has finished. Make a new one for further samples.")
        try:
            time_ns = operator.index(time_ns)
        except TypeError:
            raise InputError(f"The {stream} stamp is {time_ns!r}. Give integer nanoseconds.") from None
        if stream in self._last_ns and time_ns <= self._last_ns[stream] - round(slack_s * 1e9):
            raise _out_of_order(stream, time_ns, self._last_ns[stream])
        return time_ns

    def _second_in_grey(self, image: ArrayLike) -> np.ndarray:
        """A copy, since the caller may write its next image into the same memory."""
        if self._second_camera is None:
            raise InputError("A second image was given, but the calibration has no second_camera.")
        image = _checked_image(image, self._second_camera.camera, "second image")
        return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) if image.ndim == 3 else image.copy()

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            logger.warning(message)


def _out_of_order(stream: str, time_ns: int, last_ns: int) -> InputError:
    return InputError(
        f"The {stream} stamp {time_ns} is not after the one before, {last_ns}. "
        "Give each sensor's samples once, in order."
    )


def _checked_image(image: ArrayLike, camera: Camera, name: str) -> np.ndarray:
    image = np.asarray(image)
    size = (camera.height, camera.width)
    if image.shape not in (size, (*size, 1), (*size, 3)):
        raise InputError(f"The {name} has shape {image.shape}, but the calibration needs {size} or {(*size, 3)}.")
    if image.dtype != np.uint8:
        raise InputError(f"The {name} is {image.dtype}. Give uint8, from 0 to 255.")
    return image if image.shape[2:] == (3,) else image.reshape(size)


def _vector(values: ArrayLike, name: str) -> list[float]:
    try:
        vector = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r}. Give three numbers.") from None
    if vector.shape != (3,):
        raise InputError(f"{name} has shape {vector.shape}. Give three numbers.")
    return vector.tolist()


def _checked_calibration(calibration: Calibration) -> Calibration:
    if not np.isfinite(calibration.time_offset_s):
        raise InputError("The calibration needs a finite time_offset_s.")
    if not np.isfinite(calibration.readout_s or 0.0):
        raise InputError("The calibration's readout_s is not finite. Give seconds, or None.")
    second = calibration.second_camera and _checked_camera(calibration.second_camera, "second_camera")
    return replace(_checked_camera(calibration, "calibration"), second_camera=second).with_likely_shutter()


def _checked_camera(mounted: _Mounted, name: str) -> _Mounted:
    transform = np.asarray(mounted.imu_from_camera, float)
    if transform.shape != (4, 4) or not np.isfinite(transform).all():
        raise InputError(f"The {name} needs a finite 4 x 4 imu_from_camera.")
    rotation = best_rotation(transform[:3, :3].T, np.eye(3))
    if np.abs(rotation - transform[:3, :3]).max() > 0.01:
        raise InputError(f"The {name}'s imu_from_camera is not rigid: its top left 3 x 3 must be a rotation.")
    size = (mounted.camera.height, mounted.camera.width)
    if mounted.mask is not None and np.shape(mounted.mask) != size:
        raise InputError(f"The {name}'s mask has shape {np.shape(mounted.mask)}, but its camera needs {size}.")
    return replace(mounted, imu_from_camera=pose_matrix(rotation, transform[:3, 3]))
