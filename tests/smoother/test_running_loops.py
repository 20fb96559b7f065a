"""Loops while running, and an earlier map, on the flights that the smoother is tried on."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from smoother.scenes import BAY_M, NO_DEPTH, ate_m, hall, tour

from codevio_jax import Odometry, Status
from codevio_jax.evaluation import align
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.recordings import ImuSample
from codevio_jax.results import RunSummary, RunWriter
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import spoil


def flown(scene, *, from_s=0, until_s=99, change=lambda sample: sample, camera=None, **settings):
    flight, images = scene
    delivery = spoil(flight, [], images=images)
    calibration = replace(delivery.stated_calibration, camera=camera or delivery.stated_calibration.camera)
    odometry = Odometry(calibration, replace(NO_DEPTH, **settings))
    samples = (change(sample) for sample in delivery.samples() if from_s <= seconds(sample.time_ns) < until_s)
    ready = [*estimates_by_image(odometry, samples, Stopwatch()), odometry.finish()]
    return [estimate for estimates in ready for estimate in estimates]


def seconds(time_ns):
    return (time_ns - tour()[0].imu.times_ns[0]) / 1e9


def in_map(estimates):
    placed = [each for each in estimates if each.map_from_odom is not None and each.status != Status.FINISHED]
    return [each.time_ns for each in placed], np.array([each.map_from_odom @ each.pose for each in placed])


def written(estimates, out):
    with RunWriter(out) as writer:
        for estimate in estimates:
            writer.add(estimate)
        writer.finish(RunSummary("flight", {}, [], {}, 1.0, len(estimates)))
    return out


@pytest.fixture(scope="module")
def mapping():
    return flown(tour(), until_s=18, loops=True)


@pytest.fixture(scope="module")
def saved(mapping, tmp_path_factory):
    return written(mapping, tmp_path_factory.mktemp("map"))


def test_the_filters_poses_stay_as_they_are_and_the_corrections_repeat(mapping):
    plain = flown(tour(), until_s=18)
    np.testing.assert_array_equal([each.pose for each in plain], [each.pose for each in mapping[:-1]])
    assert all(each.map_from_odom is None for each in plain)
    np.testing.assert_array_equal(in_map(flown(tour(), until_s=18, loops=True))[1], in_map(mapping)[1])


def test_after_a_loss_a_known_place_puts_the_rig_back():
    def knocked(sample):
        is_hit = isinstance(sample, ImuSample) and 9 < seconds(sample.time_ns) < 9.3
        return sample._replace(gyro=sample.gyro + 4.0) if is_hit else sample

    estimates = flown(tour(), change=knocked, loops=True)
    assert Status.RESTARTED in [each.status for each in estimates]
    ends = [each for each in estimates[:-1] if not 8 < seconds(each.time_ns) < 26]
    times_ns, poses = in_map(ends)
    assert ate_m(tour()[0], times_ns, poses) < 0.05 < 0.2 < ate_m(tour()[0], times_ns, [each.pose for each in ends])


def test_another_camera_finds_the_rig_in_a_saved_map(mapping, saved, tmp_path):
    flight, images = tour()
    lens = flight.calibration.camera
    other = replace(lens, intrinsics=(*(1.25 * np.array(lens.intrinsics[:2])), *lens.intrinsics[2:4], 0, 0, 0, 0, 0))
    pixels = np.stack(np.meshgrid(np.arange(lens.width), np.arange(lens.height)), axis=-1)
    sources = lens.project(other.unproject(pixels)).astype(np.float32)
    zoomed = [cv2.remap(image, sources, None, cv2.INTER_LINEAR) for image in images]
    before = {path: path.read_bytes() for path in saved.iterdir()}
    estimates = flown((flight, zoomed), from_s=18, camera=other, map=str(saved))

    assert estimates[0].status == Status.LOCALIZING and estimates[-2].status == Status.TRACKING
    mapped_ns, mapped = in_map(mapping)
    true_from_map = align(mapped[:, :3, 3], flight.state_at(mapped_ns).world_from_imu[:, :3, 3])
    times_ns, poses = in_map(estimates)
    errors = true_from_map.apply(poses[:, :3, 3]) - flight.state_at(times_ns).world_from_imu[:, :3, 3]
    assert len(times_ns) > 30 and np.linalg.norm(errors, axis=1).max() < 0.12
    assert len((written(estimates, tmp_path) / "trajectory_map.txt").read_text().splitlines()) == len(times_ns)
    assert before == {path: path.read_bytes() for path in saved.iterdir()}


def test_the_map_of_another_building_gives_no_pose(saved, tmp_path):
    estimates = flown(hall(), until_s=8, map=str(saved))
    assert {each.status for each in estimates[:-1]} == {Status.LOCALIZING}
    assert not (written(estimates, tmp_path) / "trajectory_map.txt").exists()
    assert json.loads((tmp_path / "summary.json").read_text())["places"]["recognized"] is False


def test_a_hall_of_identical_bays_has_no_false_loop():
    estimates = flown(hall(), loops=True)
    assert estimates[-1]._map.fields()["loops"] >= 2
    assert max(np.linalg.norm(each.map_from_odom[:3, 3]) for each in estimates) < 0.1 * BAY_M
