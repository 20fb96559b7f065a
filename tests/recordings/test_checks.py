"""Each fault that stops a run is named, with its file and the way out; sound recordings pass."""

import shutil
import struct
from itertools import islice

import cv2
import numpy as np
import pytest
from recordings.made_up import CAMERA_YAML, IMU_HEADER, START_NS, content_of, make_content, write_asl

from codevio_jax.cli import main
from codevio_jax.errors import InputError
from codevio_jax.recordings import ImageSample, check_recording, open_recording
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.rows import StampedRows, joined
from codevio_jax.recordings.samples.units import ImuUnits, StatedUnits
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.tables.table import Table

DEGREES, G = np.repeat([180 / np.pi, 1], 3), np.repeat([1, 1 / 9.80665], 3)
SI = ImuUnits.choose(StatedUnits(), None, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda imu: imu * G, "line 2.*--accel-unit g,"),
        (lambda imu: imu * G * [1, 1, 1, 1000, 1000, 1000], "--accel-unit mg"),
        (lambda imu: imu * DEGREES, "line 2.*--gyro-unit deg/s"),
        (lambda imu: imu * DEGREES * G, r"--accel-unit g[\s\S]*--gyro-unit deg/s"),
        (lambda imu: imu * [1, 1, 1, 1670, 1670, 1670], "raw counts"),
        (lambda imu: imu * [1, 1, 1, 1, 0, 0], "gravity seems to have been removed"),
        (lambda imu: imu * [1, 1, 1, 0.04, 0.04, 0.04], "its gain seems to be wrong"),
        (lambda imu: np.roll(imu, 3, axis=1), "Put the gyro first"),
    ],
)
def test_wrong_units_are_named(tmp_path, content, change, message):
    recording = open_recording(write_asl(tmp_path, content.changed(imu=change(content.imu))))
    with pytest.raises(InputError, match=f"imu0/data.csv.*{message}"):
        check_recording(recording)


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        (IMU_HEADER, {"gyro_unit": "deg/s", "accel_unit": "g"}),
        (IMU_HEADER.replace("rad s^-1", "deg s^-1").replace("m s^-2", "g"), {}),
        ("t,gx (\u00b0/s),gy (\u00b0/s),gz (\u00b0/s),ax (G),ay (G),az (G)", {}),
        ("t,gyro_x_dps,gyro_y_dps,gyro_z_dps,acc_x_g,acc_y_g,acc_z_g", {}),
        ("time,wx,wy,wz,ax,ay,az\nns,deg/s,deg/s,deg/s,g,g,g", {}),
    ],
)
def test_a_header_or_a_flag_converts(tmp_path, content, header, flags):
    recording = open_recording(write_asl(tmp_path, content.changed(imu=content.imu * DEGREES * G), header), **flags)
    check_recording(recording)
    assert content_of(recording).imu == pytest.approx(content.imu, rel=1e-12)


def test_real_imus_pass_as_they_are_and_fail_in_degrees_or_g(data):
    paths = sorted(data.glob("euroc*/*/mav0/imu0/data.csv"))
    assert any("still" in str(path) for path in paths)
    for path in paths:
        rows = joined(islice(Table(path, columns.IMU, Notices()).blocks(), 4))
        assert not SI.faults(rows), path
        for factors, flag in ((DEGREES, "--gyro-unit deg/s"), (G, "--accel-unit g")):
            (fault,) = SI.faults(StampedRows(rows.times_ns, rows.values * factors, rows.numbers))
            assert flag in fault, path


def test_an_accelerometer_that_reads_half_has_not_lost_gravity_but_a_runners_without_it_has(content):
    times_ns = content.imu_times_ns
    assert not SI.faults(StampedRows(times_ns, content.imu * [1, 1, 1, 0.45, 0.45, 0.45], times_ns))
    steps = np.outer(np.sin(2 * np.pi * 2.7 * (times_ns - START_NS) / 1e9), [0, 0, 0, 2, 1, 6])
    (fault,) = SI.faults(StampedRows(times_ns, content.imu * [1, 1, 1, 0, 0, 0] + steps, times_ns))
    assert "gravity seems to have been removed" in fault


def test_a_hard_steady_turn_is_not_taken_for_degrees(content):
    banked = np.broadcast_to([0, 2.5, 2.5, 0, 0, 9.81 * np.sqrt(2)], content.imu.shape)
    assert not SI.faults(StampedRows(content.imu_times_ns, banked, content.imu_times_ns))


def test_a_rig_that_really_spins_runs_when_the_user_insists(tmp_path, content):
    write_asl(tmp_path, content.changed(imu=content.imu + np.array([0, 0, 20, 0, 0, 0])))
    with pytest.raises(InputError, match="pass --gyro-unit rad/s"):
        check_recording(open_recording(tmp_path))
    check_recording(open_recording(tmp_path, gyro_unit="rad/s"))


