"""The IMU's samples on their way into its history: stamps rebuilt, readings judged, dropouts noted."""

import numpy as np

from codevio_jax.calibration import GRAVITY
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory, Quality, Triple
from codevio_jax.sensors.imu_readings import Clipping, Repeats
from codevio_jax.sensors.imu_stamps import ImuStamps, Sample
from codevio_jax.sensors.log import FindingLog, Kind

_DROPOUT = Kind(
    "imu-gap",
    "The IMU gave no sample for {size:.2f} s. Its readings there were taken as unknown. If the camera has the same "
    "gap, the host stalled or its clock jumped ahead.",
)
_DROPOUT_PERIODS, _SHORTEST_DROPOUT_S = 4.0, 0.03


class ImuStream:
    def __init__(self, log: FindingLog, history: ImuHistory | None = None) -> None:
        self.history = history or ImuHistory()
        self._log = log
        self._stamps = ImuStamps(log)
        self._gyro_repeats = Repeats("gyro", log)
        self._accel_repeats = Repeats("accelerometer", log)
        self._gyro_clipping = Clipping("gyro", narrowest_range=1.0, least_loss=0.002, log=log)
        self._accel_clipping = Clipping("accelerometer", narrowest_range=1.2 * GRAVITY, least_loss=0.03, log=log)

    def add(self, stamp_s: float, gyro: Triple, accel: Triple) -> None:
        for sample in self._stamps.add(Sample(stamp_s, [*map(float, gyro), *map(float, accel)])):
            self._judge(sample)

    def finish(self) -> None:
        for sample in self._stamps.flush():
            self._judge(sample)

    def _judge(self, sample: Sample) -> None:
        time_s = sample.time_s
        gyro = sample.reading[GYRO]
        accel = sample.reading[ACCEL]
        silence_s = time_s - self.history.last_s
        if _SHORTEST_DROPOUT_S < silence_s < np.inf and silence_s > _DROPOUT_PERIODS * self._stamps.period_s > 0:
            self._log.note(_DROPOUT, time_s - silence_s, time_s, size=silence_s)
        quality = Quality(
            measured_s=(self._gyro_repeats.measured_s(time_s, gyro), self._accel_repeats.measured_s(time_s, accel)),
            clipping=(
                *self._gyro_clipping.added_sigmas(time_s, gyro),
                *self._accel_clipping.added_sigmas(time_s, accel),
            ),
        )
        self.history.append(time_s, gyro, accel, quality)
