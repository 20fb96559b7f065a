"""The SQLite files of ROS 2 bags.

`rosbags` always sorts them by time of arrival, which mixes the stretches around a step of the clock, and refuses a
file that is cut short.
"""

import sqlite3
from array import array
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path

from codevio_jax.recordings.bags.order import needs_sorting
from codevio_jax.recordings.bags.storage import Message, Topic
from codevio_jax.recordings.notices import Notices

START = b"SQLite format 3\0"
_MESSAGES_ON_A_PAGE = 16
_ROWS = """
SELECT topic_id, timestamp, CASE WHEN topic_id IN (SELECT id FROM topics WHERE name = ?) THEN data END
FROM messages ORDER BY id
"""
_SORTED_KEYS = "SELECT id FROM messages WHERE topic_id IN (SELECT id FROM topics WHERE name = ?) ORDER BY timestamp, id"
_SORTED_ROWS = f"""
SELECT topic_id, timestamp, data FROM ({_SORTED_KEYS} LIMIT -1) AS sorted CROSS JOIN messages USING (id)
"""  # Only the keys pass through the sorter. The limit and the cross join keep their order.


class SqliteStorage:
    def __init__(self, path: Path, notices: Notices) -> None:
        self._path = path
        self._notices = notices
        if (journal := path.with_name(path.name + "-wal")).is_file() and journal.stat().st_size:
            way_out = "To include them, open and close the bag once with `sqlite3`."
            notices.warn("damaged bags", f"{journal}: the bag was not closed; its last messages are here. {way_out}")

    def topics(self) -> list[Topic]:
        return [
            Topic(name=str(name), type=str(kind), count=len(self._arrivals_ns[key]), is_ros1=False)
            for key, name, kind in self._topic_rows
        ]

    def messages(self, topic: str) -> Iterator[Message]:
        is_misplaced = any(needs_sorting(self._arrivals_ns[key]) for key, name, _ in self._topic_rows if name == topic)
        for _, arrival_ns, data in self._sound_rows(_SORTED_ROWS if is_misplaced else _ROWS, topic):
            if isinstance(arrival_ns, int) and isinstance(data, bytes):  # A damaged cell can hold any type.
                yield Message(arrival_ns, data)

    @cached_property
    def _topic_rows(self) -> list[tuple]:
        try:
            return list(self._rows("SELECT id, name, type FROM topics"))
        except (sqlite3.Error, ValueError) as error:
            self._warn(error)
            return []

    @cached_property
    def _arrivals_ns(self) -> defaultdict[int, array]:
        """For each topic's key, in the order of writing."""
        arrivals_ns: defaultdict[int, array] = defaultdict(lambda: array("q"))
        for key, arrival_ns in self._sound_rows("SELECT topic_id, timestamp FROM messages ORDER BY id"):
            if isinstance(arrival_ns, int):
                arrivals_ns[key].append(arrival_ns)
        return arrivals_ns

    def _sound_rows(self, query: str, *parameters: str) -> Iterator[tuple]:
        """SQLite fills a page that was cut with zeros, so the last rows before an error may be corrupt."""
        unconfirmed: deque[tuple] = deque()
        try:
            for row in self._rows(query, *parameters):
                unconfirmed.append(row)
                if len(unconfirmed) > _MESSAGES_ON_A_PAGE:
                    yield unconfirmed.popleft()
        except (sqlite3.Error, ValueError) as error:
            self._warn(error)
        else:
            yield from unconfirmed

    def _rows(self, query: str, *parameters: str) -> Iterator[tuple]:
        address = f"{self._path.resolve().as_uri()}?immutable=1"
        with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as database:
            database.execute("PRAGMA writable_schema = ON")  # lets a file be read that is shorter than its header says
            for row in database.execute(query, parameters):  # noqa: UP028 (`yield from` would close the cursor late)
                yield row

    def _warn(self, error: Exception) -> None:
        message = f"{self._path}: the bag is cut short or damaged ({error}). Reading it as far as it goes."
        self._notices.warn("damaged bags", message)
