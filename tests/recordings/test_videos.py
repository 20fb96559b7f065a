"""A video gives each frame under its own stamp, the right way up, or a message that names what is wrong with it."""

import gc
import re
import sys

import av
import cv2
import numpy as np
import pytest
from recordings.made_up import CAMERA_YAML, START_NS, content_of
from recordings.made_up_videos import numbered_images, numbers_of, write_imu, write_video

from codevio_jax.errors import InputError
from codevio_jax.recordings import ImageSample, check_recording, has_ground_truth, open_recording
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.opening import open_source
from codevio_jax.recordings.samples.rows import joined

IMAGES = numbered_images(20)
UNEVEN_MS = np.cumsum([0, *[100, 67, 133, 90] * 5])[:20]


@pytest.fixture
def opened(tmp_path, content, calib):
    """Opens a video beside an IMU whose clock starts with it."""
    imu = write_imu(tmp_path / "imu.csv", content, -START_NS)
    return lambda path, **options: open_recording(path, **{"calib": calib, "imu": imu} | options)


@pytest.mark.parametrize(
    ("name", "codec", "times_ms"),
    [
        ("a.mp4", "libx264", UNEVEN_MS),
        ("a.MOV", "mpeg4", UNEVEN_MS),
        ("a.mkv", "libx264", UNEVEN_MS),
        ("a.mkv", "ffv1", UNEVEN_MS),
        ("a.avi", "mjpeg", None),
        ("a.avi", "libx264", None),
    ],
)
def test_each_frame_has_its_stamp_in_whatever_order_they_are_loaded(tmp_path, opened, name, codec, times_ms):
    path = write_video(tmp_path / name, IMAGES, times_ms, codec)
    recording = opened(path)
    check_recording(recording)
    found = content_of(recording)
    assert np.array_equal(found.image_times_ns, (np.arange(20) * 100 if times_ms is None else times_ms) * 10**6)
    assert numbers_of(found.images) == list(range(20))
    samples = [sample for sample in recording.samples() if isinstance(sample, ImageSample)]
    assert numbers_of(samples[i].load() for i in (17, 17, 2, 19, 9, 0)) == [17, 17, 2, 19, 9, 0]
    assert numbers_of(content_of(recording, 0.94, 1.45).images) == [10, 11, 12, 13, 14]
    assert recording.name == "a" and recording.image_count() == 20 and not has_ground_truth(path)


def test_frames_that_a_trim_hides_are_left_out(tmp_path, opened):
    found = content_of(opened(write_video(tmp_path / "a.mp4", IMAGES, np.arange(-300, 1700, 100))))
    assert numbers_of(found.images) == list(range(3, 20)) and found.image_times_ns[0] == 0


def test_tags_that_are_not_utf_8_do_no_harm(tmp_path, opened):
    path = write_video(tmp_path / "a.mp4", IMAGES)
    assert b"VideoHandler" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"VideoHandler", b"Vid\xe9oHandler"))
    assert numbers_of(content_of(opened(path)).images) == list(range(20))


def test_colour(tmp_path, opened):
    orange = np.full((48, 64, 3), [227, 116, 37], np.uint8)
    recording = opened(write_video(tmp_path / "a.mp4", [orange] * 3))
    assert np.abs(content_of(recording, colour=True).images[0] - orange.astype(int)).max() <= 4
    assert np.abs(content_of(recording).images[0] - 140.0).max() <= 2
    assert content_of(opened(write_video(tmp_path / "a.mkv", IMAGES, codec="ffv1")), colour=True).images[0].ndim == 2


