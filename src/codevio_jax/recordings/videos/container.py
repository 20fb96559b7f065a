"""The outer structure of MP4, Matroska and AVI files, for what FFmpeg does not tell: why a file is unreadable."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from codevio_jax.recordings.locate import AVI_START, MATROSKA_START, MP4_FIRST_BOXES

_MAX_BOXES = 100_000
_MAX_SETTINGS_BYTES = 2**20


class _Box(NamedTuple):
    name: bytes
    start: int
    """Of its content."""
    end: int


def missing_bytes(path: Path) -> int:
    """How much shorter the file is than its own headers say."""
    with path.open("rb") as stream:
        start = stream.read(8)
        size = stream.seek(0, os.SEEK_END)
        if start.startswith(MATROSKA_START):
            stated = _matroska_end(stream)
        elif start.startswith(AVI_START):
            stated = _avi_end(stream)
        else:
            known = (*MP4_FIRST_BOXES, b"moof")  # Cameras append data of their own, which is no box.
            stated = max((box.end for box in _boxes(stream, 0, size) if box.name in known), default=0)
    return max(stated - size, 0)


def lacks_index(path: Path) -> bool:
    """Whether it is an MP4 without the `moov` box, which a camera writes last."""
    with path.open("rb") as stream:
        names = [box.name for box in _boxes(stream, 0, path.stat().st_size)]
    return bool(names) and names[0] in MP4_FIRST_BOXES and b"moov" not in names


def gopro_settings(path: Path) -> bytes:
    """The GPMF in an MP4's user data; empty if it has none."""
    box: _Box | None = _Box(b"", 0, path.stat().st_size)
    with path.open("rb") as stream:
        for name in (b"moov", b"udta", b"GPMF"):
            box = box and next((inner for inner in _boxes(stream, box.start, box.end) if inner.name == name), None)
        if box is None:
            return b""
        stream.seek(box.start)
        return stream.read(min(box.end - box.start, _MAX_SETTINGS_BYTES))


def _boxes(stream: IO[bytes], position: int, end: int) -> Iterator[_Box]:
    for _ in range(_MAX_BOXES):
        if position + 8 > end:
            return
        stream.seek(position)
        header = stream.read(16)
        size = int.from_bytes(header[:4]) or end - position
        header_size = 16 if size == 1 else 8
        size = int.from_bytes(header[8:]) if size == 1 else size
        if len(header) < header_size or size < header_size:
            return
        yield _Box(header[4:8], position + header_size, position + size)
        position += size


def _avi_end(stream: IO[bytes]) -> int:
    """A long file is several RIFF chunks."""
    end = stream.seek(0)
    while (header := stream.read(8)).startswith(AVI_START):
        if (size := int.from_bytes(header[4:], "little")) == 2**32 - 1:  # written to a pipe
            break
        end = stream.seek(end + 8 + size)
    return end


def _matroska_end(stream: IO[bytes]) -> int:
    """After two elements, the header and the segment. A size has as many further bytes as leading zeros."""
    end = 0
    for _ in range(2):
        stream.seek(end + 4)
        data = stream.read(8)
        if not data or not data[0]:
            return 0
        length = 9 - data[0].bit_length()
        unknown = 2 ** (7 * length) - 1
        if (size := int.from_bytes(data[:length]) & unknown) == unknown:
            return 0
        end += 4 + length + size
    return end
