from dataclasses import replace

import cv2
import numpy as np
import pytest

from codevio_jax.calibration import Camera
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sim.atlas import paint_atlas
from codevio_jax.sim.imaging import Imager
from codevio_jax.sim.raster import Rasterizer

IDEAL = Sensors(image_noise=0, exposure_s=0, exposure_change=0)
SMALL = Camera.pinhole(240, 160, 150, 150, 119.5, 79.5)


@pytest.fixture(scope="module")
def flight():
    return simulate_flight()


@pytest.fixture(scope="module")
def rasterizer_for(flight):
    faces = flight.room.faces()
    atlas = paint_atlas(flight.room, faces, np.random.default_rng(0))
    return lambda camera: Rasterizer(camera, faces, atlas)


@pytest.mark.parametrize(
    "camera",
    [
        Camera("radtan", 203, 131, (125, 124, 100, 66, -0.28, 0.07, 1e-3, -1e-3, 0)),
        Camera("equidistant", 160, 160, (55, 55, 80, 79, 0.004, 0, 0, 0)),
        Camera("double_sphere", 160, 160, (30, 30, 80, 79, -0.2, 0.6)),  # its corners have no ray
    ],
    ids=lambda camera: camera.model,
)
def test_every_pixel_sees_the_surface_that_its_ray_hits(flight, rasterizer_for, camera):
    rasterizer = rasterizer_for(camera)
    has_ray = rasterizer.rays.any(axis=-1)
    for pose in flight.world_from_camera(flight.capture_times_ns[30::70]):
        view = rasterizer.draw(pose)
        ranges = flight.room.cast(pose[:3, 3], rasterizer.rays[has_ray] @ pose[:3, :3].T)
        assert np.mean(np.abs(view.inverse_range[has_ray] * ranges - 1) > 1e-4) < 2e-4
        assert view.inverse_range[has_ray].min() > 0
        assert not view.inverse_range[~has_ray].any()


@pytest.mark.parametrize("index", [60, 130, 200])
def test_corners_flow_as_depth_and_poses_predict(flight, index):
    (image, depth), (next_image, _) = flight.render(index), flight.render(index + 1)
    corners = cv2.goodFeaturesToTrack(image, 150, 0.01, 15).reshape(-1, 2)
    camera, (pose, next_pose) = flight.calibration.camera, flight.world_from_camera(flight.capture_times_ns[index:][:2])
    bearings, next_from_this = camera.unproject(corners), np.linalg.solve(next_pose, pose)
    points = bearings / bearings[:, 2:] * depth[tuple(corners.astype(int).T[::-1])][:, None]
    predicted = camera.project(points @ next_from_this[:3, :3].T + next_from_this[:3, 3])
    next_image = cv2.multiply(next_image, image.mean() / next_image.mean())
    tracked, found, _ = cv2.calcOpticalFlowPyrLK(image, next_image, corners, None, winSize=(15, 15), maxLevel=4)
    errors = (tracked.reshape(-1, 2) - predicted)[found.ravel() > 0]
    assert len(errors) > 120
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.15
    assert np.abs(np.median(errors, axis=0)).max() < 0.04


def test_images_match_a_supersampled_rendering(flight, rasterizer_for):
    """Aliasing in textures or along edges would show as pixels that are far off."""
    coarse, fine = rasterizer_for(SMALL), rasterizer_for(SMALL.resized(960, 640))
    for pose in flight.world_from_camera(flight.capture_times_ns[::80]):
        smooth = cv2.GaussianBlur(fine.draw(pose).brightness, (0, 0), 2.0)
        expected = cv2.resize(smooth, (240, 160), interpolation=cv2.INTER_AREA)
        assert np.percentile(cv2.absdiff(coarse.draw(pose).brightness, expected), 99) <= 15


def test_a_view_has_blank_parts_as_well_as_corners(flight):
    for index in range(0, 240, 40):
        corners = cv2.KeyPoint_convert(cv2.FastFeatureDetector_create(15).detect(flight.render(index)[0]))
        assert len(corners) > 500
        assert 0.1 < np.mean(np.histogram2d(*corners.T, bins=(16, 10), range=((0, 752), (0, 480)))[0] == 0) < 0.6


def test_noise_blur_and_exposure_are_as_the_sensors_say(flight, rasterizer_for):
    rasterizer = rasterizer_for(SMALL)

    def images(times_s, **changes):
        imager = Imager(rasterizer, replace(IDEAL, **changes), np.random.default_rng(0))
        poses = lambda at_s: flight.motion.world_from_imu(at_s) @ flight.calibration.imu_from_camera  # noqa: E731
        return np.array([imager.capture(poses, time_s, index)[0] for index, time_s in enumerate(times_s)], float)

    def sharpness(image):
        return np.diff(image).std()

    first, second = images([0, 0.5], image_noise=3.0)
    assert np.std(first - second) / np.sqrt(2) == pytest.approx(3.0, rel=0.15)
    np.testing.assert_array_equal(images([0.5], exposure_s=0.05), images([0.5]))  # still, so no blur
    assert sharpness(images([5], exposure_s=0.05)) < 0.8 * sharpness(images([5]))
    times_s = np.arange(12)
    gains = images(times_s, exposure_change=1).mean(axis=(1, 2)) / images(times_s).mean(axis=(1, 2))
    assert gains.max() / gains.min() > 1.25


def test_an_image_does_not_depend_on_what_was_rendered_before(flight):
    first = flight.render(77)[0]
    flight.render(5)
    np.testing.assert_array_equal(flight.render(77)[0], first)


def test_a_rolling_shutter_takes_each_row_from_the_pose_at_its_own_time(flight, rasterizer_for):
    rasterizer, inner = rasterizer_for(SMALL), np.s_[10:-10]

    def poses(at_s):
        return flight.motion.world_from_imu(at_s) @ flight.calibration.imu_from_camera

    rolling, whole = (Imager(rasterizer, replace(IDEAL, readout_s=s), np.random.default_rng(0)) for s in (0.1, 0))
    image, depth = rolling.capture(poses, 5.0, 0)
    unskewed = whole.capture(poses, 5.0, 0)[0]
    for row in (15, 40, 120, 145):
        true_image, true_depth = whole.capture(poses, 5.0 + 0.1 * (row - 79.5) / 160, 0)
        error, skew = (cv2.absdiff(one, true_image)[row, inner].mean() for one in (image, unskewed))
        assert error < 0.3 * skew
        assert np.median(np.abs(depth / true_depth - 1)[row, inner]) < 2e-3
