"""When the rig stands still: the tracks do not move, and the IMU's readings hold steady.

The filter has the last word on a claim of rest, from its own velocity (`filter/standstill.py`).
"""

from typing import NamedTuple

import numpy as np

from codevio_jax.frontend.config import FrontendConfig
from codevio_jax.frontend.view import View
from codevio_jax.sensors.imu_history import ACCEL, ImuHistory
from codevio_jax.sensors.imu_noise import slow_noise

_SHUDDER_S = 0.6  # after a rest, for which motors that start may shake the camera
_BLOCK_S = 0.1  # means over this long are rid of a motor's vibration, yet show any real motion
_REST_LIMITS = np.array([0.02, 0.35])  # rad / s and m / s^2: how far a block's mean may stray at rest
_REST_SIGMAS = 2.5
_IMU_REST_S = 0.2
_LONG_STEADY_S = 1.0
_PUSH_S, _LONGEST_REFERENCE_S = 0.3, 3.0
_SETTLING_S = 0.3  # for which the images may show rest while the rig is still braking
_LEAST_PUSH = 0.02  # m / s^2: a tilt of a tenth of a degree, which rest allows


class FlowMemory(NamedTuple):
    flow_px: float = 0.0
    """The last image's."""
    rested_s: float = -np.inf
    """When the tracks had last been at rest for `FrontendConfig.still_s`."""


def tracks_rest(
    memory: FlowMemory, last: View, time_s: float, flow_px: float, config: FrontendConfig
) -> tuple[FlowMemory, bool]:
    """Whether the median flow since the last kept image is that of rest.

    Around a rest it takes twice the flow, and in two images running, to count as motion. That allowance must not
    renew itself, or a rig that creeps would rest again and again.
    """
    has_rested = last.resting_s >= config.still_s and memory.flow_px < config.still_px
    rested_s = time_s if has_rested else memory.rested_s
    if time_s - rested_s > _SHUDDER_S:
        rests = flow_px < config.still_px
    else:
        least_px = min(flow_px, memory.flow_px) if last.resting_s else flow_px
        rests = least_px < 2 * config.still_px and flow_px < 4 * config.still_px
    return FlowMemory(flow_px, rested_s), rests


def imu_is_steady(imu: ImuHistory, first_s: float, last_s: float) -> bool:
    """Whether the IMU's readings, vibration apart, held steady."""
    count = block_count(first_s, last_s)
    blocks = imu.means(np.linspace(first_s, last_s, count + 1))
    # The noise costs more to measure than the rest of this, and can only widen the limits.
    if blocks_agree(blocks, blocks.mean(0), _REST_LIMITS).all():
        return True
    return bool(blocks_agree(blocks, blocks.mean(0), rest_limits(imu, last_s, (last_s - first_s) / count)).all())


def block_count(first_s: float, last_s: float) -> int:
    return max(round((last_s - first_s) / _BLOCK_S), 2)


def rest_limits(imu: ImuHistory, time_s: float, block_s: float) -> np.ndarray:
    """How far a block's mean may stray at rest, for the gyro and the accelerometer. Aliased vibration widens it."""
    sigmas = np.linalg.norm(slow_noise(imu, time_s).reshape(2, 3), axis=1) / block_s**0.5
    return np.maximum(_REST_LIMITS, _REST_SIGMAS * sigmas)


def blocks_agree(blocks: np.ndarray, mean: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Which of the mean readings (N, 6) are as near to `mean` as they are at rest."""
    return np.all(np.linalg.norm((blocks - mean).reshape(-1, 2, 3), axis=-1) < limits, axis=1)


def stands_still(view: View, imu: ImuHistory, imu_time_s: float, running_s: float, config: FrontendConfig) -> bool:
    """The claim for a zero-velocity update. A filter that has been `running_s` long can have seen no longer a rest."""
    has_rested = view.resting_s > 0 and view.resting_s >= min(config.still_s, running_s - 1e-6)
    return has_rested and imu_rests(imu, imu_time_s) and not _sets_off(imu, imu_time_s, view.resting_s)


def _sets_off(imu: ImuHistory, time_s: float, resting_s: float) -> bool:
    """Whether the mean force has left that of the rest so far. Far from the scene, the images show that too late."""
    earlier_s = min(resting_s - _SETTLING_S - _PUSH_S, _LONGEST_REFERENCE_S)
    if earlier_s < _PUSH_S:
        return False
    before, now = imu.means(time_s - np.array([_PUSH_S + earlier_s, _PUSH_S, 0.0]))[:, ACCEL]
    push = np.linalg.norm(now - before)
    if push < _LEAST_PUSH:
        return False
    sigma = np.linalg.norm(slow_noise(imu, time_s)[ACCEL]) * (1 / _PUSH_S + 1 / earlier_s) ** 0.5
    return bool(push > _REST_SIGMAS * sigma)


def imu_rests(imu: ImuHistory, time_s: float) -> bool:
    """The IMU cannot tell rest from a constant velocity."""
    return imu_is_steady(imu, time_s - _IMU_REST_S, time_s)


def allows_start(view: View, imu: ImuHistory, imu_time_s: float, rest_s: float) -> bool:
    """The tracks must have rested for `rest_s`, or for half of it when the IMU has been steady for long."""
    since_s = imu_time_s - _LONG_STEADY_S
    is_steady = imu.first_s < since_s and imu_is_steady(imu, since_s, imu_time_s)
    return view.resting_s >= (rest_s / 2 if is_steady else rest_s)
