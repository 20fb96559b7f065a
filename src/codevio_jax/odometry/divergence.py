"""Tells when the filter has diverged: symptoms and a report in, symptoms and a verdict out."""

import math
from typing import NamedTuple

import numpy as np

from codevio_jax.filter import StepReport
from codevio_jax.filter import layout as at


class _Gates(NamedTuple):
    """One step's."""

    time_s: float
    accepted: int
    refused: int


class _RefusalTest(NamedTuple):
    span_s: float
    share: float
    least_count: int

    def fails(self, gates: tuple[_Gates, ...]) -> bool:
        if not gates[-1].refused:
            return False
        recent = [gate for gate in gates if gate.time_s >= gates[-1].time_s - self.span_s]
        accepted = sum(gate.accepted for gate in recent)
        refused = sum(gate.refused for gate in recent)
        return refused > max(self.share * (accepted + refused), self.least_count)


# Each bound is far outside anything that a sound run reaches.
_MAX_BLIND_VELOCITY_SIGMA, _MAX_VELOCITY_SIGMA, _MAX_SPEED = 1.0, 5.0, 100.0  # m / s
_MAX_GYRO_BIAS, _MAX_ACCEL_BIAS = 0.6, 2.0  # rad / s and m / s^2
# A camera that focuses anew has most tracks refused for a second, and the filter gets over that.
_SLOW_TESTS = (
    _RefusalTest(span_s=1.0, share=0.7, least_count=150),
    _RefusalTest(span_s=2.0, share=0.75, least_count=150),
)
_BLIND_S = 1.0
# This one is for a knock, and needs a jump in velocity too: the filter gets over a few bad images by itself.
_QUICK_TEST = _RefusalTest(span_s=0.0, share=0.9, least_count=15)
_KNOCK_M_S = 1.5
_CLOCK_GRACE_S = 2.0  # after rest, for the search to find a time offset that would explain the refusals


class Symptoms(NamedTuple):
    gates: tuple[_Gates, ...] = ()
    still_s: float = -np.inf
    """When the rig last stood still."""
    good_velocity: np.ndarray = np.zeros(3)
    """At the last update that accepted more than it refused."""
    is_suspect: bool = False
    """Since then, an update has refused nearly all."""


def examine(symptoms: Symptoms, time_s: float, report: StepReport, is_clock_known: bool) -> tuple[Symptoms, str | None]:
    """The symptoms after a step, and what is wrong, if anything."""
    symptoms = _after(symptoms, time_s, report)
    may_be_the_clock = not is_clock_known and time_s - symptoms.still_s < _CLOCK_GRACE_S
    return symptoms, _fault(symptoms, report, may_be_the_clock)


def is_finite(report: StepReport) -> bool:
    return bool(np.isfinite(report.covariance.sum() + report.world_from_cameras.sum() + report.rig.lens.sum()))


def _after(symptoms: Symptoms, time_s: float, report: StepReport) -> Symptoms:
    update = report.update
    earlier = (gate for gate in symptoms.gates if gate.time_s >= time_s - _SLOW_TESTS[-1].span_s)
    gates = (*earlier, _Gates(time_s, int(update.accepted), int(update.refused)))
    is_good = update.accepted > update.refused or update.still
    return Symptoms(
        gates=gates,
        still_s=time_s if update.still else symptoms.still_s,
        good_velocity=np.asarray(report.navigation.velocity) if is_good else symptoms.good_velocity,
        is_suspect=(symptoms.is_suspect and not is_good) or _QUICK_TEST.fails(gates),
    )


def _fault(symptoms: Symptoms, report: StepReport, may_be_the_clock: bool) -> str | None:
    navigation = report.navigation
    if not is_finite(report):
        return "the filter's numbers are no longer finite"
    was_knocked = symptoms.is_suspect and np.linalg.norm(navigation.velocity - symptoms.good_velocity) > _KNOCK_M_S
    if was_knocked or (not may_be_the_clock and any(test.fails(symptoms.gates) for test in _SLOW_TESTS)):
        return "the tracks no longer agree with the IMU"
    is_blind = not any(gate.accepted for gate in symptoms.gates if gate.time_s >= symptoms.gates[-1].time_s - _BLIND_S)
    max_sigma = _MAX_BLIND_VELOCITY_SIGMA if is_blind else _MAX_VELOCITY_SIGMA
    if sum(report.covariance.diagonal()[at.VELOCITY].tolist()) > 3 * max_sigma**2:
        return "the images have not corrected the IMU for too long"
    if math.hypot(*navigation.velocity) > _MAX_SPEED:
        return "the speed is absurd"
    if math.hypot(*navigation.gyro_bias) > _MAX_GYRO_BIAS or math.hypot(*navigation.accel_bias) > _MAX_ACCEL_BIAS:
        return "the IMU's biases are absurd"
    return None
