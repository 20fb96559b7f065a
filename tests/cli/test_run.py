"""`codevio run` on a short simulated recording."""

import json
import os
import signal
import subprocess
import sys

import cv2
import jax
import numpy as np
import pytest
from cli.runs import codevio, run, sensors_only, trajectory_lines

from codevio_jax.recordings import read_tum
from codevio_jax.sim import PRESETS, write_recording

# `codevio`, but it runs a statement once it has been given 60 estimates.
INTERRUPTIBLE = """
import itertools, os, signal, sys
import jax
from codevio_jax.cli import main
from codevio_jax.results import RunWriter

add, count = RunWriter.add, itertools.count(1)
def add_and_act(writer, estimate):
    add(writer, estimate)
    if next(count) == 60:
        exec(sys.argv[1])
RunWriter.add = add_and_act
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    write_recording(folder, seconds=4.5)
    return folder


@pytest.fixture(scope="module")
def whole(recording, tmp_path_factory):
    """A run with the default settings."""
    out = tmp_path_factory.mktemp("run")
    run(recording, out)
    return out


def run_apart(statement, recording, out, *options, **environment):
    command = [sys.executable, "-c", INTERRUPTIBLE, statement, "run", recording, "--out", out, *options]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=900)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def results(out):
    """The files that hold neither a wall time nor the recording's place."""
    others = ("summary.json", "report.html", "origin.json")
    return {name: data for name, data in contents(out).items() if name not in others}


def test_a_run_writes_every_file_and_scores_itself(whole):
    summary, camera = (json.loads((whole / name).read_text()) for name in ("summary.json", "depth_camera.json"))
    assert summary["format_version"] == 1 and summary["warnings"] == []
    assert summary["poses"] == len(trajectory_lines(whole)) >= summary["frames"] - 10
    assert summary["scores"]["poses"]["ate_m"] < 0.03 and summary["scores"]["depth"]["scale"] == pytest.approx(1, 0.1)
    assert {"tracking", "filter", "depth", "reading", "writing"} <= summary["timings"]["per_frame_ms"].keys()
    assert all((whole / name).is_file() for name in ("map.ply", "mesh.ply", "report.html"))
    assert not (whole / "depth_zero_code").exists()
    stamps_ns = read_tum(whole / "keyframes.txt").times_ns
    assert len(stamps_ns) == summary["depth_maps"] >= 8
    for path in (whole / folder / f"{stamp_ns}.png" for stamp_ns in stamps_ns for folder in ("depth", "sigma")):
        image = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
        assert image.dtype == np.uint16 and image.shape == (camera["height"], camera["width"])


def test_the_output_is_the_same_again_and_without_ground_truth(recording, whole, tmp_path, capsys):
    summary = run(sensors_only(recording, tmp_path / "blind"), tmp_path / "run")
    assert results(tmp_path / "run") == results(whole) and "scores" not in summary
    assert capsys.readouterr().out.splitlines()[-1] == f"Report: {tmp_path / 'run' / 'report.html'}"


@pytest.mark.parametrize("end_s", [1.0, 2.62])
def test_end_does_not_change_the_poses_before_it(recording, whole, tmp_path, end_s):
    summary = run(recording, tmp_path, "--end", end_s)
    lines = trajectory_lines(tmp_path)
    assert summary["frames"] >= 20 * end_s - 1 and summary["duration_s"] < end_s
    assert lines == trajectory_lines(whole)[: len(lines)]


def test_no_depth_gives_poses_alone(recording, tmp_path):
    summary = run(recording, tmp_path, "--no-depth", "--weights", tmp_path / "never read")
    always = {"trajectory.txt", "states.csv", "summary.json", "report.html", "manifest.txt", "origin.json"}
    assert set(contents(tmp_path)) == always
    assert summary["scores"]["poses"]["ate_m"] < 0.03


def test_damaged_files_are_warned_of_and_passed_over(recording, tmp_path, capsys):
    damaged = sensors_only(recording, tmp_path / "damaged")
    images, imu = sorted((damaged / "mav0/cam0/data").iterdir()), damaged / "mav0/imu0/data.csv"
    images[50].unlink()
    images[55].write_bytes(images[55].read_bytes()[:1000])
    rows = imu.read_text().splitlines()
    rows[500] = rows[500].split(",")[0] + ",nan" * 6
    imu.write_text("\n".join(rows[:640] + rows[680:])[:-70])

    warnings = "\n".join(run(damaged, tmp_path / "run")["warnings"])
    assert all(word in warnings for word in (images[50].name, "line 501", "gap"))
    assert "warning: " in capsys.readouterr().err
    assert codevio("eval", tmp_path / "run", "--truth", recording, "--json", "--max-keyframes", 0) == 0
    poses = json.loads(capsys.readouterr().out)["poses"]
    assert poses["poses"] >= len(images) - 12 and poses["ate_m"] < 0.10


