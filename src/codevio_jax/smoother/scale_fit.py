"""How much too small or too large a path is, piece by piece, by the accelerometer's slow band.

Given the path's shape, the accelerometer is linear in the scale. So the fit needs no first guess, and since the noisy
sensor is what it predicts, no noise level either. Its chords are long enough for the images' errors not to count.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from codevio_jax.filter import Navigation
from codevio_jax.sensors.imu_history import ACCEL
from codevio_jax.smoother import models
from codevio_jax.smoother.problem import Nodes, Sensors

_CHORD_S = 0.5
_PIECE_S = 10.0
_LEAST_CHORDS = 4
_ROUNDS = 8
_SCALE_SIGMA, _SCALE_WALK = 10.0, 0.015  # as shares, the walk per square root of a second
_FACTORS = (0.05, 20.0)
_BIAS_SIGMA = 0.3  # m / s^2: in the IMU's axes, and in the world's, where it stands for an error of tilt
_BIAS_WALK = 0.02  # m / s^3 / sqrt(Hz), in the world's
_FIRST_NOISE, _LEAST_NOISE = 0.1, 0.005  # m / s^2 / sqrt(Hz)
_MEDIAN_LENGTH = 1.1  # of three standard normals, of whose variance the fit leaves a half
_CAUCHY_SIGMAS = 3.0


class ScaleFit(NamedTuple):
    factors: np.ndarray
    """For each node, what its speed must be multiplied by."""
    accel_bias: np.ndarray
    error: float
    """Of the path's scale as it is, as a share: the root mean square along the way."""
    sigma: float
    """Of the fit, likewise."""

    def applied(self, navigation: Navigation) -> Navigation:
        steps = np.diff(navigation.position, axis=0) * (self.factors[1:] + self.factors[:-1])[:, None] / 2
        return navigation._replace(
            position=navigation.position[0] + _summed(steps),
            velocity=navigation.velocity * self.factors[:, None],
            accel_bias=np.tile(self.accel_bias, (len(self.factors), 1)),
        )


class _Chords(NamedTuple):
    """Straight lines between nodes about `_CHORD_S` apart. The last four fields are for each two in a row."""

    middles_s: np.ndarray
    durations_s: np.ndarray
    velocities: np.ndarray
    """The camera's, by the path."""
    changes: np.ndarray
    """Of that velocity, by the IMU without a bias."""
    spans_s: np.ndarray
    world_from_imu: np.ndarray
    added_variances: np.ndarray
    """Of `changes`, for unknown readings. Infinite across a break."""