@pytest.mark.parametrize("degrees", [90, 180, -90])
def test_a_lens_for_the_picture_that_a_player_shows_gets_that_picture(tmp_path, opened, degrees):
    path = write_video(tmp_path / "a.mp4", [np.rot90(image, -degrees // 90) for image in IMAGES], rotation=degrees)
    shown = cv2.VideoCapture(str(path)).read()[1][..., 0]
    first = content_of(opened(path)).images[0]
    assert np.abs(first - shown.astype(int)).mean() < 3 and first[:12, :12].min() > 240


def test_a_lens_for_the_stored_frames_gets_them_unturned(tmp_path, opened):
    first = content_of(opened(write_video(tmp_path / "a.mp4", IMAGES, rotation=-90))).images[0]
    assert first[:12, :12].min() > 240


def test_a_lens_of_another_size_is_refused(tmp_path, opened):
    (tmp_path / "large.yaml").write_text(CAMERA_YAML.replace("[64, 48]", "[80, 60]"))
    with pytest.raises(InputError, match="the images are 64 x 48, but the calibration is for 80 x 60"):
        opened(write_video(tmp_path / "a.mp4", IMAGES), calib=tmp_path / "large.yaml")


def test_the_streams_need_no_calibration_but_a_recording_does(tmp_path, opened):
    path = write_video(tmp_path / "a.mp4", IMAGES, rotation=90)
    assert open_source(path, Choices(imu=tmp_path / "imu.csv")).streams.image_shape == (64, 48)
    with pytest.raises(InputError, match=r"a\.mp4 has no calibration of its own\. Add --calib"):
        opened(path, calib=())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{ns}"),
        ("Frame timestamp[nanosec],Unix time[nanosec]", "{ns},1700000000{ms:03}000000"),
        ("frame;time [s]", "{i};{s}"),
        ("", "{i},{ms}"),
        ("frame,time,kind", "{i},{s},P"),
    ],
)
def test_frame_times_win_over_the_containers(tmp_path, opened, header, row):
    rows = [row.format(i=i, ms=ms, ns=ms * 10**6, s=ms / 1000) for i, ms in enumerate(UNEVEN_MS.tolist())]
    (tmp_path / "times.csv").write_text("\n".join([header, *rows]))
    found = content_of(opened(write_video(tmp_path / "a.mp4", IMAGES), frame_times=tmp_path / "times.csv"))
    assert np.array_equal(found.image_times_ns, UNEVEN_MS * 10**6) and numbers_of(found.images) == list(range(20))


def test_frame_times_that_do_not_match_the_frames(tmp_path, opened, caplog):
    path = write_video(tmp_path / "a.mp4", IMAGES)
    rows = [f"{i / 10}" for i in range(20)]

    def frames_with(rows):
        (tmp_path / "times.txt").write_text("\n".join(rows))
        return numbers_of(content_of(opened(path, frame_times=tmp_path / "times.txt")).images)

    assert frames_with([*rows[:5], "NaN", *rows[6:]]) == [*range(5), *range(6, 20)]
    for damaged in ("NaN", "0.0x", "#VALUE!", "N/A", "null", '""'):
        caplog.clear()
        assert frames_with(["time", damaged, *rows[1:]]) == list(range(1, 20))
        assert "no readable stamp for frame 1 of" in caplog.text
    for damaged in ("NaN", "", "null", "#N/A"):
        caplog.clear()
        assert frames_with([*rows[:5], damaged, *rows[6:]]) == [*range(5), *range(6, 20)]
        assert "no readable stamp for frame 6 of" in caplog.text
    for damaged in ("NaN", "N/A"):
        assert frames_with([*rows[:5], damaged, *rows[6:-2]]) == [*range(5), *range(6, 18)]
    assert frames_with(["time", *rows[:-1]]) == list(range(19))
    assert frames_with(rows[:-1]) == list(range(19)) and "paired from the first on" in caplog.text
    with pytest.raises(InputError, match=r"has 10 stamps, but .*a\.mp4 has 20 frames"):
        frames_with(rows[:10])
    with pytest.raises(InputError, match="holds frame numbers"):
        frames_with(map(str, range(20)))


def test_a_folder_of_images_serves_in_a_videos_place(tmp_path, opened):
    (folder := tmp_path / "frames").mkdir()
    for i, image in enumerate(IMAGES):
        cv2.imwrite(str(folder / f"frame{i}.png"), image)
    with pytest.raises(InputError, match="names are not stamps"):
        opened(folder)
    with pytest.raises(InputError, match="holds only images"):
        opened(folder, imu=())
    for rows in (map(str, UNEVEN_MS), [f"{ms} frames/frame{i}.png" for i, ms in enumerate(UNEVEN_MS)]):
        (tmp_path / "times.txt").write_text("\n".join(rows))
        found = content_of(opened(folder, frame_times=tmp_path / "times.txt"))
        assert np.array_equal(found.image_times_ns, UNEVEN_MS * 10**6) and numbers_of(found.images) == list(range(20))
    for i, ms in enumerate(UNEVEN_MS):
        (folder / f"frame{i}.png").rename(folder / f"{ms / 1000}.png")
    assert np.array_equal(content_of(opened(folder)).image_times_ns, UNEVEN_MS * 10**6)
    assert not has_ground_truth(folder)


def test_a_recording_with_its_own_imu_takes_no_other(folder, opened):
    with pytest.raises(InputError, match="has its own IMU"):
        opened(folder)
    assert opened(folder / "mav0/cam0", calib=(), imu=folder / "mav0/imu0/data.csv").image_count() == 20


@pytest.mark.parametrize(
    ("name", "muxer"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", None), ("a.avi", None)], ids=str
)
def test_a_truncated_video_is_read_as_far_as_it_goes(tmp_path, opened, content, caplog, name, muxer):
    path = write_video(tmp_path / name, content.images, codec="mpeg4", muxer=muxer)
    whole = content_of(opened(path)).images
    assert "cut short" not in caplog.text
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    found = content_of(opened(path)).images
    assert "the video is cut short" in caplog.text
    assert 5 < len(found) < 20 and np.array_equal(found, whole[: len(found)])


def packets_zeroed(path, which):
    data = bytearray(path.read_bytes())
    with av.open(str(path)) as container:
        for packet in [packet for packet in container.demux() if packet.size][which]:
            data[packet.pos : packet.pos + packet.size] = bytes(packet.size)
    return data


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.read_bytes()[:1000], r"cut short.*index \(moov\) is missing"),
        (lambda path: path.read_bytes()[:-300], "cut short"),
        (lambda path: b"", "is empty"),
        (lambda path: b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nb.ts\n", "is not an MP4, MOV, MKV or AVI"),
        (lambda path: packets_zeroed(path, slice(None)), "cannot be decoded: its h264 frames are damaged"),
        (lambda path: path.read_bytes().replace(b"avc1", b"zzzz"), "cannot be decoded: its codec is unknown"),
    ],
)
def test_an_unreadable_video_is_refused_with_the_cause(tmp_path, opened, spoil, cause):
    path = write_video(tmp_path / "a.mp4", IMAGES)
    path.write_bytes(spoil(path))
    with pytest.raises(InputError, match=rf"a\.mp4: .*{cause}"):
        opened(path)


