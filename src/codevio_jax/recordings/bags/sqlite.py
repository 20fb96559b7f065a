"""The SQLite files of ROS 2 bags, in the order of writing.

`rosbags` sorts them by time of arrival, which mixes the stretches around a step of the clock, and refuses a file that
is cut short.
"""

import sqlite3
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from codevio_jax.recordings.bags.storage import Message, Topic
from codevio_jax.recordings.notices import Notices

START = b"SQLite format 3\0"
_MESSAGES_ON_A_PAGE = 16
_ROWS = """
SELECT topic_id, timestamp, CASE WHEN topic_id IN (SELECT id FROM topics WHERE name = ?) THEN data END
FROM messages ORDER BY id
"""


class SqliteStorage:
    def __init__(self, path: Path, notices: Notices) -> None:
        self._path = path
        self._notices = notices
        if (journal := path.with_name(path.name + "-wal")).is_file() and journal.stat().st_size:
            way_out = "To include them, open and close the bag once with `sqlite3`."
            notices.warn("damaged bags", f"{journal}: the bag was not closed; its last messages are here. {way_out}")

    def topics(self) -> list[Topic]:
        counts = Counter(key for (key,) in self._sound_rows("SELECT topic_id FROM messages ORDER BY id"))
        rows = self._rows("SELECT id, name, type FROM topics")
        try:
            return [Topic(name=str(name), type=str(kind), count=counts[key], is_ros1=False) for key, name, kind in rows]
        except (sqlite3.Error, ValueError) as error:
            self._warn(error)
            return []

    def messages(self, topic: str) -> Iterator[Message]:
        for _, arrival_ns, data in self._sound_rows(_ROWS, topic):
            if isinstance(arrival_ns, int) and isinstance(data, bytes):  # A damaged cell can hold any type.
                yield Message(arrival_ns, data)

    def _sound_rows(self, query: str, *parameters: str) -> Iterator[tuple]:
        """SQLite fills a page that was cut with zeros, so the last rows before an error may be corrupt."""
        doubtful: deque[tuple] = deque()
        try:
            for row in self._rows(query, *parameters):
                doubtful.append(row)
                if len(doubtful) > _MESSAGES_ON_A_PAGE:
                    yield doubtful.popleft()
        except (sqlite3.Error, ValueError) as error:
            self._warn(error)
        else:
            yield from doubtful

    def _rows(self, query: str, *parameters: str) -> Iterator[tuple]:
        address = f"{self._path.resolve().as_uri()}?immutable=1"
        with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as database:
            database.execute("PRAGMA writable_schema = ON")  # lets a file be read that is shorter than its header says
            for row in database.execute(query, parameters):  # noqa: UP028 (`yield from` would close the cursor late)
                yield row

    def _warn(self, error: Exception) -> None:
        message = f"{self._path}: the bag is cut short or damaged ({error}). Reading it as far as it goes."
        self._notices.warn("damaged bags", message)
