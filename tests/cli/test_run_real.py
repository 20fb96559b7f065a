"""`codevio run` on clips of EuRoC, with default settings and no ground truth in reach."""

import numpy as np
import pytest
from cli.runs import run, sensors_only, trajectory_lines

from codevio_jax import open_recording
from codevio_jax.evaluation import evaluate_run
from codevio_jax.recordings import ImageSample, read_tum

# ATE in metres on the same clips, with OpenVINS' own EuRoC settings for one camera.
OPENVINS_MH_05, OPENVINS_V1_01 = 0.132, 0.036


class Flown:
    def __init__(self, recording, folder):
        self.recording, self.out = sensors_only(recording, folder / "recording"), folder / "run"
        self.summary = run(self.recording, self.out, "--keep-zero-code")
        self.scores = evaluate_run(self.out, recording)


@pytest.fixture(scope="module")
def hall(data, tmp_path_factory):
    return Flown(data / "euroc/MH_05_flight", tmp_path_factory.mktemp("hall"))


@pytest.fixture(scope="module")
def room(data, tmp_path_factory):
    return Flown(data / "euroc/V1_01_flight", tmp_path_factory.mktemp("room"))


def first_pose_s(recording, out):
    first = next(sample for sample in open_recording(recording).samples() if isinstance(sample, ImageSample))
    return (read_tum(out / "trajectory.txt").times_ns[0] - first.time_ns) / 1e9


def test_the_machine_hall_is_tracked_throughout(hall):
    assert hall.scores.poses.seconds >= 27 and hall.scores.poses.ate_m <= 0.20
    assert "lost" not in hall.summary["poses_by_status"] and "scores" not in hall.summary


def test_the_machine_hall_is_no_worse_than_with_openvins(hall):
    assert hall.scores.poses.ate_m <= OPENVINS_MH_05


def test_the_machine_hall_gets_dense_depth_from_updated_codes(hall):
    names = [path.name for path in (hall.out / "depth").iterdir()]
    zero, updated = hall.out / "depth_zero_code", hall.out / "depth_updated_code"
    assert len(names) >= 60
    assert np.mean([(zero / name).read_bytes() != (updated / name).read_bytes() for name in names]) >= 0.95


def test_real_poses_are_causal(hall, tmp_path):
    run(hall.recording, tmp_path, "--end", 5)
    lines = trajectory_lines(tmp_path)
    assert len(lines) >= 60 and lines == trajectory_lines(hall.out)[: len(lines)]


@pytest.mark.parametrize("start_s", [5, 10, 15])
def test_a_start_in_mid_flight_takes_at_most_2_4_s(hall, tmp_path, start_s):
    summary = run(hall.recording, tmp_path, "--start", start_s, "--end", start_s + 3)
    assert 0 < first_pose_s(hall.recording, tmp_path) - start_s <= 2.4
    assert [event["detail"] for event in summary["events"] if event["kind"] == "start"] == ["in motion"]


def test_the_slow_flight_starts_in_motion_and_is_no_worse_than_with_openvins(room):
    assert first_pose_s(room.recording, room.out) <= 2 and room.scores.poses.ate_m <= OPENVINS_V1_01
    assert not room.summary["poses_by_status"].keys() & {"still", "lost"}


def test_the_slow_flights_depth_has_the_right_scale(room):
    assert room.scores.depth.keyframes_scored >= 8 and room.scores.depth.scale == pytest.approx(1, abs=0.1)


def test_the_slow_flights_depth_is_as_good_as_interpolating_perfect_points(room):
    metrics = room.scores.depth.rows["depth"].scale_removed
    assert metrics.rmse <= 0.60 and metrics.delta1 >= 0.83


def test_the_slow_flights_code_updates_pay(room):
    rows = room.scores.depth.rows
    assert rows["updated_code"].as_is.rmse <= 0.9 * rows["zero_code"].as_is.rmse


def test_a_vehicle_that_stands_still_stays_put(data, tmp_path):
    run(sensors_only(data / "euroc/V1_01_still", tmp_path / "recording"), tmp_path / "run")
    positions = read_tum(tmp_path / "run" / "trajectory.txt").positions
    assert len(positions) >= 60 and np.linalg.norm(positions - positions[0], axis=1).max() <= 0.02


def test_the_machine_hall_is_trusted(hall):
    assert hall.summary["trust"] == "good" and hall.summary["findings"] == []


def test_a_car_is_carried_across_a_filled_dropout_and_refined_without_a_loop(data, tmp_path, capsys):
    summary = run(data / "kitti_drive", tmp_path, "--no-depth", "--refine")
    filtered, refined = summary["scores"]["poses"], summary["refined"]["scores"]["poses"]
    assert filtered["seconds"] >= 56 and refined["ate_m"] <= filtered["ate_m"] <= 6
    assert summary["loops"] == 0 and "imu-filled" in {finding["kind"] for finding in summary["findings"]}
    assert "imu-filled, from 0.0 to 1." in capsys.readouterr().out


def test_images_at_five_hertz_are_not_taken_to_have_slipped(data, tmp_path):
    summary = run(data / "office_walk", tmp_path, "--no-depth", "--start", 32.7, "--end", 41)
    assert "clock-jump" not in [finding["kind"] for finding in summary["findings"]]


def test_sparse_images_are_not_given_a_stabiliser_that_hides_the_filters_error(data, tmp_path):
    """Here the headset focuses anew, and for a second nearly all tracks are refused."""
    summary = run(data / "office_walk", tmp_path, "--start", 13.3, "--end", 23.3)
    assert summary["scores"]["poses"]["ate_m"] < 0.15
