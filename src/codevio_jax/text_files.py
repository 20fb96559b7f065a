"""The one place where users' text is decoded: any Unicode encoding, a Windows code page, any line ends."""

import codecs
import io
import lzma
import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from codevio_jax.errors import InputError

AnyPath = Path | zipfile.Path
"""A file or folder, on disk or in a zip."""

READ_ERRORS = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
"""What reading an `AnyPath` can raise. RuntimeError is an encrypted zip, or one packed by an unknown method."""

_SNIFFED_BYTES = 4096
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def open_text(path: AnyPath) -> Iterator[IO[str]]:
    """The file as a stream whose lines end in a newline alone."""
    try:
        if not path.is_file():
            cause = "is not a regular file" if path.exists() else "no such file"
            raise InputError(f"{path}: {cause}. Check the path.")
        with path.open("rb") as raw:
            encoding = _encoding_of(raw.read(_SNIFFED_BYTES))
            raw.seek(0)
            yield io.TextIOWrapper(raw, encoding, errors="replace")
    except READ_ERRORS as error:
        cause = str(getattr(error, "strerror", None) or error)
        raise InputError(f"{path}: cannot be read ({cause}). Check its permissions, or copy it again.") from None


def read_text(path: AnyPath, max_characters: int) -> str:
    """All of a small file."""
    with open_text(path) as stream:
        text = stream.read(max_characters + 1)
    if len(text) > max_characters:
        raise InputError(f"{path}: longer than the limit of {max_characters:,} characters. Is it the right file?")
    # Marks left by joining files, DOS's end of file, and the spaces that copying from a web page brings.
    return text.replace("\ufeff", "").replace("\u00a0", " ").rstrip("\x1a\0")


def size_in_bytes(path: AnyPath) -> int:
    return path.root.getinfo(path.at).file_size if isinstance(path, zipfile.Path) else path.stat().st_size


def parent_of(path: AnyPath) -> AnyPath:
    return cast(AnyPath, path.parent)  # A zip's is declared as less than it is.


def followed(folder: AnyPath, relative: str) -> AnyPath:
    """Where a path that was written in a file of this folder leads."""
    if isinstance(folder, Path):
        return folder / relative
    return zipfile.Path(folder.root, posixpath.normpath(posixpath.join(folder.at, relative)))


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 4:  # ASCII in UTF-16, with no mark
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # Numbers are the same in every code page; this one also gives the signs of units.
    return "utf-8"
