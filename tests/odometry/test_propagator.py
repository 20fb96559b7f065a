"""The prediction between images, against the filter's own propagation."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from results.made_up_runs import estimate, pose

from codevio_jax.estimates import Status, _Inertial
from codevio_jax.models.imu import FirstEstimates, ImuInterval, Navigation, integrate
from codevio_jax.odometry.propagator import Propagator

PERIOD_NS = 5_000_000
RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(16, 16)) * np.repeat([1e-3, 1e-3, 2e-3, 1e-3, 1e-2, 1e-3], [3, 3, 3, 3, 3, 1])[:, None]
INERTIAL = _Inertial(ROOT @ ROOT.T, 0.02, 0.01 * RNG.normal(size=(3, 3)), white_noise=np.array([0.01, 0.05]))
START = replace(
    estimate(2_000_000, pose((1, 2, 3), (0.3, -0.2, 1))),
    velocity=np.array([1.0, -0.5, 0.2]),
    gyro_bias=np.array([0.01, 0.02, -0.03]),
    accel_bias=np.array([0.1, -0.2, 0.1]),
    _inertial=INERTIAL,
)


def reading(time_s):
    return np.array([0.5, -0.3, 0.8, 1.0, 2.0, 9.0]) + np.multiply.outer(time_s, [2, 1, -3, 5, -8, 4])


def by_the_filter(duration_s):
    readings = reading(START.time_ns / 1e9 + (np.arange(24) + 0.5) * duration_s / 24)
    position = START.pose[:3, 3]
    navigation = Navigation(START.pose[:3, :3], position, START.velocity, START.gyro_bias, START.accel_bias, 0.02)
    imu = ImuInterval(duration_s, readings[:, :3], readings[:, 3:], np.array([0.01, 0.0, 0.05, 0.0]))
    with jax.enable_x64():
        first = FirstEstimates(position, START.velocity)
        step = jax.device_get(jax.jit(integrate)(navigation, first, imu, INERTIAL.gyro_gain))
    noise = np.einsum("sik,sjk->ij", step.noise_root, step.noise_root)
    return step.navigation, step.transition @ INERTIAL.covariance @ step.transition.T + noise


@pytest.mark.parametrize("asks_every", [1, 20])
def test_it_is_the_filters_propagation_however_often_it_is_asked(asks_every):
    propagator = Propagator()
    for index in range(21):
        propagator.add(index * PERIOD_NS, reading(index * PERIOD_NS / 1e9).tolist())
        if index % asks_every == 0:
            found = propagator.latest(START)
    navigation, covariance = by_the_filter(0.098)
    assert found.time_ns == 20 * PERIOD_NS
    np.testing.assert_allclose(found.pose[:3], np.column_stack(navigation[:2]), atol=1e-5)
    np.testing.assert_allclose(found.velocity, navigation.velocity, atol=1e-5)
    sigmas = np.sqrt(np.diag(covariance))
    in_sigmas = (found._inertial.covariance - covariance) / np.outer(sigmas, sigmas)
    assert np.abs(in_sigmas).max() < 0.05
    np.testing.assert_allclose(found.velocity_covariance, covariance[6:9, 6:9], atol=0.02 * sigmas[6] ** 2)
    assert np.trace(found.velocity_covariance) > 2 * np.trace(INERTIAL.covariance[6:9, 6:9])


def test_stamps_that_are_shared_or_early_do_no_harm():
    propagator = Propagator()
    for time_ms in (10, 10, 10, 25, 20, 25, 40, 38):
        propagator.add(time_ms * 10**6, reading(0.02).tolist())
        found = propagator.latest(START)
    assert found.time_ns == 40 * 10**6
    np.testing.assert_allclose(found.pose[:3, 3], by_the_filter(0.038)[0].position, atol=1e-4)


def test_a_lost_pose_is_held_and_so_is_an_old_one():
    propagator = Propagator()
    for time_ns, origin in ((10**8, replace(START, status=Status.LOST)), (6 * 10**9, START)):
        propagator.add(time_ns, reading(0.0).tolist())
        held = propagator.latest(origin)
        assert (held.time_ns, held.status) == (time_ns, Status.LOST)
        assert np.array_equal(held.pose, START.pose) and not held.velocity.any()
