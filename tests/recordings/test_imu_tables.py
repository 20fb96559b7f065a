"""The logs of phones and action cameras give the same readings as one clean table."""

import numpy as np
import pytest

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.rows import joined
from codevio_jax.recordings.samples.units import ImuUnits
from codevio_jax.recordings.tables.imu_tables import open_imu

GYRO_S = np.arange(1, 100) / 200
ACCEL_S = np.arange(52) / 100 - 0.002


def gyro_at(times_s):
    return np.outer(times_s - 0.2, [1, -2, 3])


def accel_at(times_s):
    return np.outer(times_s, [0.3, 0.2, -0.1]) + np.array([1, 2, 9.5])


def read(*paths):
    notices = Notices()
    imu = open_imu(paths, Clock(notices), notices)
    rows = joined(imu.blocks())
    return rows.times_ns, rows.values * ImuUnits.choose(imu.stated_units, None, None).scales


def assert_read_right(*paths):
    times_ns, values = read(*paths)
    assert (times_ns - times_ns[0]) / 1e9 == pytest.approx(GYRO_S - GYRO_S[0])
    assert values == pytest.approx(np.hstack([gyro_at(GYRO_S), accel_at(GYRO_S)]), abs=1e-3)


def saved(path, header, row, times_s, vectors):
    stamps_ns = 1_739_980_914_176_274_000 + np.round(times_s * 1e9).astype(np.int64)
    rows = [row.format(*vector, s=s, ns=ns) for s, ns, vector in zip(times_s, stamps_ns, vectors, strict=True)]
    path.write_text("\n".join([header, *rows]))
    return path


SENSOR_LOGGER = ("time,seconds_elapsed,z,y,x", "{ns},{s},{2},{1},{0}")


def phyphox(word, unit):
    return ",".join(['"Time (s)"', *(f'"{word} {axis} ({unit})"' for axis in "xyz"), f'"Absolute ({unit})"'])


@pytest.mark.parametrize(
    ("names", "gyro_header", "accel_header", "row"),
    [
        (("Gyroscope.csv", "TotalAcceleration.csv"), SENSOR_LOGGER[0], *SENSOR_LOGGER),
        (("a.csv", "b.csv"), phyphox("Gyroscope", "rad/s"), phyphox("Acceleration", "m/s^2"), "{s:E},{0},{1},{2},1"),
        (("accel.csv", "gyro.csv"), "t,wx,wy,wz", "t,ax,ay,az", "{s},{0},{1},{2}"),
        (("1.txt", "2.txt"), "", "", "{ns} {0} {1} {2}"),
        (("VID_1_gyro.csv", "VID_1_accel.csv"), "", "", "{0},{1},{2},{ns}"),
    ],
    ids=["by name", "by header", "header before name", "by values", "OpenCamera Sensors"],
)
def test_a_file_for_each_sensor_in_either_order(tmp_path, caplog, names, gyro_header, accel_header, row):
    gyro = saved(tmp_path / names[0], gyro_header, row, GYRO_S, gyro_at(GYRO_S))
    accel = saved(tmp_path / names[1], accel_header, row, ACCEL_S, accel_at(ACCEL_S))
    assert_read_right(gyro, accel)
    assert_read_right(accel, gyro)
    assert not caplog.text


def test_units_in_the_headers_and_gravity_in_a_file_of_its_own(tmp_path):
    row = "{ns},{0},{1},{2}"
    gravity = np.tile([1, 2, 9.5], (len(ACCEL_S), 1))
    assert_read_right(
        saved(tmp_path / "Gravity.csv", *SENSOR_LOGGER, ACCEL_S, gravity),
        saved(tmp_path / "a.csv", "t,x (deg/s),y (deg/s),z (deg/s)", row, GYRO_S, np.degrees(gyro_at(GYRO_S))),
        saved(tmp_path / "Accelerometer.csv", *SENSOR_LOGGER, ACCEL_S, accel_at(ACCEL_S) - gravity),
    )


@pytest.mark.parametrize("name", ["TotalAcceleration.csv", "Accelerometer.csv"])
def test_gravity_is_not_added_twice(tmp_path, name):
    assert_read_right(
        saved(tmp_path / "Gyroscope.csv", *SENSOR_LOGGER, GYRO_S, gyro_at(GYRO_S)),
        saved(tmp_path / name, *SENSOR_LOGGER, ACCEL_S, accel_at(ACCEL_S)),
        saved(tmp_path / "Gravity.csv", *SENSOR_LOGGER, ACCEL_S, np.tile([1, 2, 9.5], (len(ACCEL_S), 1))),
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "Timestamp[nanosec],gx[rad/s],gy[rad/s],gz[rad/s],ax[m/s^2],ay[m/s^2],az[m/s^2],Unix time[nanosec]",
            "{ns},{0},{1},{2},{3},{4},{5},1739980914176000000",
        ),
        ("", "{ns},{3},{4},{5},{0},{1},{2}"),
    ],
    ids=["MARS logger", "accelerometer first"],
)
def test_one_table(tmp_path, header, row):
    assert_read_right(saved(tmp_path / "a.csv", header, row, GYRO_S, np.hstack([gyro_at(GYRO_S), accel_at(GYRO_S)])))


def test_stamps_in_seconds_are_found_in_the_last_column(tmp_path):
    readings = np.random.default_rng(0).normal([0, 0, 0, 0, 0, 9.8], 0.1, (len(GYRO_S), 6))
    times_ns, values = read(saved(tmp_path / "a.csv", "", "{},{},{},{},{},{},{s}", GYRO_S, readings))
    assert times_ns == pytest.approx(GYRO_S * 1e9) and np.array_equal(values, readings)


