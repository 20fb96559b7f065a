"""Runs made up from a simulated room's exact geometry, with known faults, must get the scores of those faults."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import Camera
from codevio_jax.cli import main
from codevio_jax.errors import InputError
from codevio_jax.evaluation import evaluate_run
from codevio_jax.evaluation.reference import ProjectedCloud
from codevio_jax.recordings import Trajectory
from codevio_jax.sim import Sensors, write_recording
from codevio_jax.sim.sensors import default_rig

LENS = default_rig().camera.resized(376, 240)
PINHOLE = Camera.pinhole(112, 112, 68, 106, 55.5, 55.5)
RUN_FROM_TRUTH = np.array([[0.0, -1, 0, 3], [1, 0, 0, -1], [0, 0, 1, 2], [0, 0, 0, 1]])


def write_tum(path, times_ns, poses):
    poses = RUN_FROM_TRUTH @ poses
    rows = np.hstack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])
    lines = (
        f"{ns // 10**9}.{ns % 10**9:09d} {' '.join(map(str, row))}\n" for ns, row in zip(times_ns, rows, strict=True)
    )
    path.write_text("".join(lines))


def write_map(run, points):
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n"
    header += "property double x\nproperty double y\nproperty double z\nend_header\n"
    (run / "map.ply").write_bytes(
        header.encode() + (points @ RUN_FROM_TRUTH[:3, :3].T + RUN_FROM_TRUTH[:3, 3]).tobytes()
    )


def cast(flight, camera, time_ns, step=1):
    """The z-depths of a camera's pixels and their points in the world, by ray casting."""
    pose = flight.world_from_camera(time_ns)
    bearings = camera.unproject(np.dstack(np.meshgrid(range(0, camera.width, step), range(0, camera.height, step))))
    rays = (bearings / bearings[..., 2:]).reshape(-1, 3) @ pose[:3, :3].T
    depth = flight.room.cast(pose[:3, 3], rays)
    return depth.reshape(bearings.shape[:2]), pose[:3, 3] + rays * depth[:, None]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return tmp_path_factory.mktemp("recording")


@pytest.fixture(scope="module")
def flight(recording):
    return write_recording(recording, seconds=4, sensors=Sensors(camera=LENS, image_rate_hz=8, time_offset_s=0.1))


@pytest.fixture(scope="module")
def seen_points(flight):
    return np.concatenate([cast(flight, LENS, ns, step=5)[1] for ns in flight.capture_times_ns[8::2]])


@pytest.fixture(scope="module")
def original_run(flight, tmp_path_factory):
    """Its depth is 10 % too deep, its updated code 20 % and its zero code 50 %."""
    run, stamps_ns, times_ns = tmp_path_factory.mktemp("run"), flight.image_times_ns[1::5], flight.capture_times_ns
    write_tum(run / "trajectory.txt", times_ns, flight.state_at(times_ns).world_from_imu)
    write_tum(run / "keyframes.txt", stamps_ns, flight.world_from_camera(times_ns[1::5]))
    fields = dict(zip(("width", "height", "fx", "fy", "cx", "cy"), (112, 112, *PINHOLE.intrinsics[:4]), strict=True))
    (run / "depth_camera.json").write_text(json.dumps(fields))
    (run / "points").mkdir()
    for stamp_ns, time_ns in zip(stamps_ns, times_ns[1::5], strict=True):
        depth = cast(flight, PINHOLE, time_ns)[0]
        for folder, factor in {"depth": 1.1, "depth_updated_code": 1.2, "depth_zero_code": 1.5}.items():
            (run / folder).mkdir(exist_ok=True)
            cv2.imwrite(str(run / folder / f"{stamp_ns}.png"), np.rint(1000 * factor * depth).astype(np.uint16))
        rows = [f"{x},{110 - x},{depth[110 - x, x]},input\n{x},20,{2 * depth[20, x]},tracked\n" for x in range(5, 105)]
        (run / "points" / f"{stamp_ns}.csv").write_text("x,y,depth,role\n" + "".join(rows))
    return run


@pytest.fixture
def run(original_run, tmp_path):
    return shutil.copytree(original_run, tmp_path / "run")


def copy_without(recording, tmp_path, *names):
    return shutil.copytree(recording, tmp_path / "copy", ignore=shutil.ignore_patterns(*names))


