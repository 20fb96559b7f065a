import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from results.made_up_runs import START_NS, depth_map, estimate, pose, slide, write_run

from codevio_jax.calibration import Camera
from codevio_jax.estimates import Event, Status
from codevio_jax.mapping import Mesh
from codevio_jax.results import RunSummary
from codevio_jax.results.history import History
from codevio_jax.results.report import Content, render_report
from codevio_jax.results.report.content import _MAX_VERTICES
from codevio_jax.results.scoring import Comparison

MARKUP = '</script><img src=x onerror="window.ran=1"><b>$data & co</b>'


def verdict(outcome):
    return re.search(r'id="verdict" class="(\w+)"><h2>(.*?)</h2>', outcome.report.read_text("utf-8")).groups()


def plots(outcome):
    """Each plot's traces, by its title."""
    page = outcome.report.read_text("utf-8")
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["plots"]
    return {title: data[name]["data"] for title, name in re.findall(r'<h3>([^<]*)</h3><div id="(.*?)"', page)}


def with_status(statuses):
    return [replace(item, status=status) for item, status in zip(slide(len(statuses), None), statuses, strict=True)]


def broken_run():
    estimates = with_status([Status.TRACKING] * 8 + [Status.LOST] * 2 + [Status.RESTARTED] + [Status.TRACKING] * 9)
    events = [Event(estimates[i].time_ns, kind) for i, kind in ((0, "start"), (8, "lost"), (10, "restarted"))]
    return estimates, {"events": events}


def write_truth(recording, positions, rows=slice(None)):
    """A world that is turned by 90 degrees about z, and shifted, from the run's."""
    folder = recording / "mav0" / "state_groundtruth_estimate0"
    folder.mkdir(parents=True)
    half = np.sqrt(0.5)
    lines = [f"{START_NS + i * 50_000_000},{5 - y},{x},{z},{half},0,0,{half}" for i, (x, y, z) in enumerate(positions)]
    (folder / "data.csv").write_text("\n".join(lines[rows]) + "\n")
    return recording


@pytest.mark.parametrize(
    ("statuses", "summary", "expected"),
    [
        ([Status.STILL] * 5 + [Status.TRACKING] * 15, {}, ("good", "The run worked")),
        ([Status.TRACKING] * 20, {"warnings": ["a gap"]}, ("caution", "The run finished, with 1 warning")),
        ([Status.TRACKING] * 20, {"frames": 100}, ("caution", "The estimator started late")),
        ([Status.TRACKING, Status.COASTING] * 10, {}, ("caution", "The run relied on the IMU alone at times")),
        ([Status.TRACKING] * 19 + [Status.LOST], {"warnings": ["a gap"]}, ("bad", "Tracking was lost")),
    ],
)
def test_the_verdict_follows_what_happened(tmp_path, statuses, summary, expected):
    assert verdict(write_run(tmp_path, with_status(statuses), summary=summary)) == expected


def test_a_break_is_named_and_not_drawn_across(tmp_path):
    estimates, summary = broken_run()
    outcome = write_run(tmp_path, estimates, summary=summary)
    assert verdict(outcome) == ("caution", "The trajectory has 1 break")
    assert plots(outcome)["From above"][0]["x"][9:12] == [0.18, None, 0.2]


def test_errors_are_in_the_runs_axes_and_count_from_the_first_pose(tmp_path):
    truth = write_truth(tmp_path / "flight", [(0.02 * i, -0.001 * i, 0) for i in range(20)], rows=slice(15))
    outcome = write_run(tmp_path / "run", slide(20, None), truth)
    x, y, z = (trace["y"] for trace in plots(outcome)["Position error"] if trace["name"] == "error")
    np.testing.assert_allclose([x[:15], y[:15], z[:15]], np.outer([0, 0.001, 0], range(15)), atol=1e-5)
    assert y[15:] == [None] * 5
    scores = json.loads((tmp_path / "run" / "summary.json").read_text())["scores"]
    assert scores["poses"]["poses_with_truth"] == 15 and scores["poses"]["ate_m"] < 0.001


def test_a_run_far_from_the_truth_is_not_called_good(tmp_path):
    truth = write_truth(tmp_path / "flight", [(0.1 * i, 0, 0) for i in range(20)])
    assert verdict(write_run(tmp_path / "run", slide(20, None), truth))[0] == "bad"


def test_a_recording_without_ground_truth_is_no_warning(tmp_path):
    (tmp_path / "flight" / "mav0" / "cam0").mkdir(parents=True)
    (tmp_path / "flight" / "mav0" / "imu0").mkdir()
    outcome = write_run(tmp_path / "run", slide(20, None), tmp_path / "flight")
    assert outcome.scores is None and verdict(outcome)[0] == "good"


def test_unreadable_ground_truth_is_a_warning_and_the_run_is_kept(tmp_path, caplog):
    truth = write_truth(tmp_path / "flight", [])
    assert write_run(tmp_path / "run", slide(20), truth).scores is None
    (warning,) = json.loads((tmp_path / "run" / "summary.json").read_text())["warnings"]
    assert "data.csv" in warning and warning in caplog.text


