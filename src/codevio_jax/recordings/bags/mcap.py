"""MCAP files through the format's own library. No index or summary is needed."""

import io
import zlib
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import IO

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import EndOfFile
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader

from codevio_jax.recordings import limits
from codevio_jax.recordings.bags.order import needs_sorting
from codevio_jax.recordings.bags.storage import DamageError, Message, Topic, ros2_spelling, unpack
from codevio_jax.recordings.notices import Notices

START = b"\x89MCAP0\r\n"
_RECORD_HEADER_BYTES = 9


class McapStorage:
    """The library passes on whatever damaged bytes make `struct` or a decoder raise, so any exception is damage."""

    def __init__(self, path: Path, notices: Notices) -> None:
        self._path = path
        self._notices = notices

    def topics(self) -> list[Topic]:
        with suppress(Exception), self._path.open("rb") as stream:
            summary = _seeking_reader(stream).get_summary()
            # A summary may leave out its counts, its channels or its schemas.
            if summary and summary.statistics and (counts := summary.statistics.channel_message_counts):
                return [_topic(summary.channels[key], summary.schemas, count) for key, count in counts.items()]
        schemas = {}
        channels = {}
        counts = Counter[int]()
        for record in self._records():
            if isinstance(record, records.Message):
                counts[record.channel_id] += 1
            elif isinstance(record, records.Schema):
                schemas[record.id] = record
            elif isinstance(record, records.Channel):
                channels[record.id] = record
        known = [channel for channel in channels.values() if not channel.schema_id or channel.schema_id in schemas]
        return [_topic(channel, schemas, counts[channel.id]) for channel in known]

    def messages(self, topic: str) -> Iterator[Message]:
        return self._sorted(topic) if topic in self._misplaced_topics else self._as_written(topic)

    @cached_property
    def _misplaced_topics(self) -> set[str]:
        """Those to be sorted, which takes an index of the chunks. One of their messages spares a pass."""
        with suppress(Exception), self._path.open("rb") as stream:
            summary = _seeking_reader(stream).get_summary()
            if summary and summary.chunk_indexes:
                chunks = sorted(summary.chunk_indexes, key=lambda chunk: chunk.chunk_start_offset)
                is_indexed = any(chunk.message_index_offsets for chunk in chunks)
                arrivals_ns: defaultdict[int, array] = defaultdict(lambda: array("Q"))
                for key, arrival_ns in _indexed_arrivals(stream, chunks) if is_indexed else self._arrivals():
                    arrivals_ns[key].append(arrival_ns)
                return {summary.channels[key].topic for key, times_ns in arrivals_ns.items() if needs_sorting(times_ns)}
        return set()

    def _arrivals(self) -> Iterator[tuple[int, int]]:
        return ((r.channel_id, r.log_time) for r in self._records() if isinstance(r, records.Message))

    def _sorted(self, topic: str) -> Iterator[Message]:
        with self._path.open("rb") as stream:
            try:
                for _, _, message in _seeking_reader(stream).iter_messages([topic], log_time_order=True):
                    yield Message(message.log_time, message.data)
            except Exception as error:
                self._warn(f"the bag is damaged ({error}). Reading it as far as it goes.")

    def _as_written(self, topic: str) -> Iterator[Message]:
        keys = set()
        for record in self._records():
            if isinstance(record, records.Message) and record.channel_id in keys:
                yield Message(record.log_time, record.data)
            elif isinstance(record, records.Channel) and record.topic == topic:
                keys.add(record.id)

    def _records(self) -> Iterator[records.McapRecord]:
        """With each chunk replaced by its content."""
        with self._path.open("rb") as stream:
            position = len(START)
            try:
                for record in _reader(stream, skip_magic=False).records:
                    if isinstance(record, records.DataEnd):
                        return
                    yield from self._in_chunk(record, position) if isinstance(record, records.Chunk) else [record]
                    position = stream.tell()
            except Exception:
                self._warn(f"the bag is cut short or damaged near byte {position:,}. Reading it as far as it goes.")
                if chunk := _cut_chunk(stream, position):
                    yield from self._in_chunk(chunk, position)

    def _in_chunk(self, chunk: records.Chunk, position: int) -> Iterator[records.McapRecord]:
        """A damaged chunk costs only itself. The library would unpack it without a limit, and only if it is whole."""
        try:
            content = unpack(chunk.data, chunk.compression)
            is_whole = len(content) == chunk.uncompressed_size
            if is_whole and chunk.uncompressed_crc and zlib.crc32(content) != chunk.uncompressed_crc:
                raise DamageError("wrong checksum")
            with suppress(EndOfFile):  # A chunk has no footer.
                yield from _reader(io.BytesIO(content), skip_magic=True).records
            if not is_whole:
                raise DamageError("it is incomplete")
        except Exception as error:
            self._warn(f"the chunk at byte {position:,} is damaged ({error}). The rest of it is skipped.")

    def _warn(self, message: str) -> None:
        self._notices.warn("damaged bags", f"{self._path}: {message}")


def _reader(stream: IO[bytes], skip_magic: bool) -> StreamReader:
    return StreamReader(stream, skip_magic=skip_magic, emit_chunks=True, record_size_limit=limits.MAX_BAG_RECORD_BYTES)


def _seeking_reader(stream: IO[bytes]) -> SeekingReader:
    return SeekingReader(stream, record_size_limit=limits.MAX_BAG_RECORD_BYTES)


def _indexed_arrivals(stream: IO[bytes], chunks: list[records.ChunkIndex]) -> Iterator[tuple[int, int]]:
    """Each message's channel and time. Those of one channel are in the order of writing."""
    for chunk in chunks:
        for key, position in chunk.message_index_offsets.items():
            stream.seek(position + _RECORD_HEADER_BYTES)
            entries = records.MessageIndex.read(ReadDataStream(stream)).records
            yield from ((key, arrival_ns) for arrival_ns, _ in sorted(entries, key=lambda entry: entry[1]))


def _cut_chunk(stream: IO[bytes], position: int) -> records.Chunk | None:
    """The messages in what is left of a last chunk are still good."""
    with suppress(Exception):
        stream.seek(position)
        header = stream.read(_RECORD_HEADER_BYTES)
        length = int.from_bytes(header[1:], "little")
        if header[0] == Opcode.CHUNK and length <= limits.MAX_BAG_RECORD_BYTES:
            return records.Chunk.read(ReadDataStream(io.BytesIO(stream.read(length))))
    return None


def _topic(channel: records.Channel, schemas: dict[int, records.Schema], count: int) -> Topic:
    kind = ros2_spelling(schemas[channel.schema_id].name) if channel.schema_id else "no schema"
    if channel.message_encoding not in ("cdr", "ros1"):
        kind = f"{kind} as {channel.message_encoding}"
    return Topic(name=channel.topic, type=kind, count=count, is_ros1=channel.message_encoding == "ros1")
