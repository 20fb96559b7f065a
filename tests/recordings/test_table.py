"""A table reads the same however it was saved."""

import json
import random
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from recordings.made_up import IMU_HEADER, START_NS, imu_lines, make_content

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits, read_tum
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.rows import joined
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.tables.numbers import parse_number
from codevio_jax.recordings.tables.table import Table

HEADERS = [
    IMU_HEADER.replace("[ns]", "[UNIT]").split(","),
    IMU_HEADER.split(","),  # left as it was when the stamps were converted
    ["timestamp", "omega_x", "omega_y", "omega_z", "alpha_x", "alpha_y", "alpha_z"],
    ["t", "gx", "gy", "gz", "ax", "ay", "az"],
    [
        "Time (UNIT)",
        *(f"{name} {axis} ({unit})" for name, unit in (("Gyro", "rad/s"), ("Accel", "m/s\u00b2")) for axis in "XYZ"),
    ],
    ["time_UNIT", *(f"{name}{axis}" for name in ("angularVelocity.", "linearAcceleration.") for axis in "xyz")],
]


def read(path, schema=columns.IMU):
    return joined(Table(path, schema, Notices()).blocks())


def read_lines(tmp_path, lines):
    (tmp_path / "data.csv").write_text("\n".join(lines))
    return read(tmp_path / "data.csv")


def saved_at_random(rng, times_ns, values):
    unit, digits = rng.choice([("ns", 0), ("us", 3), ("ms", 6), ("s", 9)])
    separator, point = rng.choice(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), ("   ", ",")]
    )
    stamp_format, number_format = rng.choice(["f", "f", "E"]), rng.choice(["", ".17e", "+.17E"])
    rows = [
        [format(Decimal(t).scaleb(-digits), stamp_format), *(format(value, number_format) for value in row)]
        for t, row in zip(times_ns.tolist(), values.tolist(), strict=True)
    ]
    for _ in range(rng.choice([0, 3])):
        i = rng.randrange(len(rows) - 1)
        rows[i : i + 2] = rng.choice([[rows[i + 1], rows[i]], [rows[i], rows[i], rows[i + 1]]])
    rows, order = [[cell.replace(".", point) for cell in row] for row in rows], list(range(7))
    if rng.random() < 0.75:
        rows.insert(0, [name.replace("UNIT", unit) for name in rng.choice(HEADERS)])
        if rng.random() < 0.5:
            rng.shuffle(order)
    quote = '"' if rng.random() < 0.2 or (not separator.strip(" ") and "Gyro X (rad/s)" in rows[0]) else ""
    ending = rng.choice(["", "", separator.strip(" ")])
    lines = [separator.join(quote + row[i] + quote for i in order) + ending for row in rows]
    lines.insert(rng.randrange(2, len(lines)), rng.choice(["", "  ", separator * 6, "# a comment"]))
    title = rng.choice(
        [[], ["Flight 3, 12 May 2024", ""], ["sep=;"], ["IMU log of the 2nd run in hall B"], ["Rate,200"]]
    )
    notes = rng.choice([[], ["", "Recorded in the hall, battery at 80 %"], [separator * 6, "End of data"]])
    text = rng.choice(["\n", "\r\n", "\r"]).join(title + lines + notes + rng.choice([[], [""]]))
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]))


def test_any_way_of_saving_gives_the_same_rows_and_no_warning(tmp_path, caplog):
    for seed in range(150):
        rng = random.Random(seed)
        rate_hz = rng.choice([50, 200, 1000])
        content = make_content(0.0, rate_hz)
        times_ns, values = (
            content.imu_times_ns[:25] - rng.choice([0, START_NS - 10**8, START_NS - 10**13]),
            content.imu[:25],
        )
        (tmp_path / "data.csv").write_bytes(saved_at_random(rng, times_ns, values))
        rows = read(tmp_path / "data.csv")
        assert np.array_equal(rows.times_ns, times_ns), seed
        assert np.array_equal(rows.values, values), seed
        assert not caplog.text, seed


def test_damaged_bytes_give_ordered_finite_rows_or_a_message_that_names_the_file(tmp_path):
    content, outcomes = make_content(0.0), set()
    for seed in range(150):
        rng = random.Random(seed)
        data = bytearray(saved_at_random(rng, content.imu_times_ns[:8], content.imu[:8]))
        for _ in range(rng.choice([1, 5, 100])):
            i = rng.randrange(len(data))
            data[i : i + rng.randrange(4)] = rng.choice([rng.randbytes(2), b"e999", b'"', b",", b"\n", b"-", b"9" * 30])
        (tmp_path / "data.csv").write_bytes(data)
        try:
            rows = read(tmp_path / "data.csv")
            assert (np.diff(rows.times_ns) > 0).all() and np.isfinite(rows.values).all(), seed
            outcomes.add("read")
        except InputError as error:
            assert "data.csv" in str(error), seed
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("cell", "number"),
    [("1e-12", 1e-12), ("-0,25", -0.25), ("\u22121.5", -1.5), ("1.234.567,5", 1234567.5), ("1,234.5", 1234.5),
     ("1\u00a0234,5", 1234.5), ("9,810", 9.81), ('="12"', 12), ("1.5D-3", 0.0015)],
)  # fmt: skip
def test_numbers_as_people_write_them(cell, number):
    assert parse_number(cell) == number


