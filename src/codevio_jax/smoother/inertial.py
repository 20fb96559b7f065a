"""The IMU's share of the problem, and the priors, as whitened rows over the nodes and the sensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from codevio_jax.filter import layout as at
from codevio_jax.models.variance_components import helmert_factor
from codevio_jax.optimize import Cauchy
from codevio_jax.smoother import models
from codevio_jax.smoother.problem import (
    ACCEL_SCALE,
    CLOCK_DRIFT,
    IMU_GAINS,
    LATE,
    MOTION,
    NODE,
    TIME_OFFSET,
    WOBBLE,
    WOBBLE_SHIFT,
    WOBBLE_TURN,
    Nodes,
    Problem,
    Unknowns,
)

_CAUCHY_CHI_SQUARE, _CAUCHY_MEDIANS = 100.0, 10.0
_LEAST_SPEED = 0.05
_LEAST_VARIANCE = 1e-16
_STILL_SIGMA_M_S, _LEAST_STAMP_SIGMA_S = 0.02, 1e-4
_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA = 0.1, 0.2
_NOISE_PROBES, _NOISE_PRIOR_WEIGHT = 6, 10.0
_OF_ACCEL = np.repeat([0.0, 1.0, 1.0, 0.0, 0.0], 3)


class InertialRows(NamedTuple):
    of_nodes: sparse.csr_array
    of_sensors: np.ndarray
    residuals: np.ndarray


class Noise(NamedTuple):
    """The variance components that are fitted, as they start."""

    gyro_factor: float = 1.0
    accel_factor: float = 1.0
    """On the white densities that the samples show."""
    wobble_rad: float = 3e-4
    wobble_s: float = 2e-3
    """The shift's sigma is this times the speed. In metres, the world would shrink to make the shifts smaller."""


_LEAST_NOISE = Noise(gyro_factor=0.1, accel_factor=0.1, wobble_rad=1e-5, wobble_s=1e-4)
_MOST_NOISE = Noise(gyro_factor=100.0, accel_factor=100.0, wobble_rad=0.02, wobble_s=0.05)


class ImuWeights(NamedTuple):
    whitener: np.ndarray
    """(N - 1, 15, 15), and zero across a break."""
    loss: Cauchy
    noise: Noise


def imu_residuals(nodes: Nodes, unknowns: Unknowns) -> tuple[np.ndarray, models.Motions]:
    """(N - 1, 15): each node, less where the IMU takes the one before. And those motions."""
    starts = jax.tree.map(lambda values: values[:-1], unknowns.navigation)
    ends = jax.tree.map(lambda values: values[1:], unknowns.navigation)
    motions = models.motions(starts, nodes.intervals, unknowns.sensors.rig.gyro_gain)
    turns = Rotation.from_matrix(ends.world_from_imu @ motions.end.world_from_imu.mT).as_rotvec()
    others = (end - predicted for end, predicted in zip(ends[1:-1], motions.end[1:-1], strict=True))
    return np.hstack([turns, *others]), motions


