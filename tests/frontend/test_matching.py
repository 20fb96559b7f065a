"""Matching the tracks into a second camera, on rendered pairs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from codevio_jax import Camera, SecondCamera
from codevio_jax.frontend import FrontendConfig
from codevio_jax.frontend.stereo import StereoFrontend
from codevio_jax.frontend.tracker import Tracker
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.sensors.images import Image
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sim.sensors import default_rig

CONFIG = FrontendConfig()
IMAGES = range(50, 64)


@cache
def flight():
    return simulate_flight(seconds=3.5, sensors=Sensors(camera=default_rig().camera.resized(376, 240), stereo=True))


@cache
def pairs():
    return [(flight().render(index)[0], flight().render_second(index)) for index in IMAGES]


def tracked(calibration, images):
    tracker, frontend = Tracker(calibration.camera, 200, CONFIG), StereoFrontend(calibration, CONFIG)
    results = []
    for count, (first, second) in enumerate(images):
        image = Image(stamp_ns=0, time_s=count / 20, stamp_sigma_s=0.0, grey=first, second=second)
        results.append(frontend.add(TrackedImage(image, tracker.track(count / 20, first, np.eye(3))), is_starting=True))
    return results


def with_second(first_from_second, camera=None):
    calibration = flight().calibration
    second = SecondCamera(camera or calibration.second_camera.camera, calibration.imu_from_camera @ first_from_second)
    return replace(calibration, second_camera=second)


def first_from_second(calibration):
    return np.linalg.solve(calibration.imu_from_camera, calibration.second_camera.imu_from_camera)


def test_matches_lie_where_the_true_depth_puts_them_whatever_the_second_camera():
    """It is a fisheye of another size, above the first and upside down."""
    fisheye = Camera("equidistant", 400, 320, (205.0, 204.0, 198.0, 163.0, 0.01, 0.0, 0.0, 0.0))
    calibration = with_second(pose_matrix(exp(np.array([0.1, 0.05, 3.1])), np.array([0.02, -0.15, 0.01])), fisheye)
    other = replace(flight(), calibration=calibration)
    vars(other)["_atlas"] = flight()._atlas
    image, depth = flight().render(IMAGES[0])
    (result,) = tracked(calibration, [(image, other.render_second(IMAGES[0]))])
    view = result.view
    found = view.second.ids >= 0
    x, y = view.pixels[found].round().astype(int).T
    points = view.bearings[found] / view.bearings[found, 2:] * depth[y, x, None]
    pose = first_from_second(calibration)
    errors_px = np.linalg.norm(
        fisheye.project((points - pose[:3, 3]) @ pose[:3, :3]) - view.second.pixels[found], axis=1
    )
    assert found.sum() > 0.6 * view.track_count
    assert np.median(errors_px) < 0.2 and np.mean(errors_px < 1) > 0.88


def test_a_sound_rig_is_not_suspected():
    results = tracked(flight().calibration, pairs())
    assert all(result.view.second.track_count > 60 and result.stereo_fault is None for result in results)


@pytest.mark.parametrize("fault", ["swapped", "sign", "inverted"])
def test_cameras_the_wrong_way_round_are_found_and_never_used(fault):
    pose = first_from_second(flight().calibration)
    stated = {"swapped": pose, "sign": pose * (1, 1, 1, -1), "inverted": np.linalg.inv(pose)}[fault]
    results = tracked(with_second(stated), [pair[:: -1 if fault == "swapped" else 1] for pair in pairs()[:9]])
    assert results[-1].stereo_fault.cause == "reversed" and not any(result.view.second for result in results)


@pytest.mark.parametrize("frames", [1, -1])
def test_a_stream_that_is_a_frame_off_under_the_same_stamps_is_found(frames):
    images = [(pairs()[index][0], pairs()[index + frames][1]) for index in range(1, len(IMAGES) - 1)]
    fault = tracked(flight().calibration, images)[-1].stereo_fault
    assert fault.cause == "delayed" and fault.size == pytest.approx(50 * frames, rel=0.3)


def test_a_delay_of_a_part_of_a_frame_is_found():
    late = replace(flight(), capture_times_ns=flight().capture_times_ns + 12_000_000)
    vars(late)["_second_imager"] = flight()._second_imager
    images = [(pairs()[count][0], late.render_second(index)) for count, index in enumerate(IMAGES)]
    assert tracked(flight().calibration, images)[-1].stereo_fault.size == pytest.approx(12, rel=0.2)


def test_a_calibration_that_misses_by_pixels_is_told_from_a_delay():
    pose = first_from_second(flight().calibration) @ pose_matrix(exp(np.array([0.025, 0.0, 0.0])), 0)
    fault = tracked(with_second(pose), pairs())[-1].stereo_fault
    assert fault.cause == "misaligned" and fault.size == pytest.approx(0.025 * 230, rel=0.2)


def test_one_dark_image_at_rest_is_no_fault():
    """The pair before it would match, as if the second camera were late."""
    first, second = pairs()[0]
    rng = np.random.default_rng(0)
    images = [[image ^ rng.integers(0, 2, image.shape, np.uint8) for image in (first, second)] for _ in range(9)]
    images[1][1] = np.zeros_like(second)
    results = tracked(flight().calibration, images)
    assert not any(result.stereo_fault for result in results) and results[-1].view.second


def test_a_covered_or_frozen_camera_gives_no_matches_and_no_fault():
    (first, second), (later, _) = pairs()[:2]
    covered = np.random.default_rng(0).integers(0, 12, second.shape, np.uint8)
    for seconds in ([covered], [second, second]):
        result = tracked(flight().calibration, zip((first, later), seconds, strict=False))[-1]
        assert result.view.second is None and result.stereo_fault is None
