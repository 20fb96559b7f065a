"""The estimator behind `Odometry`'s checks, on the caller's thread. It holds images until the IMU has reached them."""

import logging
from collections import deque
from itertools import takewhile

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.estimates import DepthMap, Estimate
from codevio_jax.findings import Finding
from codevio_jax.mapping.live import LiveMap, Surroundings
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.loop import ImageLoop, Recorder
from codevio_jax.odometry.machinery import Extensions, Tape
from codevio_jax.runtime.schedule import Schedule
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sensors.images import Image
from codevio_jax.sensors.imu_history import Triple
from codevio_jax.sensors.imu_stream import ImuStream
from codevio_jax.sensors.log import FindingLog

logger = logging.getLogger(__name__)

MAX_WAITING_IMAGES = 120
_REACH_S = 1e-5  # the IMU counts as having reached an image when it is this near
_FINAL_REACH_S = 0.05  # at the end, the last reading is held for this long


class Core:
    """Times are seconds from the first sample."""

    def __init__(
        self,
        calibration: Calibration,
        config: Config,
        extensions: Extensions,
        recorder: Recorder | None,
        tape: Tape | None,
    ) -> None:
        self.origin_ns: int | None = None
        """The stamp of time 0."""
        self._log = FindingLog()
        self._imu_stream = ImuStream(self._log, keeper.imu if (keeper := recorder or tape) else None)
        self._stopwatch = Stopwatch()
        self.loop = ImageLoop(
            calibration, config, extensions, self._imu_stream.history, self._log, self._stopwatch, tape
        )
        self.loop.recorder = recorder
        self._schedule = Schedule(self.loop, self._stopwatch, lookahead=config.lookahead, overlap=config.overlap)
        self._map = LiveMap() if config.live_map else None
        self._images: deque[Image] = deque()
        self._frames = 0
        self._has_overflowed = False

    def add_imu(self, time_s: float, gyro: Triple, accel: Triple) -> None:
        self._imu_stream.add(time_s, gyro, accel)

    def add_reading(self, name: str, time_s: float, values: np.ndarray) -> None:
        self.loop.machinery.own_readings.add(name, time_s, values)

    def add_image(self, image: Image) -> list[Estimate]:
        self._images.append(image)
        estimates = self._process(_REACH_S)
        self._limit_images()
        return self._mapped(estimates)

    def finish(self) -> list[Estimate]:
        self._imu_stream.finish()
        estimates = self._process(_FINAL_REACH_S)
        if len(self._images) > 1:
            logger.warning("The last %d images have no pose: the IMU ended before them.", len(self._images))
        self._images.clear()
        return self._mapped(estimates + self._schedule.drain() + self.loop.finish())

    def findings(self) -> list[Finding]:
        return self._log.findings(self.origin_ns or 0)

    def latest_depth(self) -> DepthMap | None:
        return self.loop.latest_depth()

    def surroundings(self) -> Surroundings | None:
        """None without a live map."""
        return self._map.surroundings() if self._map else None

    def timings_ms(self) -> dict[str, float]:
        return {stage: 1000 * s / max(self._frames, 1) for stage, s in self._stopwatch.seconds.copy().items()}

    def _process(self, reach_s: float) -> list[Estimate]:
        estimates = []
        while self._images and self._is_reached(self._images[0], reach_s):
            estimates += self._take_image()
        return estimates

    def _take_image(self) -> list[Estimate]:
        self._frames += 1
        return self._schedule.add(self._images.popleft())

    def _reached_images(self) -> list[Image]:
        return list(takewhile(self._is_reached, self._images))

    def _is_reached(self, image: Image, reach_s: float = _REACH_S) -> bool:
        return self.loop.needs_imu_until_s(image) <= self._imu_stream.history.last_s + reach_s

    def _limit_images(self) -> None:
        if len(self._images) > MAX_WAITING_IMAGES:
            self._images.popleft()
            if not self._has_overflowed:
                self._has_overflowed = True
                logger.warning("The IMU is more than %d images behind. Dropping the oldest images.", MAX_WAITING_IMAGES)

    def _mapped(self, estimates: list[Estimate]) -> list[Estimate]:
        if self._map:
            for estimate in estimates:
                for depth_map in estimate.depth_maps:
                    self._map.add(depth_map)
        return estimates
