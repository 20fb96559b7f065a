"""The smoother's derivatives against central differences, on a few nodes near their solution."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from jacobians import assert_gradient, assert_jacobian, numerical_jacobian

from codevio_jax import SecondCamera
from codevio_jax.filter import ImuInterval, Navigation
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.models.rig import rig_of
from codevio_jax.optimize import Cauchy
from codevio_jax.sim import PRESETS
from codevio_jax.sim.sensors import default_rig
from codevio_jax.smoother import models
from codevio_jax.smoother.inertial import Inertial, Noise
from codevio_jax.smoother.points import with_stereo_matches
from codevio_jax.smoother.problem import (
    LENS,
    NODE,
    WOBBLE,
    AnchoredPoints,
    Nodes,
    Observations,
    Problem,
    Sensors,
    Unknowns,
)
from codevio_jax.smoother.solver import VisualInertialFit
from codevio_jax.smoother.vision import Vision

NODES, POINTS, PERIOD_S = 4, 6, 0.125
SENSORS = Sensors(replace(rig_of(default_rig()), gyro_gain=np.full((3, 3), 0.01)), accel_scale=0.02)


def flown(rng):
    densities = np.concatenate([np.full(10, 0.01), np.zeros(6)])
    intervals = [
        ImuInterval(np.float64(PERIOD_S), rng.normal(0.4, 0.1, (24, 3)), rng.normal((1, 0, 9), 1, (24, 3)), densities)
        for _ in range(NODES - 1)
    ]
    velocity, gyro_bias, accel_bias = np.array([(1.0, -0.5, 0.7), (0.01, 0.02, -0.01), (0.1, -0.05, 0.02)])
    first = Navigation(
        exp(np.array([0.1, -0.2, 0.7])), np.ones(3), velocity, gyro_bias, accel_bias, SENSORS.accel_scale
    )
    states = [stacked([first])]
    for interval in intervals:
        states.append(models.motions(states[-1], stacked([interval]), SENSORS.rig.gyro_gain).end)
    indices = np.arange(NODES)
    nodes = Nodes(PERIOD_S * indices, np.full(NODES, 1e-3), indices == 1, 0 * indices, stacked(intervals))
    return nodes, jax.tree.map(lambda *leaves: np.concatenate(leaves), *states)


def stacked(records):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *records)


def sizes_of(fit):
    return NODES * NODE, fit.vision.unknowns.sensors.size, 3 * POINTS


def with_second_camera(sensors):
    """Of another lens model, and turned about its axis."""
    first = default_rig()
    pose = first.imu_from_camera @ pose_matrix(exp(np.array([0.05, -0.1, 0.6])), np.array([0.2, 0.03, -0.02]))
    rig = rig_of(replace(first, second_camera=SecondCamera(PRESETS["fisheye"].camera, pose)))
    return replace(sensors, rig=replace(sensors.rig, other_cameras=rig.other_cameras))


@pytest.fixture(scope="module", params=["one camera", "two cameras"])
def fit(request):
    """Every node sees every point. Some pixels are off by enough for the losses to act."""
    sensors = SENSORS if request.param == "one camera" else with_second_camera(SENSORS)
    rng = np.random.default_rng(0)
    nodes, navigation = flown(rng)
    values = rng.uniform((-0.3, -0.3, 0.2), (0.3, 0.3, 0.5), (POINTS, 3))
    unknowns = Unknowns(navigation, np.zeros(NODES), np.zeros((NODES, 6)), sensors, values)
    point_of, node_of = np.divmod(np.arange(POINTS * NODES), NODES)
    seen = Observations(node_of, point_of, pixels=np.zeros((len(node_of), 2)), groups=0 * node_of)
    if sensors.rig.other_cameras:
        seen = with_stereo_matches(seen, second_pixels=seen.pixels)
    points = AnchoredPoints(np.zeros(POINTS, int), np.full(POINTS, 0.3), prior_weights=np.arange(POINTS) % 2 * 30.0)
    pixels = models.reprojections(unknowns, models.cameras(unknowns, nodes), points, seen).errors
    seen = models.in_first_pixels(unknowns, models.cameras(unknowns, nodes), points, seen)
    seen = seen._replace(pixels=pixels + 0.3 * rng.standard_t(3, pixels.shape))
    problem = Problem(nodes, seen, points, sensors, np.eye(sensors.size))
    exact = VisualInertialFit(Vision.of(problem, unknowns), Inertial.of(problem, unknowns, Noise()))
    return exact.moved(rng.normal(0, 1e-4, sum(sizes_of(exact))))


def test_the_imus_and_the_priors_jacobian(fit):
    inertial = replace(fit.inertial, weights=fit.inertial.weights._replace(loss=Cauchy(1e9)))
    unknowns = inertial.unknowns

    def residuals_after(step):
        of_nodes, of_sensors = np.split(step, [NODES * NODE])
        return inertial.at(unknowns.moved(of_nodes.reshape(-1, NODE), of_sensors, unknowns.points)).rows().residuals

    rows = inertial.rows()
    assert_jacobian(residuals_after, np.hstack([rows.of_nodes.toarray(), rows.of_sensors]), tolerance=2e-3)


def test_the_reprojections_jacobian(fit):
    """In a step of the solver, where a node's last six errors alone move its camera, and move no point."""
    seen = fit.vision.problem.observations
    found = fit.vision.reprojections
    rows = np.arange(len(seen.nodes))
    of_nodes = np.zeros((len(rows), 2, NODES, NODE))
    of_nodes[rows, :, seen.nodes, WOBBLE] = found.of_camera
    of_sensors = np.zeros((len(rows), 2, sizes_of(fit)[1]))
    of_sensors[..., LENS] = found.of_lens
    of_points = np.zeros((len(rows), 2, POINTS, 3))
    of_points[rows, :, seen.points] = found.of_point
    jacobian = np.hstack([part.reshape(2 * len(rows), -1) for part in (of_nodes, of_sensors, of_points)])

    numerical = numerical_jacobian(lambda step: fit.moved(step).vision.reprojections.errors.ravel(), sum(sizes_of(fit)))
    is_used = jacobian.any(0)
    lengths = np.linalg.norm(numerical, axis=0)
    assert (np.linalg.norm(jacobian - numerical, axis=0)[is_used] < 2e-3 * lengths[is_used]).all()
    assert lengths[~is_used].max() < 2e-3 * lengths.max()


def test_the_gradient_is_that_of_the_cost_with_its_losses(fit):
    """But for the anchor's camera: a prior on a depth is too weak for the anchor's own motion to be worth counting."""
    others = np.delete(np.arange(sum(sizes_of(fit))), WOBBLE)
    assert_gradient(fit, nudge=1e-7, tolerance=0.005, unknowns=others)
