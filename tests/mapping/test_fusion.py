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


def fused(depth_maps):
    dense_map = DenseMap()
    for item in depth_maps:
        dense_map.add(item)
    return dense_map.mesh()


def rays_of(camera):
    pixels = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))
    bearings = camera.unproject(pixels)
    return bearings / bearings[..., 2:]


def with_patch(background, patch):
    depth = np.full((48, 64), background)
    depth[14:34, 20:44] = patch
    return depth


def as_trimesh(mesh):
    return trimesh.Trimesh(mesh.positions, mesh.triangles, process=False)


def test_a_slanted_wall_is_found_whole_with_its_normal_and_brightness():
    normal, world_from_camera = np.array([0.6, 0, -0.8]), pose((100, -40, 3), (0.3, -1, 2))
    depth = -1.5 / (rays_of(SMALL_CAMERA) @ normal)
    mesh = fused([depth_map(depth, world_from_camera=world_from_camera)] * 2)
    in_camera = (mesh.positions - world_from_camera[:3, 3]) @ world_from_camera[:3, :3]
    errors_m = np.abs(in_camera @ normal + 1.5)
    # Around the outermost pixels' centres a voxel may have no pixel beyond it to interpolate with.
    at_rim = np.abs(SMALL_CAMERA.project(in_camera)[:, 0] - 31.5) > 31
    assert errors_m[~at_rim].max() < 0.01 and errors_m.max() < 0.02 and at_rim.mean() < 0.03
    assert np.median(mesh.normals @ world_from_camera[:3, :3] @ normal) > 0.999 and set(mesh.colours.ravel()) == {90}
    inner = (rays_of(SMALL_CAMERA) * depth[..., None])[4:-4, 4:-12].reshape(-1, 3)
    assert KDTree(in_camera).query(inner)[0].max() < 0.08


def test_a_wall_is_one_sheet_across_its_blocks():
    sheet = as_trimesh(fused([depth_map(2.0)] * 2))
    assert sheet.body_count == 1 and sheet.euler_number == 1 and sheet.is_winding_consistent
    assert sheet.area == pytest.approx(2.56 * 1.92, rel=0.15)


@pytest.mark.parametrize(
    "camera",
    [Camera.pinhole(504, 152, 290, 290, 245, 75), Camera.pinhole(201, 367, 130, 210, 90, 190), SMALL_CAMERA],
    ids=["wide", "tall", "small"],
)
def test_colours_land_where_the_camera_saw_them(camera):
    x, y, _ = np.moveaxis(rays_of(camera), -1, 0)
    colour = np.dstack([200 * (x > 0.1), 100 * (y > 0.1), np.full(x.shape, 30)]).astype(np.uint8)
    mesh = fused([depth_map(2.0, camera=camera, colour=colour)] * 2)
    x, y, z = mesh.positions.T
    clear = (np.abs(x - 0.2) > 0.05) & (np.abs(y - 0.2) > 0.05)
    expected = np.column_stack([200 * (x > 0.2), 100 * (y > 0.2), np.full(len(x), 30)])
    np.testing.assert_array_equal(mesh.colours[clear], expected[clear])
    np.testing.assert_allclose(z, 2.0, atol=0.005)
    assert len(np.unique(expected[clear], axis=0)) == 4


@pytest.mark.parametrize("scale", [1 / 8, 8, 128])
def test_a_street_maps_as_a_desk_does(scale):
    def mapped(scale):
        return fused(depth_map(scale * with_patch(3.0, 2.0), 0.04, pose((scale * x, 0, 0))) for x in (0, 0.01, 0.02))

    room, other = mapped(1), mapped(scale)
    assert len(room.triangles) > 3000 and set(other.colours.ravel()) == {90}
    assert as_trimesh(other).area == pytest.approx(scale**2 * as_trimesh(room).area, rel=0.01)
    assert len(other.triangles) == pytest.approx(len(room.triangles), rel=0.01)


def test_a_wall_seen_from_far_and_from_near_is_there_once_with_the_finer_detail():
    far, near = [depth_map(4.0)] * 8, [depth_map(2.0, world_from_camera=pose((0, 0, 2)))] * 20
    only_far, both = fused(far), fused(far + near)
    assert len(both.triangles) > 1.4 * len(only_far.triangles)
    assert 1 <= as_trimesh(both).area / as_trimesh(only_far).area < 1.1


