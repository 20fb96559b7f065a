"""Two cameras, on one rendered flight at constant speed, where one camera could never start."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
import yaml

from codevio_jax import Config, InputError, Odometry, Status, Trust, estimator, open_recording
from codevio_jax.cli import main
from codevio_jax.evaluation import align
from codevio_jax.evaluation.metrics import depth_metrics
from codevio_jax.evaluation.reference import TrueScene
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.recordings import ImuSample, read_ground_truth, read_tum

SECONDS = 3.5
VELOCITY = np.array([0.3, 0.6, 0.0])
STEREO = Config(stereo=True)


def simulated(folder, velocity, seconds):
    """By the command, along a straight line."""
    motion = folder / "motion/mav0"
    for name in ("cam0", "imu0", "state_groundtruth_estimate0"):
        (motion / name).mkdir(parents=True)
    camera = {
        "T_BS": [0, 0, 1, 0.05, -1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 0, 1],
        "resolution": [376, 240],
        "intrinsics": [230.0, 229.5, 184.75, 122.75],
        "distortion_model": "radtan",
        "distortion_coefficients": [-0.28, 0.075, 2e-4, -1e-4],
    }
    noise = {"gyroscope_noise_density": 1.7e-4, "accelerometer_noise_density": 2e-3}
    noise |= {"gyroscope_random_walk": 2e-5, "accelerometer_random_walk": 3e-3}
    (motion / "cam0/sensor.yaml").write_text(yaml.safe_dump(camera))
    (motion / "imu0/sensor.yaml").write_text(yaml.safe_dump(noise))
    rows = [
        [10**18 + round(time_s * 1e9), *(velocity * time_s + (0, 0, 1.4)).tolist(), 1, 0, 0, 0]
        for time_s in np.arange(0, seconds + 0.01, 0.05)
    ]
    (motion / "state_groundtruth_estimate0/data.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    assert main(["simulate", "--stereo", "--motion", str(motion.parent), "--out", str(folder / "flight")]) == 0
    return folder / "flight"


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("steady"), VELOCITY, SECONDS)


@pytest.fixture(scope="module")
def calibration(flight):
    return open_recording(flight).calibration


def run(flight, calibration, change=lambda time_s, first, second: (first, second), config=STEREO):
    odometry = Odometry(calibration, config)
    estimates = []
    for sample in open_recording(flight).stereo_samples():
        if isinstance(sample, ImuSample):
            odometry.add_imu(*sample)
        else:
            first, second = change((sample.time_ns - 10**18) / 1e9, sample.load(), sample.load_second())
            estimates += odometry.add_image(sample.time_ns, first, second=second)
    return odometry, estimates + odometry.finish()


def scale_of(times_ns, positions):
    true = np.outer((np.array(times_ns) - times_ns[0]) / 1e9, VELOCITY)
    return 1 / align(np.array(positions), true, "sim3").scale


def scale(estimates):
    estimates = [estimate for estimate in estimates if estimate.status != Status.FINISHED]
    return scale_of([estimate.time_ns for estimate in estimates], [estimate.pose[:3, 3] for estimate in estimates])


def test_the_command_starts_at_once_and_has_the_scale_with_and_without_refining(flight, tmp_path):
    assert main(["run", str(flight), "--stereo", "--refine", "--out", str(tmp_path)]) == 0
    for name in ("trajectory.txt", "trajectory_refined.txt"):
        path = read_tum(tmp_path / name)
        assert path.times_ns[0] - 10**18 < 0.5e9
        assert scale_of(path.times_ns, path.positions) == pytest.approx(1, abs=0.01)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["trust"] == summary["refined"]["trust"] == "good"
    assert summary["calibration"]["second_camera"]["camera"]["width"] == 376


def test_a_rig_at_rest_gets_a_whole_depth_map(tmp_path):
    still = simulated(tmp_path, np.zeros(3), seconds=0.6)
    _, estimates = run(still, open_recording(still).calibration)
    (depth_map,) = [depth_map for estimate in estimates for depth_map in estimate.depth_maps]
    true = TrueScene(still, read_ground_truth(still), depth_map.camera).reference.depth(depth_map.time_ns)
    unrefined, refined = (depth_metrics(depth, true) for depth in (depth_map.depth_zero_code, depth_map.depth))
    assert refined.delta1 > 0.95 and refined.missing < 0.01 and refined.mape < unrefined.mape


def test_a_second_camera_that_is_stated_askew_is_put_right(flight, calibration):
    true = calibration.second_camera
    askew = replace(true, imu_from_camera=true.imu_from_camera @ pose_matrix(exp(np.array([0.003, 0, 0.002])), 0))
    _, estimates = run(flight, replace(calibration, second_camera=askew))

    def second_pixels(rig):
        pixels = np.stack(np.meshgrid([60, 188, 316], [40, 120, 200]), axis=-1).reshape(-1, 2)
        pose = np.linalg.solve(rig.imu_from_camera, rig.second_camera.imu_from_camera)
        return rig.second_camera.camera.project((3 * rig.camera.unproject(pixels) - pose[:3, 3]) @ pose[:3, :3])

    before, after = (
        np.abs(second_pixels(rig) - second_pixels(calibration))[:, 1].mean()
        for rig in (replace(calibration, second_camera=askew), estimates[-1].calibration)
    )
    assert before > 0.6 and after < 0.1


@pytest.mark.parametrize(("later", "words"), [(lambda image: None, "no images"), (np.zeros_like, "covered")])
def test_when_the_second_camera_fails_the_run_goes_on_with_one(flight, calibration, later, words):
    odometry, estimates = run(flight, calibration, lambda s, first, second: (first, later(second) if s > 2 else second))
    (finding,) = odometry.findings
    assert finding.kind == "second-camera" and words in finding.detail and odometry.trust == Trust.GOOD
    assert Status.LOST not in {estimate.status for estimate in estimates}
    assert scale(estimates) == pytest.approx(1, abs=0.015)


def test_swapped_cameras_are_named_and_not_used(flight, calibration):
    odometry, estimates = run(flight, calibration, lambda _, first, second: (second, first))
    assert odometry.findings[0].kind == "stereo-swapped" and odometry.trust != Trust.GOOD
    assert not estimates or estimates[0].time_ns - 10**18 > 0.9e9


def test_a_pair_is_enough_to_ask_for_stereo_even_if_it_comes_late(flight, calibration):
    _, estimates = run(flight, calibration, lambda s, first, second: (first, second if s > 0.5 else None), Config())
    assert estimates[0].time_ns - 10**18 < 1e9 and scale(estimates) == pytest.approx(1, abs=0.015)


def test_a_baseline_in_millimetres_is_refused(calibration):
    wrong = calibration.second_camera.imu_from_camera * (1, 1, 1, 1000)
    with pytest.raises(InputError, match="not millimetres"):
        Odometry(replace(calibration, second_camera=replace(calibration.second_camera, imu_from_camera=wrong)), STEREO)


def test_the_pure_estimator_takes_the_matches(flight):
    """Compiling it is left to eval/stereo.py, which compares its poses with those of `Odometry`."""
    with jax.enable_x64():
        sequence = estimator.prepare(open_recording(flight), STEREO, end_s=1.0)
        result = jax.eval_shape(estimator.run, sequence.params, sequence)
    matches = np.isfinite(sequence.inputs.capture.observations.pixels[:, :, 1]).all(-1).sum(1)
    assert matches[0] > 50 and result.position.shape == (len(matches), 3)
