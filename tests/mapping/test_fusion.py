"""The dense map, on walls whose place is known and on a simulated room."""

import cv2
import numpy as np
import pytest
import trimesh
from results.made_up_runs import SMALL_CAMERA, depth_map, pose, slide, spoiled, write_run
from scipy.spatial import KDTree

from codevio_jax.calibration import Camera
from codevio_jax.mapping import DenseMap
from codevio_jax.sim import Sensors, simulate_flight

WIDE_CAMERA = Camera.pinhole(224, 224, 140.0, 140.0, 111.5, 111.5)


def fused(depth_maps):
    dense_map = DenseMap()
    for item in depth_maps:
        dense_map.add(item)
    return dense_map.cloud()


def rays_of(camera):
    pixels = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))
    bearings = camera.unproject(pixels)
    return bearings / bearings[..., 2:]


def with_patch(background, patch):
    depth = np.full((48, 64), background)
    depth[14:34, 20:44] = patch
    return depth


def test_a_slanted_wall_is_found_with_its_normal_and_brightness():
    normal, world_from_camera = np.array([0.6, 0, -0.8]), pose((100, -40, 3), (0.3, -1, 2))
    cloud = fused([depth_map(-1.5 / (rays_of(SMALL_CAMERA) @ normal), world_from_camera=world_from_camera)] * 2)
    normal_in_world = world_from_camera[:3, :3] @ normal
    np.testing.assert_allclose((cloud.positions - world_from_camera[:3, 3]) @ normal_in_world, -1.5, atol=0.01)
    assert np.median(cloud.normals @ normal_in_world) > 0.999 and set(cloud.grey) == {90} and len(cloud) > 1000


def test_a_certain_view_outweighs_an_uncertain_one():
    uncertain, certain = depth_map(2.2, relative_sigma=0.1), depth_map(2.0, relative_sigma=0.01)
    np.testing.assert_allclose(fused([uncertain, certain]).positions[:, 2], 2.0, atol=0.02)
    np.testing.assert_allclose(fused([certain, uncertain]).positions[:, 2], 2.0, atol=0.02)


def test_guesses_make_no_map():
    assert len(fused([depth_map(3.0, relative_sigma=0.5)] * 5)) == 0


def test_a_hall_has_a_map_too():
    assert len(fused([depth_map(12.0, relative_sigma=0.04)] * 4)) > 1000


def test_no_points_fly_between_an_edge_and_its_background():
    blurred = cv2.GaussianBlur(with_patch(3.0, 1.5), (3, 3), 0.8)
    z = fused([depth_map(blurred)] * 3).positions[:, 2]
    assert np.sum((blurred > 1.6) & (blurred < 2.9)) > 150
    assert np.sum((z > 1.6) & (z < 2.9)) == 0 and np.sum(z < 1.6) > 50 and np.sum(z > 2.9) > 1000


def test_what_later_views_see_through_is_removed_and_the_hole_filled():
    ghost, clear = [depth_map(with_patch(3.0, 1.5))] * 2, [depth_map(3.0)] * 12
    assert fused(ghost).positions[:, 2].min() < 1.6
    positions = fused(ghost + clear).positions
    assert positions[:, 2].min() > 2.9 and KDTree(positions).query([0, 0, 3])[0] < 0.1


def test_what_is_only_hidden_is_kept():
    positions = fused([depth_map(3.0)] * 2 + [depth_map(with_patch(3.0, 1.5))] * 20).positions
    assert KDTree(positions).query([[0, 0, 3], [0, 0, 1.5]])[0].max() < 0.1


def test_one_views_outlier_is_not_in_the_map():
    assert fused([depth_map(2.0)] * 2 + [depth_map(with_patch(2.0, 4.0))]).positions[:, 2].max() < 2.1


def test_missing_and_broken_depth_leaves_no_trace():
    depth = with_patch(2.0, 0)
    depth[:5], depth[-5:] = np.nan, np.inf
    cloud = fused([depth_map(depth), depth_map(0.0), depth_map(depth)])
    np.testing.assert_allclose(cloud.positions[:, 2], 2.0, atol=0.01)
    assert len(cloud) > 500 and np.isfinite(cloud.normals).all()


