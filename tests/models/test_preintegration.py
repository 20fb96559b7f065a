import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from codevio_jax.geometry.host_rotations import small_angles
from codevio_jax.models.imu import FirstEstimates, ImuInterval, Navigation, integrate
from codevio_jax.models.preintegration import preintegrate

RNG = np.random.default_rng(0)
RATES, FORCES, STEPS_S = RNG.normal(size=(30, 3)), RNG.normal(0, 5, (30, 3)), RNG.uniform(0.001, 0.005, 30)


def test_a_rig_that_circles_arrives_where_the_circle_does():
    rate, radius_m = 2.0, 1.5
    steps = preintegrate(np.tile([0, 0, rate], (500, 1)), np.tile([0, rate**2 * radius_m, 0], (500, 1)), 0.002)
    edges = np.array([0, 200, 500])
    angles = rate * edges * 0.002
    circle = radius_m * np.column_stack([np.sin(angles), 1 - np.cos(angles), 0 * angles])
    first_velocity = np.array([rate * radius_m, 0, 0])
    np.testing.assert_allclose(steps.positions(edges) + np.outer(edges * 0.002, first_velocity), circle, atol=1e-5)
    np.testing.assert_allclose(steps.rotations[edges], Rotation.from_euler("z", angles[:, None]).as_matrix(), atol=1e-9)
    velocities = steps.velocities()[edges] + first_velocity
    np.testing.assert_allclose(velocities, steps.rotations[edges] @ first_velocity, atol=1e-5)


@pytest.mark.parametrize("sensor", [0, 1], ids=["gyro", "accelerometer"])
def test_the_jacobians_predict_what_other_readings_do_at_every_edge(sensor):
    edges = np.array([0, 11, 30])
    change = np.zeros((2, 30, 3))
    change[sensor] = 1e-6 * RNG.normal(size=(30, 3))
    before, after = preintegrate(RATES, FORCES, STEPS_S), preintegrate(RATES + change[0], FORCES + change[1], STEPS_S)
    found = np.hstack(
        [
            small_angles(after.rotations[edges] @ before.rotations[edges].swapaxes(1, 2)),
            after.positions(edges) - before.positions(edges),
            (after.velocities() - before.velocities())[edges],
        ]
    )
    predicted = np.einsum("ksij,sj,s->ki", before.jacobians(edges)[sensor], change[sensor], STEPS_S)
    np.testing.assert_allclose(predicted, found, rtol=0.01, atol=1e-13)


def test_jax_gives_what_numpy_gives():
    def results(*readings):
        steps = preintegrate(*readings)
        return steps.rotations, steps.positions(), steps.velocities(), *steps.jacobians()

    with jax.enable_x64():
        compiled = jax.jit(results)(RATES, FORCES, STEPS_S)
    for in_jax, in_numpy in zip(compiled, results(RATES, FORCES, STEPS_S), strict=True):
        assert isinstance(in_numpy, np.ndarray)
        np.testing.assert_allclose(in_jax, in_numpy, atol=1e-12)


def test_derivatives_are_finite_for_an_empty_interval_without_noise():
    def total(*inputs):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(integrate(*inputs)))

    zero, readings = np.zeros(3), np.zeros((4, 3))
    old = Navigation(np.eye(3), zero, zero, zero, zero, np.zeros(()))
    inputs = (
        old,
        FirstEstimates(zero, zero),
        ImuInterval(np.zeros(()), readings, readings, np.zeros(16)),
        0 * np.eye(3),
    )

    def derivatives(*inputs):
        return jax.grad(total, range(4))(*inputs), jax.jvp(total, inputs, jax.tree.map(jnp.ones_like, inputs))

    with jax.enable_x64():
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.jit(derivatives)(*inputs)))