def test_a_run_that_never_starts_exits_with_1_and_says_why(recording, tmp_path, capsys):
    dark = sensors_only(recording, tmp_path / "dark")
    for path in (dark / "mav0/cam0/data").iterdir():
        cv2.imwrite(str(path), np.zeros((480, 752), np.uint8))
    assert codevio("run", dark, "--out", tmp_path / "run") == 1
    printed = capsys.readouterr()
    assert "never initialised" in printed.err and "too few corners" in printed.err.split("error:")[1]
    assert printed.out == "" and not (tmp_path / "run").exists()


def test_overwrite_is_needed_and_spares_the_users_files(recording, tmp_path, capsys):
    run(recording, tmp_path, "--end", 2.5, "--keep-zero-code")
    (tmp_path / "depth" / "1.png").write_text("mine")
    before = contents(tmp_path)
    assert any(name.startswith("depth_zero_code/") for name in before)
    assert codevio("run", recording, "--out", tmp_path) == 2 and "--overwrite" in capsys.readouterr().err
    assert codevio("run", recording, "--out", tmp_path, "--overwrite", "--start", 99) == 2
    assert contents(tmp_path) == before

    summary = run(recording, tmp_path, "--overwrite", "--end", 1)
    assert (tmp_path / "depth" / "1.png").read_text() == "mine" and not (tmp_path / "depth_zero_code").exists()
    assert len(list((tmp_path / "depth").iterdir())) == summary["depth_maps"] + 1


def test_a_config_file_takes_effect_and_options_win_over_it(recording, whole, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('[filter]\nsigma_px = 1\n[depth]\njacobian = "jacfwd"\n')
    settings = run(recording, tmp_path / "run", "--config", config, "--jacobian", "fd", "--end", 2.5)["settings"]
    assert settings["filter"]["sigma_px"] == 1 and settings["depth"]["jacobian"] == "fd"
    assert trajectory_lines(tmp_path / "run")[-1] not in trajectory_lines(whole)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[filter]\nlandmark = 3", ["unknown key", "landmarks"]),
        ("clones = 8", ["unknown key", "filter.clones"]),
        ('[filter]\nclones = "many"', ["filter.clones"]),
        ("[filter]\nclones = 1", ["filter.clones", "from 4"]),
        ("[filter]\nsigma_px = nan", ["filter.sigma_px"]),
        ("[filter]\ntracks = 30", ["must not exceed"]),
        ("[filter\n", ["line 1"]),
        ("format_version = 2", ["version"]),
    ],
)
def test_a_bad_config_file_is_named_with_its_fault(recording, tmp_path, capsys, text, words):
    config = tmp_path / "settings.toml"
    config.write_text(text)
    assert codevio("run", recording, "--out", tmp_path / "run", "--config", config) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in (config.name, *words)), message
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("option", "value"),
    [("--config", "absent.toml"), ("--calib", "absent.yaml"), ("--weights", "absent.bin"), ("--device", "abacus")],
)
def test_something_missing_is_named(recording, tmp_path, capsys, option, value):
    assert codevio("run", recording, "--out", tmp_path / "run", option, value) == 2
    assert value in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_missing_recording_is_named(tmp_path, capsys):
    assert codevio("run", tmp_path / "absent", "--out", tmp_path / "run") == 2
    assert str(tmp_path / "absent") in capsys.readouterr().err


@pytest.mark.parametrize("is_writable", [True, False])
def test_the_compilation_cache_is_the_users_and_need_not_be_writable(
    recording, whole, tmp_path, monkeypatch, is_writable
):
    home, former = tmp_path / "cache", jax.config.jax_compilation_cache_dir
    if not is_writable:
        home.write_text("A file, since permissions do not stop root.")
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        assert run(recording, tmp_path / "run", "--end", 0.5)["warnings"] == []
        assert jax.config.jax_compilation_cache_dir == (str(home / "codevio-jax") if is_writable else None)
    finally:
        jax.config.update("jax_compilation_cache_dir", former)


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -signal.SIGKILL)])
def test_a_stopped_run_is_readable_and_does_not_pass_for_finished(recording, whole, tmp_path, capsys, name, status):
    process = run_apart(f"os.kill(os.getpid(), signal.{name})", recording, tmp_path)
    assert process.returncode == status and "Traceback" not in process.stderr
    assert not (tmp_path / "summary.json").exists() and not (tmp_path / "report.html").exists()
    assert trajectory_lines(tmp_path) == trajectory_lines(whole)[:60]
    assert all(path.read_bytes() == (whole / "depth" / path.name).read_bytes() for path in tmp_path.glob("depth/*.png"))
    assert codevio("eval", tmp_path, "--truth", recording, "--max-keyframes", 0) == 0
    assert "did not finish" in capsys.readouterr().err
    run(recording, tmp_path, "--overwrite", "--end", 0.5)


