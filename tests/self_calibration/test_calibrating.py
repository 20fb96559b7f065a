"""`codevio calibrate`, and `run` and `check` without a calibration, on a rendered phone that is mounted askew."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from cli.runs import codevio, run
from recordings.made_up_videos import write_video
from scipy.spatial.transform import Rotation

from codevio_jax import Calibration, Camera
from codevio_jax.evaluation import align
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings import ImuSample, read_calibration, read_tum
from codevio_jax.recordings.calibration_files.kalibr_writing import camchain_text
from codevio_jax.sim import Sensors, simulate_flight

ASKEW = Rotation.from_rotvec([1.9, -0.8, 0.6]).as_matrix()
SENSORS = Sensors(
    camera=Camera("radtan", 320, 240, (250.0, 250.0, 163.0, 117.0, -0.1, 0.02, 0.0, 0.0, 0.0)),
    image_rate_hz=15.0,
    time_offset_s=0.2,
    readout_s=0.03,
)


class Phone:
    def __init__(self):
        self.flight = flight = simulate_flight(seconds=8, seed=1, sensors=SENSORS)
        stated = flight.stated_calibration
        self.truth = replace(stated, imu_from_camera=pose_matrix(ASKEW, np.zeros(3)) @ stated.imu_from_camera)
        samples = list(flight.samples())
        self.imu = [sample for sample in samples if isinstance(sample, ImuSample)]
        self.images = {sample.time_ns: sample.load() for sample in samples if not isinstance(sample, ImuSample)}

    def save(self, folder, change=lambda image: image):
        """As an ASL folder without a calibration."""
        for part in ("cam0/data", "imu0"):
            (folder / part).mkdir(parents=True)
        rows = (",".join(map(str, [time_ns, *ASKEW @ gyro, *ASKEW @ accel])) for time_ns, gyro, accel in self.imu)
        (folder / "imu0/data.csv").write_text("\n".join(["time,gx,gy,gz,ax,ay,az", *rows]))
        for time_ns, image in self.images.items():
            cv2.imwrite(str(folder / f"cam0/data/{time_ns}.png"), change(image))
        return folder

    def save_reversed_imu(self, path):
        """With the acceleration's other sign, as iOS has it."""
        rows = (",".join(map(str, [time_ns, *ASKEW @ gyro, *-ASKEW @ accel])) for time_ns, gyro, accel in self.imu)
        path.write_text("\n".join(["time,gx,gy,gz,ax,ay,az", *rows]))
        return path


@pytest.fixture(scope="module")
def phone():
    return Phone()


@pytest.fixture(scope="module")
def bare(phone, tmp_path_factory):
    return phone.save(tmp_path_factory.mktemp("bare"))


def assert_near(found, truth):
    assert found.camera.model == "radtan"
    assert found.camera.intrinsics[:4] == pytest.approx(truth.camera.intrinsics[:4], abs=3)
    miss = np.linalg.inv(truth.imu_from_camera) @ found.imu_from_camera
    assert Rotation.from_matrix(miss[:3, :3]).magnitude() < np.radians(0.7) and np.linalg.norm(miss[:3, 3]) < 0.04


def test_upright_images_show_their_lens_mounting_timing_and_shutter(phone, tmp_path, capsys):
    folder = phone.save(tmp_path / "upright", lambda image: cv2.rotate(image, cv2.ROTATE_90_CLOCKWISE))
    out = tmp_path / "new/found.yaml"
    assert codevio("calibrate", folder, "--out", out) == 0
    assert "median error 0." in capsys.readouterr().out
    found = read_calibration(out)
    camera = Camera.pinhole(240, 320, 250, 250, 239 - 117, 163)
    stored_from_upright = pose_matrix(np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]), np.zeros(3))
    assert_near(found, Calibration(camera, phone.truth.imu_from_camera @ stored_from_upright))
    assert found.time_offset_s == pytest.approx(0.2, abs=0.002)
    assert 0.4 < found.imu_noise.gyro_noise / phone.truth.imu_noise.gyro_noise < 2.5
    assert found.reads_columns and found.readout_s == pytest.approx(-0.03, abs=0.003)

    assert codevio("calibrate", folder, "--out", out) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("factor", [1.0, 0.7])