@pytest.mark.parametrize(
    ("shift_ns", "message"),
    [(-START_NS + 10**11, "ends 44.5 years before the first image"), (37 * 10**9, "starts 35.0 s after the last")],
)
def test_clocks_that_do_not_overlap(tmp_path, content, shift_ns, message):
    write_asl(tmp_path, content.changed(imu_times_ns=content.imu_times_ns + shift_ns))
    with pytest.raises(InputError, match=f"imu0/data.csv.*cam0/data.csv.*do not overlap.*{message}.*timeshift_cam_imu"):
        check_recording(open_recording(tmp_path))
    (tmp_path / "mav0/cam0/sensor.yaml").write_text(f"{CAMERA_YAML}timeshift_cam_imu: {shift_ns / 1e9 + 0.001}")
    check_recording(open_recording(tmp_path))
    is_image = [isinstance(sample, ImageSample) for sample in open_recording(tmp_path).samples()]
    assert is_image.index(True) == 21  # the IMU's samples of the 0.1 s before it


@pytest.mark.parametrize(
    ("size", "hint"), [("128, 96", "multiply fx, fy, cx and cy by 0.5"), ("48, 64", "swapped"), ("80, 48", "--calib")]
)
def test_an_image_size_other_than_the_calibrations(folder, size, hint):
    (folder / "mav0/cam0/sensor.yaml").write_text(CAMERA_YAML.replace("64, 48", size))
    both = rf"\.png: the images are 64 x 48.*{size.replace(', ', ' x ')} \(.*sensor.yaml, line 6\)"
    with pytest.raises(InputError, match=f"{both}.*{hint}"):
        check_recording(open_recording(folder))


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_an_image_past_the_limit_is_refused_by_its_header(folder, content, suffix):
    data = cv2.imencode(suffix, content.images[0])[1].tobytes()
    layout, size = (">II", (64, 48)) if suffix == ".png" else (">HH", (48, 64))
    for path in (folder / "mav0/cam0/data").iterdir():
        path.write_bytes(data.replace(struct.pack(layout, *size), struct.pack(layout, 30_000, 30_000), 1))
    with pytest.raises(InputError, match="30000 x 30000 is over the limit"):
        check_recording(open_recording(folder))


@pytest.mark.parametrize(("imu_hz", "camera_hz"), [(50, 10), (1000, 60)])
def test_the_rates_of_real_sensors_pass(tmp_path, caplog, imu_hz, camera_hz):
    content = make_content(1.0, imu_hz, camera_hz)
    recording = open_recording(write_asl(tmp_path, content))
    check_recording(recording)
    assert np.array_equal(content_of(recording).imu_times_ns, content.imu_times_ns) and not caplog.text


@pytest.mark.parametrize("imu_hz", [5, 20_000])
def test_rates_past_the_limits_are_refused(tmp_path, imu_hz):
    with pytest.raises(InputError, match="outside the limits"):
        check_recording(open_recording(write_asl(tmp_path, make_content(0.3, imu_hz))))


@pytest.mark.parametrize("window", [(5.0, None), (None, -1.0), (1.0, 0.5), (0.51, 0.52), (float("nan"), None)])
def test_a_window_without_images_is_refused(folder, window):
    with pytest.raises(InputError, match="--start"):
        check_recording(open_recording(folder), *window)


def test_the_command_says_what_a_recording_holds(folder, capsys):
    min((folder / "mav0/cam0/data").iterdir()).unlink()
    assert main(["check", str(folder)]) == 0
    out, err = capsys.readouterr()
    for expected in ("20 images at 10.0 Hz over 1.90 s; no gaps; 1 unreadable", "200.0 Hz", "rad/s", "radtan, 64 x 48"):
        assert expected in out
    assert "is missing" in err


def test_the_command_says_if_the_inverse_transform_would_fit(data, tmp_path, capsys):
    flight = data / "euroc/V1_01_flight"
    inverse = np.linalg.inv(open_recording(flight).calibration.imu_from_camera)
    (tmp_path / "inverse.yaml").write_text(f"T_BS: {inverse.tolist()}\nsensor_type: camera\n")
    assert main(["check", str(flight), "--calib", str(tmp_path / "inverse.yaml")]) == 0
    out, err = capsys.readouterr()
    assert "inverse transform would fit" in err
    assert "Put `transform-inverted` right first" in out and "Nothing here" not in out


@pytest.mark.parametrize("flip", [None, 1])
def test_the_command_names_mirrored_images_and_passes_sound_ones(data, tmp_path, capsys, flip):
    flight = shutil.copytree(data / "euroc/V1_01_flight", tmp_path / "flight", copy_function=shutil.copyfile)
    for path in (flight / "mav0/cam0/data").iterdir() if flip else ():
        cv2.imwrite(str(path), cv2.flip(cv2.imread(str(path), 0), flip))
    assert main(["check", str(flight)]) == 0
    out = capsys.readouterr().out
    assert f"Findings     {'mirrored' if flip else 'none'}" in out
    assert ("Nothing here would stop a run" in out) == ("images agree with the gyro" in out) == (flip is None)


def test_the_command_ends_with_status_2_on_a_fault_and_takes_the_way_out(tmp_path, content, capsys):
    write_asl(tmp_path, content.changed(imu=content.imu * G))
    assert main(["check", str(tmp_path)]) == 2
    assert "--accel-unit g" in capsys.readouterr().err
    assert main(["check", str(tmp_path), "--accel-unit", "g"]) == 0
