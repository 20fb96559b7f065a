"""Works out from a table's first lines how it is written: separator, header and order of columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import Notices, excerpt
from codevio_jax.recordings.tables.column_choice import Columns, file_columns, is_file_name, lacking, number_columns
from codevio_jax.recordings.tables.columns import Schema, find_columns
from codevio_jax.recordings.tables.numbers import is_number, parse_stamp

# None is any run of white space. A comma may be a decimal one, so it is late.
_SEPARATORS = (";", "\t", "|", ",", None)
_COMMENT_MARKS = ("#", "%", "//")
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#VALUE!", "#REF!", "#NUM!")
_HEADING_AMONG_SPACES = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?|[\[(][^\])]*[\])]')


@dataclass(frozen=True)
class Layout:
    separator: str | None
    width: int
    """Cells in a usual row."""
    first_line: int
    """Of the data, counted from 1."""
    columns: Columns
    stamp_heading: str
    value_headings: tuple[str, ...]
    """What the header calls those, with their units; empty strings if there is none."""


def split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    try:
        cells = next(csv.reader([line.strip()], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:
        return line.split(separator)
    # A spreadsheet that took each whole row for one cell saves it in quotes.
    return cells[0].split(separator) if len(cells) == 1 else cells


def find_layout(lines: list[str], schema: Schema, source: str, notices: Notices) -> Layout:
    separator = _find_separator(lines, schema)
    rows = {i: cells for i, line in enumerate(lines) if _is_data(cells := _cells(line, separator), schema)}
    if not rows:
        raise InputError(_no_data(lines, schema, source))
    width = Counter(len(cells) for cells in rows.values()).most_common(1)[0][0]
    starts = (i for i, line in enumerate(lines) if _starts_data(_cells(line, separator), width, schema))
    first = next(starts, min(rows))
    sample = [cells for cells in rows.values() if len(cells) == width]
    header_line, header = _find_header(lines[:first], separator, width, len(schema.columns) + 1, schema)
    if schema.is_text:
        columns = file_columns(header, sample)
    else:
        if separator == ",":
            _refuse_two_kinds_of_comma(sample[0], header, f"{source}, line {first + 1}")
        columns = number_columns(header, sample, schema, f"{source}, line {header_line or first + 1}", notices)
    headings = dict(enumerate(header))
    return Layout(
        separator=separator,
        width=width,
        first_line=first + 1,
        columns=columns,
        stamp_heading=headings.get(columns.stamp, ""),
        value_headings=tuple(headings.get(column, "") for column in columns.values),
    )


def _cells(line: str, separator: str | None) -> list[str]:
    cells = [cell.strip() for cell in split(line, separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_remark(line: str, cells: list[str]) -> bool:
    """An empty row, a comment, a header or a note, as against a row that may be damaged."""
    if line.lstrip(' \t"').startswith(_COMMENT_MARKS) and not line.startswith(_SPREADSHEET_ERRORS):
        return True
    filled = [cell.strip() for cell in cells if cell.strip(' \t"\0\x1a')]
    return not filled or 2 * sum(_is_value(cell) or is_file_name(cell) for cell in filled) < len(filled)


def _is_value(cell: str) -> bool:
    return parse_stamp(cell) is not None or cell.lower().lstrip("+-") in ("nan", "inf")


def _is_data(cells: list[str], schema: Schema) -> bool:
    if not cells or cells[0].startswith(_COMMENT_MARKS):
        return False
    if schema.is_text:
        stamps = sum(parse_stamp(cell) is not None for cell in cells)
        return stamps == len(cells) or (stamps > 0 and any(is_file_name(cell) for cell in cells))
    return sum(map(_is_value, cells)) > len(schema.columns)


def _starts_data(cells: list[str], width: int, schema: Schema) -> bool:
    """A damaged first row counts, so that it is warned of. A title with a number in it does not."""
    if len(cells) < min(width, len(schema.columns) + 1) or cells == list(map(str, range(len(cells)))):
        return cells == ["0"] and width == 1  # 0, 1, 2 is pandas' header for unnamed columns
    if schema.is_text and not any(map(is_file_name, cells)):
        return _is_data(cells, schema)
    return _is_data(cells, schema) or not is_remark(cells[0], cells)


def _refuse_two_kinds_of_comma(example: list[str], header: list[str], place: str) -> None:
    is_all_whole = all(re.fullmatch(r"-?\d+([eE][+-]?\d+)?", cell) for cell in example)
    if is_all_whole and len(example) > (len(header) + 2 if header else 10):
        raise InputError(
            f"{place}: {len(example)} whole numbers in a row: commas seem to mark both decimals and columns. "
            "Save it with decimal points, or with semicolons between columns."
        )


def _find_separator(lines: list[str], schema: Schema) -> str | None:
    sample = lines[:20] + lines[20:][-20:]
    separator = max(_SEPARATORS, key=lambda separator: _fitness(sample, separator, schema))
    if separator != "\t":
        return separator
    # Tabs in a row line columns up, unless they stand for empty cells under a fuller header or in a fuller row.
    rows = [_cells(line, "\t") for line in sample]
    filled = [[cell for cell in cells if cell] for cells in rows if _is_data(cells, schema)]
    has_runs = any("\t\t" in line.strip() for line in sample)
    is_full = bool(filled) and min(map(len, filled)) == max(sum(map(bool, cells)) for cells in rows)
    return None if has_runs and is_full and not any(" " in cell for cell in filled[0]) else separator


def _fitness(lines: list[str], separator: str | None, schema: Schema) -> tuple[int, int]:
    """How many lines are data, and how many of those have more than one cell."""
    rows = [cells for line in lines if _is_data(cells := _cells(line, separator), schema)]
    if separator == ",":  # "1,5 2,5" also splits at its commas, but then a cell has a space after a number.
        rows = [cells for cells in rows if not any(re.match(r"\d+[ \t]+-?\w+(\.\w+)?$", cell) for cell in cells[1:2])]
    return len(rows), sum(len(cells) > 1 for cells in rows)


def _no_data(lines: list[str], schema: Schema, source: str) -> str:
    needed = f"Each row needs: {', '.join(['time', *schema.columns])}."
    written = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;\0\x1a")]
    numeric = [(number, line) for number, line in written if is_number(re.split(r"[,;\s]", line.strip())[0])]
    if not numeric and len(written) <= 3:
        return f"{source}: is empty: it has no {schema.holds}. Export or copy it again. {needed}"
    number, line = (numeric or written)[0]
    separator = max(_SEPARATORS, key=lambda separator: sum(map(is_number, _cells(line, separator))))
    width = len(_cells(line, separator))
    header_line, header = _find_header(lines[: number - 1], separator, width, 2, schema)
    if len(header) == width and not schema.is_text and len(find_columns(header, schema)) <= len(schema.columns):
        return f"{source}, line {header_line}: {lacking(header, schema)}"
    return f"{source}, line {number}: {excerpt(line)} is not a row of {schema.holds}, and none follows. {needed}"


def _find_header(
    lines: list[str], separator: str | None, width: int, fewest_cells: int, schema: Schema
) -> tuple[int, list[str]]:
    """The line above the data that names the most columns, joined with a row of units below it."""
    candidates = [
        (number, _headings(line, header_separator, width))
        for number, line in enumerate(lines, 1)
        for header_separator in (*_SEPARATORS, separator)
    ]
    candidates = [(number, cells) for number, cells in candidates if len(cells) >= fewest_cells]
    if not candidates:
        return 0, []
    number, header = max(reversed(candidates), key=lambda c: (len(find_columns(c[1], schema)), len(c[1]) == width))
    if len(find_columns(header, schema)) < 2 and len(header) != width:
        return 0, []  # a title of many words
    units = _headings(lines[number], separator, width) if number < len(lines) else []
    if len(units) == len(header):
        header = [f"{name} [{unit.strip('[]()')}]" if unit else name for name, unit in zip(header, units, strict=True)]
    return number, header


def _headings(line: str, separator: str | None, width: int) -> list[str]:
    line = line.lstrip("#%/ ")
    if separator is not None:
        return _cells(line, separator)
    cells = _HEADING_AMONG_SPACES.findall(line)
    return cells[1:] if len(cells) == width + 1 and cells[0].endswith(":") else cells  # "Format: t x y ..."