def test_a_given_lens_is_kept_only_if_it_fits(phone, bare, tmp_path, capsys, factor):
    camera = phone.truth.camera
    given = replace(camera, intrinsics=(250 * factor, 250 * factor, *camera.intrinsics[2:]))
    lens = yaml.safe_load(camchain_text(replace(phone.truth, camera=given)))
    del lens["cam0"]["T_cam_imu"], lens["cam0"]["codevio"]
    (tmp_path / "lens.yaml").write_text(yaml.safe_dump(lens))
    assert codevio("calibrate", bare, "--calib", tmp_path / "lens.yaml", "--out", tmp_path / "found.yaml") == 0
    found = read_calibration(tmp_path / "found.yaml")
    assert_near(found, phone.truth)
    assert (found.camera == given) == (factor == 1) != ("lens does not fit" in capsys.readouterr().err)


def test_a_run_calibrates_a_video_that_starts_at_zero_and_keeps_the_file(phone, tmp_path, capsys):
    stamps_ns = np.array(list(phone.images))
    times_ms = np.round((stamps_ns - stamps_ns[0]) / 1e6)
    video = write_video(tmp_path / "a.mp4", list(phone.images.values()), times_ms, rotation=-90, crf="15")
    out = tmp_path / "run"
    options = ("--imu", phone.save_reversed_imu(tmp_path / "imu.csv"), "--no-depth")
    summary = run(video, out, *options)
    said = capsys.readouterr()
    again = ("--calib", str(out / "calibration.yaml"), "--accel-axes=-x,-y,-z")
    assert "the path and the map would be mirrored" in said.err
    assert "Calibrating from the recording itself" in said.err and " ".join(again) in said.out
    used = summary["calibration"]
    assert used["camera"]["height"] == 320 and used["readout_s"] == pytest.approx(-0.03, abs=0.005)
    poses = read_tum(out / "trajectory.txt")
    true = phone.flight.state_at(poses.times_ns).world_from_imu[:, :3, 3]
    assert np.abs(align(poses.positions, true).apply(poses.positions) - true).max() < 0.15

    saved = (out / "calibration.yaml").read_text()
    assert yaml.safe_load(saved)["cam0"]["codevio"]["frames_turned_deg"] == 270
    assert yaml.safe_load(saved)["cam0"]["timeshift_cam_imu"] == pytest.approx(stamps_ns[0] / 1e9 + 0.2, abs=0.003)
    assert read_calibration(out / "calibration.yaml").time_offset_s == 0  # The next video starts at another time.
    run(video, out, *options, *again, "--overwrite", "--end", 4)
    assert (out / "calibration.yaml").read_text() == saved and "Calibrating" not in capsys.readouterr().err
    assert codevio("run", video, "--out", out, *options, "--overwrite") == 2
    assert "calibration.yaml is in the way" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--end=2", "it has only 1."),
        ("--gyro-axes=-x,y,z", "its axes seem to be left-handed"),
        ("--accel-axes=-x,-y,-z", "Put it right with --accel-axes=x,y,z"),
    ],
)
def test_no_file_rather_than_a_bad_one(bare, tmp_path, capsys, option, cause):
    assert codevio("calibrate", bare, option, "--out", tmp_path / "found.yaml") == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_an_accelerometer_with_the_other_sign_is_reversed_and_that_is_said(phone, bare, tmp_path, capsys):
    phone.save_reversed_imu(tmp_path / "imu.csv")
    assert codevio("calibrate", bare / "cam0", "--imu", tmp_path / "imu.csv", "--out", tmp_path / "found.yaml") == 0
    assert "It fits with --accel-axes=-x,-y,-z, and is read so" in capsys.readouterr().err
    assert_near(read_calibration(tmp_path / "found.yaml"), phone.truth)


def test_blank_images_give_no_run_and_the_ways_out(phone, tmp_path, capsys):
    rng = np.random.default_rng(0)
    folder = phone.save(tmp_path / "blank", lambda image: rng.integers(126, 130, image.shape, np.uint8))
    assert codevio("run", folder, "--out", tmp_path / "run") == 2
    error = capsys.readouterr().err
    assert "too little to track" in error and "--calib" in error and not (tmp_path / "run").exists()


def test_a_rig_at_rest_is_refused(data, tmp_path, capsys):
    assert codevio("calibrate", data / "euroc/V1_01_still", "--out", tmp_path / "found.yaml") == 2
    assert "hardly turns" in capsys.readouterr().err


def test_check_says_what_will_be_estimated(bare, capsys):
    assert codevio("check", bare) == 0
    said = capsys.readouterr().out
    assert "No calibration gives the lens and the camera-to-IMU transform. A run will try to estimate" in said
    assert "the images are 320 x 240" in said and "fx" not in said and "Findings     none" in said
    assert "Rotation     not judged" in said
