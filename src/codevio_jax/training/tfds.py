"""`nyu_depth_v2` as TensorFlow Datasets prepares it, read from disk without TensorFlow."""

import logging
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.training.frames import FrameSet, RgbdFrame

_HEADER_BYTES, _FOOTER_BYTES = 12, 4  # of a TFRecord: its length with a checksum, and the data's checksum

logger = logging.getLogger(__name__)


def tfds_folder(path: Path) -> Path | None:
    """The prepared data set, given its own folder, the one that holds its versions, or the library's `data_dir`."""
    for pattern in ("dataset_info.json", "[0-9]*.*.*/dataset_info.json", "nyu_depth_v2/[0-9]*.*.*/dataset_info.json"):
        if found := sorted(info for info in path.glob(pattern) if "incomplete" not in info.parent.name):
            return found[-1].parent
    return None


def open_tfds(folder: Path, split: str) -> FrameSet:
    try:
        import tensorflow_datasets as tfds
    except ImportError:
        raise InputError(f'{folder}: reading it needs tensorflow-datasets. Install it: pip install ".[tfds]"') from None
    # The library has no common error type: a damaged folder raises anything from KeyError to protobuf's own.
    try:
        builder = tfds.builder_from_directory(folder)
        count, read_example = _example_reader(builder, split)
    except Exception as error:
        raise InputError(
            f"{folder}: not a whole nyu_depth_v2 with a {split} split ({error}). Prepare it again."
        ) from None
    if not {"image", "depth"} <= builder.info.features.keys():
        raise InputError(f"{folder}: its examples have no `image` and `depth`. Give the data set nyu_depth_v2.")

    def read(number: int) -> RgbdFrame:
        try:
            example = read_example(number)
        except Exception as error:
            raise InputError(f"{folder}: example {number} is damaged ({error}). Prepare the data again.") from None
        return RgbdFrame(np.asarray(example["image"]), np.asarray(example["depth"], np.float32))

    if split == "train":
        logger.warning("This format keeps no scene names, so held-out frames share scenes with training frames.")
    return FrameSet(read, [""] * count, range(count))


def _example_reader(builder: Any, split: str) -> tuple[int, Callable[[int], dict]]:
    info = builder.info
    if info.file_format is not None and info.file_format.value != "tfrecord":
        source = builder.as_data_source(split)
        return len(source), source.__getitem__
    # TFRecord is the default format, and the library reads it only in sequence and only through TensorFlow.
    records = [record for shard in info.splits[split].filepaths for record in _records(Path(shard))]
    if len(records) != info.splits[split].num_examples:
        raise ValueError(f"{len(records)} of {info.splits[split].num_examples} examples are there")

    def read(number: int) -> dict:
        shard, start, length = records[number]
        return info.features.deserialize_example_np(np.fromfile(shard, np.uint8, length, offset=start).tobytes())

    return len(records), read


def _records(shard: Path) -> Iterator[tuple[Path, int, int]]:
    """Where each whole record's data starts, and its length."""
    size, start = shard.stat().st_size, _HEADER_BYTES
    with shard.open("rb") as file:
        while start <= size:
            file.seek(start - _HEADER_BYTES)
            (length,) = struct.unpack("<Q", file.read(8))
            if start + length + _FOOTER_BYTES <= size:
                yield shard, start, length
            start += length + _FOOTER_BYTES + _HEADER_BYTES