def test_stamps_from_a_spreadsheet_keep_their_fifteen_digits(tmp_path, content):
    lines = [f"{Decimal(line[:19]):.14E}{line[19:]}" for line in imu_lines(content)]
    assert lines[20].startswith("1.40371528476214E+18,")
    rows = read_lines(tmp_path, lines)
    assert np.abs(rows.times_ns - content.imu_times_ns).max() <= 5000
    assert np.array_equal(rows.values, content.imu)


@pytest.mark.parametrize("digits", [5, 9, 11])
def test_stamps_rounded_until_they_collide_are_refused(tmp_path, content, digits):
    lines = [f"{Decimal(line[:19]):.{digits}E}{line[19:]}" for line in imu_lines(content)]
    with pytest.raises(InputError, match=r"data.csv, line \d+: .*collide.*all their digits"):
        read_lines(tmp_path, [IMU_HEADER, *lines])


def test_dates_are_stamps(tmp_path):
    rows = read_lines(tmp_path, [f"2014-06-25T16:54:44.{ms:03}000001Z,0,0,0,0,0,9.8" for ms in range(0, 50, 5)])
    assert rows.times_ns[1] == 1_403_715_284_005_000_001


@pytest.mark.parametrize("row", [0, 7, -1])
@pytest.mark.parametrize(
    "damage",
    [
        lambda line: line[:20] + ",".join(["nan"] * 6),
        lambda line: line[:20] + "#N/A" + line[line.index(",", 20) :],
        lambda line: line[:20] + line[line.index(",", 20) :],
        lambda line: line[:60] + line,
        lambda line: "0" + line[19:],
    ],
    ids=["nan", "error cell", "empty cell", "run together", "zero stamp"],
)
def test_a_damaged_row_is_named_and_costs_only_itself(tmp_path, content, caplog, damage, row):
    lines = imu_lines(content)
    lines[row] = damage(lines[row])
    rows = read_lines(tmp_path, [IMU_HEADER, *lines])
    assert np.array_equal(rows.values, np.delete(content.imu, row, axis=0))
    assert len(caplog.messages) == 1 and f"line {row % len(lines) + 2}:" in caplog.text


@pytest.mark.parametrize("length", [7, 19, 20, 80])
def test_a_truncated_last_line_is_warned_of(tmp_path, content, caplog, length):
    *lines, last = imu_lines(content)
    assert np.array_equal(read_lines(tmp_path, [*lines, last[:length]]).values, content.imu[:-1])
    assert f"line {len(lines) + 1}:" in caplog.text


def test_a_sensor_that_starts_with_a_long_run_of_nan(tmp_path, content, caplog):
    lines = [line[:20] + "nan," * 5 + "nan" if i < 300 else line for i, line in enumerate(imu_lines(content))]
    assert np.array_equal(read_lines(tmp_path, [IMU_HEADER, *lines]).values, content.imu[300:])
    assert len(caplog.messages) == 6 and "not listed" in caplog.messages[-1]


