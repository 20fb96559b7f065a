"""Stamps that a driver or a clock got wrong."""

import numpy as np
import pytest
from recordings.made_up import assert_same, content_of, make_content, messages_of, write_asl, write_bag

from codevio_jax.recordings import check_recording, open_recording
from codevio_jax.recordings.overview import survey

MS = 10**6


@pytest.fixture(scope="module")
def long():
    """Several blocks of rows."""
    return make_content(18.0, camera_hz=5)


def opened(kind, tmp_path, calib, true, stored):
    """A recording with the `stored` stamps, written in the true order."""
    if kind == "folder":
        return open_recording(write_asl(tmp_path / "flight", stored))
    stamps = {
        "/imu0": iter(stored.imu_times_ns.tolist()),
        "/cam0/image_raw": iter(stored.image_times_ns.tolist()),
    }
    messages = [(topic, next(stamps[topic]), *rest) for topic, _, *rest in messages_of(true)]
    return open_recording(write_bag(tmp_path / "a.bag", kind, messages), calib=calib)


def in_bursts(times_ns, size, spacing_ns):
    index = np.arange(len(times_ns))
    return times_ns[np.minimum(index // size * size + size - 1, index[-1])] + index % size * spacing_ns


def disordered(times_ns, error_ns):
    times_ns = times_ns.copy()
    times_ns[20::20] += error_ns
    times_ns[51::50] = times_ns[50:-1:50]
    return times_ns


def stepped(content, at_s, step_ns, sensors=("imu", "image")):
    stamps = {f"{sensor}_times_ns": getattr(content, f"{sensor}_times_ns") for sensor in sensors}
    at_ns = content.image_times_ns[0] + int(at_s * 1e9)
    return content.changed(**{name: times_ns + (times_ns > at_ns) * step_ns for name, times_ns in stamps.items()})


@pytest.mark.parametrize("kind", ["folder", "ros1"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: in_bursts(t, 10, 30_000),
        lambda t: in_bursts(t, 32, 0),
        lambda t: disordered(t, -12 * MS),
        lambda t: disordered(t, -60 * MS),
        lambda t: disordered(t, 23 * MS),
    ],
    ids=["bursts", "one stamp a burst", "early", "far too early", "late"],
)
def test_imu_samples_with_bad_stamps_all_come_as_written(tmp_path, calib, caplog, long, kind, spoil):
    stored = long.changed(imu_times_ns=spoil(long.imu_times_ns))
    recording = opened(kind, tmp_path, calib, long, stored)
    check_recording(recording)
    assert_same(content_of(recording), stored)
    assert survey(recording).imu.rate_hz == pytest.approx(200, rel=0.02)
    assert not recording.findings and not caplog.text


@pytest.mark.parametrize(
    ("kind", "step_ms"),
    [("folder", -30), ("folder", -502), ("folder", -12_345), ("folder", -(10**12)), ("folder", 10**11), ("ros1", -400)],
)
def test_a_step_of_the_clock_is_undone(tmp_path, calib, long, kind, step_ms):
    recording = opened(kind, tmp_path, calib, long, stepped(long, 9.03, step_ms * MS))
    assert_same(content_of(recording), long)
    (finding,) = recording.findings
    assert (finding.kind, finding.repaired) == ("clock-jump", True)
    assert finding.start_ns == pytest.approx(long.image_times_ns[0] + 9030 * MS, abs=6 * MS)
    assert "At 9.0 s" in finding.detail


def test_two_steps_among_jittery_stamps_leave_the_sensors_in_step(tmp_path, long):
    jitter_ns = np.random.default_rng(0).integers(-MS, MS, len(long.imu))
    true = long.changed(imu_times_ns=long.imu_times_ns + jitter_ns)
    stored = stepped(stepped(true, 12.1, -777 * MS), 4.1, -1234 * MS)
    recording = open_recording(write_asl(tmp_path, stored))
    assert [finding.repaired for finding in recording.findings] == [True, True]
    found = content_of(recording)
    errors_ns = found.imu_times_ns - true.imu_times_ns
    assert np.abs(errors_ns).max() < MS
    assert set(errors_ns) == set(found.image_times_ns - true.image_times_ns)


@pytest.mark.parametrize(("sensor", "name"), [("imu", "IMU's"), ("image", "camera's")])
def test_a_step_of_one_sensor_is_undone_but_doubted(tmp_path, long, sensor, name):
    recording = open_recording(write_asl(tmp_path, stepped(long, 9.03, -702 * MS, [sensor])))
    assert_same(content_of(recording), long)
    (finding,) = recording.findings
    assert not finding.repaired and name in finding.detail


def test_images_listed_by_stamp_are_lost_only_where_the_stretches_overlap(tmp_path, long):
    folder = write_asl(tmp_path, stepped(long, 9.03, -1002 * MS))
    (folder / "mav0/cam0/data.csv").unlink()
    found = content_of(open_recording(folder))
    kept = np.flatnonzero(np.isin(long.image_times_ns, found.image_times_ns))
    assert len(kept) == len(long.images) - 10
    assert_same(found, long.changed(image_times_ns=long.image_times_ns[kept], images=[long.images[i] for i in kept]))


@pytest.mark.parametrize(
    "order", [np.r_[:500, 700:900, 500:700, 900:3000], np.r_[:900, 700:3000]], ids=["late", "again"]
)
def test_rows_written_late_or_again_are_no_step(tmp_path, long, order):
    stored = long.changed(imu_times_ns=long.imu_times_ns[order], imu=long.imu[order])
    recording = open_recording(write_asl(tmp_path, stored))
    assert np.array_equal(content_of(recording).imu_times_ns, long.imu_times_ns[:3000])
    assert not recording.findings
