"""The images and the IMU as one problem for `optimize`, while each kind of noise is fitted to its residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from codevio_jax.filter import layout as at
from codevio_jax.optimize import Descent, minimize
from codevio_jax.optimize.sparse import SparseEquations, SparseSchur
from codevio_jax.smoother.inertial import Inertial, Noise
from codevio_jax.smoother.problem import EXTRINSICS, LENS, NODE, WOBBLE, Problem, Unknowns
from codevio_jax.smoother.vision import Vision

_CONVERGED = 0.0003  # the fall of the cost, as a share
_NOISE_FROM = 0.1  # the IMU's noise is fitted once the cost falls by less than this
_NOISE_SETTLED = 0.1
_GAUGE_WEIGHT = 1e6
_DAMPING = 1e-3  # holds what nothing measures, such as a part that no loop joins


class Solution(NamedTuple):
    unknowns: Unknowns
    noise: Noise
    sigmas_px: np.ndarray
    """Of the tracks, and of each loop's matches."""
    sensor_covariance: np.ndarray
    position_sigma_m: float = 0.0
    """Of the last node, from the first."""


def solve(
    problem: Problem, unknowns: Unknowns, noise: Noise, iterations: int, on_iteration: Callable[[], None]
) -> Solution:
    def reweight(descent: Descent[VisualInertialFit]) -> tuple[VisualInertialFit, bool]:
        on_iteration()
        inertial = descent.fit.inertial
        old = inertial.weights.noise
        new = inertial.fitted_noise(descent.equations.node_covariance_times) if descent.fall < _NOISE_FROM else old
        is_settled = bool(np.abs(np.log(np.divide(new, old))).max() < _NOISE_SETTLED)
        return VisualInertialFit(descent.fit.vision.with_fitted_noise(), inertial.with_noise(new)), is_settled

    start = VisualInertialFit(Vision.of(problem, unknowns), Inertial.of(problem, unknowns, noise))
    last = minimize(start, iterations, relative_tolerance=_CONVERGED, reweight=reweight)
    return Solution(
        unknowns=last.fit.vision.unknowns,
        noise=last.fit.inertial.weights.noise,
        sigmas_px=last.fit.vision.sigmas_px,
        sensor_covariance=last.equations.without_points.of_border.covariance(),
        position_sigma_m=last.equations.last_position_sigma_m(),
    )


@dataclass(frozen=True, eq=False)
class _Equations:
    vision: SparseSchur
    without_points: SparseEquations
    gradient: np.ndarray
    of_nodes: sparse.sparray
    """The nodes' own errors, by their part of a step."""

    def solve(self) -> np.ndarray:
        shared = self.without_points.solve()
        of_nodes, of_sensors = np.split(shared, [self.of_nodes.shape[1]])
        of_points = self.vision.own_steps(of_nodes.reshape(-1, NODE)[:, WOBBLE].ravel(), of_sensors[LENS])
        return np.concatenate([shared, of_points.ravel()])

    def node_covariance_times(self, columns: np.ndarray) -> np.ndarray:
        return self.of_nodes @ self.without_points.covariance_times(self.of_nodes.T @ columns)

    def last_position_sigma_m(self) -> float:
        columns = np.zeros((self.of_nodes.shape[0], 3))
        columns[-NODE:][at.POSITION] = np.eye(3)
        return float(np.sqrt(np.abs(np.sum(columns * self.node_covariance_times(columns)))))


@dataclass(frozen=True, eq=False)
class VisualInertialFit:
    """A step lists the nodes, the sensors and the points.

    In it, a node's last six errors are its camera's whole change and not its wobble. The images then tie only those
    together, which fills in far less.
    """

    vision: Vision
    inertial: Inertial

    @property
    def cost(self) -> float:
        return self.vision.cost + self.inertial.cost

    def linearized(self) -> _Equations:
        of_nodes, of_sensors = self._node_errors
        size, sensor_size = of_sensors.shape
        of_cameras = sparse.eye_array(size, format="csr")[np.arange(size) % NODE >= WOBBLE.start]
        of_lens = np.eye(sensor_size)[LENS]
        rows = self.inertial.rows()
        inertial = SparseEquations.of(
            rows.of_nodes @ of_nodes, rows.residuals, rows.of_sensors + rows.of_nodes @ of_sensors
        )
        vision = self.vision.linearized()
        damping = np.full(size, _DAMPING)
        damping[at.POSITION] = damping[at.ORIENTATION.stop - 1] = _GAUGE_WEIGHT  # the first position and yaw stay
        without_points = (vision.reduced().chained(of_cameras, of_lens) + inertial).damped(damping)
        of_vision = [of_cameras.T @ vision.shared.sparse_gradient, of_lens.T @ vision.shared.border.gradient]
        gradient = np.append(inertial.gradient + np.concatenate(of_vision), vision.own.gradient)
        return _Equations(vision, without_points, gradient, of_nodes)

    def moved(self, step: np.ndarray) -> "VisualInertialFit":
        of_nodes, of_sensors = self._node_errors
        node_steps, sensor_step, point_steps = np.split(step, np.cumsum(of_sensors.shape))
        points = self.vision.moved_points(point_steps.reshape(-1, 3), node_steps.reshape(-1, NODE)[:, WOBBLE])
        node_errors = (of_nodes @ node_steps + of_sensors @ sensor_step).reshape(-1, NODE)
        unknowns = self.vision.unknowns.moved(node_errors, sensor_step, points)
        return VisualInertialFit(
            Vision.of(self.vision.problem, unknowns, self.vision.sigmas_px), self.inertial.at(unknowns)
        )

    @cached_property
    def _node_errors(self) -> tuple[sparse.sparray, np.ndarray]:
        """By a step's nodes and by its sensors: the wobble is what the IMU and the extrinsics leave of the camera's."""
        cameras = self.vision.cameras
        count = len(cameras.position)
        blocks = np.tile(np.eye(NODE), (count, 1, 1))
        blocks[:, WOBBLE, : WOBBLE.start] = -cameras.of_node[..., : WOBBLE.start]
        of_nodes = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
        of_nodes.eliminate_zeros()
        of_sensors = np.zeros((count, NODE, self.vision.unknowns.sensors.size))
        of_sensors[:, WOBBLE, EXTRINSICS] = -cameras.of_extrinsics
        return of_nodes, of_sensors.reshape(count * NODE, -1)