def test_the_worst_long_run_stays_under_15_mb(tmp_path):
    scores = write_run(tmp_path / "run", slide(2, None), write_truth(tmp_path / "flight", np.eye(3))).scores
    rng, history, camera = np.random.default_rng(0), History(), Camera.pinhole(272, 272, 130, 200, 136, 136)
    for index, numbers in enumerate(rng.uniform(-900, 900, (2000, 3, 3))):
        item = estimate(index * 10**9, pose(numbers[0]), status=(Status.STILL, Status.LOST)[index % 2])
        history.add(replace(item, gyro_bias=numbers[1], accel_bias=numbers[2], covariance=np.eye(6) * index))
    depth, points = rng.uniform(1, 9, (272, 272)), rng.uniform(1, 223, (1000, 3))
    noise = {"image": (28 * depth).astype(np.uint8), "depth_updated_code": depth.T, "tracked_points": points}
    keyframe = depth_map(depth, 0.5, camera=camera, input_points=points, **noise)
    for _ in range(20 * 2**10):  # a count at which the selection is at its largest
        history.keyframes.offer(keyframe)
    size = _MAX_VERTICES  # the largest mesh that is shown as it is
    colours = rng.integers(256, size=(size, 3), dtype=np.uint8)
    mesh = Mesh(rng.random((size, 3)), colours, rng.random(size), rng.integers(size, size=(2 * size, 3)))
    events = [Event(index * 10**9, "restarted", '"' * 2000) for index in range(2000)]
    summary = RunSummary("x" * 10**7, {}, events, {"all": 1}, 1, 1, ['"' * 10_000] * 1000)
    comparison = Comparison(scores, rng.random((2000, 3)), rng.random((2000, 6)), [depth[::-1]] * 20)
    assert len(history.keyframes.items) == 20
    assert len(render_report(Content(summary, history, mesh, comparison))) < 15e6


def test_the_history_of_a_long_run_is_small_but_spans_it_all():
    history, item = History(), estimate(0, pose())
    for index in range(20_000):
        history.add(replace(item, time_ns=index))
    times = [item.time_ns for item in history.estimates]
    assert 1000 <= len(times) <= 2001 and (times[0], times[-1], history.poses) == (0, 19_999, 20_000)
    assert np.diff(times).max() <= 20


def in_chromium(report, scratch):
    """What probe.js finds when it has used the page as a reader would."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("needs Chromium on the PATH")
    probe = Path(__file__).with_name("probe.js").read_text()
    page = scratch / "alone.html"  # away from the run's other files
    page.write_text(report.read_text("utf-8").replace("<body>", f"<body><script>{probe}</script>", 1), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --enable-unsafe-swiftshader --window-size=900,600"
    flags += " --virtual-time-budget=3000 --dump-dom" + (" --no-sandbox" if os.geteuid() == 0 else "")
    command = [chromium, *flags.split(), f"--user-data-dir={scratch / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    return json.loads(html.unescape(re.search(r'data-probe="([^"]*)"', dom)[1]))


def test_the_page_draws_offline_and_keeps_users_text_as_text(tmp_path):
    truth = write_truth(tmp_path / "flight", [(0.02 * i, 0, 0) for i in range(20)])
    summary = {"name": MARKUP, "warnings": [MARKUP], "timings_ms": {MARKUP: 1.0}}
    summary["events"] = [Event(START_NS, "start", MARKUP)]
    outcome = write_run(tmp_path / "run", slide(20, colour=(255, 255, 0)), truth, summary)
    page = in_chromium(outcome.report, tmp_path)
    assert page["problems"] == [] and page["requests"] == 0 and not page["markupRan"]
    assert page["name"] == page["stage"] == MARKUP and page["listed"] == [MARKUP, f"0.0 s: start ({MARKUP})"]
    assert page["sections"][1:] == ["Map and trajectory", "Trajectory", "Keyframes", "Estimator"]
    assert page["plots"] == page["drawnPlots"] == 12 and page["webgl"] and not page["uploadButton"]
    assert page["panels"] == ["Image", "Zero code", "Updated code", "Sigma"]
    assert page["keyframeLabels"] == ["3 of 4, at 0.5 s", "4 of 4, at 0.8 s"]
    # The wall faces down, so it is cut away for a viewer above it until the box is unticked.
    assert page["triangles"] == [0, outcome.mesh_triangles]
    assert page["fromBelow"] == outcome.mesh_triangles and page["colour"] == "rgb(255,255,24)"


def test_the_page_draws_without_depth_or_truth(tmp_path):
    estimates, summary = broken_run()
    page = in_chromium(write_run(tmp_path / "run", estimates, summary=summary).report, tmp_path)
    assert page["problems"] == [] and page["plots"] == page["drawnPlots"] == 12
    assert page["sections"] == ["The trajectory has 1 break", "Trajectory in 3D", "Trajectory", "Estimator"]
