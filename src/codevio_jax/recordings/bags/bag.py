"""A bag as its topics and their decoded messages, whichever files it is stored in."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.bags import mcap, ros1, sqlite
from codevio_jax.recordings.bags.splits import files_of
from codevio_jax.recordings.bags.storage import ZSTD_START, DamageError, Storage, Topic, unpack, zstd
from codevio_jax.recordings.notices import Notices

_MAX_TRAILING_BYTES = 8
_IMAGE_STAMPS_COMPARED = 5
_IMU_STAMPS_COMPARED = 200  # A whole burst may share one.


class Decoded(NamedTuple):
    time_ns: int
    number: int
    content: Any


class Bag:
    def __init__(self, path: Path, notices: Notices) -> None:
        self.path = path
        self.notices = notices
        try:
            self._storages = [self._open_file(file) for file in files_of(path, notices)]
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror or error}). Check its permissions.") from None
        self.topics: dict[str, Topic] = {}
        for topic in (topic for storage in self._storages for topic in storage.topics() if topic.count):
            earlier = self.topics.get(topic.name)
            self.topics[topic.name] = replace(earlier, count=earlier.count + topic.count) if earlier else topic

    def name_of(self, topic: str) -> str:
        return f"{self.path}, {printable(topic)}"

    def place(self, topic: str, number: int) -> str:
        return f"{self.name_of(topic)} message {number}"

    def contents(self, topic: str) -> Iterator[Any]:
        """A topic's messages without their stamps. The bag is read no further than to the last of them."""
        return (message.content for message in islice(self._decoded(self.topics[topic]), self.topics[topic].count))

    def first(self, topic: str) -> Any:
        """None if no message can be read."""
        return next(self.contents(topic), None)

    def read(self, topic: str) -> Iterator[Decoded]:
        """A topic's messages as stored, with the sensor's own stamps if it gave any."""
        messages = self._decoded(self.topics[topic])
        compared = _IMU_STAMPS_COMPARED if self.topics[topic].type.endswith("/Imu") else _IMAGE_STAMPS_COMPARED
        first = list(islice(messages, compared))
        stamps = {_header_stamp_ns(message.content) for message in first}
        if stamps == {0} or (len(stamps) == 1 and len(first) >= _IMAGE_STAMPS_COMPARED):
            cause = f"{printable(topic)} has header stamps that are zero or do not advance"
            self.notices.warn(
                "unstamped topics", f"{self.path}: {cause}. Using times of arrival, which are less exact."
            )
            return chain(first, messages)
        return (message._replace(time_ns=_header_stamp_ns(message.content)) for message in chain(first, messages))

    def _decoded(self, topic: Topic) -> Iterator[Decoded]:
        messages = chain.from_iterable(storage.messages(topic.name) for storage in self._storages)
        for number, (arrival_ns, data) in enumerate(messages, 1):
            try:
                yield Decoded(min(max(arrival_ns, 0), 2**62), number, _deserialize(data, topic))
            except DamageError as error:
                self.notices.warn("unreadable messages", f"{self.place(topic.name, number)}: {error}. Skipped.")

    def _open_file(self, path: Path) -> Storage:
        if _start_of(path).startswith(ZSTD_START):
            path = self._unpacked(path)
        start = _start_of(path)
        if start.startswith(ros1.START):
            return ros1.Ros1Storage(path, self.notices)
        if start.startswith(sqlite.START):
            return sqlite.SqliteStorage(path, self.notices)
        # A part is empty if the recorder was killed as it began it.
        if start.startswith(mcap.START) or (not start and self.path.is_dir()):
            return mcap.McapStorage(path, self.notices)
        cause = "is not a ROS 1 bag of format 2.0, nor an SQLite or MCAP file" if start else "is empty"
        raise InputError(f"{path}: {cause}. Record or copy it again.")

    def _unpacked(self, path: Path) -> Path:
        """A bag that was compressed as a whole file cannot be read in place."""
        folder = Path(tempfile.mkdtemp(prefix="codevio-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        room = min(limits.MAX_UNPACKED_BYTES, limits.MAX_ZIP_RATIO * path.stat().st_size + 2**25)
        with zstd.open(path) as packed, (folder / "bag").open("wb") as unpacked:
            try:
                while piece := packed.read1(2**20):
                    if unpacked.tell() + len(piece) > room:
                        raise InputError(f"{path}: unpacks to more than the limit. If it is sound, run `unzstd` on it.")
                    unpacked.write(piece)
            except (EOFError, zstd.ZstdError):
                self.notices.warn("damaged bags", f"{path}: the bag is cut short. Reading it as far as it goes.")
        return folder / "bag"


def printable(name: str) -> str:
    return name if name.isprintable() and len(name) < 200 else ascii(name[:200])


def _start_of(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(16)


def _header_stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


@cache
def _deserializer(is_ros1: bool) -> Any:
    """The messages that are read have not changed between ROS releases, so a bag's own definitions are not needed."""
    if not is_ros1:
        return get_typestore(Stores.LATEST).deserialize_cdr
    store = get_typestore(Stores.ROS1_NOETIC)  # It lacks tf2.
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))
    return store.deserialize_ros1


def _deserialize(data: bytes, topic: Topic) -> Any:
    """Some drivers, rosserial among them, send bytes after the message's end. ROS ignores them; `rosbags` does not."""
    if not topic.is_ros1 and data[:4] == ZSTD_START:
        data = unpack(data, "zstd")
    for trailing in range(_MAX_TRAILING_BYTES + 1):
        try:
            return _deserializer(topic.is_ros1)(memoryview(data)[: len(data) - trailing], topic.type)
        except SerdeError:
            continue
    raise DamageError(f"it is not a whole {topic.type}")
