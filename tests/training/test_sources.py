import shutil
import struct
import tracemalloc

import cv2
import h5py
import numpy as np
import pytest

from codevio_jax import InputError
from codevio_jax.training import frames as frames_module
from codevio_jax.training.frames import FrameSet, RgbdFrame
from codevio_jax.training.recipe import Data
from codevio_jax.training.sources import open_frames

RED = (200, 30, 10)


def write(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, array)
    else:
        path.write_bytes(cv2.imencode(path.suffix.lower(), array[..., ::-1] if array.ndim == 3 else array)[1].tobytes())


def write_pair(image_path, depth_path, metres, scale=1000):
    write(image_path, np.full((24, 32, 3), RED, np.uint8))
    is_float = depth_path.suffix in (".npy", ".tiff")
    write(depth_path, np.full((24, 32), metres if is_float else metres * scale, np.float32 if is_float else np.uint16))


def depths_of(frames):
    assert all(np.abs(frames[i].image.astype(int) - RED).max() < 4 for i in range(len(frames)))
    return [round(float(np.median(frames[i].depth)), 2) for i in range(len(frames))]


@pytest.mark.parametrize(
    ("image", "depth"),
    [
        ("{}.jpg", "{}.png"),
        ("Küche 1/{}.JPG", "Küche 1/{}.PNG"),
        ("rgb/{}.png", "depth/{}.png"),
        ("depth_scan/color/{}.png", "depth_scan/depth/{}.tiff"),
        ("images/a/{}.png", "depths/a/{}.npy"),
        ("{}.png", "{}_depth.png"),
        ("seq-01/frame-{}.color.png", "seq-01/frame-{}.depth.png"),
        ("kitchen/rgb_{}.jpg", "kitchen/sync_depth_{}.png"),
        ("mav0/cam0/data/{}.png", "mav0/depth0/data/{}.png"),
    ],
)
def test_pairs_are_found_as_people_lay_them_out(tmp_path, caplog, image, depth):
    for metres in (1, 2):
        write_pair(tmp_path / image.format(f"00{metres}"), tmp_path / depth.format(f"00{metres}"), metres)
    (tmp_path / "._001.png").write_bytes(b"a Mac's resource fork")
    (tmp_path / "notes.txt").write_text("other files are no concern")
    assert depths_of(open_frames(tmp_path, "train", Data())) == [1, 2]
    assert not caplog.records


def test_stamps_in_seconds_are_paired_by_time(tmp_path, caplog):
    for metres, (image_s, depth_s) in enumerate([(0.10, 0.111), (0.133, 0.125), (0.30, 0.40)], start=1):
        image, depth = (f"{1305031102 + time_s:.6f}.png" for time_s in (image_s, depth_s))
        write_pair(tmp_path / "desk" / "rgb" / image, tmp_path / "desk" / "depth" / depth, metres)
    assert depths_of(open_frames(tmp_path, "train", Data())) == [1, 2]
    assert "2 files are in no image and depth pair" in caplog.text


def test_depth_scale_and_holes(tmp_path):
    write_pair(tmp_path / "0.jpg", tmp_path / "0.png", 2, scale=5000)
    write_pair(tmp_path / "1.jpg", tmp_path / "1.npy", 2)
    write(tmp_path / "0.png", np.repeat([0, 65535, 10000, 10000], 192).reshape(24, 32).astype(np.uint16))
    write(tmp_path / "1.npy", np.repeat([np.nan, np.inf, -1, 2], 192).reshape(24, 32))
    frames = open_frames(tmp_path, "train", Data(depth_scale=5000))
    assert [frames[i].depth[::6, 0].tolist() for i in (0, 1)] == [[0, 0, 2, 2], [0, 0, 0, 2]]


def test_training_never_sees_the_test_split(tmp_path):
    write_pair(tmp_path / "test/a/0.jpg", tmp_path / "test/a/0.png", 9)
    with pytest.raises(InputError, match="no train/ folder"):
        open_frames(tmp_path, "train", Data())
    write_pair(tmp_path / "train/a/0.jpg", tmp_path / "train/a/0.png", 1)
    assert [depths_of(open_frames(tmp_path, split, Data())) for split in ("train", "test")] == [[1], [9]]


def test_a_file_without_a_partner_is_reported(tmp_path, caplog):
    write_pair(tmp_path / "0.jpg", tmp_path / "0.png", 1)
    write_pair(tmp_path / "1.jpg", tmp_path / "2.png", 1)
    assert len(open_frames(tmp_path, "train", Data())) == 1
    assert "2 files are in no image and depth pair" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "0.png: cannot be read"),
        (lambda path: path.write_bytes(path.read_bytes()[:60]), "0.png: cannot be read"),
        (lambda path: write(path, np.zeros((24, 32), np.uint8)), "0.png: .* not a depth map"),
        (lambda path: write(path, np.zeros((32, 32), np.uint16)), "0.png: .*Register"),
        (lambda path: path.unlink(), "holds no frames"),
        (lambda path: shutil.rmtree(path.parent), "no such folder"),
    ],
)
def test_a_bad_pair_is_named(tmp_path, spoil, message):
    write_pair(tmp_path / "0.jpg", tmp_path / "0.png", 1)
    spoil(tmp_path / "0.png")
    with pytest.raises(InputError, match=message):
        open_frames(tmp_path, "train", Data())[0]


