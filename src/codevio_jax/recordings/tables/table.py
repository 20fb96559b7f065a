"""A text table of stamped rows, read as a stream however it was saved."""

import math
import os
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from decimal import Decimal
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.notices import Notices, excerpt
from codevio_jax.recordings.samples.rows import StampedRows, colliding_stamps, in_time_order
from codevio_jax.recordings.tables.column_choice import Fraction
from codevio_jax.recordings.tables.columns import Schema, stated_stamp_unit_ns
from codevio_jax.recordings.tables.layout import find_layout, is_remark, split
from codevio_jax.recordings.tables.numbers import as_whole, is_number, parse_number, parse_stamp
from codevio_jax.text_files import AnyPath, open_text, size_in_bytes

_SNIFFED_LINES = 200
_BLOCK_ROWS = 2048
_UNITS_NS = (1, 10**3, 10**6, 10**9)
_EPOCH_NS = (9e17, 4e18)  # the years 1998 to 2096
_MAX_STAMP_NS = 2**62
_NO_STAMP = r'\W*(n/?a|nat|none|null)"?\s*($|[,;\t|])|""$'  # as ffprobe, R, pandas and databases write it
_ROW_START = re.compile(rf"\W*(\d|nan\b|inf\b)|\W*#(DIV/0!|N/A|VALUE!|REF!|NUM!|##)|{_NO_STAMP}", re.IGNORECASE)


