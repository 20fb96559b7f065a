"""The IMU's share of the problem, and the priors, as whitened rows over the nodes and the sensors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from codevio_jax.filter import layout as at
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


class Rows(NamedTuple):
    of_nodes: sparse.sparray
    border: np.ndarray
    """The Jacobian of the sensors, and the errors as a last column."""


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
    cauchy: float
    """The chi-square at which an interval has half its weight."""
    noise: Noise


@dataclass(frozen=True, eq=False)
class Inertial:
    """The IMU's errors at one value of the unknowns."""

    problem: Problem
    unknowns: Unknowns
    motions: models.Motions
    errors: np.ndarray
    """(N - 1, 15): each node, less where the IMU takes the one before."""

    @classmethod
    def of(cls, problem: Problem, unknowns: Unknowns) -> "Inertial":
        starts = jax.tree.map(lambda values: values[:-1], unknowns.navigation)
        ends = jax.tree.map(lambda values: values[1:], unknowns.navigation)
        motions = models.motions(starts, problem.nodes.intervals, unknowns.sensors.gyro_gain)
        turns = Rotation.from_matrix(ends.world_from_imu @ motions.end.world_from_imu.swapaxes(1, 2)).as_rotvec()
        others = (end - predicted for end, predicted in zip(ends[1:-1], motions.end[1:-1], strict=True))
        return cls(problem, unknowns, motions, np.hstack([turns, *others]))

    def weights(self, noise: Noise) -> ImuWeights:
        covariances = np.tensordot(self.motions.noises, (noise.gyro_factor**2, noise.accel_factor**2, 1.0), (1, 0))
        whitener = np.linalg.inv(np.linalg.cholesky(covariances + _LEAST_VARIANCE * np.eye(15)))
        whitener *= (np.diff(self.problem.nodes.parts) == 0)[:, None, None]
        return ImuWeights(
            whitener, max(_CAUCHY_CHI_SQUARE, _CAUCHY_MEDIANS * np.median(self._chi_squares(whitener))), noise
        )

    def cost(self, weights: ImuWeights) -> float:
        robust = weights.cauchy * np.log1p(self._chi_squares(weights.whitener) / weights.cauchy)
        return float(robust.sum() + np.sum(self.priors(weights.noise).border[:, -1] ** 2))

    def rows(self, weights: ImuWeights) -> Rows:
        whitener = self._robust_whitener(weights)
        count = len(whitener)
        blocks = np.zeros((count, 2, 15, NODE))
        blocks[:, 0, :, MOTION] = -whitener @ self.motions.of_start
        blocks[:, 1, :, MOTION] = whitener
        columns = (np.arange(count)[:, None] + (0, 1)).ravel()
        of_nodes = sparse.bsr_array((blocks.reshape(-1, 15, NODE), columns, 2 * np.arange(count + 1)))
        border = np.zeros((count, 15, self.unknowns.sensors.size + 1))
        border[..., IMU_GAINS] = -whitener @ self.motions.of_gains
        # The noise is the readings', so it grows with their gain. Left out, the gain would shrink to be rid of it.
        of_accel = whitener @ (self.errors * _OF_ACCEL)[..., None]
        border[..., ACCEL_SCALE] -= of_accel[..., 0] / (1 + self.unknowns.sensors.accel_scale)
        border[..., -1:] = whitener @ self.errors[..., None]
        return Rows(of_nodes, border.reshape(15 * count, -1))

    def priors(self, noise: Noise) -> Rows:
        """On the first biases, on rest, on each image's time and wobble, and on the sensors."""
        nodes = self.problem.nodes
        unknowns = self.unknowns
        navigation = unknowns.navigation
        rig = unknowns.sensors.rig
        is_first = np.diff(nodes.parts, prepend=-1)[:, None] != 0
        weights = np.zeros((len(nodes.times_s), NODE))
        weights[:, at.VELOCITY] = nodes.is_still[:, None] / _STILL_SIGMA_M_S
        weights[:, at.GYRO_BIAS] = is_first / _GYRO_BIAS_SIGMA
        weights[:, at.ACCEL_BIAS] = is_first / _ACCEL_BIAS_SIGMA
        weights[:, LATE] = 1 / np.maximum(nodes.stamp_sigmas_s, _LEAST_STAMP_SIGMA_S)
        weights[:, WOBBLE_TURN] = 1 / noise.wobble_rad
        weights[:, WOBBLE_SHIFT] = 1 / (noise.wobble_s * self._speeds())
        border = np.zeros((*weights.shape, unknowns.sensors.size + 1))
        border[:, at.VELOCITY, -1] = navigation.velocity
        border[:, at.GYRO_BIAS, -1] = navigation.gyro_bias
        border[:, at.ACCEL_BIAS, -1] = navigation.accel_bias
        border[:, LATE, -1] = unknowns.late_s - rig.time_offset_s - rig.clock_drift * nodes.from_middle_s
        border[:, WOBBLE, -1] = unknowns.wobble
        border[:, LATE, TIME_OFFSET] = -1.0
        border[:, LATE, CLOCK_DRIFT] = -nodes.from_middle_s
        used = np.flatnonzero(weights)
        of_sensors = np.column_stack([np.eye(unknowns.sensors.size), unknowns.sensors.beyond(self.problem.prior)])
        border = border.reshape(weights.size, -1)[used] * weights.reshape(-1, 1)[used]
        border = np.vstack([border, self.problem.prior_whitener @ of_sensors])
        of_nodes = sparse.csr_array((weights.flat[used], (np.arange(len(used)), used)), (len(border), weights.size))
        shifts = np.arange(weights.size).reshape(weights.shape)[:, WOBBLE_SHIFT]
        rows = used.searchsorted(shifts)
        slopes = -border[rows, -1:] * (navigation.velocity / self._speeds() ** 2)[:, None]
        velocities = shifts + at.VELOCITY.start - WOBBLE_SHIFT.start
        places = tuple(index.ravel() for index in np.broadcast_arrays(rows[..., None], velocities[:, None]))
        return Rows(of_nodes + sparse.csr_array((slopes.ravel(), places), of_nodes.shape), border)

    def fitted_noise(self, weights: ImuWeights, solve: Callable[[np.ndarray], np.ndarray]) -> Noise:
        """Helmert's estimate of the variance components. Random probes give each one's share of the redundancy."""
        rng = np.random.default_rng(0)
        noise = weights.noise

        def fitted(sigma: float, found: float, probes: np.ndarray, of_nodes: sparse.sparray) -> float:
            expected = max(np.sum(probes * (probes - of_nodes @ solve(of_nodes.T @ probes))) / _NOISE_PROBES, 0.0)
            return sigma * np.sqrt((found + _NOISE_PRIOR_WEIGHT) / (expected + _NOISE_PRIOR_WEIGHT))

        whitener = self._robust_whitener(weights)
        of_nodes = self.rows(weights).of_nodes
        errors = whitener @ self.errors[..., None]
        sigmas = []
        for sensor, factor in enumerate((noise.gyro_factor, noise.accel_factor)):
            share = factor**2 * whitener @ self.motions.noises[:, sensor] @ whitener.swapaxes(1, 2)
            probes = np.linalg.cholesky(share + 1e-6 * np.eye(15)) @ rng.standard_normal(
                (len(share), 15, _NOISE_PROBES)
            )
            sigmas.append(
                fitted(factor, np.sum(errors * (share @ errors)), probes.reshape(-1, _NOISE_PROBES), of_nodes)
            )
        columns = np.arange(of_nodes.shape[1]).reshape(-1, NODE)
        for part, sigma, unit in ((WOBBLE_TURN, noise.wobble_rad, 1.0), (WOBBLE_SHIFT, noise.wobble_s, self._speeds())):
            values = self.unknowns.wobble[:, part.start - WOBBLE.start : part.stop - WOBBLE.start]
            whiteners = np.ones_like(values) / (sigma * unit)
            of_wobble = sparse.csr_array(
                (whiteners.ravel(), (np.arange(values.size), columns[:, part].ravel())), (values.size, columns.size)
            )
            probes = rng.standard_normal((values.size, _NOISE_PROBES))
            sigmas.append(fitted(sigma, np.sum((values * whiteners) ** 2), probes, of_wobble))
        return Noise._make(np.clip(sigmas, _LEAST_NOISE, _MOST_NOISE).tolist())

    def _speeds(self) -> np.ndarray:
        return np.hypot(np.linalg.norm(self.unknowns.navigation.velocity, axis=1, keepdims=True), _LEAST_SPEED)

    def _chi_squares(self, whitener: np.ndarray) -> np.ndarray:
        errors = self.errors / (1 + _OF_ACCEL * self.unknowns.sensors.accel_scale)
        return np.sum((whitener @ errors[..., None]) ** 2, axis=(1, 2))

    def _robust_whitener(self, weights: ImuWeights) -> np.ndarray:
        whitener = weights.whitener / (1 + _OF_ACCEL * self.unknowns.sensors.accel_scale)
        return whitener / np.sqrt(1 + self._chi_squares(weights.whitener) / weights.cauchy)[:, None, None]
