import importlib.util
import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from codevio_jax import ImuNoise, InputError, open_recording
from codevio_jax.geometry.host_rotations import exp
from codevio_jax.recordings import ImuSample, Trajectory
from codevio_jax.results.formats import tum_file
from codevio_jax.sim import Sensors, write_recording
from codevio_jax.sim.sensors import default_rig

START_NS = 10**12
ANGLES = np.linspace(0, 2 * np.pi, 200, endpoint=False)
CIRCLE = Trajectory(
    times_ns=START_NS + 2 * 10**9 + 50_000_000 * np.arange(200),
    positions=np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.ones(200)]),
    quaternions_xyzw=np.tile([0.0, 0, 0, 1], (200, 1)),
)


@pytest.fixture(scope="module")
def survey():
    spec = importlib.util.spec_from_file_location("survey", Path(__file__).parents[2] / "eval" / "survey.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def made_up_data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    sensors = Sensors(camera=default_rig().camera.resized(94, 60), image_rate_hz=2)
    write_recording(folder / "euroc/MH_05_flight", seconds=4, sensors=sensors)
    return folder


def write_run(out, truth, scales, summary):
    """The truth, stretched, in a world of another origin and heading."""
    out.mkdir(exist_ok=True)
    for name, scale in scales.items():
        poses = np.tile(np.eye(4), (len(truth.times_ns), 1, 1))
        poses[:, :3, 3] = scale * truth.positions @ exp(np.array([0, 0, 1.0])).T + [3, 4, 5]
        (out / name).write_bytes(tum_file(truth.times_ns.tolist(), poses))
    (out / "summary.json").write_text(json.dumps(summary))


def test_a_circle_of_half_the_size_misses_by_half_its_radius(survey, tmp_path):
    write_run(tmp_path, CIRCLE, {"trajectory.txt": 0.5}, {"trust": "good"})
    result = survey.score(tmp_path, CIRCLE, START_NS, refined=False)
    assert (result.error, result.scale, result.first_pose_s) == pytest.approx((0.5 / (2 * np.pi), 0.5, 2), rel=0.01)
    assert result.is_wrong and not result.is_right


@pytest.mark.parametrize(("refined", "trust"), [({"trust": "good"}, "good"), ({}, "doubtful")])
def test_a_refined_run_is_judged_by_its_own_poses_and_verdict(survey, tmp_path, refined, trust):
    scales = {"trajectory.txt": 3.0, "trajectory_refined.txt": 1.0}
    write_run(tmp_path, CIRCLE, scales, {"trust": "doubtful", "refined": refined})
    live, solved = (survey.score(tmp_path, CIRCLE, START_NS, refined=flag) for flag in (False, True))
    assert (live.is_wrong, live.trust, solved.is_right, solved.trust) == (True, "doubtful", True, trust)


def test_the_table_counts_a_run_without_poses_as_wrong_and_keeps_simulations_apart(survey, tmp_path):
    results = [
        survey.Result(0.004, 1.01, 1.0, "good"),
        survey.Result(0.005, 0.99, 2.0, "doubtful"),
        survey.Result(0.015, 1.05, 3.0, "doubtful"),  # neither right nor wrong
        survey.Result(0.016, 0.85, 4.0, "good"),
        survey.score(tmp_path, CIRCLE, START_NS, refined=False),
        survey.Result(0.03, 1.0, 1.0, "failed"),
    ]
    cases = survey.all_cases()
    *_, simulated, recorded = survey.table(dict(zip([*cases[:5], cases[-1]], results, strict=True))).splitlines()
    assert simulated == "| simulated | 1 | 3.00 | 3.00 to 3.00 | 1.00 to 1.00 | 1 | 0 | 0 | 1.0 |"
    assert recorded == "| all recorded | 5 | 1.50 | 0.40 to inf | 0.85 to 1.05 | 2 | 1 | 1 | 3.0 |"


def test_the_groups_are_those_of_the_docs_and_a_shift_moves_every_start(survey):
    cases = survey.chosen_cases((), 0.4)
    counts = {"flight": 8, "walk": 6, "drive": 14, "overstated": 6, "aliased": 10, "simulated": 8}
    assert Counter(case.group for case in cases) == counts
    assert len({case.name for case in cases if case.name.endswith(".4")}) == len(cases)
    assert [case.name for case in survey.chosen_cases(("mh05@4",), 1.5)] == ["mh05@5.5"]


def test_a_run_is_given_the_thinned_imu_or_the_overstated_noise_and_no_truth(survey, made_up_data, tmp_path):
    source = made_up_data / "euroc/MH_05_flight"
    clip = survey.Clip("both", imu_rows=(1, 3), overstated=True)
    folder, _, calibration = survey.write_inputs(clip, source, tmp_path)
    whole, given = open_recording(source), open_recording(folder, calib=[calibration])
    stamps = [[s.time_ns for s in one.samples() if isinstance(s, ImuSample)] for one in (whole, given)]
    assert stamps[1] == stamps[0][1::3]
    assert given.calibration.imu_noise.accel_noise == 0.15
    assert sorted(path.name for path in (folder / "mav0").iterdir()) == ["cam0", "imu0"]


def test_an_imu_without_a_description_stays_without(survey, made_up_data, tmp_path):
    source = shutil.copytree(made_up_data / "euroc/MH_05_flight", tmp_path / "source")
    (source / "mav0/imu0/sensor.yaml").unlink()
    (folder,) = survey.write_inputs(survey.Clip("plain"), source, tmp_path / "given")
    assert open_recording(folder).calibration.imu_noise == ImuNoise()


def test_runs_are_reused_only_if_they_finished_with_the_same_settings(survey, made_up_data, tmp_path, monkeypatch):
    truth = survey.read_ground_truth(made_up_data / "euroc/MH_05_flight")
    calls = []

    def run(*arguments):
        calls.append(arguments)
        write_run(arguments[arguments.index("--out") + 1], truth, {"trajectory.txt": 1.0}, {"trust": "good"})
        return len(calls) > 1

    monkeypatch.setattr(survey, "codevio", run)
    monkeypatch.setenv("CODEVIO_DATA", str(made_up_data))
    settings = tmp_path / "settings.toml"
    counts = []
    for text in ("", "", "", "overlap = false"):
        settings.write_text(text)
        assert survey.main([str(tmp_path), "--only", "mh05@0", "--", "--config", str(settings)]) == 0
        counts.append(len(calls))
    assert counts == [1, 2, 2, 3]
    assert calls[0][-2:] == ("--config", str(settings))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--only", "fligth"], "No group or run is called fligth"),
        (["--only", "walk"], "holds office_walk"),
        (["--shift", "-1"], "from 0 to 5 s"),
    ],
)
def test_bad_input_ends_the_survey_with_its_cause(
    survey, made_up_data, tmp_path, monkeypatch, capsys, arguments, cause
):
    monkeypatch.setenv("CODEVIO_DATA", str(made_up_data))
    assert survey.main([str(tmp_path), *arguments]) == 2
    assert cause in capsys.readouterr().err


def test_a_refused_command_is_no_result(survey):
    with pytest.raises(InputError, match="status 2:\nerror: Unknown command 'fly'"):
        survey.codevio("fly")