def test_each_row_gets_its_own_error_and_all_share_one_scale(run, recording):
    scores = evaluate_run(run, recording)
    depth, factors = scores.depth, dict(depth=1.1, zero_code=1.5, updated_code=1.2, input_points=1, tracked_points=2)
    assert scores.poses.ate_m < 1e-4
    assert (depth.reference, depth.keyframes_scored, depth.rows["depth"].pixels) == ("depth images", 7, 7 * 112 * 112)
    assert depth.scale == pytest.approx(1.1, abs=1e-3)
    assert list(depth.rows) == list(factors)
    for name, factor in factors.items():
        assert depth.rows[name].as_is.mape == pytest.approx(factor - 1, abs=0.01)
        assert depth.rows[name].scale_removed.mape == pytest.approx(abs(factor / 1.1 - 1), abs=0.01)


def test_the_reference_for_a_keyframe_is_its_exact_depth(run, recording, flight):
    scores = evaluate_run(run, recording, max_keyframes=1)
    errors = scores.reference_depth(flight.image_times_ns[26]) - cast(flight, PINHOLE, flight.capture_times_ns[26])[0]
    assert np.median(np.abs(errors)) < 0.005  # a third of a pixel at 3 m
    assert scores.reference_depth(flight.image_times_ns[26] + 10**7) is None
    np.testing.assert_allclose(scores.errors.truth_from_run.matrix @ RUN_FROM_TRUTH, np.eye(4), atol=1e-4)


def test_a_point_cloud_gives_the_same_scale(run, recording, tmp_path):
    depth = evaluate_run(run, copy_without(recording, tmp_path, "depth0")).depth
    assert depth.reference == "point cloud"
    assert depth.scale == pytest.approx(1.1, abs=0.01)
    assert depth.rows["depth"].scale_removed.delta1 > 0.95


def test_a_cloud_keeps_the_nearest_point_and_drops_those_that_show_through():
    calibration = replace(default_rig(), camera=PINHOLE, imu_from_camera=np.eye(4))
    truth = Trajectory(np.array([0, 10**8]), np.zeros((2, 3)), np.array([[0, 0, 0, 1.0]] * 2))
    placed = np.array([[10, 10, 2.0], [10, 10, 5.0], [12, 12, 2.4], [11, 10, 2.2], [15, 10, 5.0], [50, 50, -3.0]])
    bearings = PINHOLE.unproject(placed[:, :2])
    points = (bearings / bearings[:, 2:] * placed[:, 2:]).astype(np.float32)
    depth = ProjectedCloud(points, truth, calibration, PINHOLE).depth(0)
    assert {(x, y): depth[y, x] for y, x in np.argwhere(depth)} == pytest.approx(
        {(10, 10): 2, (11, 10): 2.2, (15, 10): 5}
    )


@pytest.mark.parametrize("lacking", ["nothing", "depth0", "pointcloud0"])
def test_a_map_loses_accuracy_by_false_points_and_coverage_by_holes(run, recording, seen_points, tmp_path, lacking):
    truth = copy_without(recording, tmp_path, lacking)
    write_map(run, np.concatenate([seen_points, seen_points[::3] + np.array([0, 0, 10])]))
    with_false_points = evaluate_run(run, truth).map
    assert with_false_points.accuracy == pytest.approx(0.75, abs=0.01)
    assert with_false_points.coverage > 0.98
    write_map(run, seen_points[seen_points[:, 2] < 0.2])
    floor_only = evaluate_run(run, truth, max_keyframes=4).map
    assert floor_only.accuracy > 0.99
    assert 0.1 < floor_only.coverage < 0.6
    assert floor_only.coverage == pytest.approx(evaluate_run(run, truth).map.coverage, abs=0.015)