@pytest.mark.parametrize("other", ["seconds_elapsed", "seconds", "temperature", "Absolute (rad/s)"])
def test_no_other_quantity_stands_in_for_a_missing_axis(tmp_path, other):
    gyro = saved(tmp_path / "Gyroscope.csv", f"time,{other},z,y", "{ns},{s},{2},{1}", GYRO_S, gyro_at(GYRO_S))
    with pytest.raises(InputError, match=r"Gyroscope\.csv, line 1: the header has no column for x"):
        read(gyro, saved(tmp_path / "TotalAcceleration.csv", *SENSOR_LOGGER, ACCEL_S, accel_at(ACCEL_S)))


@pytest.mark.parametrize("second", [GYRO_S.round(3), np.arange(len(GYRO_S))], ids=["seconds", "count"])
def test_without_a_header_no_clock_is_taken_for_a_reading(tmp_path, second):
    rows = np.column_stack([second, np.random.default_rng(0).normal([0, 0, 0, 0, 0, 9.8], 0.1, (len(GYRO_S), 6))])
    accel = saved(tmp_path / "accel.csv", *SENSOR_LOGGER, ACCEL_S, accel_at(ACCEL_S))
    gyro = saved(tmp_path / "gyro.csv", "", "{ns},{0:g},{1},{2},{3}", GYRO_S, rows)
    both = saved(tmp_path / "imu.csv", "", "{ns},{0:g},{1},{2},{3},{4},{5},{6}", GYRO_S, rows)
    for paths in ([gyro, accel], [both]):
        with pytest.raises(InputError, match="column 2 is a second clock"):
            read(*paths)
    spare_last = saved(tmp_path / "imu.csv", "", "{ns},{1},{2},{3},{4},{5},{6},{0:g}", GYRO_S, rows)
    assert np.array_equal(read(spare_last)[1], rows[:, 1:])


def test_a_gyroflow_log_is_scaled_and_turned(tmp_path):
    counts = np.hstack([gyro_at(GYRO_S) / 0.0005, accel_at(GYRO_S) / 9.80665 / 0.00005])
    stored = np.round(counts[:, [1, 0, 2, 4, 3, 5]] * [-1, 1, 1, -1, 1, 1]).astype(int)
    preamble = "GYROFLOW IMU LOG\nversion,1.3\norientation,YxZ\ntimestamp,1644159993\ntscale,0.0025\ngscale,5e-4\n"
    header = f"{preamble}ascale,0.00005\nt,gx,gy,gz,ax,ay,az"
    path = saved(tmp_path / "a.gcsv", header, "{s:.0f},{},{},{},{},{},{}", GYRO_S / 0.0025, stored)
    assert_read_right(path)
    for mark, row in ((",", '"{}","{}","{}","{}","{}","{}","{}"'), (".", "{};{};{};{};{};{};{}")):
        rows = np.column_stack([np.round(GYRO_S / 0.00025).astype(int), stored])
        lines = [row.format(*(f"{value:,}".replace(",", mark) for value in values)) for values in rows.tolist()]
        (tmp_path / "marks.gcsv").write_text("\n".join([header.replace("0.0025", "0.00025"), *lines]))
        assert_read_right(tmp_path / "marks.gcsv")
    for good, bad, cause in (("YxZ", "YyZ", "orientation 'YyZ'"), ("5e-4", "0", "gscale is '0'")):
        (tmp_path / "b.gcsv").write_text(path.read_text().replace(good, bad))
        with pytest.raises(InputError, match=cause):
            read(tmp_path / "b.gcsv")


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["Gyroscope"], "holds only the gyro"),
        (["Gyroscope", "GyroscopeUncalibrated"], "both hold the gyro"),
        (["Gyroscope", "Magnetometer"], "neither a gyro nor an accelerometer"),
        (["Gyroscope", "Gravity"], "none holds the accelerometer"),
        (["Gyroscope", "Accelerometer"], "stamps do not overlap"),
    ],
)
def test_the_wrong_files_are_named(tmp_path, names, cause):
    paths = [saved(tmp_path / f"{n}.csv", *SENSOR_LOGGER, GYRO_S + i, gyro_at(GYRO_S)) for i, n in enumerate(names)]
    with pytest.raises(InputError, match=cause):
        read(*paths)


@pytest.mark.parametrize(
    ("name", "last_columns", "first_s"), [("sensorlogger", [4, 3, 2], 1739980914), ("phyphox", [1, 2, 3], 0)]
)
def test_the_real_gyro_files_of_two_apps(tmp_path, data, name, last_columns, first_s):
    gyro = data / f"imu_logs/{name}_gyro.csv"
    (tmp_path / "b.csv").write_text("\n".join(f"{first_s + i / 50:.2f},0.1,0.2,9.8" for i in range(500)))
    times_ns, values = read(tmp_path / "b.csv", gyro)
    assert np.array_equal(values[:, :3], np.loadtxt(gyro, delimiter=",", skiprows=1)[:, last_columns])
    assert np.median(np.diff(times_ns)) == pytest.approx(10e6, rel=0.01)


def test_a_real_log_with_the_accelerometer_first(data):
    assert read(data / "imu_logs/android_noheader.csv")[1].mean(axis=0) == pytest.approx([0, 0, 0, 0, 0, 9.7], abs=0.3)
