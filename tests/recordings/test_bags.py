"""A bag gives the same samples as a folder, and as many as it can when it is damaged."""

import random
import shutil
import tracemalloc

import cv2
import numpy as np
import pytest
from recordings import made_up
from recordings.made_up import BAG_KINDS, assert_same, content_of, make_content, messages_of, raw_image, write_bag

from codevio_jax.errors import InputError
from codevio_jax.recordings import check_recording, limits, open_recording, read_ground_truth
from codevio_jax.recordings.bags.bag import Bag
from codevio_jax.recordings.bags.sensors import BagImages, BagImu
from codevio_jax.recordings.clock import Clock
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.rows import joined


def png(image):
    return made_up.compressed_image(cv2.imencode(".png", image)[1].tobytes())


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
    ],
    ids=["padded", "mono16", "big-endian", "bgra", "uyvy", "yuyv", "no step"],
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


def test_gyro_and_accelerometer_on_separate_topics_are_joined(tmp_path, calib):
    content = make_content(8.0, camera_hz=2)
    gyro = content.changed(imu=content.imu * [1, 1, 1, 0, 0, 0])
    accel = made_up.Content(content.imu_times_ns[::3], content.imu[::3] * [0, 0, 0, 1, 1, 1], np.empty(0), [])
    messages = messages_of(gyro, imu="/camera/gyro/sample") + messages_of(accel, imu="/camera/accel/sample")
    found = content_of(open_recording(write_bag(tmp_path / "a.bag", "ros1", messages), calib=calib))
    assert len(found.imu) >= len(content.imu) - 2
    assert found.imu == pytest.approx(content.imu[: len(found.imu)], abs=0.02)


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
    rows = joined(BagImu(bag, topic, topic, Clock(bag.notices)).blocks())
    assert len(rows) == bag.topics[topic].count and rows.times_ns[0] > 0


def test_real_compressed_images_are_decoded(data):
    bag = Bag(data / "bags/spot_compressed.bag", Notices())
    (stored,) = BagImages(bag, "/spot/camera/hand_color/image/compressed", Clock(bag.notices)).images()
    assert stored.decode().ndim == 2 and stored.decode().std() > 5