def test_a_fisheye_flight_with_filter_and_network_on_different_devices(tmp_path):
    """Together, since each would compile everything anew."""
    recording, out = tmp_path / "flight", tmp_path / "run"
    write_recording(recording, seconds=6, sensors=PRESETS["fisheye"])
    show_places = "print(sorted({(str(array.dtype), array.device.id) for array in jax.live_arrays()}))"
    devices = ("--device", "cpu:0", "--network-device", "cpu:1")
    process = run_apart(show_places, recording, out, *devices, JAX_NUM_CPU_DEVICES="2", JAX_TRANSFER_GUARD="disallow")
    assert process.returncode == 0, process.stderr
    assert "('float32', 1)" in process.stdout and "('float64', 0)" in process.stdout
    assert "('float64', 1)" not in process.stdout

    summary = json.loads((out / "summary.json").read_text())
    poses, depth = summary["scores"]["poses"], summary["scores"]["depth"]
    assert summary["calibration"]["camera"]["model"] == "equidistant" and "lost" not in summary["poses_by_status"]
    assert poses["seconds"] > 5.5 and poses["ate_m"] <= 0.10
    assert depth["keyframes"] >= 10 and depth["scale"] == pytest.approx(1, abs=0.1)


def test_refining_adds_its_files_and_leaves_the_filters_own(recording, whole, tmp_path, capsys):
    summary = run(recording, tmp_path, "--refine")
    for name in ("trajectory", "keyframes"):
        assert (tmp_path / f"{name}.txt").read_bytes() == (whole / f"{name}.txt").read_bytes()
        own, refined = (read_tum(tmp_path / f"{name}{suffix}.txt") for suffix in ("", "_refined"))
        np.testing.assert_array_equal(own.times_ns, refined.times_ns)
        assert 0 < np.abs(own.positions - refined.positions).max() < 0.1
    assert summary["refined"]["status"] == "done" and summary["loops"] == 0 and summary["trust"] == "good"
    assert summary["refined"]["scores"]["poses"]["ate_m"] < 0.01 and summary["scores"]["map"]["accuracy"] > 0.8
    assert summary["scores"]["mesh"]["accuracy"] > 0.8
    assert all((tmp_path / name).read_bytes() != (whole / name).read_bytes() for name in ("map.ply", "mesh.ply"))
    assert "Refined poses" in capsys.readouterr().out and '"name":"refined"' in (tmp_path / "report.html").read_text()
    assert "refined" not in run(recording, tmp_path, "--overwrite", "--no-depth", "--end", 2)
    assert not list(tmp_path.glob("*_refined.txt"))


@pytest.mark.parametrize(
    ("error", "status", "code"), [(MemoryError, "failed", 0), (KeyboardInterrupt, "interrupted", 130)]
)
def test_the_filters_files_are_complete_whatever_becomes_of_refining(
    recording, tmp_path, monkeypatch, error, status, code
):
    def refine(*arguments):
        assert json.loads((tmp_path / "summary.json").read_text())["refined"] == {"status": "unfinished"}
        raise error

    monkeypatch.setattr("codevio_jax.smoother.refinement.refine", refine)
    assert codevio("run", recording, "--out", tmp_path, "--refine", "--no-depth", "--end", 2) == code
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["refined"]["status"] == status and summary["poses"] == len(trajectory_lines(tmp_path))
    assert not list(tmp_path.glob("*_refined.txt"))


def test_a_map_is_saved_and_a_later_run_builds_its_mesh_in_it(recording, whole, tmp_path, capsys):
    first, later = tmp_path / "first", tmp_path / "later"
    summary = run(recording, first, "--loops")
    assert trajectory_lines(first) == trajectory_lines(whole)
    assert summary["places"]["places"] >= 2 and summary["scores"]["map"]["accuracy"] > 0.8
    assert codevio("run", recording, "--out", first, "--overwrite", "--map", first) == 2
    assert "holds the map" in capsys.readouterr().err

    summary = run(recording, later, "--map", first, "--start", 1.2)
    assert summary["places"]["recognized"] and "Localised in the map" in capsys.readouterr().out
    assert summary["scores"]["map"]["accuracy"] > 0.7 and not (later / "places.npz").exists()
    for name in ("trajectory_map.txt", "keyframes_map.txt"):
        mapped, found = read_tum(first / name), read_tum(later / name)
        np.testing.assert_allclose(found.positions[-1], mapped.positions[-1], atol=0.15)