class Table:
    """Opening it reads only the first lines.

    `unit_ns` is the stamps' unit, for a format that states its scales. Such a table may hold a sensor's raw counts, so
    1,234 is a whole number in it if the first rows allow that.
    """

    def __init__(self, path: AnyPath, schema: Schema, notices: Notices, *, unit_ns: Decimal | None = None) -> None:
        self.path = path
        self._schema = schema
        self._notices = notices
        with closing(self._lines()) as lines:
            first_lines = [line for _, line in islice(lines, _SNIFFED_LINES)]
        self.layout = find_layout(first_lines, schema, str(path), notices)
        self._whole_columns = self._find_whole_columns(first_lines, float(unit_ns)) if unit_ns else []
        with closing(self._parsed_rows()) as rows:
            first_rows = list(islice(rows, _SNIFFED_LINES))
        if not first_rows:
            raise InputError(f"{self.place(self.layout.first_line)}: no row is all numbers. Save it with plain ones.")
        stamps = [float(stamp) for stamp, _, _ in first_rows]
        if len(stamps) > 2 and min(stamps) == max(stamps):
            place = self.place(self.layout.first_line)
            raise InputError(colliding_stamps(f"{place}: the first {len(stamps)} rows all have one stamp"))
        stated_ns = stated_stamp_unit_ns(self.layout.stamp_heading)
        found_ns = 1 if self.layout.columns.fraction else stamp_unit_ns(stamps, schema.usual_period_s, stated_ns)
        self._unit_ns = unit_ns or found_ns

    def place(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def blocks(self) -> Iterator[StampedRows]:
        """All rows in time order, with the schema's columns as values."""
        return in_time_order(self.blocks_as_written(), self.place, self._notices)

    def blocks_as_written(self) -> Iterator[StampedRows]:
        rows = self._parsed_rows()
        while block := list(islice(rows, _BLOCK_ROWS)):
            stamps, values, lines = zip(*block, strict=True)
            times_ns = [max(-_MAX_STAMP_NS, min(round(stamp * self._unit_ns), _MAX_STAMP_NS)) for stamp in stamps]
            kind = object if self._schema.is_text else float
            yield StampedRows(
                times_ns=np.array(times_ns, np.int64), values=np.array(values, kind), numbers=np.array(lines)
            )

    def lines_like_rows(self) -> np.ndarray:
        """The numbers of the lines that begin as a row does, whether or not they can be read."""
        return np.array([number for number, line in self._lines() if _ROW_START.match(line)], int)

    def _find_whole_columns(self, first_lines: list[str], unit_ns: float) -> list[int]:
        layout = self.layout
        rows = [split(line, layout.separator) for line in first_lines[layout.first_line - 1 :]]
        rows = [cells for cells in rows if len(cells) >= layout.width and all(map(is_number, cells[: layout.width]))]
        values = list(layout.columns.values)
        whole = values if all(as_whole(cells[column]) for cells in rows for column in values) else []
        stamps = [as_whole(cells[layout.columns.stamp]) for cells in rows]
        if len(stamps) < 2 or not all(stamps):
            return whole
        period_s = np.median(np.diff(np.array(stamps, float))) * unit_ns / 1e9
        return [*whole, layout.columns.stamp] if period_s * limits.IMU_RATES_HZ[0] <= 1 else whole

    def _parsed_rows(self) -> Generator[tuple[int | Decimal, list, int], None, None]:
        """Each readable row as its stamp, its values and its line."""
        layout = self.layout
        columns = layout.columns
        pick = itemgetter(columns.stamp, *(columns.values or [columns.stamp]))
        fewest_cells = max(columns.stamp, *columns.values, columns.fraction.column if columns.fraction else 0) + 1
        parse_values = _names if self._schema.is_text else _numbers
        for number, line in islice(self._lines(), layout.first_line - 1, None):
            cells = split(line, layout.separator)
            # A number beyond the usual width means that two rows ran together.
            if len(cells) >= fewest_cells and not (len(cells) > layout.width and is_number(cells[layout.width])):
                for column in self._whole_columns:
                    if not cells[column].lstrip("-").isdecimal():
                        cells[column] = as_whole(cells[column]) or cells[column]
                stamp_cell, *value_cells = pick(cells)
                stamp = parse_stamp(stamp_cell)
                if columns.fraction and stamp is not None:
                    stamp = _with_fraction(stamp, cells, columns.fraction)
                if stamp is not None and (values := parse_values(value_cells)):
                    yield stamp, values, number
                    continue
            if not is_remark(line, cells):
                message = f"{self.place(number)}: {excerpt(line)} is incomplete or not all numbers. Skipped."
                self._notices.warn("unreadable rows", message)

    def _lines(self) -> Generator[tuple[int, str], None, None]:
        with open_text(self.path) as stream:
            _refuse_if_huge(self.path)
            zeros = 0
            for number in range(1, limits.MAX_ROWS + 2):
                line = stream.readline(limits.MAX_LINE_CHARACTERS)
                if not line:
                    return
                if len(line) == limits.MAX_LINE_CHARACTERS:
                    if line.count("\0") < len(line) // 2:
                        cause = f"longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters"
                        raise InputError(f"{self.place(number)}: {cause}. Is this a text table?")
                    if (zeros := zeros + len(line)) > limits.MAX_ZERO_BYTES:
                        raise _too_many_zeros(self.path)
                    line = line.strip("\0")
                yield number, line.rstrip("\n").lstrip("\ufeff")
        raise InputError(f"{self.path}: more than the limit of {limits.MAX_ROWS:,} rows. Split the recording.")


def stamp_unit_ns(stamps: list[float], usual_period_s: float, stated_ns: int | None = None) -> int:
    """Units are a thousand apart, so the spacing tells them apart even where a header was left unchanged."""
    distinct = np.unique(stamps)
    middle = abs(distinct[len(distinct) // 2])
    since_1970 = [unit for unit in _UNITS_NS if _EPOCH_NS[0] < middle * unit < _EPOCH_NS[1]]
    claimed = since_1970 + ([stated_ns] if stated_ns else [])
    if len(distinct) < 2:
        return claimed[0] if claimed else 1 if middle > 1e7 else 10**9
    central = distinct[len(distinct) // 4 : len(distinct) - len(distinct) // 4]
    step = (central[-1] - central[0]) / (len(central) - 1)

    def decades_off(unit: int) -> float:
        return abs(math.log10(step) + math.log10(unit / 1e9 / usual_period_s))

    if len(claimed) == 2 and claimed[0] == claimed[1]:
        return claimed[0]
    believable = [unit for unit in since_1970 if decades_off(unit) < 3] or [u for u in claimed if decades_off(u) < 1.8]
    return believable[0] if believable else min(_UNITS_NS, key=decades_off)


def _refuse_if_huge(path: AnyPath) -> None:
    if (size := size_in_bytes(path)) > limits.MAX_TABLE_BYTES:
        limit = f"{limits.MAX_TABLE_BYTES / 2**30:.0f} GiB"
        raise InputError(f"{path}: {size / 2**30:.0f} GiB is over the limit of {limit}. Split the recording.")
    if size > limits.MAX_ZERO_BYTES and isinstance(path, Path) and _is_padded(path):
        raise _too_many_zeros(path)


def _is_padded(path: Path) -> bool:
    """Whether it ends in too many zero bytes, which a run would otherwise meet only after all its work."""
    with path.open("rb") as stream:
        stream.seek(-limits.MAX_ZERO_BYTES, os.SEEK_END)
        return all(piece.count(0) == len(piece) for piece in iter(lambda: stream.read(2**16), b""))


def _too_many_zeros(path: AnyPath) -> InputError:
    cause = f"holds more than the limit of {limits.MAX_ZERO_BYTES // 2**20} MiB of zero bytes"
    return InputError(f"{path}: {cause}. Copy it again, or remove them, as `tr -d '\\000' <OLD >NEW` does.")


def _with_fraction(seconds: int | Decimal, cells: list[str], fraction: Fraction) -> int | Decimal | None:
    """In nanoseconds."""
    part = parse_stamp(cells[fraction.column])
    return None if part is None else seconds * 10**9 + part * fraction.unit_ns


def _numbers(cells: list[str]) -> list[float] | None:
    try:
        values = list(map(float, cells))
    except ValueError:
        values = list(map(parse_number, cells))
    return values if math.isfinite(sum(values)) else None


def _names(cells: list[str]) -> list[str] | None:
    name = cells[0].strip().strip("'\0\x1a")
    return [name] if re.search(r"\d|\.\w", name) else None  # "585 images" is a note