@pytest.mark.parametrize("disorder", ["local", "reversed", "shuffled", "twice"])
def test_order_is_restored_across_blocks(tmp_path, disorder):
    content, rng = make_content(25.0, camera_hz=0.1), np.random.default_rng(0)
    lines, count = imu_lines(content), len(content.imu)
    order = {
        "local": np.argsort(np.arange(count) + rng.uniform(0, 30, count)),
        "reversed": np.arange(count)[::-1],
        "shuffled": rng.permutation(count),
        "twice": np.tile(np.arange(count), 2),
    }[disorder]
    rows = read_lines(tmp_path, [lines[i] for i in order])
    assert np.array_equal(rows.times_ns, content.imu_times_ns) and np.array_equal(rows.values, content.imu)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",t,wx,wy,wz,ax,ay,az", "{i},{t},1,2,3,4,5,6.5"),
        ("0,1,2,3,4,5,6", "{t},1,2,3,4,5,6.5"),
        ("t\t\t\twx\twy\twz\tax\tay\taz", "{t}\t1\t\t2\t3\t\t4\t5\t6.5"),
        ("t\ttemp\twx\twy\twz\tax\tay\taz", "{t}\t\t1\t2\t3\t4\t5\t6.5"),
        ("", "{t}\t1 2 3\t4 5 6.5"),
        ("", ",,{t},1,2,3,4,5,6.5"),
        ("t,acc_x_g,acc_y_g,acc_z_g,mag_x,gyro_x_dps,gyro_y_dps,gyro_z_dps", "{t},4,5,6.5,0,1,2,3"),
        ("# t wx wy wz ax ay az", "{t},1,2,3,4,5,6.5"),
        ('"t,wx,wy,wz,ax,ay,az"', '"{t},1,2,3,4,5,6.5"'),
        ("t,wx,wy,wz,ax,ay,az", '{t},1,2,3,4,5,"6,5"'),
        ("t,gyro_rad[0],gyro_rad[1],gyro_rad[2],dt,accel[0],accel[1],accel[2]", "{t},1,2,3,0.004,4,5,6.5"),
        ("accel_timestamp_relative,timestamp,wx,wy,wz,ax,ay,az", "0,{t},1,2,3,4,5,6.5"),
        ("t,a1,a2,a3,w3,w2,w1", "{t},4,5,6.5,3,2,1"),
        ("t,frame_id,wx,wy,wz,ax,ay,az", "{t},imu_link,1,2,3,4,5,6.5"),
        ("frame_id,t,wx,wy,wz,ax,ay,az", "imu 0,{t},1,2,3,4,5,6.5"),
        ("t,frame_id,wx,wy,wz,ax,ay,az", "{t},imu 0,1,2,3,4,5,6.5"),
        ("t,wx,wy,wz,ax,ay,az,frame_id", "{t},1,2,3,4,5,6.5,imu"),
        ("", "{t},imu_link,1,2,3,4,5,6.5"),
        ("", "IMU {t} 1 2 3 4 5 6.5"),
        ("sec,nanosec,wx,wy,wz,ax,ay,az", "{s},{ns},1,2,3,4,5,6.5"),
        ("time,header.stamp.secs,header.stamp.nsecs,wx,wy,wz,ax,ay,az", "7{i},{s},{ns},1,2,3,4,5,6.5"),
        ("time_s,time_ns,wx,wy,wz,ax,ay,az", "{s}.{ns},{t},1,2,3,4,5,6.5"),
        ("", "{s} {ns} 1 2 3 4 5 6.5"),
        ("", "{s},{ns},imu_link,0.0,0.0,0.0,1.0," + "{0}1,2,3,{0}4,5,6.5,{0}".format("0.0," * 9)[:-1]),
        ("", "{s},{ns},,0.0,0.0,0.0,1.0," + "{0}1,2,3,{0}4,5,6.5,{0}".format("0.0," * 9)[:-1]),
        (
            "%time,field.header.seq,field.header.stamp,field.header.frame_id,field.orientation.w,"
            + ",".join(f"field.{v}.{a}" for v in ("angular_velocity", "linear_acceleration") for a in "xyz"),
            "77{i},{i},{t},imu,1,1,2,3,4,5,6.5",
        ),
    ],
)
def test_tables_from_other_tools(tmp_path, caplog, header, row):
    times_ns = [START_NS + 5_000_000 * i for i in range(5)]
    rows = read_lines(
        tmp_path, [header, *(row.format(i=i, t=t, s=t // 10**9, ns=t % 10**9) for i, t in enumerate(times_ns))]
    )
    assert rows.times_ns.tolist() == times_ns and rows.values.tolist() == [[1, 2, 3, 4, 5, 6.5]] * 5
    assert not caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "is empty"),
        ([IMU_HEADER], "is empty"),
        ([IMU_HEADER, "1,2,3", "2,2,3"], "line 2: .*Each row needs"),
        (["t,ax,ay,az,mx,my,mz", "1,0,0,9.8,0,0,0"], "line 1: .*no column for gyro x"),
        (["t,gx,gy,gz", "1,0,0,0.1"], "line 1: .*the accelerometer is missing"),
        (["Time (s);X (m/s^2);Y (m/s^2);Z (m/s^2)", "1;0;0;9,8"], "line 1: .*the gyro is missing"),
        (["t,gx,gy,gz,ax,ay", "1,0,0,0.1,0,0"], "line 1: .*no column for accel z, among"),
        (["t,gx,gy,gz,ax,ay,temperature", "1,0,0,0.1,0,0,21.5"], "line 1: .*no column for accel z, among"),
        (["t,gx,gy,gz,roll,pitch,yaw", "1,0,0,0.1,0,0,9"], "line 1: .*the accelerometer is missing"),
        (["t,gyro_a,gyro_b,gyro_c,n,acc_a,acc_b,acc_c", "1,0,0,0.1,4,0,0,9"], "line 1: .*no column for gyro x"),
        (["t,A (m/s2),B (m/s2),C (m/s2),D,E,F", "1,0,0,9.8,0,0,0"], "line 1: .*no column for gyro x"),
        (["t,Dreh z,Dreh y,Dreh x,Kraft z,Kraft y,Kraft x", "1,0,0,0,9.8,0,0"], "line 1: .*no column for gyro x"),
        ([IMU_HEADER, "1,0,1,0,2,0,3,0,4,0,5,9,81"], "line 2: .*commas seem to mark both"),
        (["1," * limits.MAX_LINE_CHARACTERS], "line 1: longer than the limit"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read_lines(tmp_path, lines)


@pytest.mark.parametrize(
    "header", ["Zeit,Dreh x,Dreh y,Dreh z,Kraft x,Kraft y,Kraft z", "t,gyro_roll,gyro_pitch,gyro_yaw,c4,c5,c6"]
)
def test_unknown_names_that_fit_the_usual_order_are_taken_with_a_warning(tmp_path, caplog, header):
    assert read_lines(tmp_path, [header, "0.005,1,2,3,4,5,6.5"]).values.tolist() == [[1, 2, 3, 4, 5, 6.5]]
    assert "unknown column names" in caplog.text


@pytest.mark.parametrize(
    ("name", "time_ns", "gyro_x", "accel_z"),
    [
        ("px4_sensor_combined", 112_614_307_000, -0.0019249436, -9.630395),
        ("rosbag_excel", 1_574_069_785_649_981_814, 0.000213866, 9.80665),
    ],
)
def test_real_logs(data, caplog, name, time_ns, gyro_x, accel_z):
    rows = joined(Table(data / f"imu_logs/{name}.csv", columns.IMU, Notices()).blocks_as_written())
    assert (rows.times_ns[0], rows.gyro[0, 0], rows.accel[0, 2]) == (time_ns, gyro_x, accel_z)
    assert not caplog.text


@pytest.mark.parametrize(("name", "cause"), [("phyphox", "accelerometer is missing"), ("sensorlogger", "accel x")])
def test_real_logs_of_one_sensor_are_refused_for_that(data, name, cause):
    with pytest.raises(InputError, match=f"line 1: the header has no column .*{cause}"):
        read(data / f"imu_logs/{name}_gyro.csv")


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_TABLE_BYTES"])
def test_a_table_past_a_limit_is_refused(tmp_path, content, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 300)
    with pytest.raises(InputError, match="limit"):
        read_lines(tmp_path, imu_lines(content))


PRINT_PEAKS = """
import json, pathlib, sys, tracemalloc
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.tables.table import Table

tracemalloc.start()
blocks = Table(pathlib.Path(sys.argv[1]), columns.IMU, Notices()).blocks()
print(json.dumps([(len(block), tracemalloc.get_traced_memory()[1]) for block in blocks]))
"""


def test_memory_does_not_grow_with_the_table(tmp_path):
    (tmp_path / "data.csv").write_text("".join(f"{i * 5_000_000},0.1,0,0,0,0,9.8\n" for i in range(27_000)))
    # tracemalloc counts a whole process, with the threads and the free lists that earlier tests left in it.
    peaks = json.loads(subprocess.check_output([sys.executable, "-c", PRINT_PEAKS, tmp_path / "data.csv"]))
    settled = 4  # blocks, by which Python's own free lists have filled
    later_rows = sum(rows for rows, _ in peaks[settled:])
    assert later_rows > 18_000 and peaks[-1][1] - peaks[settled - 1][1] < 2 * later_rows


@pytest.mark.parametrize(
    "lines",
    [
        ["1403638539.977829001 1 2 3 0 0.6 0 0.8", "1403638540.027829001 1 2 3 0 0.6 0 0.8"],
        ["# timestamp tx ty tz qx qy qz qw", "1403638539.977829001 1 2 3 0 0.6 0 0.8"],
        ["t;qw;qx;qy;qz;x;y;z", "1403638539977829001;0,8;0;0,6;0;1;2;3"],
    ],
)
def test_tum_trajectories(tmp_path, lines):
    (tmp_path / "poses.txt").write_text("\n".join(lines))
    trajectory = read_tum(tmp_path / "poses.txt")
    assert trajectory.times_ns[0] == 1_403_638_539_977_829_001
    assert [*trajectory.positions[0], *trajectory.quaternions_xyzw[0]] == pytest.approx([1, 2, 3, 0, 0.6, 0, 0.8])


def test_a_table_of_something_else_is_no_trajectory(tmp_path):
    (tmp_path / "poses.txt").write_text("0.0 1 2 3 4 5 6 7\n0.1 1 2 3 4 5 6 7\n")
    with pytest.raises(InputError, match="line 1: the quaternion's length"):
        read_tum(tmp_path / "poses.txt")
