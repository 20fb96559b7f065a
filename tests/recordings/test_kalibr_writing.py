"""A calibration that we write is read back whole."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from codevio_jax import Calibration, Camera, ImuNoise, InputError
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings import read_calibration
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
    path.write_text(text.replace("format_version: 1", "format_version: 2"))
    with pytest.raises(InputError, match="newer codevio"):
        read_calibration(path)