def fit_scale(nodes: Nodes, navigation: Navigation, sensors: Sensors) -> ScaleFit | None:
    """None if the path is too short."""
    chords = _chords(nodes, navigation, sensors)
    count = len(chords.middles_s)
    if count < _LEAST_CHORDS:
        return None
    of_changes, of_walk, of_priors = _rows(chords)
    wanted = chords.changes - np.diff(chords.velocities, axis=0)
    noise = _FIRST_NOISE
    residuals = np.zeros(count - 1)
    factors = np.ones(count)
    walk_sigmas = np.ones(count - 1)  # At first the scale may jump anywhere.
    for _ in range(_ROUNDS):
        sigmas = np.sqrt(noise**2 * chords.spans_s + chords.added_variances + (residuals / _CAUCHY_SIGMAS) ** 2)
        weights = np.repeat(1 / sigmas, 3)
        weighted = sparse.diags_array(weights) @ of_changes
        system = sparse.vstack([weighted, sparse.diags_array(1 / walk_sigmas) @ of_walk, of_priors])
        solver = splu(sparse.csc_array(system.T @ system))
        solution = solver.solve(weighted.T @ (weights * wanted.ravel()))
        factors = (1 + solution[:count]).clip(*_FACTORS)
        residuals = np.linalg.norm((of_changes @ solution).reshape(-1, 3) - wanted, axis=1)
        noise = max(float(np.median(residuals / np.sqrt(chords.spans_s))) / _MEDIAN_LENGTH, _LEAST_NOISE)
        usual = _SCALE_WALK * np.sqrt(chords.spans_s) * np.maximum(factors[1:], np.median(factors))
        walk_sigmas = np.hypot(usual, np.diff(factors) / 2)

    lengths = np.linalg.norm(chords.velocities, axis=1) * chords.durations_s + 1e-9
    pieces = ((chords.middles_s - chords.middles_s[0]) // _PIECE_S).astype(int)
    shares = (pieces == np.unique(pieces)[:, None]) * lengths / lengths.sum()
    means = np.pad(shares / shares.sum(1, keepdims=True), ((0, 0), (0, len(solution) - count)))
    # A factor that is large by chance must not make its own sigma small.
    variances = np.sum(means.T * solver.solve(means.T), axis=0) / np.minimum(means[:, :count] @ factors, 1.0) ** 2
    return ScaleFit(
        factors=np.interp(nodes.times_s, chords.middles_s, factors),
        accel_bias=solution[-3:],
        error=float(np.sqrt(np.average(np.log(factors) ** 2, weights=lengths))),
        sigma=float(np.sqrt(shares.sum(1) @ variances)),
    )


def _chords(nodes: Nodes, navigation: Navigation, sensors: Sensors) -> _Chords:
    zero = np.zeros_like(navigation.position)
    at_rest = navigation._replace(position=zero, velocity=zero, accel_bias=zero)
    starts = jax.tree.map(lambda values: values[:-1], at_rest)
    reached = models.motions(starts, nodes.intervals, sensors.rig.gyro_gain).end
    periods_s = np.diff(nodes.times_s)[:, None]
    reckoned = _summed(_summed(reached.velocity)[:-1] * periods_s + reached.position)
    levers = navigation.world_from_imu @ sensors.rig.camera_in_imu

    ends = np.flatnonzero(np.diff((nodes.times_s - nodes.times_s[0]) // _CHORD_S, prepend=-1))
    times_s = nodes.times_s[ends]
    durations_s = np.diff(times_s)

    def slopes(values: np.ndarray) -> np.ndarray:
        return np.diff(values[ends], axis=0) / durations_s[:, None]

    unknown = _summed(nodes.intervals.doubt[:, ACCEL].max(1, keepdims=True) ** 2 * periods_s)[ends, 0]
    is_joined = nodes.parts[ends[2:]] == nodes.parts[ends[:-2]]
    return _Chords(
        middles_s=times_s[:-1] + durations_s / 2,
        durations_s=durations_s,
        velocities=slopes(navigation.position + levers),
        changes=np.diff(slopes(reckoned + levers), axis=0),
        spans_s=(durations_s[1:] + durations_s[:-1]) / 2,
        world_from_imu=navigation.world_from_imu[ends[1:-1]],
        added_variances=np.where(is_joined, unknown[2:] - unknown[:-2], np.inf),
    )


def _rows(chords: _Chords) -> tuple[sparse.sparray, sparse.sparray, sparse.sparray]:
    """The changes of velocity, the steps of the scale, and the whitened priors.

    The unknowns are each chord's factor less 1, a bias in the world's axes for each change, and one in the IMU's.
    """
    count = len(chords.middles_s)
    of_axes = sparse.eye_array(3)
    steps = _differences(count)
    of_factors = sparse.kron(steps, of_axes) @ sparse.block_diag(chords.velocities[..., None])
    of_world_bias = sparse.diags_array(np.repeat(chords.spans_s, 3))
    of_imu_bias = (chords.world_from_imu * chords.spans_s[:, None, None]).reshape(-1, 3)
    bias_steps = sparse.diags_array(1 / (_BIAS_WALK * np.sqrt(chords.durations_s[1:-1]))) @ _differences(count - 1)
    world_bias = sparse.vstack([sparse.eye_array(1, count - 1) / _BIAS_SIGMA, bias_steps])
    scale = sparse.eye_array(count) / (_SCALE_SIGMA * count**0.5)
    return (
        sparse.hstack([of_factors, of_world_bias, sparse.csr_array(of_imu_bias)], format="csr"),
        sparse.hstack([steps, sparse.csr_array((count - 1, 3 * count))], format="csr"),
        sparse.block_diag([scale, sparse.kron(world_bias, of_axes), of_axes / _BIAS_SIGMA], format="csr"),
    )


def _differences(count: int) -> sparse.sparray:
    return sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)


def _summed(steps: np.ndarray) -> np.ndarray:
    return np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0)