def test_the_images_correct_an_error_that_every_depth_map_shares():
    wallpaper = cv2.resize(np.random.default_rng(0).integers(40, 220, (45, 70), np.uint8), (350, 224))

    def views(brightness):  # of a wall at 2 m, where 0.2 m aside is 14 pixels, while the exposure changes
        for i in range(6):
            image = (brightness[:, 14 * i : 14 * i + 224] * (1 - 0.25 * (i % 2))).astype(np.uint8)
            yield depth_map(2.25, 0.1, pose((0.2 * i, 0, 0)), camera=WIDE_CAMERA, image=image)

    assert np.median(fused(views(wallpaper)).positions[:, 2]) == pytest.approx(2.0, abs=0.04)
    assert np.median(fused(views(np.full_like(wallpaper, 100))).positions[:, 2]) == pytest.approx(2.25, abs=0.01)


def test_the_map_does_not_grow_with_time_spent_in_one_place():
    rng, dense_map, held = np.random.default_rng(0), DenseMap(), []
    for _ in range(640):
        depth, relative_sigma = spoiled(np.full((48, 64), 2.0), rng)
        dense_map.add(depth_map(depth, relative_sigma))
        held.append(sum(part.shape[1] for part in dense_map._surfels.parts()))
    assert max(held[-64:]) < 1.1 * max(held[:64])


def test_a_place_left_behind_costs_no_time_and_is_refined_on_return():
    dense_map, near = DenseMap(), []
    for x, depth in [(0, 2.0), (0, 2.0), (100, 2.0), (100, 2.0), (0, 2.06), (0, 2.06)]:
        dense_map.add(depth_map(depth, world_from_camera=pose((x, 0, 0))))
        near.append(dense_map._surfels.near.shape[1])
    x, _, z = dense_map.cloud().positions.T
    assert max(near) < 1.1 * near[0]
    np.testing.assert_allclose([np.median(z[x < 50]), np.median(z[x > 50])], [2.03, 2.0], atol=0.005)


def test_a_room_is_mapped_better_than_its_depth_maps_show_it():
    camera, rng = Camera.pinhole(224, 160, 140.0, 140.0, 111.5, 79.5), np.random.default_rng(0)
    flight = simulate_flight(seconds=12, sensors=Sensors(camera=camera))
    depth_maps, surfaces, unfused = [], [], []
    for index in range(30, len(flight.capture_times_ns), 6):
        (image, true_depth), view = flight.render(index), flight.world_from_camera(flight.capture_times_ns[index])
        depth_maps.append(depth_map(*spoiled(true_depth, rng), view, camera=camera, image=image))
        for points, depth in ((surfaces, true_depth), (unfused, depth_maps[-1].depth)):
            points.append((rays_of(camera) * depth[..., None])[::2, ::2].reshape(-1, 3) @ view[:3, :3].T + view[:3, 3])

    def share_near(points, others):
        return np.mean(KDTree(others).query(points, distance_upper_bound=0.1)[0] < np.inf)

    surface, positions = np.concatenate(surfaces), fused(depth_maps).positions
    assert share_near(np.concatenate(unfused)[::50], surface) < 0.75
    assert share_near(positions, surface) > 0.85 and share_near(surface[::50], positions) > 0.7


def test_the_file_opens_in_a_standard_library(tmp_path):
    outcome = write_run(tmp_path, slide(20))
    cloud = trimesh.load(tmp_path / "map.ply")
    assert len(cloud.vertices) == outcome.map_points > 1000
    np.testing.assert_allclose(cloud.vertices[:, 2], 2.0, atol=0.01)
    assert (cloud.colors[:, :3] == 90).all()


def test_a_run_whose_map_is_empty_still_finishes(tmp_path):
    estimates = list(slide(1))
    estimates[0].depth_maps[0].depth[:] = 0
    outcome = write_run(tmp_path, estimates)
    assert outcome.map_points == 0 and b"element vertex 0\n" in (tmp_path / "map.ply").read_bytes()
    assert "The map is empty" in outcome.report.read_text("utf-8")
