"""A user's residual sees the motion at its reading's stamp, and a reading that it cannot judge does no harm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filter.flights import SMALL
from filter.scene import quick_jit

from codevio_jax import estimator
from codevio_jax.estimator import measurements
from codevio_jax.filter import ImuInterval, Navigation
from codevio_jax.filter.state import starting_state
from codevio_jax.filter.updating import begin_update
from codevio_jax.models.rig import rig_of
from codevio_jax.sim.sensors import default_rig

SPINNING_UP = np.outer((np.arange(24) + 0.5) / 24, [0.0, 0.0, 0.2])  # to 0.2 rad / s in 0.1 s


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def updated(residual, late_s, values, height_m=0.0):
    navigation = Navigation(jnp.eye(3), height_m * jnp.eye(3)[2], *jnp.zeros((3, 3)), jnp.zeros(()))
    state = jax.tree.map(jnp.asarray, starting_state(rig_of(default_rig()), navigation, jnp.eye(16), SMALL, 0, 0))
    imu = ImuInterval(jnp.array(0.1), jnp.array(SPINNING_UP), jnp.tile(jnp.array([0, 0, 9.81]), (24, 1)), jnp.ones(4))
    sensors = measurements.checked({"own": estimator.Measurement(residual, size=len(values[0]))})
    readings = measurements.ImageReadings(jnp.ones(len(values), bool), jnp.array(late_s), jnp.array(values))
    (model,) = measurements.models(sensors, {"own": readings}, imu, lead_s=0.0)
    return model.apply(begin_update(state, jnp.zeros(state.layout.size), SMALL), SMALL).belief.error


def test_the_turn_rate_is_that_at_the_stamp():
    def residual(motion, states, reading):
        return (reading - motion.turn_rate[2]) / 0.01

    error = quick_jit(lambda: updated(residual, [-0.075, -0.025], [[0.05], [0.15]]))()
    np.testing.assert_allclose(error, 0.0, atol=1e-9)


def test_a_reading_whose_residual_is_not_finite_spoils_no_gradient():
    def corrected_m(height_m):
        def residual(motion, states, reading):
            return (reading[0] - motion.position[2]) / reading[1]

        return updated(residual, [0.0, 0.0], [[1.0, 0.0], [1.0, 1.0]], height_m)[5]

    assert quick_jit(jax.value_and_grad(corrected_m))(0.0) == pytest.approx((0.5, -0.5))
