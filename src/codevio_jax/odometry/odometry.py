"""The push interface: checks each sample, hands it to the estimator, and answers questions about the present."""

import logging
import math
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import cv2
import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.calibration import Calibration, Camera, SecondCamera, require_stereo
from codevio_jax.depth import Network
from codevio_jax.errors import InputError
from codevio_jax.estimates import DepthMap, Estimate, Event, Status
from codevio_jax.estimator import Decoder, Measurement
from codevio_jax.findings import Finding, Trust, trust_of, weighed
from codevio_jax.forks import refuse_if_forked
from codevio_jax.geometry.host_rotations import best_rotation, pose_matrix
from codevio_jax.mapping.live import Surroundings
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.core import Core
from codevio_jax.odometry.live import LiveCore
from codevio_jax.odometry.loop import Recorder
from codevio_jax.odometry.machinery import Extensions, Tape
from codevio_jax.odometry.propagator import Propagator
from codevio_jax.sensors.images import Image, StampJitter, is_same_picture
from codevio_jax.sensors.imu_stamps import MAX_DISORDER_S
from codevio_jax.sensors.silence import Silence

logger = logging.getLogger(__name__)

MAX_READING = 1e5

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
        if config.live_map and not config.depth.enabled:
            raise InputError("The setting live_map needs depth maps, but depth.enabled is off.")
        self._camera = calibration.camera
        self._stated = calibration
        extensions = Extensions(network, measurements or {})
        core = LiveCore if config.live else Core
        self._core = core(_checked_calibration(calibration), config, extensions, _recorder, _tape)
        self._publisher = self._core.loop.publisher
        self._publisher.first_image_ns = first_image_ns
        self._propagator = Propagator()
        self._silence = Silence(is_live=config.live)
        self._jitter = StampJitter()
        self._last_ns: dict[str, int] = {}
        self._warnings: set[str] = set()
        self._last_grey = np.zeros(0)
        self._last_imu: tuple[float, ...] = ()

    @property
    def status(self) -> Status:
        """That of the newest estimate, unless a sensor has been silent for 0.4 s since."""
        return self._allowing_for_silence(self._publisher.status)

    @property
    def events(self) -> list[Event]:
        """Starts, stand-stills, divergences, and the reasons for waiting."""
        return list(self._publisher.events.copy())

    @property
    def findings(self) -> list[Finding]:
        """What has been wrong with the sensors or the result so far, the gravest first."""
        return weighed([*self._core.findings(), *self._silence.findings(self._core.origin_ns or 0)])

    @property
    def trust(self) -> Trust:
        """How far the poses so far can be relied on."""
        return trust_of(self.findings)

    @property
    def timings_ms(self) -> dict[str, float]:
        """Mean wall time per image that the caller, or the live thread, spent in or waiting for each stage."""
        return self._core.timings_ms()

    def add_imu(self, time_ns: int, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Rates in rad / s and specific force in m / s^2. A reading that is not finite is skipped with a warning.

        Give the samples in the order in which they were measured. Stamps that are shared or a little early are rebuilt.
        """
        time_ns = self._checked_stamp(time_ns, "IMU", slack_s=MAX_DISORDER_S)
        gyro = _vector(gyro, "gyro")
        accel = _vector(accel, "accel")
        if not math.hypot(*gyro, *accel) < MAX_READING:
            self._warn_once("Skipping IMU samples that are not finite.")
            return
        sample = (time_ns, *gyro, *accel)
        if sample == self._last_imu:
            raise _out_of_order("IMU", time_ns, time_ns)
        time_s = self._seconds(time_ns)
        self._core.add_imu(time_s, gyro, accel)
        self._last_imu = sample
        self._last_ns["IMU"] = max(time_ns, self._last_ns.get("IMU", time_ns))
        self._propagator.add(time_ns, gyro + accel)
        self._silence.hear_imu(time_s)

    def add_image(self, time_ns: int, image: ArrayLike, *, second: ArrayLike | None = None) -> list[Estimate]:
        """uint8 (H, W) grey or (H, W, 3) RGB. Gives the estimates that became ready, oldest first.

        `second` is the image of the calibration's `second_camera` from the same instant. Any image may lack it.
        """
        refuse_if_forked()
        time_ns = self._checked_stamp(time_ns, "image")
        image = _checked_image(image, self._camera, "image")
        second = None if second is None else self._second_in_grey(second)
        has_colour = image.ndim == 3
        grey = self._core.loop.tracker.shrink(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) if has_colour else image)
        time_s = self._seconds(time_ns)
        self._last_ns["image"] = time_ns
        self._silence.hear_camera(time_s)
        if self._publisher.first_image_ns is None:
            self._publisher.first_image_ns = time_ns
        taken = Image(
            stamp_ns=time_ns,
            time_s=time_s,
            stamp_sigma_s=self._jitter.sigma_s(time_s),
            grey=grey,
            is_same=is_same_picture(grey, self._last_grey),
            colour=cv2.resize(image, (grey.shape[1] // 2, grey.shape[0] // 2)) if has_colour else None,
            second=second,
        )
        self._last_grey = grey
        return self._core.add_image(taken)

    def add_measurement(self, name: str, time_ns: int, reading: ArrayLike) -> None:
        """A reading of one of your own `measurements`, stamped on the IMU's clock. The next image after it applies it.

        It may come up to half a second late. One that is not finite is skipped with a warning.
        """
        readings = self._core.loop.machinery.own_readings
        values = readings.checked(name, reading)
        stream = f"{name!r} reading's"
        time_ns = self._checked_stamp(time_ns, stream)
        if not np.isfinite(values).all():
            self._warn_once(f"Skipping readings of {name!r} that are not finite.")
        elif self._core.origin_ns is not None:  # Before the first sample of the rig's own, it can be of no use.
            self._core.add_reading(name, self._seconds(time_ns), values)

    def latest_pose(self) -> Estimate | None:
        """The newest estimate, carried on to the newest IMU sample by the IMU alone. Asking changes no result.

        None before the first pose. While tracking is lost, and after 5 s without an image, a pose is held as `LOST`.
        """
        if (last := self._publisher.last) is None:
            return None
        estimate = self._propagator.latest(last)
        status = self._allowing_for_silence(estimate.status)
        return estimate if status == estimate.status else replace(estimate, status=status)

    def distance(self, points: ArrayLike) -> np.ndarray:
        """For (N, 3) points in the world: metres to the nearest mapped surface, NaN where nothing is known.

        Needs `Config(live_map=True)`. A surface is mapped some two seconds after it was seen.
        """
        try:
            points = np.asarray(points, float)
        except (TypeError, ValueError):
            raise InputError("The points are not numbers. Give an (N, 3) array.") from None
        if points.shape[1:] != (3,):
            raise InputError(f"The points have shape {points.shape}. Give an (N, 3) array.")
        if (surroundings := self._surroundings()) is None:
            raise InputError("There is no live map. Make the Odometry with Config(live_map=True).")
        return surroundings.distance(points)

    def latest_depth(self) -> DepthMap | None:
        """The newest keyframe, decoded with its code as updated so far and not yet refined.

        None before the first keyframe, while tracking is lost, and without depth. Asking changes no result.
        """
        refuse_if_forked()
        return self._core.latest_depth()

    def finish(self) -> list[Estimate]:
        """The remaining estimates. A last `FINISHED` one may carry the window's depth maps, and the map of places."""
        if self._publisher.status == Status.FINISHED:
            return []
        refuse_if_forked()
        self._silence.finish()
        return self._core.finish()

    def _surroundings(self) -> Surroundings | None:
        return self._core.surroundings()

    def _allowing_for_silence(self, status: Status) -> Status:
        if status in (Status.INITIALIZING, Status.LOST, Status.FINISHED):
            return status
        if self._silence.of_imu_s:
            return Status.STALLED
        return Status.COASTING if self._silence.of_camera_s else status

    def _seconds(self, time_ns: int) -> float:
        if self._core.origin_ns is None:
            self._core.origin_ns = time_ns
        return (time_ns - self._core.origin_ns) / 1e9

    def _checked_stamp(self, time_ns: Any, stream: str, slack_s: float = 0.0) -> int:
        if self._publisher.status == Status.FINISHED:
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
        if (second := self._stated.second_camera) is None:
            raise InputError("A second image was given, but the calibration has no second_camera.")
        require_stereo(self._stated)
        image = _checked_image(image, second.camera, "second image")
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
