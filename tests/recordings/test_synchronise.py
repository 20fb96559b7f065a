"""The images' stamps are moved to the IMU's clock where the motion shows the offset, and only there."""

import logging

import numpy as np
import pytest
from recordings.made_up import START_NS, content_of
from recordings.made_up_videos import turning_rig, uneven, write_imu, write_video

from codevio_jax.errors import InputError
from codevio_jax.recordings import open_recording
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.opening import open_source


def saved(folder, rig, start_ns):
    """The video starts at 0, which is `start_ns` on the IMU's clock."""
    video = write_video(folder / "a.mkv", rig.images, codec="ffv1")
    return video, write_imu(folder / "imu.csv", rig, start_ns - START_NS)


@pytest.mark.parametrize(
    ("start_ns", "imu_from_s", "focal_px"),
    [(START_NS, -9.0, 60.0), (2_345_000_000, -500.0, 30.0), (-(10**9), 1.5, 90.0)],
)
def test_an_offset_of_any_size_is_found_without_lens_or_mounting(tmp_path, start_ns, imu_from_s, focal_px):
    def angles_at(times_s):
        return uneven(times_s) * (times_s > -20)[:, None]

    video, imu = saved(tmp_path, turning_rig(angles_at, imu_from_s=imu_from_s, focal_px=focal_px), start_ns)
    assert abs(open_source(video, Choices(imu=imu)).streams.first_image_ns - start_ns) < 15e6


def test_the_printed_offset_is_the_one_that_is_used(tmp_path, caplog):
    caplog.set_level(logging.INFO, "codevio_jax")
    video, imu = saved(tmp_path, turning_rig(uneven, seconds=5), 20 * 10**9)
    streams = open_source(video, Choices(imu=imu)).streams
    used_s = (streams.first_image_ns - next(streams.imu_blocks()).times_ns[0]) / 1e9
    assert f"it starts {used_s:.3f} s after the IMU" in caplog.text


def test_the_calibrations_offset_counts_towards_it_and_stamps_that_agree_are_kept(tmp_path, calib):
    video, imu = saved(tmp_path, turning_rig(uneven, seconds=5), 300_000_000)
    for offset_s, first_ns in ((0.1, pytest.approx(200e6, abs=15e6)), (0.29, 0)):
        (tmp_path / "shifted.yaml").write_text(f"{calib[0].read_text()}timeshift_cam_imu: {offset_s}\n")
        assert content_of(open_recording(video, imu=imu, calib=tmp_path / "shifted.yaml")).image_times_ns[0] == first_ns


@pytest.mark.parametrize(
    "angles_at",
    [lambda t: np.zeros((len(t), 3)), lambda t: np.outer(0.1 * np.sin(4 * t), [1, 0.5, 0])],
    ids=["still", "periodic"],
)
def test_motion_that_is_too_plain_is_named(tmp_path, calib, caplog, angles_at):
    rig = turning_rig(angles_at, seconds=5)
    video, imu = saved(tmp_path, rig, START_NS)
    with pytest.raises(InputError, match=r"too plain to tell.*--frame-times"):
        open_recording(video, imu=imu, calib=calib)
    (tmp_path / "times.txt").write_text("\n".join(map(str, rig.image_times_ns)))
    recording = open_recording(video, imu=imu, calib=calib, frame_times=tmp_path / "times.txt")
    assert np.array_equal(content_of(recording).image_times_ns, rig.image_times_ns) and not caplog.text
    open_recording(video, imu=write_imu(imu, rig, -START_NS), calib=calib)
    assert "The stamps are taken as they are" in caplog.text


def test_the_log_of_another_recording_is_refused(tmp_path, calib):
    video, imu = saved(tmp_path, turning_rig(uneven), START_NS)
    write_imu(imu, turning_rig(lambda t: uneven(0.8 * t + 100)))
    with pytest.raises(InputError, match="not of one recording"):
        open_recording(video, imu=imu, calib=calib)


def test_a_real_flights_images_stamped_from_zero(tmp_path, data):
    sensors = data / "euroc/V1_01_flight/mav0"
    true_ns = open_source(sensors, Choices()).streams.images.times_ns()
    (tmp_path / "times.txt").write_text("\n".join(map(str, true_ns - true_ns[0])))
    streams = open_source(
        sensors / "cam0", Choices(imu=sensors / "imu0/data.csv", frame_times=tmp_path / "times.txt")
    ).streams
    assert np.abs(streams.images.times_ns() - true_ns).max() < 10e6
