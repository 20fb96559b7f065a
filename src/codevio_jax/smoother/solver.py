"""Gauss-Newton with a line search, while each kind of noise is fitted to its residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from codevio_jax.filter import layout as at
from codevio_jax.smoother.inertial import ImuWeights, Inertial, Noise
from codevio_jax.smoother.problem import LENS, MOUNT, NODE, WOBBLE, Problem, Unknowns
from codevio_jax.smoother.vision import Reduced, Vision

_SHARES = (1.0, 0.4, 0.1, 0.02)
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


class _Step(NamedTuple):
    of_nodes: np.ndarray
    of_sensors: np.ndarray
    sensor_covariance: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]
    """With the nodes' block of the normal equations."""


def solve(
    problem: Problem, unknowns: Unknowns, noise: Noise, iterations: int, on_iteration: Callable[[], None]
) -> Solution:
    vision = Vision.of(problem, unknowns)
    inertial = Inertial.of(problem, unknowns)
    for _ in range(iterations):
        sigmas_px = vision.sigmas_px()
        weights = inertial.weights(noise)
        cost = vision.cost(sigmas_px) + inertial.cost(weights)
        reduced = vision.reduced(sigmas_px)
        step = _newton_step(reduced, inertial, weights)
        fall = 0.0
        for share in _SHARES:
            points = reduced.moved_points(step.of_nodes, step.of_sensors, share)
            trial = unknowns.moved(share * step.of_nodes, share * step.of_sensors, points)
            trial_vision = Vision.of(problem, trial)
            trial_inertial = Inertial.of(problem, trial)
            if (trial_cost := trial_vision.cost(sigmas_px) + trial_inertial.cost(weights)) < cost:
                fall = 1 - trial_cost / cost
                unknowns, vision, inertial = trial, trial_vision, trial_inertial
                break
        on_iteration()
        covariance = step.sensor_covariance
        position_sigma_m = _last_position_sigma_m(step)
        if fall < _NOISE_FROM:
            before = noise
            noise = inertial.fitted_noise(weights, step.solve)
            if fall < _CONVERGED and np.abs(np.log(np.divide(noise, before))).max() < _NOISE_SETTLED:
                break
        del step, reduced  # or two factorisations would be in memory at once
    return Solution(unknowns, noise, vision.sigmas_px(), covariance, position_sigma_m)


def _last_position_sigma_m(step: _Step) -> float:
    columns = np.zeros((*step.of_nodes.shape, 3))
    columns[-1, at.POSITION] = np.eye(3)
    columns = columns.reshape(-1, 3)
    return float(np.sqrt(np.abs(np.sum(columns * step.solve(columns)))))


def _newton_step(reduced: Reduced, inertial: Inertial, weights: ImuWeights) -> _Step:
    """The sensors' few columns are full, so they are eliminated last, by hand."""
    cameras = reduced.vision.cameras
    count = len(cameras.position)
    # In the solve, a node's last six errors are its camera's whole change and not its wobble. The images then tie
    # only those together, which fills in far less.
    blocks = np.tile(np.eye(NODE), (count, 1, 1))
    blocks[:, WOBBLE, : WOBBLE.start] = -cameras.of_node[..., : WOBBLE.start]
    change = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
    change.eliminate_zeros()
    of_cameras = sparse.eye_array(NODE * count, format="csr")[np.arange(NODE * count) % NODE >= WOBBLE.start]
    change_of_mount = -of_cameras.T @ cameras.of_mount.reshape(-1, 6)

    normal = of_cameras.T @ reduced.of_cameras.tocsr() @ of_cameras
    cross = of_cameras.T @ np.pad(reduced.cross, ((0, 0), (LENS.start, 0)))
    corner = np.pad(reduced.of_lens, (LENS.start, 0))
    for of_nodes, border in (inertial.rows(weights), inertial.priors(weights.noise)):
        border[:, MOUNT] += of_nodes @ change_of_mount
        changed = of_nodes.tocsr() @ change
        normal = normal + changed.T @ changed
        cross += changed.T @ border
        corner += border.T @ border
    damping = np.full(normal.shape[0], _DAMPING)
    damping[at.POSITION] = damping[at.ORIENTATION.stop - 1] = _GAUGE_WEIGHT  # the first position and yaw stay
    normal = sparse.csc_array(normal + sparse.diags_array(damping))
    factors = splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    solved = factors.solve(cross)
    corner -= cross.T @ solved
    covariance = np.linalg.inv(corner[:-1, :-1])
    sensor_step = -covariance @ corner[:-1, -1]
    node_steps = change_of_mount @ sensor_step[MOUNT] - change @ (solved @ np.append(sensor_step, 1.0))
    return _Step(
        of_nodes=node_steps.reshape(-1, NODE),
        of_sensors=sensor_step,
        sensor_covariance=covariance,
        solve=lambda columns: change @ factors.solve(change.T @ columns),
    )
