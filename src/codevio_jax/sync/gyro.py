"""The gyro's rotation between any two times."""

from typing import NamedTuple

import numpy as np

from codevio_jax.geometry.host_rotations import exp
from codevio_jax.models.preintegration import preintegrate
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_STEP_S = 0.004


class GyroRotations(NamedTuple):
    """The Jacobians give the turn that a change puts before the rotation."""

    first_from_second: np.ndarray
    """(..., 3, 3)"""
    of_bias: np.ndarray
    """(..., 3, 3)"""
    of_times: np.ndarray
    """(..., 3, 2)"""

    def after(self, bias_change: np.ndarray) -> "GyroRotations":
        """To first order."""
        turns = (self.of_bias @ bias_change[..., None])[..., 0]
        return self._replace(first_from_second=exp(turns) @ self.first_from_second)


class GyroPath:
    """Preintegrated once, over a span of the IMU's clock."""

    def __init__(self, imu: ImuHistory, first_s: float, last_s: float, bias: np.ndarray) -> None:
        self.bias = bias
        self._edges_s = _STEP_S * np.arange(first_s // _STEP_S, last_s // _STEP_S + 2)
        readings = imu.means(self._edges_s)
        self._rates = readings[:, GYRO] - bias
        self._steps = preintegrate(self._rates, readings[:, ACCEL], _STEP_S)
        self._swept = (self._steps.midway.cumsum(0) - self._steps.midway) * _STEP_S

    def between(self, times_s: np.ndarray) -> GyroRotations:
        """For pairs of times (..., 2)."""
        step = (self._edges_s.searchsorted(times_s, "right") - 1).clip(0, len(self._rates) - 1)
        within_s = (times_s - self._edges_s[step])[..., None]
        ends = self._steps.rotations[step] @ exp(self._rates[step] * within_s)
        swept = self._swept[step] + self._steps.midway[step] * within_s[..., None]
        end_rates = (ends @ self._rates[step][..., None])[..., 0]
        back = ends[..., 0, :, :].mT
        return GyroRotations(
            first_from_second=back @ ends[..., 1, :, :],
            of_bias=back @ (swept[..., 0, :, :] - swept[..., 1, :, :]),
            of_times=back @ end_rates.mT * (-1, 1),
        )


def with_reversed_gyro(imu: ImuHistory, first_s: float, last_s: float) -> ImuHistory:
    """It stands for every left-handed gyro: one whose readings need a mirroring S is this one, turned by -S."""
    times_s, readings = imu.around(first_s, last_s)
    reversed_imu = ImuHistory(len(times_s))
    for time_s, reading in zip(times_s, readings, strict=True):
        reversed_imu.append(time_s, -reading[GYRO], reading[ACCEL])
    return reversed_imu