def test_a_mesh_is_scored_by_its_area_and_not_by_its_vertices(run, recording, seen_points):
    """A few large triangles on the floor, and as much area again in many small ones, far above it."""
    floor = seen_points[seen_points[:, 2] < 1e-6]
    cell_m = 0.2
    cells, counts = np.unique(np.floor(floor[:, :2] / cell_m), axis=0, return_counts=True)
    corners = cell_m * (np.pad(cells[counts > 20], ((0, 0), (0, 1)))[:, None] + [[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    true = trimesh.Trimesh(**trimesh.triangles.to_kwargs(corners))
    false = true.subdivide().subdivide().apply_translation([0, 0, 10])
    (true + false).apply_transform(RUN_FROM_TRUTH).export(run / "mesh.ply")
    scores = evaluate_run(run, recording)
    assert scores.mesh.accuracy == pytest.approx(0.5, abs=0.02) and 0.03 < scores.mesh.coverage < 0.6
    assert scores.map is None and "Mesh:" in scores.text() and scores.as_dict()["mesh"]["points"] > 1000


@pytest.mark.parametrize(("height_m", "accuracy"), [(0.08, 1), (0.11, 0)])
def test_the_maps_tolerance_is_ten_centimetres(run, recording, flight, seen_points, height_m, accuracy):
    raised = seen_points[seen_points[:, 2] < 1e-6] + [0, 0, height_m]
    write_map(run, raised[flight.room.clearance(raised) > height_m - 1e-3])
    assert evaluate_run(run, recording, max_keyframes=2).map.accuracy == pytest.approx(accuracy, abs=0.02)


def test_a_bound_on_the_cost_is_stated(run, recording):
    assert "3 of 7 keyframes" in evaluate_run(run, recording, max_keyframes=3).text()
    assert evaluate_run(run, recording, max_keyframes=0).depth is None


def test_a_recording_without_a_calibration_still_scores_the_poses(run, recording, tmp_path):
    scores = evaluate_run(run, copy_without(recording, tmp_path, "sensor.yaml"))
    assert scores.poses == evaluate_run(run, recording, max_keyframes=0).poses
    assert scores.depth is None and "no readable calibration" in scores.notes[-1]


def test_a_zipped_recording_scores_as_its_folder(run, recording, tmp_path):
    archive = shutil.make_archive(tmp_path / "recording", "zip", recording)
    assert evaluate_run(run, archive).as_dict() == evaluate_run(run, recording).as_dict()


def test_the_share_with_truth_and_what_was_left_out_are_stated(run, recording, tmp_path):
    truth = copy_without(recording, tmp_path, "depth0", "pointcloud0")
    table = truth / "mav0" / "state_groundtruth_estimate0" / "data.csv"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:202]))
    text = evaluate_run(run, truth).text()
    assert "8 of 32 have ground truth (0.9 of 3.9 s" in text
    assert "Depth is not scored" in text
    assert "degrees mean little" in text


@pytest.mark.parametrize(
    ("pattern", "content"),
    [
        ("depth/*.png", None),
        ("depth/*.png", b"not an image"),
        ("depth_zero_code/*.png", None),
        ("depth_zero_code/*.png", cv2.imencode(".png", np.ones((112, 112), np.uint8))[1].tobytes()),
        ("depth_camera.json", b'{"width": 112}'),
        ("points/*.csv", b"x,y,depth,role\n1,2\n"),
        ("points/*.csv", b"x,y,depth,role\n1,2,3,other\n"),
        ("points/*.csv", b"x,y,depth,role\nnan,2,3,input\n"),
        ("trajectory.txt", None),
    ],
    ids=range(9),
)
def test_a_damaged_file_is_named(run, recording, pattern, content):
    path = next(run.glob(pattern))
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(InputError, match=path.name):
        evaluate_run(run, recording)


def test_the_command_prints_json_alone_and_refuses_a_recording_without_truth(run, recording, tmp_path, capsys):
    assert main(["eval", str(run), "--truth", str(recording), "--json", "--align", "sim3"]) == 0
    output = capsys.readouterr()
    assert json.loads(output.out)["poses"]["alignment"] == "sim3"
    assert "did not finish" in output.err
    assert main(["eval", str(run), "--truth", str(copy_without(recording, tmp_path, "state_*", "*.png"))]) == 2
    assert "has no ground truth" in capsys.readouterr().err


@pytest.mark.parametrize("points", [np.zeros((0, 3)), np.full((1, 3), 50.0), np.full((20_000, 3), 1e6)], ids=len)
def test_an_empty_or_runaway_map_scores_nothing(run, recording, points):
    write_map(run, points)
    scores = evaluate_run(run, recording, max_keyframes=1).map
    assert (scores.accuracy, scores.coverage) == (0, 0)


def test_points_saved_again_by_a_spreadsheet_score_the_same(run, recording):
    expected = evaluate_run(run, recording, max_keyframes=2).depth
    for path in run.glob("points/*.csv"):
        path.write_text(path.read_text().upper().replace(",", "; ") + ";;;\n", encoding="utf-16", newline="\r\n")
    assert evaluate_run(run, recording, max_keyframes=2).depth == expected
