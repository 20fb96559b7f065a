"""Checksums for the entries of JAX's own cache, which it would run unchecked, and never write again if damaged."""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any


class _CheckedCache:
    """Each checksum is a file beside its entry, so that other programs can go on sharing the folder."""

    def __init__(self, unchecked: Any, folder: Path) -> None:
        self._unchecked = unchecked
        self._path = folder

    def get(self, key: str) -> bytes | None:
        entry = self._unchecked.get(key)
        checksum = self._checksum_path(key)
        if entry is None or not checksum.exists() or checksum.read_bytes() == hashlib.sha256(entry).digest():
            return entry
        (self._path / f"{key}-cache").unlink(missing_ok=True)
        return None

    def put(self, key: str, entry: bytes) -> None:
        # First, so that it also tells of an entry that a kill has cut short.
        self._checksum_path(key).write_bytes(hashlib.sha256(entry).digest())
        self._unchecked.put(key, entry)

    def _checksum_path(self, key: str) -> Path:
        return self._path / f"{key}-sha256"


@cache
def check_jax_cache() -> None:
    """For the whole process, before its first compilation. JAX has no public place for this, and may move this one."""
    with suppress(ImportError, AttributeError):
        from jax._src import compilation_cache

        open_unchecked = compilation_cache.get_file_cache

        def open_checked(path: str) -> Any:
            opened = open_unchecked(path)
            if opened is None or "://" in str(path):
                return opened
            return _CheckedCache(opened[0], Path(path)), path

        compilation_cache.get_file_cache = open_checked
