"""A phone app's zip or folder gives the same IMU, whichever platform and settings wrote it."""

import re
import shutil
from decimal import Decimal

import numpy as np
import pytest
from recordings.made_up import START_NS, content_of
from recordings.made_up_videos import numbered_images, write_video

from codevio_jax.errors import InputError
from codevio_jax.recordings import open_recording
from codevio_jax.recordings.samples.axes import Axes

METADATA = "version,device name,recording time,platform,appVersion,sensors,sampleRateMs,standardisation\n"


@pytest.fixture
def read(tmp_path, calib):
    video = write_video(tmp_path / "a.mkv", numbered_images(5), codec="ffv1")
    return lambda imu, **options: content_of(open_recording(video, calib=calib, imu=imu, **options)).imu


def sensor_logger(folder, content, platform, is_standardised=False, without=()):
    """As its documentation has it: iOS has the other sign and no total, and its raw readings are in g."""
    gyro, total = np.hsplit(content.imu, 2)
    gravity = 9.81 * total / np.linalg.norm(total, axis=1, keepdims=True)
    is_native_ios = platform == "ios" and not is_standardised
    sign = -1 if is_native_ios else 1
    tables = {
        "Gyroscope": gyro,
        "GyroscopeUncalibrated": gyro + 0.1,
        "Magnetometer": 5 * gravity,
        "Accelerometer": sign * (total - gravity),
        "Gravity": sign * gravity,
        "AccelerometerUncalibrated": sign * total / (9.80665 if is_native_ios else 1),
    } | ({"TotalAcceleration": total} if platform == "android" else {})
    folder.mkdir(parents=True)
    for name, vectors in tables.items():
        stamps_ns = (content.imu_times_ns - START_NS).tolist()
        rows = [f"{ns},{ns / 1e9},{z},{y},{x}" for ns, (x, y, z) in zip(stamps_ns, vectors, strict=True)]
        (folder / f"{name}.csv").write_text("" if name in without else "\n".join(["time,seconds_elapsed,z,y,x", *rows]))
    setting = str(is_standardised).lower()
    (folder / "Metadata.csv").write_text(
        f"{METADATA}3,iPhone14,2,2026-01-01,{platform},1.40,Gravity|Gyroscope,10|10,{setting}"
    )
    return folder


@pytest.mark.parametrize("without", [(), ("TotalAcceleration",), ("TotalAcceleration", "Gravity")])
@pytest.mark.parametrize(("platform", "is_standardised"), [("android", False), ("ios", False), ("ios", True)])
def test_sensor_logger(tmp_path, content, read, platform, is_standardised, without):
    folder = sensor_logger(tmp_path / "export/walk", content, platform, is_standardised, without)
    flat = shutil.make_archive(tmp_path / "flat", "zip", folder)
    nested = shutil.make_archive(tmp_path / "nested", "zip", folder.parent)
    for export in (folder, flat, nested):
        assert read(export) == pytest.approx(content.imu)


def test_gravity_is_found_after_the_headers_were_edited(tmp_path, content, read):
    folder = sensor_logger(tmp_path / "walk", content, "ios")
    for path in folder.iterdir():
        path.write_text(path.read_text().replace("seconds_elapsed", "Seconds Elapsed"))
    assert read(folder) == pytest.approx(content.imu)


def test_an_iphones_files_given_one_by_one_are_reversed_once(tmp_path, content, read):
    folder = sensor_logger(tmp_path / "walk", content, "ios")
    paths = [folder / f"{name}.csv" for name in ("Gyroscope", "Accelerometer", "Gravity")]
    for options in ({}, {"accel_axes": "-x,-y,-z"}):
        assert read(paths, **options) == pytest.approx(content.imu)


@pytest.mark.parametrize(
    ("names", "header", "row"),
    [
        (("Gyroscope", "Accelerometer", "Linear Acceleration"), '"Time (s)","X","Y","Z"', "{s},{0},{1},{2}"),
        (("VID_1_gyro", "VID_1_accel", "VID_1_magnetic"), "", "{0},{1},{2},{ns}"),
        (("VID_1gyro", "VID_1accel", "VID_1magnetic"), "", "{0},{1},{2},{ns}"),
        (("1.10.24 gyro", "1.10.24 accel", "1.10.24 magnetic"), "", "{0},{1},{2},{ns}"),
    ],
    ids=["phyphox", "OpenCamera Sensors as documented", "OpenCamera Sensors as written", "renamed"],
)
def test_other_apps(tmp_path, content, read, names, header, row):
    (folder := tmp_path / "walk").mkdir()
    stamps_ns = (content.imu_times_ns - START_NS).tolist()
    for name, vectors in zip(names, np.hsplit(content.imu[:, [0, 1, 2, 3, 4, 5, 0, 0, 0]], 3), strict=True):
        rows = [row.format(*vector, ns=ns, s=ns / 1e9) for ns, vector in zip(stamps_ns, vectors, strict=True)]
        (folder / f"{name}.csv").write_text("\n".join([header, *rows]))
    assert read(folder) == pytest.approx(content.imu)


def test_what_an_export_lacks_is_named(tmp_path, content, read):
    folder = sensor_logger(tmp_path / "all/a", content, "ios", without=("Gravity", "AccelerometerUncalibrated"))
    with pytest.raises(InputError, match=r"has no acceleration with gravity.*switch on Accelerometer, Gravity"):
        read(folder)
    with pytest.raises(InputError, match="Give --imu that alone"):
        read([folder, folder / "Gyroscope.csv"])
    sensor_logger(tmp_path / "all/b", content, "android")
    with pytest.raises(InputError, match="holds several recordings"):
        read(tmp_path / "all")
    with pytest.raises(InputError, match=r"named as a gyro's is.*Magnetometer"):
        read(sensor_logger(tmp_path / "c", content, "ios", without=("Gyroscope", "GyroscopeUncalibrated")))
    (tmp_path / "cut.zip").write_bytes(b"PK\3\4")
    with pytest.raises(InputError, match="is not a whole zip"):
        read(tmp_path / "cut.zip")


@pytest.mark.parametrize("axes", [None, "-x,-y,-z", "x,z,y"])
def test_without_metadata_the_motion_settles_the_accelerometers_axes(tmp_path, data, caplog, axes):
    flight = data / "euroc/MH_05_flight"
    true = content_of(open_recording(flight), end_s=1.0)
    rows = np.loadtxt(flight / "mav0/imu0/data.csv", object, delimiter=",", converters=Decimal)
    rows[:, 4:] = Axes.parse(axes, "").applied(rows[:, 4:])
    np.savetxt(tmp_path / "imu.csv", rows, "%s", ",")
    recording = open_recording(flight / "mav0/cam0", imu=tmp_path / "imu.csv")
    assert np.array_equal(content_of(recording, end_s=1.0).imu, true.imu)
    assert re.findall(r"It fits with --accel-axes=(\S+), and", caplog.text) == ([axes] if axes else [])
