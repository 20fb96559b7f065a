"""A bag gives the same samples as a folder, and as many as it can when it is damaged."""

import random
import shutil
import tracemalloc

import cv2
import numpy as np
import pytest
from mcap.writer import CompressionType, IndexType, Writer
from recordings import made_up
from recordings.made_up import BAG_KINDS, assert_same, content_of, make_content, messages_of, raw_image, write_bag

from codevio_jax.errors import InputError
from codevio_jax.recordings import check_recording, limits, open_recording, read_ground_truth
from codevio_jax.recordings.bags.bag import Bag
from codevio_jax.recordings.bags.sensors import BagImages, BagImu
from codevio_jax.recordings.bags.topics import choose_imu
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.rows import joined


def png(image):
    return made_up.compressed_image(cv2.imencode(".png", image)[1].tobytes())


def nv12(image, padding, step):
    planes = np.vstack([image, np.full_like(image, 128)[::2]])
    return "Image", raw_image(planes, "nv12", padding)[1] | {"height": len(image), "step": step}


def storage_file(bag):
    return bag if bag.is_file() else next(path for path in bag.iterdir() if path.name != "metadata.yaml")


@pytest.mark.parametrize("kind", BAG_KINDS)
@pytest.mark.parametrize("encode", [raw_image, png])
def test_every_kind_of_bag(tmp_path, content, calib, caplog, kind, encode):
    path = write_bag(tmp_path / "flight.bag", kind, messages_of(content, encode))
    recording = open_recording(path, calib=calib)
    check_recording(recording)
    assert_same(content_of(recording), content)
    assert (recording.name, recording.image_count(), recording.image_count(0.5, 1.0)) == ("flight", 20, 6)
    assert read_ground_truth(path) is None and not caplog.text


@pytest.fixture(scope="module")
def flight(data):
    folder = data / "euroc/MH_05_flight"
    return folder, content_of(open_recording(folder))


@pytest.mark.parametrize(("kind", "is_raw"), [("ros1", True), ("sqlite", False), ("mcap", True)])
def test_the_real_flight_is_the_same_from_each_kind_of_bag(tmp_path, flight, kind, is_raw):
    folder, content = flight
    files = iter(sorted((folder / "mav0/cam0/data").iterdir()))
    encode = raw_image if is_raw else lambda _: made_up.compressed_image(next(files).read_bytes())
    path = write_bag(tmp_path / "flight.bag", kind, messages_of(content, encode))
    recording = open_recording(path, calib=[folder / f"mav0/{sensor}/sensor.yaml" for sensor in ("cam0", "imu0")])
    check_recording(recording)
    assert_same(content_of(recording), content)
    assert repr(recording.calibration) == repr(open_recording(folder).calibration)
    storage_file(path).unlink()


@pytest.mark.parametrize(
    "encode",
    [
        lambda i: raw_image(i, "8UC1", padding=5),
        lambda i: raw_image(i.astype("<u2") << 8, "mono16"),
        lambda i: raw_image((i.astype("<u2") << 4).astype(">u2"), "16UC1", is_bigendian=1),
        lambda i: raw_image(np.dstack([i] * 4), "bgra8"),
        lambda i: raw_image(np.dstack([np.full_like(i, 128), i]), "yuv422"),
        lambda i: raw_image(np.dstack([i, np.full_like(i, 128)]), "yuv422_yuy2"),
        lambda i: ("Image", raw_image(i)[1] | {"step": 0}),
        lambda i: raw_image(i.astype("<u2") << 6, "mono16"),
        lambda i: nv12(i, padding=0, step=64),
        lambda i: nv12(i, padding=0, step=96),
        lambda i: nv12(i, padding=32, step=96),
        lambda i: nv12(i, padding=16, step=120),
    ],
    ids=[
        "padded",
        "mono16",
        "big-endian",
        "bgra",
        "uyvy",
        "yuyv",
        "no step",
        "14 bits",
        *map("nv12-{}".format, range(4)),
    ],
)
def test_raw_encodings(tmp_path, content, calib, encode):
    path = write_bag(tmp_path / "a.bag", "ros1", messages_of(content, encode))
    assert_same(content_of(open_recording(path, calib=calib)), content)


