"""The handheld rig and the walker's phone are what the docs say they are."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import GRAVITY, ImuNoise
from codevio_jax.cli import main
from codevio_jax.errors import InputError
from codevio_jax.recordings import ImuSample, read_asl_calibration, read_ground_truth
from codevio_jax.sim import PRESETS, Sensors, simulate_flight, spoil

PERFECT = Sensors(imu_noise=ImuNoise(0, 0, 0, 0), gyro_bias_sigma=0, accel_bias_sigma=0)


def power_between(signal, lowest_hz, highest_hz):
    """The variance in a band, of samples at 200 Hz."""
    hz, power = welch(signal, 200, nperseg=2000, axis=0)
    return power[(hz >= lowest_hz) & (hz < highest_hz)].sum(axis=0) * hz[1]


@pytest.mark.parametrize("seed", range(3))
def test_the_handheld_rests_and_then_moves_slowly_with_a_tremor(seed):
    flight = simulate_flight(seconds=60, seed=seed, sensors=PERFECT, pattern="handheld")
    state = flight.state_at(flight.imu.times_ns)
    assert np.abs(state.velocity[:280]).max() < 1e-9
    slow, fast = np.percentile(np.linalg.norm(state.velocity[600:], axis=1), [10, 90])
    assert 0.1 < slow < fast < 0.3
    assert (power_between(flight.imu.gyro, 7, 12) > 20 * power_between(flight.imu.gyro, 13, 100)).all()
    assert np.prod((flight.room.high - flight.room.low)[:2]) < 27
    assert flight.room.clearance(state.world_from_imu[:, :3, 3]).min() > 0.4


@pytest.mark.parametrize("seed", range(3))
def test_the_walker_steps_twice_a_second_and_each_heel_strike_rings(seed):
    flight = simulate_flight(seconds=60, seed=seed, sensors=PERFECT, pattern="walk")
    state = flight.state_at(flight.imu.times_ns)
    speeds = np.linalg.norm(state.velocity, axis=1)
    assert 0 < speeds[:280].max() < 0.1
    assert 0.55 < np.median(speeds) < 0.75
    upward = np.gradient(state.velocity[600:, 2], 1 / 200)
    hz, power = welch(upward, 200, nperseg=2000)
    assert hz[power[hz < 5].argmax()] == pytest.approx(1.9, abs=0.11)
    assert power_between(upward, 6, 13) > 0.5**2
    assert np.abs(upward).max() < GRAVITY
    assert flight.room.clearance(state.world_from_imu[:, :3, 3]).min() > 0.4


@pytest.mark.parametrize("pattern", ["handheld", "walk"])
def test_a_carried_path_is_smooth_enough_to_integrate(pattern):
    flight = simulate_flight(seconds=8, sensors=replace(PERFECT, imu_rate_hz=400), pattern=pattern)
    state = flight.state_at(flight.imu.times_ns)
    in_world = np.einsum("nij,nj->ni", state.world_from_imu[:, :3, :3], flight.imu.accel) - [0, 0, GRAVITY]
    gained = np.trapezoid(in_world, dx=1 / 400, axis=0)
    np.testing.assert_allclose(gained, state.velocity[-1] - state.velocity[0], atol=1e-3)


@pytest.mark.parametrize(("sensors", "pattern"), [("handheld", "handheld"), ("phone", "walk")])
def test_a_seed_gives_one_rig_and_one_path_whatever_the_length(sensors, pattern):
    short, long = (simulate_flight(seconds=s, sensors=PRESETS[sensors], pattern=pattern) for s in (4, 9))
    for begun, whole in zip(short.stamped_imu, long.stamped_imu, strict=True):
        np.testing.assert_allclose(begun[:-5] - whole[: len(begun) - 5], 0, atol=1e-9)
    np.testing.assert_array_equal(short.room.high, long.room.high)


def test_uncalibrated_axes_are_one_matrix_for_each_seed():
    skewed = replace(PERFECT, accel_axes_sigma=0.015, gyro_axes_sigma=0.004)
    errors = {"gyro": [], "accel": []}
    for seed in range(8):
        true, read = (simulate_flight(seconds=4, seed=seed, sensors=sensors).imu for sensors in (PERFECT, skewed))
        for name, found in errors.items():
            matrix, residuals, *_ = np.linalg.lstsq(getattr(true, name), getattr(read, name))
            assert residuals.max() < 1e-18
            found.append(matrix - np.eye(3))
    assert np.std(errors["accel"], axis=0).mean() == pytest.approx(0.015, rel=0.3)
    assert np.std(errors["gyro"], axis=0).mean() == pytest.approx(0.004, rel=0.3)


def test_a_slower_accelerometer_lags_by_half_its_period_and_keeps_its_density():
    slow = replace(PERFECT, accel_rate_hz=62.5)
    noisy = replace(slow, imu_noise=ImuNoise(0, 0, 0.002, 0))
    flight, with_noise = (simulate_flight(seconds=120, sensors=sensors) for sensors in (slow, noisy))
    times_s = np.arange(len(flight.imu.times_ns)) / 200
    np.testing.assert_allclose(
        flight.imu.accel[600:-5], flight.motion.specific_force(times_s[600:-5] - 0.008), atol=5e-3
    )
    noise = with_noise.imu.accel - flight.imu.accel
    np.testing.assert_allclose(np.sqrt(power_between(noise, 1, 6) / 5 / 2), 0.002, rtol=0.1)
    assert (power_between(noise, 50, 100) < 0.02 * power_between(noise, 0, 50)).all()


def test_stamps_on_arrival_are_late_and_bunched_but_in_order():
    flight = simulate_flight(seconds=30, sensors=PRESETS["phone"])
    stamps_ns = np.array([sample.time_ns for sample in flight.samples() if isinstance(sample, ImuSample)])
    np.testing.assert_array_equal(spoil(flight, []).imu.times_ns, stamps_ns)
    delays_s = (stamps_ns - flight.imu.times_ns) / 1e9
    assert delays_s.min() >= 0
    assert delays_s.mean() == pytest.approx(0.005 + 0.007, abs=1e-3)  # every other sample waits 10 ms for the fetch
    assert np.diff(stamps_ns).min() > 0
    assert np.mean(np.diff(stamps_ns) < 1e5) == pytest.approx(0.5, abs=0.05)


def test_the_stabiliser_takes_its_share_of_quick_pitch_and_yaw_and_leaves_roll():
    def tremor(stabilisation):
        flight = simulate_flight(seconds=20, sensors=replace(PERFECT, stabilisation=stabilisation), pattern="handheld")
        rotations = Rotation.from_matrix(flight.world_from_camera(flight.imu.times_ns)[:, :3, :3])
        return np.sqrt(power_between((rotations[:-1].inv() * rotations[1:]).as_rotvec(), 7, 12))

    # With a larger share, a steady turn uses up some of the lens's travel.
    np.testing.assert_allclose(tremor(0.1) / tremor(0.0), [0.9, 0.9, 1.0], atol=0.015)


def test_the_handheld_states_no_distortion_and_far_too_much_noise(tmp_path):
    assert main(["simulate", f"--out={tmp_path}", "--seconds=0.1", "--sensors=handheld", "--pattern=handheld"]) == 0
    stated = read_asl_calibration(tmp_path)
    true = json.loads((tmp_path / "simulation.json").read_text())["true_calibration"]
    assert stated.camera.intrinsics == (*true["camera"]["intrinsics"][:4], 0, 0, 0, 0, 0)
    assert true["camera"]["intrinsics"][4] > 0.05
    assert stated.imu_noise.accel_noise == 0.1 > 50 * true["imu_noise"]["accel_noise"]
    assert (stated.time_offset_s, true["time_offset_s"]) == (0, 0.05)


def test_the_phones_truth_keeps_the_sensors_own_clock(tmp_path):
    assert main(["simulate", f"--out={tmp_path}", "--seconds=0.1", "--sensors=phone", "--pattern=walk"]) == 0
    stamps_ns = np.loadtxt(tmp_path / "mav0/imu0/data.csv", np.int64, delimiter=",", usecols=0)
    true_times_ns = read_ground_truth(tmp_path).times_ns
    assert set(np.diff(true_times_ns)) == {10_000_000}
    assert (stamps_ns > true_times_ns).all()


@pytest.mark.parametrize("change", [{"accel_rate_hz": 0}, {"stabilisation": 2}, {"imu_latency_s": float("nan")}])
def test_impossible_sensors_are_refused(change):
    with pytest.raises(InputError, match="Choose from"):
        Sensors(**change)