def nyu_frame(metres):
    """Full size, with the white border that the crop must remove."""
    image = np.full((480, 640, 3), 255, np.uint8)
    image[8:-8, 8:-8] = RED
    return image, np.full((480, 640), metres, np.float32)


def test_the_h5_tree(tmp_path):
    for name, metres in (("train/a/00001.h5", 1.5), ("train/b/00001.h5", 2.5), ("val/official/00001.h5", 9)):
        (path := tmp_path / "nyudepthv2" / name).parent.mkdir(parents=True)
        image, depth = nyu_frame(metres)
        with h5py.File(path, "w") as file:
            file["rgb"], file["depth"] = image.transpose(2, 0, 1), depth
    train, test = (open_frames(tmp_path, split, Data(nyu_crop=True)) for split in ("train", "test"))
    assert (depths_of(train), train.scenes, depths_of(test)) == ([1.5, 2.5], ["a", "b"], [9])
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"00001\.h5: not an h5 file"):
        open_frames(tmp_path, "test", Data())[0]


@pytest.fixture(scope="module")
def tfds_data(tmp_path_factory):
    """A small nyu_depth_v2 that the library's own builder prepared, with nothing downloaded or looked up."""
    tfds = pytest.importorskip("tensorflow_datasets")
    from tensorflow_datasets.datasets.nyu_depth_v2.nyu_depth_v2_dataset_builder import Builder

    def examples(depths):
        for metres in depths:
            image, depth = nyu_frame(metres)
            png = cv2.imencode(".png", image[..., ::-1])[1].tobytes()  # the library encodes arrays through TensorFlow
            yield str(metres), {"image": png, "depth": depth.astype(np.float16)}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
        patch.setattr(
            Builder, "_split_generators", lambda *_: {"train": examples([1.5, 2.5]), "validation": examples([9])}
        )
        folder = tmp_path_factory.mktemp("tfds")
        builder = Builder(data_dir=folder, file_format="array_record")
        builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
        yield folder


def test_tensorflow_datasets_as_array_records(tfds_data):
    for path in (tfds_data, tfds_data / "nyu_depth_v2", tfds_data / "nyu_depth_v2" / "0.0.1"):
        assert len(open_frames(path, "train", Data())) == 2
    train, test = (open_frames(tfds_data, split, Data(nyu_crop=True)) for split in ("train", "test"))
    assert (sorted(depths_of(train)), depths_of(test)) == ([1.5, 2.5], [9])


def test_tensorflow_datasets_as_tfrecords(tfds_data, tmp_path):
    """Only TensorFlow writes this format, so the library's records are put into its framing here."""
    from array_record.python.array_record_module import ArrayRecordReader

    shutil.copytree(tfds_data / "nyu_depth_v2" / "0.0.1", tmp_path, dirs_exist_ok=True)
    for shard in list(tmp_path.glob("*.array_record-*")):
        records = ArrayRecordReader(str(shard)).read_all()
        framed = b"".join(struct.pack("<QI", len(record), 0) + record + bytes(4) for record in records)
        shard.rename(str(shard).replace("array_record", "tfrecord")).write_bytes(framed)
    info = tmp_path / "dataset_info.json"
    info.write_text(info.read_text().replace("array_record", "tfrecord"))
    assert sorted(depths_of(open_frames(tmp_path, "train", Data(nyu_crop=True)))) == [1.5, 2.5]
    shard = next(tmp_path.glob("*train.tfrecord-*"))
    shard.write_bytes(shard.read_bytes()[:-100])
    with pytest.raises(InputError, match="1 of 2 examples"):
        open_frames(tmp_path, "train", Data())


def test_held_out_scenes_are_not_trained_on():
    frames = FrameSet(None, [f"scene{number // 3}" for number in range(300)] + ["large"] * 100, range(400))
    training, held_out = frames.hold_out(0.1)
    assert sorted([*training.numbers, *held_out.numbers]) == list(range(400))
    assert len(held_out) == 30
    assert not {frames.scenes[n] for n in training.numbers} & {frames.scenes[n] for n in held_out.numbers}
    assert FrameSet(None, [""] * 20, range(20)).hold_out(0.1)[1].numbers == [18, 19]


def test_frames_are_streamed(monkeypatch):
    monkeypatch.setattr(frames_module, "_CACHED_FRAMES", 5)
    frame = RgbdFrame(np.zeros((240, 320, 3), np.uint8), np.ones((240, 320), np.float32))
    frames = FrameSet(lambda number: frame, [""] * 48_000, range(48_000)).prepared(nyu_crop=False)
    tracemalloc.start()
    for index in range(0, 48_000, 200):
        frames[index]
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 7 * (frame.image.nbytes + frame.depth.nbytes)
