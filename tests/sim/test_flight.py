from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import GRAVITY, ImuNoise
from codevio_jax.errors import InputError
from codevio_jax.recordings import ImageSample, read_asl_calibration, read_ground_truth
from codevio_jax.sim import PRESETS, Sensors, simulate_flight, simulate_tracks
from codevio_jax.sim.motion import follow

PERFECT = Sensors(imu_noise=ImuNoise(0, 0, 0, 0), gyro_bias_sigma=0, accel_bias_sigma=0)


def dead_reckoning_errors(flight):
    """Metres and radians at the last sample, integrating by the trapezoidal rule from the true start."""
    times_ns, gyro, accel = flight.imu
    start, end, dt = flight.state_at(times_ns[0]), flight.state_at(times_ns[-1]), 1 / flight.sensors.imu_rate_hz
    rotations = [start.world_from_imu[:3, :3]]
    for turn in Rotation.from_rotvec((gyro[1:] + gyro[:-1]) / 2 * dt).as_matrix():
        rotations.append(rotations[-1] @ turn)
    in_world = np.einsum("nij,nj->ni", rotations, accel) - [0, 0, GRAVITY]
    velocity = start.velocity + np.cumsum(np.vstack([[0, 0, 0], (in_world[1:] + in_world[:-1]) / 2 * dt]), axis=0)
    position = start.world_from_imu[:3, 3] + np.trapezoid(velocity, dx=dt, axis=0)
    turn_left = Rotation.from_matrix(rotations[-1].T @ end.world_from_imu[:3, :3])
    return np.linalg.norm(position - end.world_from_imu[:3, 3]), turn_left.magnitude()


def test_perfect_samples_integrate_to_the_true_pose():
    metres, radians = dead_reckoning_errors(simulate_flight(seconds=8, sensors=replace(PERFECT, imu_rate_hz=2000)))
    assert metres < 1e-4
    assert radians < 1e-6


