"""What a run leaves on disk: when it finishes, when it is cut short, and beside the user's own files."""

import errno
import json
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from results.made_up_runs import START_NS, depth_map, estimate, pose, slide, write_run
from scipy.spatial.transform import Rotation

from codevio_jax.errors import EstimatorError, InputError
from codevio_jax.estimates import Status
from codevio_jax.recordings import read_tum
from codevio_jax.results import RunWriter


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def read_png(path):
    return cv2.imread(str(path), cv2.IMREAD_UNCHANGED)


def assert_readable_but_unfinished(out):
    assert not (out / "summary.json").exists() and not (out / "report.html").exists()
    assert (out / "trajectory.txt").read_text().endswith("\n")
    assert np.loadtxt(out / "trajectory.txt", ndmin=2).shape[1] == 8
    assert all(read_png(path) is not None for path in out.rglob("*.png"))
    for line in (out / "keyframes.txt").read_text().splitlines() if (out / "keyframes.txt").exists() else ():
        assert (out / "sigma" / f"{line.split()[0].replace('.', '')}.png").exists()


def test_poses_come_back_with_every_nanosecond(tmp_path):
    half_turns = Rotation.from_rotvec(np.pi * np.eye(3))
    rotations = Rotation.concatenate([Rotation.random(50, rng=0), half_turns, Rotation.identity(1)])
    poses = [pose((i, -0.5, 1e3), vector) for i, vector in enumerate(rotations.as_rotvec())]
    times_ns = [START_NS + i * 50_000_001 for i in range(len(poses))]
    write_run(tmp_path, map(estimate, times_ns, poses))
    written = read_tum(tmp_path / "trajectory.txt")
    assert written.times_ns.tolist() == times_ns
    np.testing.assert_allclose(written.positions, np.array(poses)[:, :3, 3], atol=1e-6)
    assert (Rotation.from_quat(written.quaternions_xyzw) * rotations.inv()).magnitude().max() < 1e-8


def test_a_time_just_before_zero_keeps_its_sign(tmp_path):
    write_run(tmp_path, [estimate(-5_000_000, pose())])
    assert (tmp_path / "trajectory.txt").read_text().startswith("-0.005000000 ")


def test_depth_is_millimetres_and_zero_only_where_unseen(tmp_path):
    depth = np.full((48, 64), 2.0)
    depth[0, :4] = 0, 1e-4, 1.2346, 500
    keyframe = depth_map(depth, imu_time_ns=START_NS + 80_000_000)
    write_run(tmp_path, [estimate(START_NS, pose(), (keyframe,))], keep_zero_code=True)
    first_pixels = {name: read_png(tmp_path / name / f"{START_NS}.png")[0, :4].tolist() for name in ("depth", "sigma")}
    assert first_pixels == {"depth": [0, 1, 1236, 65535], "sigma": [0, 1, 24, 10240]}
    assert read_png(tmp_path / "depth_zero_code" / f"{START_NS}.png")[5, 5] == 2200
    assert read_tum(tmp_path / "keyframes.txt").times_ns.tolist() == [START_NS]
    camera = json.loads((tmp_path / "depth_camera.json").read_text())
    assert camera == {"width": 64, "height": 48, "fx": 50, "fy": 50, "cx": 31.5, "cy": 23.5}
    assert (tmp_path / "points" / f"{START_NS}.csv").read_text() == "x,y,depth,role\n10.00,20.00,2.5000,input\n"


def test_lost_poses_are_lines_and_the_finishing_estimate_is_not(tmp_path):
    lost = estimate(START_NS + 1, pose(), status=Status.LOST)
    finished = replace(lost, status=Status.FINISHED, depth_maps=(depth_map(),))
    outcome = write_run(tmp_path, [estimate(START_NS, pose()), lost, finished])
    assert (outcome.poses, outcome.depth_maps, len(read_tum(tmp_path / "trajectory.txt"))) == (2, 1, 2)


