import json
from dataclasses import astuple, replace

import cv2
import numpy as np
import pytest

from codevio_jax.calibration import Camera
from codevio_jax.cli import main
from codevio_jax.errors import InputError
from codevio_jax.recordings import ImageSample, open_recording, read_asl_calibration, read_ground_truth
from codevio_jax.sim import PRESETS, Sensors, simulate_flight, write_recording
from codevio_jax.sim.asl import _write_sensor_files

SMALL = replace(PRESETS["consumer"], camera=PRESETS["consumer"].camera.resized(160, 90), image_rate_hz=10)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    return folder, write_recording(folder, seconds=2.5, sensors=SMALL)


def test_a_written_flight_reads_back_as_it_was_simulated(written):
    folder, flight = written
    recording = open_recording(folder)
    assert recording.calibration.time_offset_s == 0
    assert astuple(recording.calibration.imu_noise) == astuple(flight.stated_calibration.imu_noise)
    np.testing.assert_allclose(recording.calibration.imu_from_camera, flight.calibration.imu_from_camera, atol=1e-12)
    for read, simulated in zip(recording.samples(), flight.samples(), strict=True):
        assert read.time_ns == simulated.time_ns
        if isinstance(read, ImageSample):
            np.testing.assert_array_equal(read.load(), simulated.load())
        else:
            np.testing.assert_allclose([read.gyro, read.accel], [simulated.gyro, simulated.accel], atol=1e-9)


def test_depth_is_in_millimetres_and_the_cloud_lies_on_the_room(written):
    folder, flight = written
    depth = cv2.imread(str(folder / "mav0/depth0/data" / f"{flight.image_times_ns[20]}.png"), cv2.IMREAD_UNCHANGED)
    np.testing.assert_allclose(depth, 1000 * flight.render(20)[1], atol=0.501)
    points = np.frombuffer((folder / "mav0/pointcloud0/data.ply").read_bytes().partition(b"end_header\n")[2], "<f4")
    assert len(points) > 30_000
    assert flight.room.clearance(points.reshape(-1, 3)).max() < 1e-3


def test_a_simulation_can_be_followed(written):
    folder, flight = written
    truth, again = read_ground_truth(folder), simulate_flight(motion=folder, seconds=60)
    assert again.calibration.camera == SMALL.camera
    poses = (one.state_at(truth.times_ns).world_from_imu for one in (flight, again))
    np.testing.assert_allclose(*poses, atol=2e-3)


@pytest.mark.parametrize(
    "camera",
    [
        Camera("radtan", 640, 480, (400, 401, 320, 240, -0.2, 0.05, 1e-5, 2e-5, 0.01)),
        PRESETS["fisheye"].camera,
        Camera("omni", 640, 480, (700, 701, 320, 240, -0.1, 0.05, 1e-4, 2e-4, 1.2)),
        Camera("double_sphere", 640, 480, (200, 201, 320, 240, -0.2, 0.6)),
        Camera("extended_unified", 640, 480, (250, 251, 320, 240, 0.6, 1.1)),
    ],
    ids=lambda camera: camera.model,
)
def test_every_lens_reads_back(tmp_path, camera):
    for sensor in ("cam0", "imu0", "depth0", "state_groundtruth_estimate0"):
        (tmp_path / sensor).mkdir()
    flight = simulate_flight(seconds=1, sensors=Sensors(camera=camera))
    _write_sensor_files(tmp_path, flight.stated_calibration, flight.sensors)
    assert read_asl_calibration(tmp_path).camera == camera


def test_overwriting_removes_the_earlier_simulation_and_nothing_else(tmp_path, capsys):
    write_recording(tmp_path, seconds=0.5, sensors=SMALL)
    mine = [tmp_path / "notes.txt", tmp_path / "mav0/cam0/data/1.png"]
    for path in mine:
        path.write_text("mine")
    command = ["simulate", "--out", str(tmp_path), "--seconds", "0.2", "--sensors", "fisheye", "--image-rate-hz", "10"]
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
    assert [path.read_text() for path in mine] == ["mine", "mine"]
    assert len(list(tmp_path.glob("mav0/depth0/data/*"))) == 2
    assert open_recording(tmp_path).calibration.camera.model == "equidistant"


@pytest.mark.parametrize("name", ["mav0/cam0/data.csv", "simulation.json"])
def test_a_users_own_files_are_never_overwritten(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="codevio did not write it"):
        write_recording(tmp_path, seconds=1, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_a_newer_simulation_is_left_alone(tmp_path):
    (tmp_path / "simulation.json").write_text(json.dumps({"format_version": 2, "image_stamps_ns": []}))
    with pytest.raises(InputError, match="newer"):
        write_recording(tmp_path, seconds=1, overwrite=True)


def test_an_interrupted_simulation_is_no_recording(tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_recording(tmp_path, seconds=1, sensors=SMALL, progress=interrupt)
    with pytest.raises(InputError):
        open_recording(tmp_path)
