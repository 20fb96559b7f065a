"""Numbers and stamps as people and spreadsheets write them."""

import math
import re
import unicodedata
from datetime import UTC, datetime
from decimal import Decimal

_PLAIN = str.maketrans("\u2212\u2013dD", "--ee", " \t\u200b\ufeff\"'\u2019=\0\x1a")
_GROUPED = re.compile(r"[+-]?\d{1,3}([.,])\d{3}(\1\d{3})+((?!\1)[.,]\d*)?|[+-]?\d{1,3}([.,])\d{3}(?!\4)[.,]\d*")
_WHOLE = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}([.,])\d{3}(\2\d{3})*)")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:[.,](\d+))? ?(Z|[+-]\d\d:?\d\d)?")


def parse_number(cell: str) -> float:
    """NaN if the cell holds no number."""
    try:
        return float(_plain(cell))
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    return math.isfinite(parse_number(cell))


def as_whole(cell: str) -> str | None:
    """Without its thousands marks, if the cell can be read as a whole number: 1,234 can, and 0,123 cannot."""
    text = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    return re.sub("[.,]", "", text) if _WHOLE.fullmatch(text) else None


def parse_stamp(cell: str) -> int | Decimal | None:
    """Exact, in the file's own unit: a float cannot hold nanoseconds since 1970. A date gives seconds."""
    if len(cell) < 25 and cell.isdecimal():
        return int(cell)
    if date := _DATE.fullmatch(cell.strip(" \"'")):
        return _seconds_of(date)
    if not abs(parse_number(cell)) < 1e25:
        return None
    try:
        return Decimal(_plain(cell))
    except ArithmeticError:  # an exponent that only a float takes
        return None


def _seconds_of(date: re.Match[str]) -> Decimal | None:
    try:
        moment = datetime.fromisoformat(date[1] + (date[3] or ""))
    except ValueError:
        return None
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()) + Decimal(f"0.{date[2] or 0}")


def _plain(cell: str) -> str:
    """Without quotes and thousands separators, and with a decimal point. One comma alone is a decimal comma."""
    text = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1] or grouped[4], "")
    return text.replace(",", ".")
