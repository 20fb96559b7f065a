import csv

import numpy as np
import pytest
from cli.runs import codevio
from results.made_up_runs import slide, write_run

from codevio_jax.comparison.outcomes import outcomes_of
from codevio_jax.comparison.plan import Entry, Setting
from codevio_jax.comparison.running import Run
from codevio_jax.recordings import read_ground_truth
from codevio_jax.results import formats
from codevio_jax.sim import write_recording


def table(out):
    with (out / "table.csv").open(newline="") as file:
        return {(row["recording"], row["system"]): row for row in csv.DictReader(file)}


def test_it_goes_past_a_broken_recording_scores_beside_a_peer_and_resumes(tmp_path, capsys):
    flight = write_recording(tmp_path / "all" / "tour", seconds=2.5)
    (tmp_path / "all" / "broken" / "mav0" / "cam0").mkdir(parents=True)
    times_ns = read_ground_truth(tmp_path / "all" / "tour").times_ns
    times_ns = times_ns[(times_ns >= flight.image_times_ns[25]) & (times_ns <= flight.image_times_ns[45])]
    poses = flight.state_at(times_ns).world_from_imu
    poses[:, 2, 3] += 0.05 * (-1) ** np.arange(len(poses))
    (tmp_path / "peer.txt").write_bytes(formats.tum_file(times_ns.tolist(), poses))
    (tmp_path / "mine.toml").write_text("")
    out = tmp_path / "out"
    options = ["--out", out, "--no-depth", "--config", tmp_path / "mine.toml", "--against", f"Peer={tmp_path}/peer.txt"]

    assert codevio("compare", tmp_path / "all", *options) == 1
    assert "failed" in capsys.readouterr().out
    rows = table(out)
    ours, peer, broken = rows["tour", "mine"], rows["tour", "Peer"], rows["broken", "mine"]
    assert float(ours["ate_m"]) < 0.03 and float(peer["ate_m"]) == pytest.approx(0.05, abs=0.001)
    assert float(ours["common_s"]) == float(peer["common_s"]) == pytest.approx(1, abs=0.02)
    assert float(ours["coverage"]) > 0.8 and float(peer["coverage"]) == pytest.approx(0.4, abs=0.02)
    assert broken["ate_m"] == "" and "imu" in broken["note"].lower()
    assert all((out / name).stat().st_size for name in ("table.md", "table.tex", "trajectories.pdf", "errors.pdf"))

    summary = out / "runs" / "tour" / "mine" / "start0" / "summary.json"
    written_ns = summary.stat().st_mtime_ns
    assert codevio("compare", tmp_path / "all" / "tour", *options) == 0
    assert summary.stat().st_mtime_ns == written_ns and table(out)["tour", "mine"] == ours
    (tmp_path / "mine.toml").write_text("[filter]\nsigma_px = 2.0\n")
    assert codevio("compare", tmp_path / "all" / "tour", *options) == 0
    assert table(out)["tour", "mine"]["ate_m"] != ours["ate_m"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "not from `codevio compare`"),
        (["--jobs", 0], "at least 1"),
        (["--starts", 5, "--end", 3], "before any --end"),
        (["--against", "peer=nowhere.txt"], "nowhere.txt"),
        (["--", "--start", 3], "cannot follow"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, capsys, options, words):
    (tmp_path / "table.csv").write_text("mine")
    assert codevio("compare", tmp_path, "--out", tmp_path, *options) == 2
    assert words in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_refined_poses_are_a_system_of_their_own_and_a_failed_refinement_shows(tmp_path):
    run = Run(Entry("wall", tmp_path), Setting("a", ("--refine",)), start_s=0.0, out=tmp_path)
    vars(run.entry)["truth"] = None
    write_run(run.folder, slide(6), summary={"refined": {"status": "done", "loop_times_ns": [[1, 2]]}})
    (run.folder / "trajectory_refined.txt").write_text("".join(f"{t} 7 0 0 0 0 0 1\n" for t in range(1, 7)))
    filtered, refined = outcomes_of(run, None, "posyaw", 0)
    assert (filtered.system, filtered.values["trust"], filtered.values["depth_maps"]) == ("a", "good", 2)
    assert (refined.system, refined.values["loops"], refined.trajectory.positions[0, 0]) == ("a, refined", 1, 7)
    (run.folder / "trajectory_refined.txt").unlink()
    write_run(run.folder, slide(6), summary={"refined": {"status": "failed", "reason": "no nodes"}}, overwrite=True)
    filtered, refined = outcomes_of(run, None, "posyaw", 0)
    assert refined.has_failed and "no nodes" in refined.note and len(filtered.trajectory) == 6