def test_noise_and_bias_walks_have_the_calibrations_densities():
    noisy, perfect = (simulate_flight(seconds=60, sensors=replace(s, imu_rate_hz=400)) for s in (Sensors(), PERFECT))
    noise, state = noisy.calibration.imu_noise, noisy.state_at(noisy.imu.times_ns)
    assert np.std(noisy.imu.gyro - perfect.imu.gyro - state.gyro_bias) == pytest.approx(noise.gyro_noise * 20, rel=0.02)
    assert np.std(noisy.imu.accel - perfect.imu.accel - state.accel_bias) == pytest.approx(
        noise.accel_noise * 20, rel=0.02
    )
    assert np.diff(state.gyro_bias, axis=0).std() == pytest.approx(noise.gyro_random_walk / 20, rel=0.02)
    assert np.diff(state.accel_bias, axis=0).std() == pytest.approx(noise.accel_random_walk / 20, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_the_tour_stands_still_then_excites_every_axis_and_hits_nothing(seed):
    flight = simulate_flight(seconds=300, seed=seed, sensors=replace(PERFECT, imu_rate_hz=20))
    state = flight.state_at(flight.imu.times_ns)
    assert np.abs(state.velocity[:21]).max() < 1e-12
    assert np.abs(flight.imu.gyro[:21]).max() < 1e-12
    assert flight.imu.gyro[40:240].std(axis=0).min() > 0.15
    assert (np.diff(state.velocity[40:240], axis=0) * 20).std(axis=0).min() > 0.5
    assert flight.room.clearance(state.world_from_imu[:, :3, 3]).min() > 0.4


def test_a_seed_gives_one_flight_whatever_its_length():
    short, long, other = simulate_flight(seconds=3), simulate_flight(seconds=9), simulate_flight(seconds=3, seed=1)
    np.testing.assert_allclose(short.imu.accel, long.imu.accel[:601], atol=1e-9)
    np.testing.assert_array_equal([b.centre for b in short.room.furniture], [b.centre for b in long.room.furniture])
    assert not np.allclose(short.room.high, other.room.high)


def test_the_consumer_device_differs_from_what_it_states():
    flight = simulate_flight(seconds=10, sensors=PRESETS["consumer"])
    true, stated = flight.calibration, flight.stated_calibration
    offsets_s = (flight.capture_times_ns - flight.image_times_ns) / 1e9
    assert (stated.camera.width, stated.camera.height, len(flight.image_times_ns)) == (1280, 720, 300)
    assert offsets_s.mean() == pytest.approx(true.time_offset_s, abs=1e-4)
    assert (stated.time_offset_s, true.time_offset_s) == (0, 0.085)
    assert np.diff(flight.image_times_ns).min() > 0
    assert np.diff(flight.image_times_ns).std() > 3e6
    np.testing.assert_allclose(astuple(true.imu_noise), 10 * np.array(astuple(stated.imu_noise)))
    at_rest = flight.imu.accel[:200] - flight.state_at(flight.imu.times_ns[:200]).accel_bias
    assert np.linalg.norm(at_rest.mean(axis=0)) == pytest.approx(1.03 * GRAVITY, abs=0.01)


def test_samples_come_in_time_order_at_the_chosen_rates():
    samples = list(simulate_flight(seconds=2, sensors=Sensors(image_rate_hz=60, imu_rate_hz=50)).samples())
    assert np.diff([sample.time_ns for sample in samples]).min() >= 0
    assert (sum(isinstance(sample, ImageSample) for sample in samples), len(samples)) == (120, 221)


@pytest.mark.parametrize("arguments", [{"seconds": 0}, {"seconds": float("nan")}, {"seconds": 1e9}, {"seed": -1}])
def test_impossible_flights_are_refused(arguments):
    with pytest.raises(InputError, match="Choose"):
        simulate_flight(**arguments)


def test_following_poses_bridges_gaps_and_flipped_quaternions():
    times_s = np.delete(np.arange(0, 4, 0.01), slice(150, 200))
    quaternions = Rotation.from_rotvec(np.outer(times_s, [0, 0, 0.3])).as_quat()
    quaternions[::3] *= -1
    motion, probes_s = follow(times_s, np.outer(times_s, [1, 0, 0]), quaternions), np.linspace(0, 3.99, 80)
    np.testing.assert_allclose(motion.angular_rate(probes_s), np.tile([0, 0, 0.3], (80, 1)), atol=2e-3)
    np.testing.assert_allclose(motion.specific_force(probes_s), np.tile([0, 0, GRAVITY], (80, 1)), atol=1e-6)


def test_a_followed_flight_feels_what_the_real_imu_felt(data):
    recording = data / "euroc" / "MH_05_flight"
    flight, truth = simulate_flight(motion=recording, sensors=PERFECT), read_ground_truth(recording)
    assert flight.calibration.camera == read_asl_calibration(recording).camera
    assert np.abs(flight.state_at(truth.times_ns).world_from_imu[:, :3, 3] - truth.positions).max() < 0.02
    real = np.loadtxt(recording / "mav0" / "imu0" / "data.csv", delimiter=",")
    smoothed = [np.interp(flight.imu.times_ns, real[:, 0], gaussian_filter1d(column, 8)) for column in real.T[1:]]
    assert np.std(flight.imu.gyro - np.transpose(smoothed[:3]), axis=0).max() < 0.03
    assert np.std(flight.imu.accel - np.transpose(smoothed[3:]), axis=0).max() < 0.2


@pytest.mark.parametrize("preset", PRESETS)
def test_each_track_is_one_unhidden_point_on_a_surface(preset):
    flight = simulate_flight(seconds=5, sensors=PRESETS[preset])
    ids, pixels, depths = simulate_tracks(flight, 60, 0.0, 0)
    frames, slots = np.nonzero(ids >= 0)
    poses = flight.world_from_camera(flight.capture_times_ns)[frames]
    bearings = flight.calibration.camera.unproject(pixels[frames, slots])
    rays = np.einsum("nij,nj->ni", poses[:, :3, :3], bearings * (depths[frames, slots] / bearings[:, 2])[:, None])
    points = poses[:, :3, 3] + rays
    _, first, track = np.unique(ids[frames, slots], return_index=True, return_inverse=True)
    np.testing.assert_allclose(points, points[first][track], atol=1e-6)
    np.testing.assert_array_equal(slots, slots[first][track])
    assert flight.room.clearance(points[first]).max() < 1e-6
    assert min(flight.room.clearance(points - share * rays).min() for share in (0.01, 0.1, 0.3)) > 0
    lives_s = np.bincount(track) / flight.sensors.image_rate_hz
    assert 0.3 < np.median(lives_s) < 1.5
    assert lives_s.max() > 2
    assert (ids >= 0).mean() > 0.9


def test_tracks_have_the_pixel_noise_asked_for():
    flight = simulate_flight(seconds=2)
    exact, noisy = simulate_tracks(flight, 100, 0.0, 3), simulate_tracks(flight, 100, 0.7, 3)
    assert (noisy.pixels - exact.pixels)[exact.ids >= 0].std() == pytest.approx(0.7, rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_looking_around_turns_widely_on_one_spot_after_two_seconds_of_rest(seed):
    flight = simulate_flight(seconds=30, seed=seed, sensors=PERFECT, pattern="look-around")
    poses = flight.state_at(flight.imu.times_ns).world_from_imu
    assert np.abs(flight.imu.gyro[:400]).max() < 1e-9
    assert np.ptp(poses[:, :3, 3], axis=0).max() < 0.02
    assert Rotation.from_matrix(poses[0, :3, :3].T @ poses[:, :3, :3]).magnitude().max() > 1
    assert flight.room.clearance(poses[:, :3, 3]).min() > 0.3


def test_a_hover_climbs_and_then_stays_without_ever_being_still():
    flight = simulate_flight(seconds=30, pattern="hover")
    start, hovering = flight.state_at(flight.imu.times_ns[0]), flight.state_at(flight.imu.times_ns[800:])
    places = hovering.world_from_imu[:, :3, 3]
    assert places[:, 2].mean() - start.world_from_imu[2, 3] == pytest.approx(0.4, abs=0.02)
    assert np.ptp(places, axis=0).max() < 0.05
    assert 0.01 < np.median(np.linalg.norm(hovering.velocity, axis=1)) < 0.05
