"""Poor sensors, dropouts and divergence, all with the default settings."""

from dataclasses import replace

import numpy as np
import pytest
from odometry.flights import TOUR_S, Image, render, run, tour
from scipy.spatial.transform import Rotation

from codevio_jax import Status
from codevio_jax.odometry.filter_run import FilterRun
from codevio_jax.sim import PRESETS, simulate_flight
from codevio_jax.sim.imu import ImuReadings, measure
from codevio_jax.sim.motion import follow

GOOD_ATE_M = 0.10


@pytest.fixture(scope="module")
def clip():
    return tour()


@pytest.fixture(scope="module")
def clean(clip):
    return run(clip)


def assert_survived(result):
    assert "lost" not in result.event_kinds() and result.statuses(TOUR_S - 1) == {Status.TRACKING}
    assert result.ate_m() <= GOOD_ATE_M


def assert_finite(result):
    assert all(np.isfinite(e.pose).all() and np.isfinite(e.covariance).all() for e in result.estimates)
    assert all(np.isfinite(item.depth).all() and np.isfinite(item.sigma).all() for item in result.depth_maps)


def darkened(clip, start_s, end_s):
    noise = np.random.default_rng(0).integers(0, 4, (len(clip.images), *clip.images[0].image.shape), np.uint8)
    images = [
        Image(image.time_ns, dark) if clip.within(image, start_s, end_s) else image
        for image, dark in zip(clip.images, noise, strict=True)
    ]
    return clip._replace(images=images)


def test_the_clean_tour_is_accurate_and_keeps_its_clock(clean):
    assert_survived(clean)
    assert "time-offset" not in clean.event_kinds()
    assert abs(clean.estimates[-1].calibration.time_offset_s) < 0.002


def test_a_second_of_darkness_is_coasted_through(clip):
    result = run(darkened(clip, 4, 5))
    assert_survived(result)
    assert result.statuses(4.8, 5) == {Status.COASTING}
    assert_finite(result)


def test_a_filter_that_turns_to_nan_is_lost_and_leaves_no_map_behind(clip, monkeypatch):
    end_step = FilterRun._end_step

    def spoiled(*arguments):
        step = end_step(*arguments)
        if step.time_s > 4.0 and step.tracked.view.keep:
            step.report.rig.lens[:] = step.report.world_from_cameras[:] = np.nan
        return step

    monkeypatch.setattr(FilterRun, "_end_step", spoiled)
    result = run(clip.until(5.0))
    assert "lost" in result.event_kinds() and result.depth_maps and result.odometry.latest_depth() is None
    assert all(np.isfinite(item.world_from_camera).all() for item in result.depth_maps)
    assert_finite(result)


def test_missing_images(clip):
    kept = [image for index, image in enumerate(clip.images) if index % 7 != 6 and not clip.within(image, 4, 4.5)]
    result = run(clip._replace(images=kept))
    assert_survived(result)
    assert [e.image_time_ns for e in result.estimates] == [image.time_ns for image in kept[-len(result.estimates) :]]


def test_a_gap_of_200_ms_in_the_imu_and_a_row_of_nan(clip, caplog):
    imu = [sample for sample in clip.imu if not clip.within(sample, 4, 4.2)]
    imu[600] = imu[600]._replace(accel=np.full(3, np.nan))
    result = run(clip._replace(imu=imu))
    assert_survived(result)
    assert result.statuses(4, 4.2) and "not finite" in caplog.text


@pytest.mark.parametrize(("gyro_error", "accel_error"), [(0.0, 40.0), (4.0, 0.0), (3e4, 3e4)])
def test_divergence_is_marked_and_a_fresh_start_continues_from_the_last_good_pose(
    clip, clean, caplog, gyro_error, accel_error
):
    def knocked(sample):
        return sample._replace(gyro=sample.gyro + gyro_error, accel=sample.accel + accel_error)

    result = run(clip._replace(imu=[knocked(s) if clip.within(s, 3.5, 3.8) else s for s in clip.imu]))
    assert [kind for kind in result.event_kinds() if kind in ("lost", "restarted")] == ["lost", "restarted"]
    assert "Lost at" in caplog.text
    assert_finite(result)

    statuses, positions = [estimate.status for estimate in result.estimates], result.poses()[:, :3, 3]
    lost, restart = statuses.index(Status.LOST), statuses.index(Status.RESTARTED)
    assert set(statuses[lost:restart]) == {Status.LOST} and set(statuses[restart + 1 :]) == {Status.TRACKING}
    assert np.linalg.norm(positions[lost : restart + 1] - positions[lost], axis=1).max() < 0.1
    # The held pose lies on the path from before the knock, and no line before it has run far away.
    sound = clean.poses()[:, :3, 3]
    assert np.linalg.norm(sound[:lost] - positions[lost], axis=1).min() < 0.1
    assert np.linalg.norm(sound[:lost] - positions[:lost], axis=1).max() < 1
    assert result.ate_m(clip.seconds(result.estimates[restart].time_ns)) <= GOOD_ATE_M


def test_zero_velocity_updates_stop_in_slow_smooth_motion():
    """At rest for a second, then gliding sideways at 4 cm / s without a turn, which the IMU cannot tell from rest."""
    flight, times_s = simulate_flight(seconds=5), np.linspace(0, 5, 501)
    pose = flight.motion.world_from_imu(0.0)
    travel_m = np.cumsum(0.04 * np.sin(np.pi / 2 * np.clip(times_s - 1, 0, 1)) ** 2) * times_s[1]
    quaternions = np.tile(Rotation.from_matrix(pose[:3, :3]).as_quat(), (len(times_s), 1))
    motion = follow(times_s, pose[:3, 3] + np.outer(travel_m, pose[:3, 1]), quaternions)
    imu_times_s = (flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9
    readings, _ = measure(motion, imu_times_s, flight.calibration.imu_noise, flight.sensors, np.random.default_rng(0))
    imu = ImuReadings(flight.imu.times_ns, readings[:, :3], readings[:, 3:])

    result = run(render(replace(flight, motion=motion, imu=imu)))
    assert result.statuses(0.8, 1) == {Status.STILL}
    assert not result.statuses(2) & {Status.STILL, Status.LOST}


@pytest.fixture(scope="module")
def faultless():
    """A run with the consumer's camera, but even frame times, one clock, a true accelerometer and honest figures."""
    timing = {"frame_jitter_s": 0.0, "stamp_jitter_s": 0.0, "time_offset_s": 0.0}
    sensors = replace(PRESETS["consumer"], accel_scale=1.0, stated_noise_factor=1.0, **timing)
    return run(render(simulate_flight(seconds=TOUR_S, sensors=sensors)))


@pytest.mark.parametrize("offset_s", [-0.12, 0.12])
def test_consumer_sensors_with_an_unstated_time_offset(faultless, offset_s):
    clip = tour("consumer")
    later_ns = round((clip.flight.calibration.time_offset_s - offset_s) * 1e9)
    result = run(clip._replace(images=[image._replace(time_ns=image.time_ns + later_ns) for image in clip.images]))
    assert_survived(result)
    assert result.estimates[-1].calibration.time_offset_s == pytest.approx(offset_s, abs=0.003)
    assert np.all(np.diff([estimate.time_ns for estimate in result.estimates]) > 0)
    assert result.ate_m() <= 2 * faultless.ate_m()
