"""Warnings about a recording, which is read several times and may have the same fault in every row."""

import logging
import threading
from collections import defaultdict

_LOGGER = logging.getLogger(__name__)
_SHOWN_OF_A_KIND = 5


class Notices:
    """Gives each warning once, and only the first few of a kind."""

    def __init__(self) -> None:
        self._given: defaultdict[str, set[str]] = defaultdict(set)
        self._lock = threading.Lock()

    def warn(self, kind: str, message: str) -> None:
        """`kind` is a plural, such as "unreadable images"."""
        with self._lock:
            given = self._given[kind]
            if message in given or len(given) > _SHOWN_OF_A_KIND:
                return
            given.add(message)
            is_one_too_many = len(given) > _SHOWN_OF_A_KIND
        _LOGGER.warning("%s", f"There are more {kind}; they are not listed." if is_one_too_many else message)

    def has_warned(self, *kinds: str) -> bool:
        with self._lock:
            return any(self._given.get(kind) for kind in kinds)


def excerpt(value: object, length: int = 60) -> str:
    """A user's text, quoted and cut short, with nothing in it that a terminal would obey."""
    text = str(value).strip()
    return repr(text if len(text) <= length else text[:length] + "...")


def duration(nanoseconds: int) -> str:
    seconds = nanoseconds / 1e9
    for name, length_s in (("years", 31_557_600), ("days", 86_400), ("hours", 3600)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.1f} {name}"
    return f"{seconds:.1f} s"
