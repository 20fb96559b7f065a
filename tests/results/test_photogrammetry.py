import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pycolmap
import pytest
import trimesh
from cli.runs import codevio
from results.made_up_runs import depth_map, estimate, pose

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure
from codevio_jax.recordings.choices import Choices
from codevio_jax.results import RunSummary, RunWriter, formats
from codevio_jax.results.origin import Origin

LENS = Camera("radtan", 320, 240, (260.0, 255.0, 163.0, 117.0, -0.2, 0.04, 0.0, 0.0, 0.0))
CALIBRATION = Calibration(LENS, imu_from_camera=pose((0.1, 0, 0), (0, 0, np.pi / 2)))
WALL_Z_M = 2.0
STAMPS_NS = [10**18 + 100_000_000 * index for index in range(13)]
POSES = [pose((0.04 * index, 0.01 * index, 0), (0.002 * index**2, -0.02 * index, 0)) for index in range(13)]
PAINT = cv2.GaussianBlur(np.random.default_rng(0).normal(0, 300, (600, 600, 1)), (0, 0), 2)[..., None] + (170, 110, 60)


def photograph(world_from_camera, readout_turn=(0, 0, 0)):
    """RGB, of an orange wall."""
    rays = LENS.unproject(np.dstack(np.meshgrid(np.arange(320), np.arange(240))))
    rays += np.linspace(-0.5, 0.5, 240)[:, None, None] * np.cross(readout_turn, rays)
    rays = rays @ world_from_camera[:3, :3].T
    on_wall = world_from_camera[:2, 3] + WALL_Z_M * rays[..., :2] / rays[..., 2:]
    return cv2.remap(PAINT.clip(0, 255).astype(np.uint8), (300 + 130 * on_wall).astype(np.float32), None, 1)


def record(folder, images):
    """As cam1, so that the run's options matter. cam0 is upside down."""
    for camera, rows in (("cam0", slice(None, None, -1)), ("cam1", slice(None))):
        (folder / "mav0" / camera / "data").mkdir(parents=True)
        (folder / "mav0" / camera / "data.csv").write_text("".join(f"{ns},{ns}.png\n" for ns in STAMPS_NS))
        for stamp_ns, image in zip(STAMPS_NS, images, strict=True):
            cv2.imwrite(str(folder / "mav0" / camera / "data" / f"{stamp_ns}.png"), image[rows, :, ::-1])
    (folder / "mav0" / "imu0").mkdir()
    samples = (f"{ns},0,0,0,0,0,9.81\n" for ns in range(STAMPS_NS[0], STAMPS_NS[-1] + 10**8, 5_000_000))
    (folder / "mav0" / "imu0" / "data.csv").write_text("".join(samples))


def write_run(out, recording, images, has_depth=True, calibration=CALIBRATION):
    view = DepthCamera(LENS)
    with RunWriter(out) as writer:
        writer.keep_origin(Origin(recording, Choices(camera="cam1")))
        for index, (stamp_ns, image, world_from_camera) in enumerate(zip(STAMPS_NS, images, POSES, strict=True)):
            grey = view.undistort(image[..., 1], view.sources(Exposure(LENS, np.zeros(3))))
            keyframe = depth_map(2.0, 0.5, world_from_camera, stamp_ns, view.camera, image=grey)
            world_from_imu = world_from_camera @ np.linalg.inv(calibration.imu_from_camera)
            maps = (keyframe,) if has_depth and index % 3 == 0 else ()
            writer.add(estimate(stamp_ns, world_from_imu, maps, calibration=calibration))
        writer.finish(RunSummary("wall", {}, [], {"tracking": 1.0}, 1.0, len(images)))


@pytest.fixture(scope="module")
def images():
    return [photograph(world_from_camera) for world_from_camera in POSES]


@pytest.fixture(scope="module")
def original(tmp_path_factory, images):
    folder = tmp_path_factory.mktemp("wall")
    record(folder / "recording", images)
    write_run(folder / "run", folder / "recording", images)
    return folder


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original / "run", tmp_path / "run")


def exported_model(run, *options):
    assert codevio("export", run, "--format", "colmap", *options) == 0
    model = pycolmap.Reconstruction(run / "colmap" / "sparse" / "0")
    model.update_point_3d_errors()
    return model


def heights_m(model):
    return np.array([point.xyz[2] for point in model.points3D.values()])


