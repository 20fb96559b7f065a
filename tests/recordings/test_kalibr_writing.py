"""A calibration that we write is read back whole."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from recordings.made_up import START_NS, content_of
from recordings.made_up_videos import write_imu, write_video
from scipy.spatial.transform import Rotation

from codevio_jax import Calibration, Camera, ImuNoise, InputError
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings import open_recording, read_calibration
from codevio_jax.recordings.calibration_files.kalibr_writing import camchain_text

LENSES = [
    ("radtan", (-0.2, 0.05, 0.01, -0.02, 0.0)),
    ("radtan", (-0.2, 0.05, 0.01, -0.02, 0.03)),
    ("equidistant", (0.02, -0.01, 1e-05, 0.001)),
    ("omni", (-0.1, 0.02, 0.01, -0.02, 0.9)),
    ("double_sphere", (-0.2, 0.6)),
    ("extended_unified", (0.6, 1.1)),
]


def calibration_with(model, coefficients):
    return Calibration(
        camera=Camera(model, 64, 48, (50.0, 52.0, 30.0, 25.0, *coefficients)),
        imu_from_camera=pose_matrix(Rotation.from_rotvec([1, -2, 0.5]).as_matrix(), np.array([0.1, -0.02, 0.03])),
        time_offset_s=-0.0125,
        imu_noise=ImuNoise(3e-4, 1e-05, 0.02, 0.004),
        readout_s=-0.021,
        reads_columns=model == "radtan",
    )


@pytest.mark.parametrize("lens", LENSES)
def test_every_lens_is_read_back_with_all_else(tmp_path, caplog, lens):
    written = calibration_with(*lens)
    path = tmp_path / "camchain-imucam.yaml"
    path.write_text(camchain_text(written, remarks="Two lines:\n\nof remarks"))
    read = read_calibration(path)
    assert (read.camera, read.imu_noise) == (written.camera, written.imu_noise) and not caplog.text
    assert (read.time_offset_s, read.readout_s) == (written.time_offset_s, written.readout_s)
    assert read.reads_columns == written.reads_columns
    (section,) = yaml.safe_load(path.read_text()).values()
    assert np.allclose([read.imu_from_camera, np.linalg.inv(section["T_cam_imu"])], written.imu_from_camera)
    assert all(isinstance(value, float) for value in section["intrinsics"] + section["distortion_coeffs"])


def test_an_offset_of_one_recording_counts_once_it_is_edited_and_a_newer_version_is_refused(tmp_path):
    text = camchain_text(replace(calibration_with(*LENSES[0]), time_offset_s=0.5), is_offset_lasting=False)
    path = tmp_path / "a.yaml"
    for stated, offset_s in (("0.5", 0.0), ("0.25", 0.25)):
        path.write_text(text.replace("timeshift_cam_imu: 0.5", f"timeshift_cam_imu: {stated}"))
        assert read_calibration(path).time_offset_s == offset_s
    path.write_text(text.replace("format_version: 1", "format_version: 3"))
    with pytest.raises(InputError, match="newer codevio"):
        read_calibration(path)


@pytest.mark.parametrize("lens", LENSES)
def test_opencv_reads_what_kalibrs_parser_does(tmp_path, lens):
    def plain(node):
        if node.isSeq():
            return [plain(node.at(index)) for index in range(node.size())]
        return node.string() if node.isString() else node.real()

    path = tmp_path / "a.yaml"
    written = replace(calibration_with(*lens), time_offset_s=1_700_000_000.125)
    path.write_text(camchain_text(written, is_offset_lasting=False, quarter_turns=1, remarks="Lens: a\n\n* b [c"))
    expected = yaml.safe_load(path.read_text())["cam0"]
    del expected["codevio"]
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ)
    assert {key: plain(storage.getNode("cam0").getNode(key)) for key in expected} == expected


@pytest.fixture
def held(tmp_path, content):
    """Opens a video of one bright pixel that was tagged with that rotation, with a calibration's text."""
    stored = np.zeros((48, 64), np.uint8)
    stored[10, 50] = 255
    imu = write_imu(tmp_path / "imu.csv", content, -START_NS)

    def opened(degrees, text, frame=stored):
        video = write_video(tmp_path / "a.mov", [frame] * 3, codec="mjpeg", rotation=degrees)
        (tmp_path / "a.yaml").write_text(text)
        return open_recording(video, imu=imu, calib=tmp_path / "a.yaml")

    return opened


def ray_and_delay(recording):
    """Of the bright pixel: its direction in the IMU's frame, and when it was read after the image's middle."""
    calibration = recording.calibration
    image = content_of(recording).images[0]
    pixel = np.array(np.unravel_index(image.argmax(), image.shape)[::-1], float)
    middle = (np.array(image.shape[::-1]) - 1) / 2
    ray = calibration.imu_from_camera @ np.append(calibration.camera.unproject(pixel), 1)
    return [*ray, calibration.readout_s * calibration.shutter_slope() @ (pixel - middle)]


@pytest.mark.parametrize("lens", [LENSES[1], LENSES[2], LENSES[3]])
@pytest.mark.parametrize("calibrated_deg", [0, -90])
def test_one_calibration_serves_a_phone_that_is_held_any_way_up(held, lens, calibrated_deg):
    calibration = calibration_with(*lens)
    if calibrated_deg:
        calibration = replace(calibration, camera=replace(calibration.camera, width=48, height=64))
    text = camchain_text(calibration, quarter_turns=calibrated_deg // 90 % 4)
    same_way = held(calibrated_deg, text)
    assert same_way.calibration.camera == calibration.camera
    expected = ray_and_delay(same_way)
    for degrees in (0, 90, 180, -90):
        recording = held(degrees, text)
        assert recording.calibration.camera.width == (48 if degrees % 180 else 64)
        assert ray_and_delay(recording) == pytest.approx(expected, abs=1e-6)


def test_a_calibration_is_not_turned_if_it_does_not_say_how_or_the_frames_already_are(held):
    wide = calibration_with(*LENSES[0])
    for degrees in (0, 90, 180):
        assert held(degrees, camchain_text(wide)).calibration.camera == wide.camera
    tall = replace(wide, camera=replace(wide.camera, width=48, height=64))
    assert held(0, camchain_text(tall, quarter_turns=1), np.zeros((64, 48), np.uint8)).calibration.camera == tall.camera