def test_a_certain_view_outweighs_an_uncertain_one():
    uncertain, certain = depth_map(2.1, relative_sigma=0.1), depth_map(2.0, relative_sigma=0.01)
    for mesh in (fused([uncertain, certain]), fused([certain, uncertain])):
        assert len(mesh.positions) > 1000
        np.testing.assert_allclose(mesh.positions[:, 2], 2.0, atol=0.02)


def test_an_uncertain_view_beyond_the_truncation_does_not_move_a_certain_wall():
    """Its own wall may stay as well. A view says nothing of what lies over 3.4 voxels, here 17 cm, behind its surface:
    if it did, a shelf would wipe out the wall behind it."""
    uncertain, certain = depth_map(2.2, relative_sigma=0.1), depth_map(2.0, relative_sigma=0.01)
    for mesh in (fused([uncertain, certain]), fused([certain, uncertain])):
        z = mesh.positions[:, 2]
        in_front = z < 2.18
        np.testing.assert_allclose(z[in_front], 2.0, atol=0.02)
        assert in_front.sum() > 1000 and (mesh.sigma_m[~in_front] > 3 * mesh.sigma_m[in_front].max()).all()


def test_guesses_make_no_map():
    assert len(fused([depth_map(3.0, relative_sigma=0.2)] * 2).positions) == 0
    assert len(fused([depth_map(3.0, relative_sigma=0.5)] * 50).positions) == 0


def test_an_unsure_surface_stays_only_where_nothing_is_seen_better():
    unsure = [depth_map(3.0, relative_sigma=0.1)]
    sure = [depth_map(3.0, world_from_camera=pose((x, 0, 0))) for x in (10, 20)]
    assert len(fused(unsure).positions) > 1000 and fused(unsure + sure).positions[:, 0].min() > 5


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


def test_one_views_outliers_are_outvoted():
    """They must be less sure than the wall. One that claims to be as sure leaves a surface behind it: a single sure
    view has to make one, since a street is passed once, and the other views cannot see there, any more than into a room
    whose door has been shut."""
    views = [depth_map(2.0)] * 6 + [depth_map(with_patch(2.0, wrong), 0.05) for wrong in (1.6, 4.0)]
    positions = fused(views + views[:4]).positions
    np.testing.assert_allclose(positions[:, 2], 2.0, atol=0.02)
    assert KDTree(positions).query([0, 0, 2])[0] < 0.05


def test_missing_and_broken_depth_leaves_no_trace():
    depth = with_patch(2.0, 0)
    depth[:5], depth[-5:] = np.nan, np.inf
    nowhere = depth_map(world_from_camera=np.full((4, 4), np.nan))
    mesh = fused([depth_map(depth), depth_map(0.0), depth_map(-1.0), nowhere, depth_map(depth)])
    np.testing.assert_allclose(mesh.positions[:, 2], 2.0, atol=0.01)
    assert len(mesh.positions) > 500 and np.isfinite(mesh.normals).all() and np.isfinite(mesh.sigma_m).all()


def test_the_map_does_not_grow_with_time_spent_in_one_place():
    rng, dense_map, held = np.random.default_rng(0), DenseMap(), []
    for _ in range(640):
        depth, relative_sigma = spoiled(np.full((48, 64), 2.0), rng)
        dense_map.add(depth_map(depth.clip(1.7, 2.3), relative_sigma))
        held.append(dense_map._blocks.count)
    assert held[-1] < 1.05 * held[320]


def test_unbounded_errors_make_the_map_grow_only_with_the_logarithm_of_time():
    """It cannot stay constant: each error larger than all before it makes blocks, and no block is freed, since its
    votes for free space are what outweighs the next such error."""
    rng, dense_map, held = np.random.default_rng(0), DenseMap(), []
    for _ in range(640):
        dense_map.add(depth_map(*spoiled(np.full((48, 64), 2.0), rng)))
        held.append(dense_map._blocks.count)
    assert held[-1] - held[320] < 1.5 * (held[80] - held[40])


