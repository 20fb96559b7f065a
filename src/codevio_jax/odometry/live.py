"""The estimator on a thread of its own. Samples reach it through bounded queues, and questions get its last answers."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from codevio_jax.errors import EstimatorError
from codevio_jax.estimates import DepthMap, Estimate
from codevio_jax.findings import Finding
from codevio_jax.mapping.live import Surroundings
from codevio_jax.odometry.core import MAX_WAITING_IMAGES, Core
from codevio_jax.runtime.shedding import Shed, Shedding
from codevio_jax.runtime.worker import Worker
from codevio_jax.sensors.images import Image
from codevio_jax.sensors.imu_history import Triple
from codevio_jax.sensors.log import Kind

logger = logging.getLogger(__name__)

Item = TypeVar("Item")

_SHED_DEPTH = Kind(
    "shed-depth",
    "The machine fell behind, so no new depth maps were made. Give it smaller or fewer images, or switch depth off.",
)
_SHED_IMAGES = Kind(
    "shed-images",
    "The machine fell behind, so {count:,} images were passed over. Give it smaller or fewer images, or more cores.",
)
_MAX_QUEUED_SAMPLES = 100_000
_MAX_QUEUED_KEYFRAMES = 16
_DEPTH_PERIOD_S = 0.19
_MESHING_SHARE = 0.1  # of one core. A mesh costs more as the map grows, and is then made less often.


class LiveCore(Core):
    """The public methods are the caller's, and only `finish` waits. The others run on the workers."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._estimator = Worker("estimator")
        self._mapper = Worker("map")
        self._shedding = Shedding()
        self._new_samples: deque[Callable[[], None]] = deque()
        self._new_images: deque[Image] = deque()
        self._overrun_s: deque[float] = deque(maxlen=_MAX_QUEUED_SAMPLES)
        """The times of the images for which there was no room."""
        self._estimates: deque[Estimate] = deque()
        self._keyframes: deque[DepthMap] = deque(maxlen=_MAX_QUEUED_KEYFRAMES)
        self._findings: list[Finding] = []
        self._depth: DepthMap | None = None
        self._depth_s = -math.inf
        self._surroundings = super().surroundings()
        self._meshing_due_s = -math.inf

    def add_imu(self, time_s: float, gyro: Triple, accel: Triple) -> None:
        self._queue(partial(super().add_imu, time_s, gyro, accel))

    def add_reading(self, name: str, time_s: float, values: np.ndarray) -> None:
        self._queue(partial(super().add_reading, name, time_s, values))

    def add_image(self, image: Image) -> list[Estimate]:
        if len(self._new_images) < MAX_WAITING_IMAGES:
            self._new_images.append(image)
        else:
            self._overrun_s.append(image.time_s)
        self._estimator.wake(self._work)
        return list(_drained(self._estimates))

    def finish(self) -> list[Estimate]:
        last = self._estimator.after_all(super().finish)
        self._findings = super().findings()
        self._depth = super().latest_depth()
        self._surroundings = self._mapper.after_all(super().surroundings)
        return [*_drained(self._estimates), *last]

    def findings(self) -> list[Finding]:
        return self._findings

    def latest_depth(self) -> DepthMap | None:
        return self._depth

    def surroundings(self) -> Surroundings | None:
        return self._surroundings

    def _queue(self, sample: Callable[[], None]) -> None:
        if len(self._new_samples) >= _MAX_QUEUED_SAMPLES:
            raise EstimatorError(
                f"The estimator is {_MAX_QUEUED_SAMPLES:,} samples behind, and takes no more until it has caught up. "
                "To push a recording faster than it was taken, switch the setting `live` off."
            )
        self._new_samples.append(sample)
        self._estimator.wake(self._work)

    def _work(self) -> None:
        """Images overlap only while there is a backlog. Without one, each estimate comes at once."""
        while waiting := self._receive():
            self._shed(waiting)
            self._give(self._take_image())
            if not self._receive():
                self._give(self._schedule.drain())
                self._decode_depth(waiting[-1].time_s)
        self._give([])

    def _receive(self) -> list[Image]:
        """Take in what has come. Gives the images that can be worked on."""
        for add in _drained(self._new_samples):
            add()
        self._images.extend(_drained(self._new_images))
        for time_s in _drained(self._overrun_s):
            self._note(_SHED_IMAGES, time_s)
        while len(self._images) > MAX_WAITING_IMAGES:
            if self._is_reached(self._images[0]):
                self._note(_SHED_IMAGES, self._images.popleft().time_s)
            else:
                self._limit_images()
        return self._reached_images()

    def _shed(self, waiting: list[Image]) -> None:
        for _ in range(self._shedding.images_to_skip([image.time_s for image in waiting])):
            self._note(_SHED_IMAGES, self._images.popleft().time_s)
        if keyframes := self.loop.machinery.keyframes:
            keyframes.is_paused = self._shedding.level >= Shed.DEPTH
            if keyframes.is_paused:
                self._note(_SHED_DEPTH, self._images[0].time_s)

    def _note(self, kind: Kind, image_s: float) -> None:
        if not self._log.has(kind):
            logger.warning("The machine has fallen behind the sensors: %s.", kind.name.replace("shed-", "shedding "))
        time_s = image_s + self.loop.clock.offset_s
        self._log.note(kind, time_s, time_s)

    def _give(self, estimates: list[Estimate]) -> None:
        self._estimates.extend(self._mapped(estimates))
        self._findings = super().findings()
        if not self.loop.is_tracking:
            self._depth = None

    def _decode_depth(self, time_s: float) -> None:
        if time_s >= self._depth_s + _DEPTH_PERIOD_S and self._shedding.level == Shed.NOTHING:
            self._depth_s = time_s
            self._depth = super().latest_depth()

    def _mapped(self, estimates: list[Estimate]) -> list[Estimate]:
        if self._map and estimates:
            self._keyframes.extend(depth_map for estimate in estimates for depth_map in estimate.depth_maps)
            self._mapper.wake(self._fuse)
        return estimates

    def _fuse(self) -> None:
        if self._map is None:
            return
        for depth_map in _drained(self._keyframes):
            self._map.add(depth_map)
        if (now_s := time.monotonic()) >= self._meshing_due_s:
            used_s = time.thread_time()
            self._surroundings = self._map.surroundings()
            self._meshing_due_s = now_s + (time.thread_time() - used_s) / _MESHING_SHARE


def _drained(queue: deque[Item]) -> Iterator[Item]:
    """What it holds now. Another thread may go on adding to it."""
    for _ in range(len(queue)):
        yield queue.popleft()