def test_a_damaged_frame_costs_only_itself(tmp_path, opened, caplog):
    path = write_video(tmp_path / "a.mov", IMAGES, codec="mjpeg")
    path.write_bytes(packets_zeroed(path, slice(7, 8)))
    assert numbers_of(content_of(opened(path)).images) == [*range(7), None, *range(8, 20)]
    assert "a.mov, frame 8: image skipped" in caplog.text


def test_a_video_without_an_imu_or_without_pyav(tmp_path, opened, monkeypatch):
    path = write_video(tmp_path / "a.mp4", IMAGES)
    with pytest.raises(InputError, match=r"has no data track.*--imu"):
        opened(path, imu=())
    monkeypatch.setitem(sys.modules, "av", None)
    for name in [name for name in sys.modules if name.startswith("codevio_jax.recordings.videos.")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(InputError, match=r"\[video\]"):
        opened(path)


def test_streaming_holds_only_a_few_frames(tmp_path, opened):
    images = (s for s in opened(write_video(tmp_path / "a.mp4", IMAGES * 5)).samples() if isinstance(s, ImageSample))
    held = [image.load() is not None and image for image in images]
    assert all(held) and sum(type(thing) is av.VideoFrame for thing in gc.get_objects()) < 30


@pytest.mark.parametrize(
    ("name", "frames", "rate_hz", "is_stabilised"), [("karma", 362, 397.2, False), ("max-heromode", 315, 197.5, True)]
)
def test_a_gopro_file_alone(data, caplog, name, frames, rate_hz, is_stabilised):
    streams = open_source(data / f"gopro/{name}.mp4", Choices()).streams
    rows = joined(streams.imu_blocks())
    images_ns = streams.images.times_ns()
    assert len(images_ns) == frames and ("is stabilised" in caplog.text) == is_stabilised
    assert 1e9 / np.diff(rows.times_ns) == pytest.approx(rate_hz, rel=0.002)
    assert abs(rows.times_ns[0] - images_ns[0]) < 20e6 and abs(rows.times_ns[-1] - images_ns[-1]) < 100e6
    assert rows.accel.mean(axis=0) == pytest.approx([0, 0, 9.8], abs=1.5)  # Both were held level; z is up.
    assert not streams.units.faults(rows)


def test_a_gopro_states_its_readout_time(data):
    stated_s = [
        open_source(data / f"gopro/{name}.mp4", Choices()).given.readout_s for name in ("max-heromode", "karma")
    ]
    assert 0.005 < stated_s[0] < 0.034 and stated_s[1] is None


@pytest.mark.parametrize(
    ("lines", "rotation", "shutter"),
    [
        ("frame_readout_time,15.5", 0, (0.0155, False)),
        ("frame_readout_time,15.5", 180, (-0.0155, False)),
        ("frame_readout_time,15.5\nframe_readout_direction,1", 90, (-0.0155, True)),
        ("frame_readout_time,15.5\nframe_readout_direction,180", 0, (-0.0155, False)),
        ("frame_readout_time,15.5\nframe_readout_direction,2", 0, (0.0155, True)),
        ("frame_readout_time,15.5\nframe_readout_direction,270", 0, (0.0155, True)),
        ("frame_readout_time,15.5\nframe_readout_direction,3", 0, (-0.0155, True)),
        ("frame_readout_time,15.5\nframe_readout_direction,LeftToRight", 90, (-0.0155, False)),
        ("frame_readout_time,15.5\nframe_readout_direction,sideways", 0, (None, False)),
        ("frame_readout_time,0.0", 0, (None, False)),
    ],
)
def test_a_gyroflow_log_states_the_readout_time(tmp_path, caplog, lines, rotation, shutter):
    rows = "".join(f"{5 * row},0,0,0,0,0,1\n" for row in range(500))
    (tmp_path / "a.gcsv").write_text(f"GYROFLOW IMU LOG\n{lines}\ntscale,0.001\nt,gx,gy,gz,ax,ay,az\n{rows}")
    video = write_video(tmp_path / "a.mp4", IMAGES, rotation=rotation)
    given = open_source(video, Choices(imu=tmp_path / "a.gcsv")).given
    assert (given.readout_s, given.reads_columns) == shutter
    assert ("is not understood" in caplog.text) == ("sideways" in lines)


@pytest.mark.parametrize(("view", "name"), [(b"S", "SuperView"), (b"H", "HyperView"), (b"W", None), (b"L", None)])
def test_a_gopro_that_stretches_its_image_is_warned_of(tmp_path, data, caplog, view, name):
    video, count = re.subn(rb"(?s)(?<=VFOVc...).", view, (data / "gopro/max-heromode.mp4").read_bytes())
    (tmp_path / "a.mp4").write_bytes(video)
    open_source(tmp_path / "a.mp4", Choices())
    assert count and re.findall(r"(\w+) stretches the image", caplog.text) == ([name] if name else [])
