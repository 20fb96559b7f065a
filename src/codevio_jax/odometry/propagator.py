"""Carries the newest estimate on to the newest IMU sample. Nothing of this goes back into the filter."""

from collections import deque
from dataclasses import replace

import numpy as np

from codevio_jax.calibration import GRAVITY
from codevio_jax.estimates import Estimate, Status
from codevio_jax.filter import layout as at
from codevio_jax.geometry.host_rotations import skew
from codevio_jax.models.preintegration import preintegrate
from codevio_jax.sensors.imu_history import ACCEL, GYRO

ImuSample = tuple[int, list[float]]
"""The stamp; and the gyro's three axes, then the accelerometer's."""

_LONGEST_NS = 5 * 10**9  # By then an IMU alone is off by decimetres, and soon by metres.
_MAX_SAMPLES = 10_000
_FALL = np.array([0.0, 0.0, -GRAVITY])
_IDENTITY = np.eye(at.NAVIGATION.stop)
_DRIFT = np.zeros_like(_IDENTITY)
_DRIFT[at.POSITION, at.VELOCITY] = np.eye(3)
_WHITE_NOISE = np.zeros((*_IDENTITY.shape, 2))
_WHITE_NOISE[at.ORIENTATION, at.ORIENTATION, 0] = _WHITE_NOISE[at.VELOCITY, at.VELOCITY, 1] = np.eye(3)


class Propagator:
    """Each sample is integrated once for each estimate, so a call's cost does not grow with the estimate's age."""

    def __init__(self) -> None:
        self._samples: deque[ImuSample] = deque(maxlen=_MAX_SAMPLES)
        self._origin: Estimate | None = None
        self._carried: Estimate

    def add(self, time_ns: int, reading: list[float]) -> None:
        """A stamp that is out of order counts as the one before it."""
        self._samples.append((max(time_ns, self._samples[-1][0]) if self._samples else time_ns, reading))

    def latest(self, estimate: Estimate) -> Estimate:
        """`estimate` at the newest sample. A lost one is held, and so is one that has grown too old."""
        newest_ns = self._samples[-1][0] if self._samples else estimate.time_ns
        if estimate.status == Status.LOST or newest_ns > estimate.time_ns + _LONGEST_NS:
            return replace(estimate, time_ns=max(newest_ns, estimate.time_ns), status=Status.LOST, velocity=np.zeros(3))
        if estimate is not self._origin:
            self._origin = self._carried = estimate
        if newest_ns > self._carried.time_ns:
            self._carried = propagated(self._carried, self._since(self._carried.time_ns))
        return self._carried

    def _since(self, time_ns: int) -> list[ImuSample]:
        """With the last sample that is not later."""
        samples = []
        for sample in reversed(self._samples):
            samples.append(sample)
            if sample[0] <= time_ns:
                break
        return samples[::-1]


def propagated(estimate: Estimate, samples: list[ImuSample]) -> Estimate:
    """To the last of the samples. The first is the last one that is not after the estimate, if there is such a one."""
    inertial = estimate._inertial
    assert inertial is not None
    steps_s, readings = _steps(estimate.time_ns, samples)
    rates = readings[:, GYRO] + readings[:, GYRO] @ inertial.gyro_gain.T - estimate.gyro_bias
    forces = (1 + inertial.accel_scale) * readings[:, ACCEL] - estimate.accel_bias
    steps = preintegrate(rates, forces, steps_s, estimate.pose[:3, :3])

    duration_s = (samples[-1][0] - estimate.time_ns) / 1e9
    pushes = np.array([steps.positions(), steps.velocity_increments.sum(0)])
    pose = estimate.pose.copy()
    pose[:3, :3] = steps.rotations[-1]
    pose[:3, 3] += (estimate.velocity + _FALL * (duration_s / 2)) * duration_s + pushes[0]

    transition = _transition(duration_s, steps.midway[len(steps_s) // 2], pushes)
    half_noise = _WHITE_NOISE @ (inertial.white_noise**2 * (duration_s / 2))  # Q, by the trapezoid rule
    covariance = transition @ (inertial.covariance + half_noise) @ transition.T + half_noise
    return replace(
        estimate,
        time_ns=samples[-1][0],
        pose=pose,
        velocity=estimate.velocity + _FALL * duration_s + pushes[1],
        covariance=covariance[at.POSE, at.POSE].copy(),
        velocity_covariance=covariance[at.VELOCITY, at.VELOCITY].copy(),
        _inertial=inertial._replace(covariance=covariance),
    )


def _steps(start_ns: int, samples: list[ImuSample]) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the steps from a time on, and their mean readings. Readings change linearly between samples."""
    if samples[0][0] > start_ns:
        samples = [(start_ns, samples[0][1]), *samples]
    edges_s = np.array([(time_ns - start_ns) / 1e9 for time_ns, _ in samples])
    readings = np.array([reading for _, reading in samples])
    if edges_s[0] < 0:
        readings[0] += (readings[1] - readings[0]) * (edges_s[0] / (edges_s[0] - edges_s[1]))
        edges_s[0] = 0.0
    return edges_s[1:] - edges_s[:-1], (readings[1:] + readings[:-1]) / 2


def _transition(duration_s: float, world_from_imu: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """Phi of `models.imu`, with the biases acting through one orientation: the interval is short.

    `pushes` are what the readings added to the position and to the velocity.
    """
    of_bias = -duration_s * world_from_imu
    of_tilt = -skew(pushes)
    transition = _IDENTITY + duration_s * _DRIFT
    transition[at.ORIENTATION, at.GYRO_BIAS] = transition[at.VELOCITY, at.ACCEL_BIAS] = of_bias
    transition[at.POSITION, at.ACCEL_BIAS] = of_bias * (duration_s / 2)
    transition[at.TRANSLATION, at.ORIENTATION] = of_tilt.reshape(6, 3)
    transition[at.POSITION, at.GYRO_BIAS] = of_tilt[0] @ of_bias / 3
    transition[at.VELOCITY, at.GYRO_BIAS] = of_tilt[1] @ of_bias / 2
    transition[at.TRANSLATION, at.ACCEL_SCALE] = pushes.reshape(6, 1)
    return transition