@pytest.mark.parametrize("encoding", ["rgb8", "bgr8", "bayer_rggb8", "bayer_bggr8", "bayer_grbg8", "bayer_gbrg8"])
def test_red_is_found_where_the_encoding_says(tmp_path, calib, encoding):
    red = 200 * np.array([colour == "r" for colour in encoding.removeprefix("bayer_")[:-1]], np.uint8)
    image = np.tile(red.reshape(2, 2), (24, 32)) if len(red) == 4 else np.tile(red, (48, 64, 1))
    path = write_bag(tmp_path / "a.bag", "ros1", messages_of(make_content(0.2), lambda _: raw_image(image, encoding)))
    assert content_of(open_recording(path, calib=calib)).images[0][20, 20] == round(0.299 * 200)


@pytest.mark.parametrize(
    ("description", "grey"),
    [("bayer_rggb8; png compressed ", 60), ("bayer_rggb8; png compressed bayer_rggb8", 60),
     ("bayer_rggb8; png compressed mono8", 200), ("png", 200)],
)  # fmt: skip
def test_a_compressed_mosaic_is_demosaiced_unless_the_driver_did_it(tmp_path, calib, description, grey):
    red = np.tile(np.array([[200, 0], [0, 0]], np.uint8), (24, 32))
    messages = messages_of(make_content(0.2), lambda _: ("CompressedImage", png(red)[1] | {"format": description}))
    found = content_of(open_recording(write_bag(tmp_path / "a.bag", "ros1", messages), calib=calib))
    assert found.images[0][20, 20] == grey


def test_a_thermal_band_is_spread_at_one_gain_and_followed_when_it_drifts(tmp_path, calib):
    content = make_content(3.0)
    scene = content.images[0].astype(np.uint16)
    frames = [29_000 + 4 * scene + 3000 * (i >= 25) for i in range(30)]
    frames[3][0, 0] = 65_535  # a hot pixel
    messages = messages_of(content.changed(images=frames), lambda i: raw_image(i.astype("<u2"), "mono16"))
    found = content_of(open_recording(write_bag(tmp_path / "a.bag", "ros1", messages), calib=calib)).images
    assert len(np.unique(found[0])) > 150 and np.array_equal(found[0][1:], found[3][1:])
    assert np.ptp(found[29].astype(int) - found[0]) <= 2


def test_an_encoding_that_is_no_picture_is_named(tmp_path, content, calib):
    path = write_bag(tmp_path / "a.bag", "ros1", messages_of(content, lambda i: raw_image(i.astype("f4"), "32FC1")))
    with pytest.raises(InputError, match="image_raw message 1: its encoding '32fc1'"):
        check_recording(open_recording(path, calib=calib))


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_trailing_bytes_repeats_and_any_order_of_writing(tmp_path, content, calib, caplog, kind):
    messages = sorted(messages_of(content), key=lambda message: message[0])
    for i in (50, 3):
        messages[i : i + 2] = [messages[i + 1], messages[i], messages[i]]
    path = write_bag(tmp_path / "a.bag", kind, [(m[0], m[1], i, *m[3:]) for i, m in enumerate(messages)], b"\0" * 5)
    assert_same(content_of(open_recording(path, calib=calib)), content)
    assert not caplog.text


def test_stamps_of_zero_give_way_to_times_of_arrival(tmp_path, content, calib, caplog):
    path = write_bag(tmp_path / "a.bag", "mcap", [(m[0], 0, m[1], *m[3:]) for m in messages_of(content)])
    assert_same(content_of(open_recording(path, calib=calib)), content)
    assert caplog.text.count("times of arrival") == 2


def test_a_split_bag_without_its_metadata_in_an_odd_place(tmp_path, content, calib):
    messages, folder = messages_of(content), tmp_path / "take #2 at 100%?"
    folder.mkdir()
    for i in range(12):
        part = write_bag(tmp_path / f"part{i}", "sqlite", messages[i * 40 : (i + 1) * 40])
        shutil.move(storage_file(part), folder / f"take_{i}.db3")
    assert_same(content_of(open_recording(folder, calib=calib)), content)
    assert open_recording(folder / "take_0.db3", calib=calib).image_count() == 1


@pytest.mark.parametrize(
    ("kind", "names", "litter"),
    [
        ("ros1", ["2024-03-01-09-59-58_0.bag", "2024-03-01-10-00-01_1.bag"], ["2024-03-01-09-59-58_0.orig.bag"]),
        ("ros1", ["run2_2024-03-01-09-59-58_9.bag", "run2_2024-03-01-10-00-01_10.bag.active"], []),
        ("ros1", ["flight.bag"], ["flight.orig.bag", "flight.bag.orig.active"]),
        ("mcap", ["9_flight_2026_06_01-10_00_00.mcap", "10_flight_2026_06_01-10_00_01.mcap"], []),
    ],
)
def test_parts_under_the_recorders_own_names(tmp_path, content, calib, caplog, kind, names, litter):
    folder = write_parts(tmp_path, kind, messages_of(content), names)
    for name in litter:
        shutil.copy(folder / names[0], folder / name)
    recording = open_recording(folder, calib=calib)
    assert_same(content_of(recording), content)
    assert recording.image_count() == 20 and not caplog.text