def test_a_place_left_behind_is_not_looked_at_and_is_refined_on_return():
    dense_map = DenseMap()
    for x, depth in [(0, 2.0), (0, 2.0), (100, 2.0), (100, 2.0), (0, 2.06), (0, 2.06)]:
        dense_map.add(depth_map(depth, world_from_camera=pose((x, 0, 0))))
    x, _, z = dense_map.mesh().positions.T
    np.testing.assert_allclose([np.median(z[x < 50]), np.median(z[x > 50])], [2.03, 2.0], atol=0.005)
    looked_at = dense_map._blocks.around(0, np.array([[97.0, -3, 0], [103, 3, 4]]).T)
    assert len(looked_at) > 100 and (dense_map._blocks.addresses[looked_at, 1] > 400).all()


def test_a_simplified_mesh_keeps_its_shape_and_colour():
    mesh = fused([depth_map(2.0)] * 2)
    simple = mesh.simplified(400)
    assert 200 < len(simple.positions) <= 400 and len(simple.triangles) <= 800
    assert set(simple.colours.ravel()) == {90}
    assert as_trimesh(simple).area > 0.8 * as_trimesh(mesh).area and (simple.normals[:, 2] < -0.99).all()


def test_a_room_is_mapped_better_than_its_depth_maps_show_it():
    """Only 72 % of it lies within 10 cm, since fusing can but average these errors, which are some 20 cm and smooth,
    and the mesh keeps nine tenths of the room. Its surest three tenths reach 84 %. Correcting depth by the images is
    the work of `depth/sweep.py`, before the map. What the mesh itself loses shows on exact depth."""
    camera, rng = Camera.pinhole(224, 160, 140.0, 140.0, 111.5, 79.5), np.random.default_rng(0)
    flight = simulate_flight(seconds=12, sensors=Sensors(camera=camera))
    depth_maps, exact, surfaces, unfused = [], [], [], []
    for index in range(30, len(flight.capture_times_ns), 6):
        (image, true_depth), view = flight.render(index), flight.world_from_camera(flight.capture_times_ns[index])
        depth_maps.append(depth_map(*spoiled(true_depth, rng), view, camera=camera, image=image))
        exact.append(depth_map(true_depth, 0.03, view, camera=camera, image=image))
        for points, depth in ((surfaces, true_depth), (unfused, depth_maps[-1].depth)):
            points.append((rays_of(camera) * depth[..., None])[::2, ::2].reshape(-1, 3) @ view[:3, :3].T + view[:3, 3])

    def share_near(points, others):
        return np.mean(KDTree(others).query(points, distance_upper_bound=0.1)[0] < np.inf)

    surface, positions = np.concatenate(surfaces), fused(depth_maps).positions
    assert share_near(np.concatenate(unfused)[::50], surface) < 0.6
    assert share_near(positions, surface) > 0.7 and share_near(surface[::50], positions) > 0.85
    positions = fused(exact).positions
    assert share_near(positions, surface) > 0.99 and share_near(surface[::50], positions) > 0.99


def test_the_files_open_in_a_standard_library(tmp_path):
    outcome = write_run(tmp_path, slide(20, colour=(200, 100, 30)))
    cloud, mesh = (trimesh.load(tmp_path / name, process=False) for name in ("map.ply", "mesh.ply"))
    assert len(cloud.vertices) == outcome.map_points > 1000 and len(mesh.faces) == outcome.mesh_triangles
    np.testing.assert_array_equal(cloud.vertices, mesh.vertices)
    np.testing.assert_allclose(cloud.vertices[:, 2], 2.0, atol=0.01)
    assert (cloud.colors[:, :3] == (200, 100, 30)).all() and (mesh.visual.vertex_colors == cloud.colors).all()
    assert (mesh.face_normals[:, 2] < -0.99).all()


def test_a_run_whose_map_is_empty_still_finishes(tmp_path):
    estimates = list(slide(1))
    estimates[0].depth_maps[0].depth[:] = 0
    outcome = write_run(tmp_path, estimates)
    assert outcome.map_points == 0 and b"element vertex 0\n" in (tmp_path / "map.ply").read_bytes()
    assert b"element face 0\n" in (tmp_path / "mesh.ply").read_bytes()
    assert "The map is empty" in outcome.report.read_text("utf-8")
