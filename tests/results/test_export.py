import json

import cv2
import numpy as np
import pytest
from results.made_up_runs import START_NS, depth_map, estimate, pose, slide, write_run
from scipy.spatial.transform import Rotation

from codevio_jax.cli import main


@pytest.fixture
def run(tmp_path):
    depth, relative_sigma = np.full((48, 64), 2.0), np.full((48, 64), 0.02)
    depth[0, :2], relative_sigma[0, 2] = (0, 14), 0.3
    keyframe = depth_map(depth, relative_sigma, pose((1, 2, 3), (0, np.pi / 2, 0)))
    write_run(tmp_path / "run", [estimate(START_NS, pose(), (keyframe,))])
    return tmp_path / "run"


def test_a_tum_reader_finds_the_wall_where_the_camera_saw_it(run):
    assert main(["export", str(run), "--format", "tum-rgbd"]) == 0
    out = run / "tum-rgbd"
    time, image_name, _, depth_name = (out / "associations.txt").read_text().split()
    assert time == "1403715284.762142976"
    assert (out / "rgb.txt").read_text().splitlines()[3:] == [f"{time} {image_name}"]
    assert (out / "depth.txt").read_text().splitlines()[3:] == [f"{time} {depth_name}"]
    assert cv2.imread(str(out / image_name), cv2.IMREAD_UNCHANGED)[0, 0].tolist() == [90, 90, 90]
    depth = cv2.imread(str(out / depth_name), cv2.IMREAD_UNCHANGED) / 5000
    # Unseen; too far for the format; uncertain, and so rounded coarsely, but kept by default.
    assert depth[0, :3].tolist() == [0, 0, pytest.approx(2, rel=0.01)]
    camera, row = json.loads((out / "camera.json").read_text()), np.loadtxt(out / "groundtruth.txt")
    point = depth[30, 40] * np.array([(40 - camera["cx"]) / camera["fx"], (30 - camera["cy"]) / camera["fy"], 1])
    np.testing.assert_allclose(Rotation.from_quat(row[4:]).apply(point) + row[1:4], [3, 2.26, 2.66], atol=1e-6)


def test_the_camera_is_given_as_open3d_reads_it(run):
    assert main(["export", str(run)]) == 0
    camera = json.loads((run / "tum-rgbd" / "camera.json").read_text())
    by_columns = np.reshape(camera["intrinsic_matrix"], (3, 3), order="F")
    assert (camera["width"], camera["height"]) == (64, 48)
    assert by_columns.tolist() == [[50, 0, 31.5], [0, 50, 23.5], [0, 0, 1]]


def test_colour_is_exported_and_replaced_with_its_run(tmp_path):
    write_run(tmp_path, slide(1, colour=(200, 100, 30)))
    assert main(["export", str(tmp_path)]) == 0
    (path,) = (tmp_path / "tum-rgbd" / "rgb").iterdir()
    np.testing.assert_allclose(cv2.imread(str(path))[5, 5], [30, 100, 200], atol=2)
    assert cv2.imread(str(tmp_path / "images" / f"{START_NS}.png"), cv2.IMREAD_UNCHANGED).shape == (48, 64)
    write_run(tmp_path, slide(1), overwrite=True)
    assert not (tmp_path / "colour").exists()


def test_uncertain_depth_can_be_left_out(run, tmp_path):
    (tmp_path / "empty").mkdir()
    assert main(["export", str(run), "--out", str(tmp_path / "empty"), "--max-sigma", "0.1"]) == 0
    (path,) = (tmp_path / "empty" / "depth").iterdir()
    assert cv2.imread(str(path), cv2.IMREAD_UNCHANGED)[0, 2:4].tolist() == [0, 10_000]


def test_an_export_replaces_nothing(run, capsys):
    assert main(["export", str(run), "--out", str(run)]) == 2
    assert "already exists" in capsys.readouterr().err


def test_a_damaged_run_is_named_and_leaves_no_half_export(run, capsys):
    (run / "images" / f"{START_NS}.png").write_bytes(b"")
    before = set(run.iterdir())
    assert main(["export", str(run)]) == 2
    assert f"{START_NS}.png cannot be read" in capsys.readouterr().err
    assert set(run.iterdir()) == before


def test_an_unfinished_run_exports_with_a_warning(run, capsys):
    (run / "summary.json").unlink()
    assert main(["export", str(run)]) == 0
    assert "did not finish" in capsys.readouterr().err


def test_what_holds_no_depth_is_refused(tmp_path, capsys):
    assert main(["export", str(tmp_path)]) == 2
    assert "holds no run" in capsys.readouterr().err
    write_run(tmp_path, slide(3, keyframe_every=None))
    assert main(["export", str(tmp_path)]) == 2
    assert "--no-depth" in capsys.readouterr().err
