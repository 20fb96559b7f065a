"""A start from rest: gravity and the gyro's bias are the IMU's mean readings."""

import numpy as np

from codevio_jax.calibration import GRAVITY
from codevio_jax.frontend.standstill import block_count, blocks_agree, imu_is_steady, rest_limits
from codevio_jax.initialize import start as unknown
from codevio_jax.initialize.start import NotYet, Start, StartConfig, level
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory

_MAX_BLOCKS = 20
_MIN_GYRO_SIGMA, _MIN_ACCEL_SIGMA = 1e-3, 0.02
_VELOCITY_SIGMA = 0.02  # m / s: about what distant scenery can hide


def start_still(imu: ImuHistory, first_s: float, last_s: float, config: StartConfig) -> Start:
    """The images showed rest between these times. Earlier IMU samples count too, as far back as they agree."""
    blocks = _blocks_at_rest(imu, first_s, last_s)
    mean, sigma = blocks.mean(0), blocks.std(0, ddof=1) / len(blocks) ** 0.5
    force = mean[ACCEL]
    if abs(np.linalg.norm(force) / GRAVITY - 1) > 0.15 or np.linalg.norm(mean[GYRO]) > 4 * config.gyro_bias_sigma:
        raise NotYet("the images show rest, but the IMU does not")

    # up = (1 + scale) * force - bias + noise, and its length is known.
    sigmas = np.concatenate(
        [
            np.maximum(sigma[ACCEL], _MIN_ACCEL_SIGMA),
            np.full(3, _VELOCITY_SIGMA),
            np.maximum(sigma[GYRO], _MIN_GYRO_SIGMA),
            np.full(3, config.accel_bias_sigma),
            [config.accel_scale_sigma],
        ]
    )
    mixing = np.eye(unknown.UNKNOWNS)
    mixing[unknown.UP, unknown.ACCEL_BIAS] = -np.eye(3)
    mixing[unknown.UP, unknown.ACCEL_SCALE] = force[:, None]
    covariance = (mixing * sigmas**2) @ mixing.T
    along = force / np.linalg.norm(force)
    cross = covariance[:, unknown.UP] @ along
    gain = cross / (along @ cross[unknown.UP])
    values = np.concatenate([force, np.zeros(3), mean[GYRO], np.zeros(4)]) + gain * (GRAVITY - np.linalg.norm(force))
    return level(values, covariance - np.outer(gain, cross), np.eye(4))


def _blocks_at_rest(imu: ImuHistory, first_s: float, last_s: float) -> np.ndarray:
    if not imu_is_steady(imu, first_s, last_s):
        raise NotYet("the images show rest, but the IMU does not")
    seen = block_count(first_s, last_s)
    block_s = (last_s - first_s) / seen
    count = max(min(_MAX_BLOCKS, int((last_s - imu.first_s) / block_s)), seen)
    newest_first = imu.means(last_s - block_s * np.arange(count, -1, -1))[::-1]
    agree = blocks_agree(newest_first, newest_first[:seen].mean(0), rest_limits(imu, last_s, block_s))
    return newest_first[np.logical_and.accumulate(agree)]