def test_metadata_names_the_parts_where_their_names_do_not(tmp_path, content, calib, caplog):
    folder = write_parts(tmp_path, "mcap", messages_of(content), ["takeoff.mcap", "landing.mcap"])
    with pytest.raises(InputError, match="several bags"):
        open_recording(folder, calib=calib)
    listing = "rosbag2_bagfile_information:\n  relative_file_paths: [takeoff.mcap, parts/landing.mcap, taxi.mcap]"
    (folder / "metadata.yaml").write_text(listing)
    assert_same(content_of(open_recording(folder, calib=calib)), content)
    assert "'taxi.mcap', which is missing" in caplog.text


def test_two_recordings_in_one_folder_are_not_joined(tmp_path, content, calib):
    names = ["2024-03-01-09-59-58_0.bag", "2024-03-02-10-00-01_0.bag"]
    with pytest.raises(InputError, match="several bags"):
        open_recording(write_parts(tmp_path, "ros1", messages_of(content), names), calib=calib)


def write_parts(tmp_path, kind, messages, names):
    (folder := tmp_path / "parts").mkdir()
    for i, indices in enumerate(np.array_split(range(len(messages)), len(names))):
        part = write_bag(tmp_path / f"part{i}", kind, [messages[index] for index in indices])
        shutil.move(storage_file(part), folder / names[i])
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index_types": IndexType.NONE},
        {"index_types": IndexType.CHUNK},
        {"repeat_channels": False},
        {"repeat_schemas": False},
        {"use_statistics": False, "use_summary_offsets": False},
        {"use_chunking": False},
        {"compression": CompressionType.LZ4, "enable_data_crcs": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("encoding", ["cdr", "ros1"])
def test_mcap_as_its_own_library_writes_it(tmp_path, calib, caplog, options, encoding):
    content = make_content(0.5)
    with (tmp_path / "a.mcap").open("wb") as stream:
        writer = Writer(stream, chunk_size=10_000, **options)
        writer.start()
        channels = {}
        for topic, stamp_ns, arrival_ns, name, fields in messages_of(content):
            message_type, data = made_up.serialized(encoding == "ros1", stamp_ns, name, fields)
            if topic not in channels:
                channels[topic] = writer.register_channel(
                    topic, encoding, writer.register_schema(message_type, "", b"")
                )
            writer.add_message(channels[topic], arrival_ns, data, stamp_ns)
        writer.finish()
    recording = open_recording(tmp_path / "a.mcap", calib=calib)
    assert_same(content_of(recording), content)
    assert recording.image_count() == 5 and not caplog.text


@pytest.mark.parametrize("kind", ["ros1", "sqlite", "mcap"])
def test_a_step_of_the_recorders_own_clock_is_undone(tmp_path, content, calib, kind):
    def stepped(time_ns):
        return time_ns - 432_000_000 * (time_ns > int(content.image_times_ns[10]))

    messages = [
        (topic, stepped(stamp), stepped(arrival), *rest) for topic, stamp, arrival, *rest in messages_of(content)
    ]
    assert_same(content_of(open_recording(write_bag(tmp_path / "a.bag", kind, messages), calib=calib)), content)


@pytest.mark.parametrize("kind", ["sqlite", "mcap", "mcap-storage"])
@pytest.mark.parametrize(
    "reorder",
    [
        lambda m: m[500:] + m[:500],
        lambda m: m[:50] + m[90:] + m[50:90],
        lambda m: m[::-1],
        lambda m: random.Random(0).sample(m, len(m)),
    ],
    ids=["halves swapped", "a stretch at the end", "reversed", "shuffled"],
)
def test_messages_written_far_out_of_order_are_sorted_by_arrival(tmp_path, calib, caplog, kind, reorder):
    content = make_content(4.0)
    path = write_bag(tmp_path / "a.bag", kind, reorder(messages_of(content)))
    assert_same(content_of(open_recording(path, calib=calib)), content)
    assert not caplog.text


def planar(name):
    """Orange, as Y 140, Cb 70 and Cr 190."""
    samples = {"nv16": 48 * 32, "nv24": 48 * 64}.get(name, 24 * 32)
    pair = [190, 70] if name in ("nv21", "yv12") else [70, 190]
    chroma = np.tile(pair, samples) if name.startswith("nv") else np.repeat(pair, samples)
    data = np.concatenate([np.full(48 * 64, 140), chroma]).astype(np.uint8)
    return "Image", {"height": 48, "width": 64, "step": 64, "encoding": name, "data": data}


ORANGE = np.full((48, 64, 3), [227, 116, 37], np.uint8)


@pytest.mark.parametrize(
    "message",
    [
        raw_image(ORANGE, "rgb8"),
        raw_image(ORANGE[..., ::-1], "bgr8"),
        raw_image(ORANGE[..., [2, 1, 0, 0]], "bgra8"),
        raw_image(np.tile(np.array([[227, 116], [116, 37]], np.uint8), (24, 32)), "bayer_rggb8"),
        raw_image(np.tile(np.array([[77, 136], [182, 136]], np.uint8), (48, 32, 1)), "uyvy"),
        png(ORANGE[..., ::-1]),
        made_up.compressed_image(cv2.imencode(".jpg", ORANGE[..., ::-1])[1].tobytes()),
        *map(planar, ("nv12", "nv21", "nv16", "nv24", "i420", "yv12")),
    ],
    ids=lambda message: message[1].get("encoding", "compressed"),
)
def test_colour_is_given_as_rgb_when_asked_for(tmp_path, calib, message):
    path = write_bag(tmp_path / "a.bag", "ros1", messages_of(make_content(0.2), lambda _: message))
    recording = open_recording(path, calib=calib)
    assert np.abs(content_of(recording, colour=True).images[0] - ORANGE.astype(int)).max() <= 3
    assert content_of(recording).images[0].shape == (48, 64)


@pytest.fixture
def rig(tmp_path, content):
    """Two cameras and two IMUs; the second of each is the negative of the first."""
    second = content.changed(images=[255 - image for image in content.images], imu=-content.imu)
    messages = messages_of(content, camera="/left/image") + messages_of(second, png, "/right/image/compressed", "/imu1")
    return write_bag(tmp_path / "rig.bag", "ros1", messages), second


def test_several_topics_are_listed_and_one_can_be_chosen(rig, calib):
    path, second = rig
    with pytest.raises(InputError, match=r"several image topics.*--camera:\s+/left/image .*20\)\s+/right/image"):
        open_recording(path, calib=calib)
    with pytest.raises(InputError, match=r"several IMU topics.*--imu-topic:\s+/imu0 .*\s+/imu1"):
        open_recording(path, calib=calib, camera="/left/image")
    with pytest.raises(InputError, match=r"no image topic 'middle'[\s\S]*/left/image"):
        open_recording(path, calib=calib, camera="middle")
    with pytest.raises(InputError, match=r"needs a calibration file.*--calib"):
        open_recording(path, camera="left", imu_topic="imu0")
    assert_same(content_of(open_recording(path, calib=calib, camera="right", imu_topic="imu1")), second)


@pytest.mark.parametrize(
    ("camera", "stream", "focal"),
    [(None, 0, 50), ("cam1", 1, 51), ("/right/image/compressed", 1, 51), ("cam1=/left/image", 0, 51)],
)
def test_a_calibrations_topics_pair_cameras_with_streams(rig, tmp_path, content, camera, stream, focal):
    common = f"T_cam_imu: {np.eye(4).tolist()}, resolution: [64, 48]"
    sections = [
        f"cam{i}: {{{common}, intrinsics: [5{i}, 50, 32, 24], rostopic: {t}}}"
        for i, t in enumerate(["/left/image", "/right/image"])
    ]
    (tmp_path / "chain.yaml").write_text("\n".join([*sections, "imu0: {rostopic: /imu0}"]))
    recording = open_recording(rig[0], calib=tmp_path / "chain.yaml", camera=camera)
    assert recording.calibration.camera.intrinsics[0] == focal
    assert_same(content_of(recording), content.changed(images=(content, rig[1])[stream].images))


@pytest.mark.parametrize(
    ("wanted", "other", "is_named"),
    [
        ("/depthai/left/image_raw", "/usb_cam/image_raw", True),
        ("/depth/image_raw", "/usb_cam/image_raw", True),
        ("/depthai/left/image_raw", "/depthai/stereo/depth", False),
        ("/depth_camera/color/image_raw", "/depth_camera/aligned_depth_to_color/image_raw", False),
    ],
)
def test_the_word_depth_does_not_hide_a_camera(tmp_path, content, calib, wanted, other, is_named):
    black = [(other, *rest[:2], *raw_image(0 * content.images[0])) for _, *rest in messages_of(content)[::40]]
    path = write_bag(tmp_path / "a.bag", "ros1", messages_of(content, camera=wanted) + black)
    (tmp_path / "topic.yaml").write_text(f"cam0: {{rostopic: {wanted}}}")
    assert_same(content_of(open_recording(path, calib=calib + [tmp_path / "topic.yaml"] * is_named)), content)


def halves(content, gyro_topic, accel_topic, is_marked):
    """The gyro's messages, and the accelerometer's at a third of the rate."""

    def half(topic, present, absent, every):
        mark = {f"{absent}_covariance": [-1.0 * is_marked] + [0.0] * 8}
        rows = zip(content.imu_times_ns[::every].tolist(), content.imu[::every], strict=True)
        return [(topic, t, t, "Imu", {present: made_up.imu_fields(row)[present]} | mark) for t, row in rows]

    vectors = ("angular_velocity", "linear_acceleration")
    return half(gyro_topic, *vectors, every=1), half(accel_topic, *vectors[::-1], every=3)


def with_images(tmp_path, content, messages):
    images = [message for message in messages_of(content) if message[0] != "/imu0"]
    return write_bag(tmp_path / "a.bag", "ros1", sorted(images + messages, key=lambda message: message[2]))


@pytest.mark.parametrize(
    ("gyro_topic", "accel_topic", "is_marked"),
    [
        ("/camera/gyro/sample", "/camera/accel/sample", False),
        ("/device_0/sensor_2/Gyro_0/imu/data", "/device_0/sensor_2/Accel_0/imu/data", False),
        ("/phone/rates", "/phone/forces", True),
        ("/imu", "/imu", True),
    ],
)
def test_gyro_and_accelerometer_in_separate_messages_are_joined(tmp_path, calib, gyro_topic, accel_topic, is_marked):
    content = make_content(4.0, camera_hz=2)
    gyro, accel = halves(content, gyro_topic, accel_topic, is_marked)
    found = content_of(open_recording(with_images(tmp_path, content, gyro + accel), calib=calib))
    assert len(found.imu) >= len(content.imu) - 2
    assert found.imu == pytest.approx(content.imu[: len(found.imu)], abs=0.02)


@pytest.mark.parametrize(("kept", "missing"), [(0, "accelerometer"), (1, "gyro")])
def test_a_sensor_that_is_marked_as_absent_is_named(tmp_path, content, calib, kept, missing):
    path = with_images(tmp_path, content, halves(content, "/imu", "/imu", is_marked=True)[kept])
    with pytest.raises(InputError, match=f"/imu: has no {missing} readings"):
        open_recording(path, calib=calib)


def test_an_unknown_covariance_is_no_absence_unless_the_vector_is_zero(tmp_path, content, calib, caplog):
    rows = content.imu.copy()
    rows[300, :3] = 0
    mark = {"angular_velocity_covariance": [-1.0] + [0.0] * 8}
    stamped = zip(content.imu_times_ns.tolist(), rows, strict=True)
    messages = [("/imu", t, t, "Imu", made_up.imu_fields(row) | mark) for t, row in stamped]
    found = content_of(open_recording(with_images(tmp_path, content, messages), calib=calib))
    assert np.array_equal(found.imu, np.delete(rows, 300, axis=0))
    assert "message 301: is marked as having no angular_velocity" in caplog.text


@pytest.mark.parametrize("kind", ["ros1", "ros1-bz2", "ros1-lz4", "sqlite", "sqlite-file", "mcap", "mcap-storage"])
def test_a_truncated_bag_is_read_as_far_as_it_goes(tmp_path, calib, caplog, kind):
    content = make_content(10.0, imu_hz=100)
    path = write_bag(tmp_path / "a.bag", kind, messages_of(content))
    whole = storage_file(path).read_bytes()
    storage_file(path).write_bytes(whole[: len(whole) * 7 // 10])
    recording = open_recording(path, calib=calib)
    check_recording(recording)
    found = content_of(recording)
    samples, images = len(found.imu), len(found.images)
    assert 50 <= images < 100 and samples >= 500 and "cut short" in caplog.text
    start = (
        content.imu_times_ns[:samples],
        content.imu[:samples],
        content.image_times_ns[:images],
        content.images[:images],
    )
    assert_same(found, made_up.Content(*start))


def test_a_damaged_chunk_and_a_nan_cost_only_themselves(tmp_path, content, calib, caplog):
    imu = content.imu.copy()
    imu[5, 0] = np.nan
    path = write_bag(tmp_path / "a.bag", "ros1-bz2", messages_of(content.changed(imu=imu)))
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 10] = bytes(10)
    path.write_bytes(data)
    found = content_of(open_recording(path, calib=calib))
    assert 380 < len(found.imu) < len(imu) - 1 and found.imu_times_ns[-1] == content.imu_times_ns[-1]
    assert "message 6: holds NaN" in caplog.text and "is damaged" in caplog.text


@pytest.mark.parametrize("kind", ["ros1", "ros1-lz4", "sqlite", "mcap", "mcap-storage"])
def test_damaged_bytes_give_samples_or_a_message_that_names_the_file(tmp_path, calib, kind):
    path = write_bag(tmp_path / "a.bag", kind, messages_of(make_content(0.3, imu_hz=50)))
    whole = storage_file(path).read_bytes()
    for seed in range(25):
        rng, data = random.Random(seed), bytearray(whole)
        for i in rng.sample(range(len(data)), rng.choice([1, 10, 200])):
            data[i] = rng.randrange(256)
        storage_file(path).write_bytes(data[: rng.choice([len(data), rng.randrange(len(data))])])
        try:
            check_recording(recording := open_recording(path, calib=calib))
            found = content_of(recording)
            assert np.isfinite(found.imu).all() and (np.diff(found.imu_times_ns) > 0).all(), seed
        except InputError as error:
            assert "a.bag" in str(error), seed


def test_a_chunk_that_unpacks_past_the_limit_is_not_read(tmp_path, content, calib, caplog, monkeypatch):
    path = write_bag(tmp_path / "a.bag", "ros1-bz2", messages_of(content, lambda i: raw_image(0 * i)))
    monkeypatch.setattr(limits, "MAX_BAG_RECORD_BYTES", 10_000)
    with pytest.raises(InputError, match="none of its messages"):
        check_recording(open_recording(path, calib=calib))
    assert "over the limit" in caplog.text


@pytest.mark.parametrize("kind", ["ros1", "sqlite", "mcap"])
def test_streaming_holds_only_a_few_images(tmp_path, calib, kind):
    image = np.zeros((480, 640), np.uint8)
    path = write_bag(tmp_path / "a.bag", kind, messages_of(make_content(3.0, 50, 50), lambda _: raw_image(image)))
    next(open_recording(path, calib=calib).samples())  # loads the message types
    tracemalloc.start()
    assert sum(1 for _ in open_recording(path, calib=calib).samples()) == 160 + 150
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * image.nbytes


@pytest.mark.parametrize(
    ("name", "lacks", "holds"),
    [
        ("robot_localization_test2.bag", "no images", "/imu/data "),
        ("spot_compressed.bag", "no IMU", "/spot/camera/hand_color/image/compressed"),
        ("jackal_data.bag", "no images", "/imu/data_raw"),
        ("SO_bag", "no images", "/coug2/modem_imu"),
        ("images.bag", "no IMU", "/image "),
    ],
)
def test_real_bags_end_in_a_list_of_what_they_hold(data, name, lacks, holds):
    with pytest.raises(InputError, match=rf"{name}: has {lacks}[\s\S]*{holds}"):
        open_recording(data / "bags" / name)


@pytest.mark.parametrize(
    ("name", "topic"),
    [
        ("robot_localization_test2.bag", "/imu/data"),
        ("jackal_data.bag", "/imu/data_raw"),
        ("SO_bag", "/coug2/modem_imu"),
    ],
)
def test_real_imu_topics_are_read_whole(data, name, topic):
    bag = Bag(data / "bags" / name, Notices())
    rows = joined(BagImu(bag, choose_imu(bag, topic, None), Clock(bag.notices)).blocks())
    assert len(rows) == bag.topics[topic].count and rows.times_ns[0] > 0


def test_real_compressed_images_are_decoded(data):
    bag = Bag(data / "bags/spot_compressed.bag", Notices())
    (stored,) = BagImages(bag, "/spot/camera/hand_color/image/compressed", Clock(bag.notices)).images()
    assert stored.decode().ndim == 2 and stored.decode().std() > 5
