"""What the kinds of bag file have in common."""

import bz2
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import lz4.frame

from codevio_jax.recordings import limits

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["ZSTD_START", "DamageError", "Message", "Storage", "Topic", "unpack", "zstd"]

ZSTD_START = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS: dict[str, Any] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}


class DamageError(Exception):
    """A part of a bag is cut short or corrupt."""


@dataclass(frozen=True)
class Topic:
    name: str
    type: str
    """In ROS 2's spelling, such as sensor_msgs/msg/Imu."""
    count: int
    is_ros1: bool


class Message(NamedTuple):
    arrival_ns: int
    data: bytes


class Storage(Protocol):
    """One file. Damage is warned of, and all that can be read is given."""

    def topics(self) -> list[Topic]:
        """A name may come more than once."""

    def messages(self, topic: str) -> Iterator[Message]:
        """Each call is a stream of its own."""


def ros2_spelling(type_name: str) -> str:
    type_name = type_name.replace("::", "/")
    return type_name if "/msg/" in type_name else type_name.replace("/", "/msg/")


def unpack(data: bytes, method: str) -> bytes:
    if method in ("", "none"):
        return data
    if method not in _DECOMPRESSORS:
        raise DamageError(f"unknown compression {method[:20]!r}")
    decompressor = _DECOMPRESSORS[method]()
    size = 0
    pieces: list[bytes] = []
    try:
        while not decompressor.eof and (piece := decompressor.decompress(b"" if pieces else data, 2**22)):
            pieces.append(piece)
            if (size := size + len(piece)) > limits.MAX_BAG_RECORD_BYTES:
                raise DamageError(f"a chunk is over the limit of {limits.MAX_BAG_RECORD_BYTES // 2**20} MiB")
    except (OSError, RuntimeError, EOFError, zstd.ZstdError) as error:
        raise DamageError(str(error)) from None
    return b"".join(pieces)
