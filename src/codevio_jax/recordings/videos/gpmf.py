"""GoPro's metadata format: nested entries of a key, a type, a length and big-endian values."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_HEADER = struct.Struct(">4scBH")  # key, type, bytes of a sample, samples
_MAX_COUNT = 1e15
_NUMBERS = {
    b"b": "i1",
    b"B": "u1",
    b"s": ">i2",
    b"S": ">u2",
    b"l": ">i4",
    b"L": ">u4",
    b"j": ">i8",
    b"J": ">u8",
    b"f": ">f4",
    b"d": ">f8",
}


class Entry(NamedTuple):
    key: bytes
    type: bytes
    data: bytes

    def numbers(self) -> np.ndarray:
        """Flat; empty if it holds none."""
        if self.type not in _NUMBERS:
            return np.empty(0)
        kind = np.dtype(_NUMBERS[self.type])
        return np.frombuffer(self.data, kind, len(self.data) // kind.itemsize).astype(float)

    def text(self) -> str:
        return self.data.decode("latin-1").strip("\0 ")


Group = dict[bytes, Entry]
"""A device's or a stream's entries by their keys."""


def devices(payload: bytes) -> Iterator[Group]:
    return (_group(entry.data) for entry in _entries(payload) if entry.key == b"DEVC")


def stream_of(payload: bytes, key: bytes) -> Group:
    """The first stream with samples of that key, such as GYRO; empty if there is none."""
    inside = (entry for device in _entries(payload) if device.key == b"DEVC" for entry in _entries(device.data))
    streams = (_group(entry.data) for entry in inside if entry.key == b"STRM")
    return next((stream for stream in streams if key in stream), {})


def number(group: Group, key: bytes) -> float | None:
    """A count or a stamp; None if there is none, or it is too large to be one."""
    values = group[key].numbers().tolist() if key in group else []
    return values[0] if values and abs(values[0]) < _MAX_COUNT else None


def samples(stream: Group, key: bytes, width: int) -> np.ndarray:
    """(N, width), divided by the stream's scale. None of them if the entries do not fit each other."""
    values = stream[key].numbers() if stream else np.empty(0)
    scale = stream[b"SCAL"].numbers() if b"SCAL" in stream else np.ones(1)
    if len(values) % width or len(scale) not in (1, width) or not scale.all():
        return np.empty((0, width))
    return values.reshape(-1, width) / scale


def _group(data: bytes) -> Group:
    return {entry.key: entry for entry in _entries(data)}


def _entries(data: bytes) -> Iterator[Entry]:
    """Up to the first that is cut short."""
    position = 0
    while position + _HEADER.size <= len(data):
        key, kind, sample_bytes, count = _HEADER.unpack_from(data, position)
        start = position + _HEADER.size
        if (end := start + sample_bytes * count) > len(data):
            return
        yield Entry(key, kind, data[start:end])
        position = end + -end % 4
