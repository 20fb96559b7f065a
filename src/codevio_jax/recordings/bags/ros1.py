"""The container of ROS 1 bags (format 2.0), read from front to back.

`rosbags` refuses a bag without its index, which is what a killed recorder leaves. Of a whole one it holds an object for
every message, and sorts them by time of arrival, which mixes the stretches around a step of the clock. This needs no
index and holds one chunk.
"""

import io
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.bags.storage import DamageError, Message, Topic, ros2_spelling, unpack
from codevio_jax.recordings.notices import Notices

START = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_DAMAGE = (DamageError, KeyError, struct.error)

Record = tuple[dict[bytes, bytes], bytes]


class Ros1Storage:
    def __init__(self, path: Path, notices: Notices) -> None:
        self._path = path
        self._notices = notices
        try:
            self._connections, self._counts = _contents(self._index())
        except _DAMAGE:
            way_out = "Reading it as far as it goes; `rosbag reindex` would make that quicker."
            notices.warn("damaged bags", f"{path}: the bag is cut short or was not closed: it has no index. {way_out}")
            self._connections, self._counts = _contents(self._records())

    def topics(self) -> list[Topic]:
        return [
            Topic(name=name, type=kind, count=self._counts[key], is_ros1=True)
            for key, (name, kind) in self._connections.items()
        ]

    def messages(self, topic: str) -> Iterator[Message]:
        keys = {key for key, (name, _) in self._connections.items() if name == topic}
        for fields, data in self._records():
            if fields[b"op"] == _MESSAGE and fields.get(b"conn") in keys and len(fields.get(b"time", b"")) == 8:
                seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
                yield Message(seconds * 10**9 + nanoseconds, data)

    def _index(self) -> Iterator[Record]:
        with self._path.open("rb") as stream:
            stream.seek(len(START))
            header, _ = next(_read_records(stream), ({}, b""))
            if header.get(b"encryptor", b"").removesuffix(b"rosbag/NoEncryptor"):
                raise InputError(f"{self._path}: is encrypted. Decrypt it with `rosbag decrypt`.")
            (position,) = struct.unpack("<Q", header[b"index_pos"])
            if not 0 < position <= self._path.stat().st_size:
                raise DamageError
            stream.seek(position)
            missing = sum(struct.unpack("<II", header[b"conn_count"] + header[b"chunk_count"]))
            for record in _read_records(stream):
                missing -= 1
                yield record
            if missing:
                raise DamageError

    def _records(self) -> Iterator[Record]:
        """With each chunk replaced by its content. A damaged chunk costs only itself."""
        with self._path.open("rb") as stream:
            stream.seek(len(START))
            try:
                for fields, data in _read_records(stream):
                    if fields[b"op"] == _CHUNK:
                        yield from self._records_in_chunk(fields, data, stream.tell() - len(data))
                    elif fields[b"op"] != _CHUNK_INFO:
                        yield fields, data
            except _DAMAGE:
                message = f"{self._path}: the bag is cut short or damaged near byte {stream.tell():,}. It ends there."
                self._notices.warn("damaged bags", message)

    def _records_in_chunk(self, fields: dict[bytes, bytes], data: bytes, position: int) -> Iterator[Record]:
        try:
            yield from _read_records(io.BytesIO(unpack(data, fields[b"compression"].decode("latin-1"))))
        except _DAMAGE as error:
            message = f"{self._path}: the chunk at byte {position:,} is damaged ({error}). The rest of it is skipped."
            self._notices.warn("damaged chunks", message)


def _contents(records: Iterator[Record]) -> tuple[dict[bytes, tuple[str, str]], Counter[bytes]]:
    """Each connection's topic and type, and its number of messages: from the index, or from the messages."""
    connections = {}
    counts = Counter[bytes]()
    for fields, data in records:
        if fields[b"op"] == _CONNECTION and {b"conn", b"topic"} <= fields.keys():
            kind = _read_fields(data).get(b"type", b"").decode(errors="replace")
            connections[fields[b"conn"]] = fields[b"topic"].decode(errors="replace"), ros2_spelling(kind)
        elif fields[b"op"] == _CHUNK_INFO:
            counts.update(dict(struct.iter_unpack("<4sI", data[: len(data) // 8 * 8])))
        elif fields[b"op"] == _MESSAGE:
            counts[fields.get(b"conn", b"")] += 1
    return connections, counts


def _read_records(stream: IO[bytes]) -> Iterator[Record]:
    while start := stream.read(4):
        fields = _read_fields(_read_up_to(stream, start)[0])
        data, is_whole = _read_up_to(stream, stream.read(4))
        if b"op" not in fields:
            raise DamageError("a record has no type")
        if is_whole or fields[b"op"] == _CHUNK:  # The messages in what is left of a chunk are still good.
            yield fields, data
        if not is_whole:
            raise DamageError("it is cut short")


def _read_up_to(stream: IO[bytes], length: bytes) -> tuple[bytes, bool]:
    if (size := int.from_bytes(length, "little")) > limits.MAX_BAG_RECORD_BYTES:
        raise DamageError(f"a record is over the limit of {limits.MAX_BAG_RECORD_BYTES // 2**20} MiB")
    data = stream.read(size)
    return data, len(length) == 4 and len(data) == size


def _read_fields(header: bytes) -> dict[bytes, bytes]:
    fields = {}
    position = 0
    while size := int.from_bytes(header[position : position + 4], "little"):
        name, _, value = header[position + 4 : position + 4 + size].partition(b"=")
        fields[name] = value
        position += 4 + size
    return fields