@pytest.mark.parametrize("has_depth", [True, False])
def test_colmap_finds_the_wall_in_metres_and_in_full_colour_images(original, images, tmp_path, has_depth):
    write_run(tmp_path, original / "recording", images, has_depth)
    model = exported_model(tmp_path)
    assert model.num_reg_images() == 5 and model.num_points3D() > 300
    assert model.compute_mean_track_length() > 3.5 and model.compute_mean_reprojection_error() < 0.2
    assert np.median(np.abs(heights_m(model) - WALL_Z_M)) < 0.01
    last = model.find_image_with_name(f"{STAMPS_NS[-1]}.jpg")
    np.testing.assert_allclose(last.projection_center(), POSES[-1][:3, 3], atol=1e-5)
    bgr = cv2.imread(str(tmp_path / "colmap" / "images" / last.name))
    assert bgr.shape == (240, 320, 3) == (last.camera.height, last.camera.width, 3)
    np.testing.assert_allclose(bgr.mean(axis=(0, 1)), (60, 110, 170), atol=8)
    for number, point in model.points3D.items():
        assert {model.image(e.image_id).points2D[e.point2D_idx].point3D_id for e in point.track.elements} == {number}


def test_a_nerfstudio_ray_meets_the_paint_that_its_pixel_shows(run):
    assert codevio("export", run, "--format", "nerfstudio") == 0
    out = run / "nerfstudio"
    meta = json.loads((out / "transforms.json").read_text())
    frame = meta["frames"][-1]
    x, y = np.meshgrid(np.arange(meta["w"]) + 0.5, np.arange(meta["h"]) + 0.5)
    in_opengl = np.dstack([(x - meta["cx"]) / meta["fl_x"], -(y - meta["cy"]) / meta["fl_y"], -np.ones(x.shape)])
    matrix = np.array(frame["transform_matrix"])
    rays = in_opengl @ matrix[:3, :3].T
    assert (rays[..., 2] > 0).all()
    on_wall = matrix[:2, 3] + WALL_Z_M * rays[..., :2] / rays[..., 2:]
    expected = cv2.remap(PAINT[..., 1].clip(0, 255), (300 + 130 * on_wall).astype(np.float32), None, 1)
    assert np.abs(cv2.imread(str(out / frame["file_path"]))[..., 1] - expected).mean() < 2
    cloud = trimesh.load(out / meta["ply_file_path"])
    assert np.median(cloud.vertices[:, 2]) == pytest.approx(WALL_Z_M, abs=0.01)
    assert np.mean(cloud.colors[:, 0]) > np.mean(cloud.colors[:, 2]) + 50


def test_refined_poses_win(run):
    larger = np.array(POSES)
    larger[:, :3, 3] *= 1.5
    summary = json.loads((run / "summary.json").read_text())
    summary["refined"] = {"status": "done", "calibration": summary["calibration"]}
    (run / "summary.json").write_text(json.dumps(summary))
    (run / "keyframes_refined.txt").write_bytes(formats.tum_file(STAMPS_NS[::3], larger[::3]))
    shutil.copy(run / "trajectory.txt", run / "trajectory_refined.txt")
    assert np.median(heights_m(exported_model(run))) == pytest.approx(1.5 * WALL_Z_M, abs=0.02)


def test_a_rolling_shutter_s_skew_is_taken_out(original, tmp_path):
    readout_s = 0.06
    rates = np.gradient([cv2.Rodrigues(matrix[:3, :3])[0].ravel() for matrix in POSES], 0.1, axis=0)
    skewed = [photograph(matrix, readout_s * rate) for matrix, rate in zip(POSES, rates, strict=True)]
    record(tmp_path / "recording", skewed)
    write_run(tmp_path / "run", tmp_path / "recording", skewed, calibration=replace(CALIBRATION, readout_s=readout_s))
    assert np.median(np.abs(heights_m(exported_model(tmp_path / "run")) - WALL_Z_M)) < 0.01


def test_a_recording_that_has_moved_is_asked_for_and_another_is_refused(original, images, tmp_path, capsys):
    write_run(tmp_path, tmp_path / "gone", images)
    assert codevio("export", tmp_path, "--format", "colmap") == 2
    assert f"no longer at {tmp_path / 'gone'}. Give its new place with --recording" in capsys.readouterr().err
    moved = ["--recording", original / "recording"]
    assert codevio("export", tmp_path, "--format", "colmap", *moved, "--camera", "cam0") == 2
    assert "its images show something else" in capsys.readouterr().err
    assert not list(tmp_path.glob("*colmap*"))
    assert exported_model(tmp_path, *moved).num_reg_images() == 5


def test_a_run_that_noted_no_origin_exports_once_it_is_given(original, run, capsys):
    (run / "origin.json").unlink()
    assert codevio("export", run, "--format", "colmap") == 2
    assert "--recording" in capsys.readouterr().err
    assert exported_model(run, "--recording", original / "recording", "--camera", "cam1").num_reg_images() == 5


def test_images_without_texture_give_poses_alone_and_a_warning(tmp_path, capsys):
    blank = [np.full((240, 320, 3), 90, np.uint8)] * len(POSES)
    record(tmp_path / "recording", blank)
    write_run(tmp_path / "run", tmp_path / "recording", blank)
    model = exported_model(tmp_path / "run")
    assert (model.num_reg_images(), model.num_points3D()) == (5, 0)
    assert "5 of 5 images see fewer than" in capsys.readouterr().err
