import numpy as np
import pytest
from initialize.windows import history
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import GRAVITY
from codevio_jax.filter import layout as at
from codevio_jax.frontend.standstill import imu_is_steady
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.initialize import StartConfig
from codevio_jax.initialize.start import NotYet
from codevio_jax.initialize.still import start_still

TIMES_S = np.arange(401) / 200
GYRO_BIAS = np.array([0.02, -0.05, 0.08])
CONFIG = StartConfig()


def standing(up, seed=0, shake=1.0, accel_bias=0.0, gain=1.0):
    """Gyro and accelerometer of a drone whose motors are running."""
    rng = np.random.default_rng(seed)
    motors = np.sin(2 * np.pi * (np.outer(TIMES_S, rng.uniform(45, 85, 6)) + rng.random(6)))
    noise = shake * motors * np.repeat([0.08, 1.5], 3) + rng.normal(0, np.repeat([0.003, 0.03], 3), motors.shape)
    return GYRO_BIAS + noise[:, :3], gain * GRAVITY * np.asarray(up) + accel_bias + noise[:, 3:]


def tilt_error(start, up):
    """About the world's x and y."""
    return np.cross(start.navigation.world_from_imu @ up, [0.0, 0.0, 1.0])[:2]


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0.6, -0.48, 0.64)])
@pytest.mark.parametrize("shake", [0.0, 1.0])
def test_gravity_and_gyro_bias_are_found_at_any_mounting_and_under_vibration(up, shake):
    start = start_still(history(TIMES_S, *standing(up, shake=shake)), 1.6, 2.0, CONFIG)
    np.testing.assert_allclose(start.navigation.world_from_imu @ up, [0, 0, 1], atol=2e-3)
    assert np.linalg.det(start.navigation.world_from_imu) == pytest.approx(1)
    np.testing.assert_allclose(start.navigation.gyro_bias, GYRO_BIAS, atol=1e-3)
    np.testing.assert_allclose(start.navigation.velocity, 0, atol=1e-12)


def test_the_covariance_ties_the_tilt_to_the_accelerometers_bias():
    """At rest the two cannot be told apart: each is unsure, and their sum is not."""
    rng, alone, jointly = np.random.default_rng(0), [], []
    for seed in range(60):
        up, bias = Rotation.random(random_state=seed).apply([0, 0, 1]), rng.normal(0, CONFIG.accel_bias_sigma, 3)
        start = start_still(history(TIMES_S, *standing(up, seed, accel_bias=bias)), 1.6, 2.0, CONFIG)
        error, states = np.append(tilt_error(start, up), bias - start.navigation.accel_bias), np.r_[:2, at.ACCEL_BIAS]
        covariance = start.covariance[np.ix_(states, states)]
        alone.append(error[:2] @ np.linalg.solve(covariance[:2, :2], error[:2]))
        jointly.append(error @ np.linalg.solve(covariance, error))
    assert 1.3 < np.mean(alone) < 2.7
    assert np.mean(jointly) < 6.5
    assert np.linalg.eigvalsh(covariance)[0] < np.linalg.eigvalsh(covariance[:2, :2])[0] / 10


def test_an_accelerometer_that_reads_high_is_rescaled_and_holds_the_rig_up():
    gyro, accel = standing((0, 0, 1), shake=0.0, gain=1.04)
    navigation = start_still(history(TIMES_S, gyro, accel), 1.6, 2.0, CONFIG).navigation
    force = navigation.world_from_imu @ ((1 + navigation.accel_scale) * accel.mean(0) - navigation.accel_bias)
    np.testing.assert_allclose(force, [0, 0, GRAVITY], atol=0.01)
    assert navigation.accel_scale == pytest.approx(1 / 1.04 - 1, abs=0.006)


def test_motion_before_the_rest_is_left_out():
    gyro, accel = standing((0, 0, 1))
    gyro[TIMES_S < 1.0] += 0.3
    start = start_still(history(TIMES_S, gyro, accel), 1.6, 2.0, CONFIG)
    np.testing.assert_allclose(start.navigation.gyro_bias, GYRO_BIAS, atol=2e-3)


@pytest.mark.parametrize(("gyro_sway", "accel_sway"), [(0.1, 0.0), (0.0, 1.0)])
def test_a_slow_sway_weaker_than_the_vibration_is_no_rest(gyro_sway, accel_sway):
    (gyro, accel), sway = standing((0, 0, 1)), np.outer(np.sin(2 * np.pi * TIMES_S), [0.6, 0.0, 0.0])
    imu = history(TIMES_S, gyro + gyro_sway * sway, accel + accel_sway * sway)
    assert imu_is_steady(history(TIMES_S, gyro, accel), 1.3, 1.8)
    assert not imu_is_steady(imu, 1.3, 1.8)
    with pytest.raises(NotYet, match="the IMU does not"):
        start_still(imu, 1.3, 1.8, CONFIG)


@pytest.mark.parametrize(("spin", "gain"), [(1.0, 1.0), (0.0, 0.0)], ids=["turntable", "free fall"])
def test_steady_readings_that_no_standing_rig_gives_are_refused(spin, gain):
    gyro, accel = standing((0, 0, 1), gain=gain)
    with pytest.raises(NotYet):
        start_still(history(TIMES_S, gyro + np.array([0, 0, spin]), accel), 1.6, 2.0, CONFIG)


def test_a_restart_takes_up_the_last_position_and_heading_but_keeps_its_own_gravity():
    up = np.array([0.6, -0.48, 0.64])
    start = start_still(history(TIMES_S, *standing(up)), 1.6, 2.0, CONFIG)
    heading, tilt = (Rotation.from_rotvec(vector).as_matrix() for vector in ([0, 0, 2.0], [0.05, 0, 0]))
    moved = start.ending_at(pose_matrix(tilt @ heading @ start.final_pose[:3, :3], np.array([1.0, 2.0, 3.0])))
    np.testing.assert_allclose(moved.navigation.position, [1, 2, 3])
    np.testing.assert_allclose(moved.navigation.world_from_imu, heading @ start.navigation.world_from_imu, atol=1e-9)
    tie = at.ORIENTATION, at.ACCEL_BIAS
    np.testing.assert_allclose(moved.covariance[tie], heading @ start.covariance[tie], atol=1e-12)