@dataclass(frozen=True, eq=False)
class Inertial:
    """At one value of the unknowns."""

    problem: Problem
    unknowns: Unknowns
    residuals: np.ndarray
    motions: models.Motions
    weights: ImuWeights

    @classmethod
    def of(cls, problem: Problem, unknowns: Unknowns, noise: Noise) -> "Inertial":
        residuals, motions = imu_residuals(problem.nodes, unknowns)
        return cls(problem, unknowns, residuals, motions, _weights(problem.nodes, residuals, motions, noise))

    def at(self, unknowns: Unknowns) -> "Inertial":
        """Under the same weights."""
        return Inertial(self.problem, unknowns, *imu_residuals(self.problem.nodes, unknowns), self.weights)

    def with_noise(self, noise: Noise) -> "Inertial":
        return replace(self, weights=_weights(self.problem.nodes, self.residuals, self.motions, noise))

    @property
    def cost(self) -> float:
        robust = self.weights.loss.cost(_chi_squares(self._whitener, self.residuals))
        return float(robust.sum() + np.sum(self._priors.residuals**2))

    def rows(self) -> InertialRows:
        of_nodes, of_sensors, residuals = zip(self._intervals, self._priors, strict=True)
        return InertialRows(sparse.vstack(of_nodes, format="csr"), np.vstack(of_sensors), np.concatenate(residuals))

    def fitted_noise(self, covariance_times: Callable[[np.ndarray], np.ndarray]) -> Noise:
        """Helmert's estimate of the variance components. Random probes give each one's share of the redundancy.

        It holds only if the tracks are weighted as they fit. Were they trusted less, the IMU's residuals would seem too
        small at any density, which would fall without end.
        """
        rng = np.random.default_rng(0)
        noise = self.weights.noise

        def redundancy(probes: np.ndarray, of_nodes: sparse.sparray) -> float:
            unexplained = probes - of_nodes @ covariance_times(of_nodes.T @ probes)
            return max(np.sum(probes * unexplained) / _NOISE_PROBES, 0.0)

        whitener = self._robust_whitener
        residuals = whitener @ self.residuals[..., None]
        sigmas = []
        for sensor, factor in enumerate((noise.gyro_factor, noise.accel_factor)):
            share = factor**2 * whitener @ self.motions.noises[:, sensor] @ whitener.mT
            normals = rng.standard_normal((len(share), 15, _NOISE_PROBES))
            probes = (np.linalg.cholesky(share + 1e-6 * np.eye(15)) @ normals).reshape(-1, _NOISE_PROBES)
            found = np.sum(residuals * (share @ residuals))
            expected = redundancy(probes, self._intervals.of_nodes)
            sigmas.append(factor * helmert_factor(found, expected, _NOISE_PRIOR_WEIGHT))
        columns = np.arange(len(self.unknowns.wobble) * NODE).reshape(-1, NODE)
        for part, sigma in ((WOBBLE_TURN, noise.wobble_rad), (WOBBLE_SHIFT, noise.wobble_s)):
            rows = np.flatnonzero(self._prior_weights).searchsorted(columns[:, part].ravel())
            expected = redundancy(rng.standard_normal((len(rows), _NOISE_PROBES)), self._priors.of_nodes[rows])
            found = np.sum(self._priors.residuals[rows] ** 2)
            sigmas.append(sigma * helmert_factor(found, expected, _NOISE_PRIOR_WEIGHT))
        return Noise._make(np.clip(sigmas, _LEAST_NOISE, _MOST_NOISE).tolist())

    @cached_property
    def _intervals(self) -> InertialRows:
        whitener = self._robust_whitener
        count = len(whitener)
        blocks = np.zeros((count, 2, 15, NODE))
        blocks[:, 0, :, MOTION] = -whitener @ self.motions.of_start
        blocks[:, 1, :, MOTION] = whitener
        columns = (np.arange(count)[:, None] + (0, 1)).ravel()
        of_nodes = sparse.bsr_array((blocks.reshape(-1, 15, NODE), columns, 2 * np.arange(count + 1))).tocsr()
        of_nodes.eliminate_zeros()
        of_sensors = np.zeros((count, 15, self.unknowns.sensors.size))
        of_sensors[..., IMU_GAINS] = -whitener @ self.motions.of_gains
        of_accel = whitener @ (self.residuals * _OF_ACCEL)[..., None]
        of_sensors[..., ACCEL_SCALE] -= of_accel[..., 0] / (1 + self.unknowns.sensors.accel_scale)
        residuals = whitener @ self.residuals[..., None]
        return InertialRows(of_nodes, of_sensors.reshape(15 * count, -1), residuals.ravel())

    @cached_property
    def _prior_weights(self) -> np.ndarray:
        """(N, NODE): on the first biases, on rest, and on each image's time and wobble. Those that are 0 get no row."""
        nodes = self.problem.nodes
        noise = self.weights.noise
        is_first = np.diff(nodes.parts, prepend=-1)[:, None] != 0
        weights = np.zeros((len(nodes.times_s), NODE))
        weights[:, at.VELOCITY] = nodes.is_still[:, None] / _STILL_SIGMA_M_S
        weights[:, at.GYRO_BIAS] = is_first / _GYRO_BIAS_SIGMA
        weights[:, at.ACCEL_BIAS] = is_first / _ACCEL_BIAS_SIGMA
        weights[:, LATE] = 1 / np.maximum(nodes.stamp_sigmas_s, _LEAST_STAMP_SIGMA_S)
        weights[:, WOBBLE_TURN] = 1 / noise.wobble_rad
        weights[:, WOBBLE_SHIFT] = 1 / (noise.wobble_s * self._speeds)
        return weights

    @cached_property
    def _priors(self) -> InertialRows:
        """Those on the nodes, and then those on the sensors."""
        from_middle_s = self.problem.nodes.from_middle_s
        navigation = self.unknowns.navigation
        sensors = self.unknowns.sensors
        weights = self._prior_weights
        offsets = np.zeros_like(weights)
        offsets[:, at.VELOCITY] = navigation.velocity
        offsets[:, at.GYRO_BIAS] = navigation.gyro_bias
        offsets[:, at.ACCEL_BIAS] = navigation.accel_bias
        offsets[:, LATE] = self.unknowns.late_s - sensors.rig.time_offset_s - sensors.rig.clock_drift * from_middle_s
        offsets[:, WOBBLE] = self.unknowns.wobble
        count = len(weights)
        blocks = np.tile(np.eye(NODE), (count, 1, 1))
        of_speeds = navigation.velocity / self._speeds**2
        blocks[:, WOBBLE_SHIFT, at.VELOCITY] = -offsets[:, WOBBLE_SHIFT, None] * of_speeds[:, None]
        of_sensors = np.zeros((count, NODE, sensors.size))
        of_sensors[:, LATE, TIME_OFFSET] = -1.0
        of_sensors[:, LATE, CLOCK_DRIFT] = -from_middle_s

        is_used = weights != 0
        of_nodes = sparse.bsr_array((weights[..., None] * blocks, np.arange(count), np.arange(count + 1))).tocsr()
        of_nodes.eliminate_zeros()
        whitener = self.problem.prior_whitener
        return InertialRows(
            sparse.vstack([of_nodes[is_used.ravel()], sparse.csr_array((sensors.size, weights.size))], format="csr"),
            np.vstack([weights[is_used, None] * of_sensors[is_used], whitener]),
            np.concatenate([(weights * offsets)[is_used], whitener @ sensors.beyond(self.problem.prior)]),
        )

    @property
    def _speeds(self) -> np.ndarray:
        return np.hypot(np.linalg.norm(self.unknowns.navigation.velocity, axis=1, keepdims=True), _LEAST_SPEED)

    @property
    def _whitener(self) -> np.ndarray:
        """The noise is the readings', so it grows with their gain. Left out, the gain would shrink to be rid of it."""
        return self.weights.whitener / (1 + _OF_ACCEL * self.unknowns.sensors.accel_scale)

    @cached_property
    def _robust_whitener(self) -> np.ndarray:
        whitener = self._whitener
        return whitener * self.weights.loss.root_weight(_chi_squares(whitener, self.residuals))[:, None, None]


def _weights(nodes: Nodes, residuals: np.ndarray, motions: models.Motions, noise: Noise) -> ImuWeights:
    covariances = np.tensordot(motions.noises, (noise.gyro_factor**2, noise.accel_factor**2, 1.0), (1, 0))
    whitener = np.linalg.inv(np.linalg.cholesky(covariances + _LEAST_VARIANCE * np.eye(15)))
    whitener *= (np.diff(nodes.parts) == 0)[:, None, None]
    half_weight_at = max(_CAUCHY_CHI_SQUARE, _CAUCHY_MEDIANS * np.median(_chi_squares(whitener, residuals)))
    return ImuWeights(whitener, Cauchy(half_weight_at**0.5), noise)


def _chi_squares(whitener: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return np.sum((whitener @ residuals[..., None]) ** 2, axis=(1, 2))