def test_summary_is_strict_json(tmp_path):
    settings = {"weights": Path("mine.safetensors"), "gate": np.float32(0.5), "limit": float("inf")}
    write_run(tmp_path, slide(11), summary={"settings": settings})
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["settings"] == {"weights": "mine.safetensors", "gate": 0.5, "limit": None}
    assert (summary["format_version"], summary["poses"], summary["depth_maps"]) == (1, 11, 3)
    assert summary["distance_m"] == pytest.approx(0.2)
    assert summary["events"] == [{"time_ns": START_NS, "kind": "start", "detail": ""}]
    assert summary["calibration"]["imu_from_camera"] == np.eye(4).tolist()
    assert "scores" not in summary


def test_the_manuals_example_finds_the_wall(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text("utf-8")
    write_run(tmp_path / "codevio-demo", slide(11))
    monkeypatch.chdir(tmp_path)
    exec(manual.split("```python")[1].split("```")[0], names := {})
    np.testing.assert_allclose(names["points"].mean(axis=0), [0.2, 0, 2], atol=1e-6)


def test_the_same_estimates_give_the_same_bytes(tmp_path):
    for name in "ab":
        write_run(tmp_path / name, slide(100))
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_an_earlier_run_is_refused_without_overwrite(tmp_path):
    write_run(tmp_path, slide(6))
    with pytest.raises(InputError, match=r"already holds a run.*--overwrite"):
        RunWriter(tmp_path)


def test_overwrite_removes_all_of_the_earlier_run_and_nothing_else(tmp_path):
    write_run(tmp_path, slide(20), keep_zero_code=True)
    mine = {"notes.txt": b"a", "depth/123.png": b"b", "sigma/plot.png": b"c"}
    for name, content in mine.items():
        (tmp_path / name).write_bytes(content)
    write_run(tmp_path, slide(3, keyframe_every=None), overwrite=True)
    left = contents(tmp_path)
    assert left.keys() - mine.keys() == {"manifest.txt", "trajectory.txt", "states.csv", "report.html", "summary.json"}
    assert mine.items() <= left.items()
    assert not (tmp_path / "depth_zero_code").exists()


@pytest.mark.parametrize("name", ["trajectory.txt", "report.html", "manifest.txt", "depth", f"depth/{START_NS}.png"])
def test_a_users_file_with_one_of_our_names_survives_overwrite(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        write_run(tmp_path, slide(6), overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_an_edited_manifest_removes_nothing_but_a_runs_files(tmp_path):
    out, outside = tmp_path / "run", tmp_path / "thesis.txt"
    write_run(out, slide(1))
    outside.write_text("mine")
    (out / "notes.txt").write_text("mine")
    edited = (out / "manifest.txt").read_text() + f"../thesis.txt\n{outside}\ndepth/../../thesis.txt\nnotes.txt\n"
    (out / "manifest.txt").write_text(edited, encoding="utf-16", newline="\r\n")
    write_run(out, slide(1), overwrite=True)
    assert outside.read_text() == (out / "notes.txt").read_text() == "mine"


def test_a_newer_run_is_not_replaced(tmp_path):
    (tmp_path / "manifest.txt").write_text("# Files written by codevio, format_version 2\n")
    with pytest.raises(InputError, match="newer codevio"):
        RunWriter(tmp_path, overwrite=True)


@pytest.mark.parametrize(("link", "target"), [("depth", "."), ("trajectory.txt", "new.txt")])
def test_no_link_or_name_leads_a_write_outside(tmp_path, link, target):
    out, elsewhere = tmp_path / "run", tmp_path / "elsewhere"
    elsewhere.mkdir()
    write_run(out, slide(1), summary={"name": "../elsewhere/x"})
    (out / link).rename(out / "moved")
    (out / link).symlink_to(elsewhere / target)
    try:
        write_run(out, slide(1), overwrite=True)
    except InputError as error:
        assert "link" in str(error)
    assert not list(elsewhere.iterdir())


def test_out_below_a_file_is_refused_at_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is not a folder"):
        RunWriter(tmp_path / "file" / "run")


def test_a_run_that_never_starts_changes_nothing(tmp_path):
    write_run(tmp_path / "old", slide(6))
    before = contents(tmp_path)
    for name in ("old", "new"):
        with pytest.raises(EstimatorError):
            write_run(tmp_path / name, [], overwrite=True)
    assert contents(tmp_path) == before and not (tmp_path / "new").exists()


def test_ctrl_c_keeps_everything_that_was_added(tmp_path):
    def interrupted():
        yield from slide(40)
        raise KeyboardInterrupt

    write_run(tmp_path, slide(3))
    with pytest.raises(KeyboardInterrupt):
        write_run(tmp_path, interrupted(), overwrite=True)
    assert_readable_but_unfinished(tmp_path)
    assert (len(read_tum(tmp_path / "trajectory.txt")), len(read_tum(tmp_path / "keyframes.txt"))) == (40, 8)
    with pytest.raises(InputError, match="unfinished run"):
        RunWriter(tmp_path)


def run_in_child(program, out):
    preamble = "import os, resource, signal, sys\nfrom results.made_up_runs import *\nout = sys.argv[1]\n"
    command = [sys.executable, "-c", preamble + program, out]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("frames", [0, 6], ids=["compiling", "writing"])
def test_a_second_run_is_refused_while_the_first_lives(tmp_path, frames):
    out = tmp_path / "new" / "run"
    (tmp_path / "alias").symlink_to(out)
    with RunWriter(out) as first:
        for item in slide(frames, keyframe_every=None):
            first.add(item)
        before = contents(out)
        for name in (out, tmp_path / "alias"):
            with pytest.raises(InputError, match="in use by another run"):
                write_run(name, slide(3), overwrite=True)
        assert contents(out) == before and out.is_dir()
    assert (tmp_path / "new").exists() == bool(frames)
    assert write_run(out, slide(3), overwrite=True).poses == 3


def test_a_file_system_without_locks_can_be_written_to(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr("fcntl.flock", refuse)
    assert write_run(tmp_path, slide(3)).poses == 3


def test_a_kill_loses_no_pose_and_blocks_no_later_run(tmp_path):
    program = "w = RunWriter(out)\nfor item in slide(200): w.add(item)\nos.kill(os.getpid(), signal.SIGKILL)"
    assert run_in_child(program, tmp_path).returncode == -signal.SIGKILL
    assert_readable_but_unfinished(tmp_path)
    assert len(read_tum(tmp_path / "trajectory.txt")) == 200
    write_run(tmp_path, slide(1, keyframe_every=None), overwrite=True)
    assert len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize(
    ("limit_bytes", "keyframe", "failing"),
    [
        (10_000, 2.0, "states.csv"),
        (3_000, "np.random.default_rng(0).random((48, 64))", ".png"),
        (10**6, 2.0, ".html"),
    ],
)
def test_a_full_disk_names_the_file_and_leaves_whole_ones(tmp_path, limit_bytes, keyframe, failing):
    # Past the limit on a file's size the system cuts a write short and then fails it, as on a full disk.
    program = (
        f"first = estimate(0, pose(), (depth_map({keyframe}),))\n"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit_bytes}, {limit_bytes}))\n"
        f"write_run(out, [first, *slide({200 if failing == 'states.csv' else 5}, None)])"
    )
    message = run_in_child(program, tmp_path).stderr.splitlines()[-1]
    assert f"Errno {errno.EFBIG}" in message and f"{failing}: " in message
    assert_readable_but_unfinished(tmp_path)
    assert not list(tmp_path.rglob("*.partial"))


def test_states_has_a_row_for_each_pose(tmp_path):
    first, second = slide(2)
    moving = replace(
        second,
        status=Status.COASTING,
        velocity=np.array([1.5, -2.0, 0.25]),
        gyro_bias=np.array([0.0, 1e-5, 0.0]),
        accel_bias=np.array([0.0, 0.0, -0.125]),
        velocity_covariance=np.diag([0.01, 0.04, 0.09]),
    )
    write_run(tmp_path, [first, moving, replace(moving, status=Status.FINISHED)])
    _, row = np.genfromtxt(tmp_path / "states.csv", delimiter=",", names=True, dtype=None)
    assert (row["time_ns"], row["status"]) == (second.time_ns, "coasting")
    expected = {"velocity_y": -2, "gyro_bias_y": 1e-5, "accel_bias_z": -0.125, "sigma_velocity_z": 0.3}
    expected |= {"sigma_position_x": 0.01, "sigma_rotation_z": 1e-5**0.5}
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5)
