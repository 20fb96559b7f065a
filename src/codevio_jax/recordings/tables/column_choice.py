"""Which of a table's columns hold what, from its header or else from its cells."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import Notices, excerpt
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.tables.columns import Schema, find_columns
from codevio_jax.recordings.tables.numbers import is_number, parse_stamp

Sample = list[list[str]]
"""The cells of some whole rows."""

_NO_VALUE = re.compile(r"[+-]?(nan|inf)|n/?a|none|null|#.*|-+", re.IGNORECASE)
_ABOVE_ANY_READING = 10**6
_LEAST_STEPS = 10  # between rows, to tell a clock from a reading
_VECTOR = ("x", "y", "z")
_COVARIANCE = ("covariance",) * 9
_ROS2_IMU = (
    "sec",
    "nanosec",
    "frame_id",
    *(f"orientation.{axis}" for axis in "xyzw"),
    *_COVARIANCE,
    *(f"angular_velocity.{axis}" for axis in _VECTOR),
    *_COVARIANCE,
    *(f"linear_acceleration.{axis}" for axis in _VECTOR),
    *_COVARIANCE,
)


class Fraction(NamedTuple):
    """A second column of the stamp, for what follows the whole seconds."""

    column: int
    unit_ns: int


@dataclass(frozen=True)
class Columns:
    stamp: int
    values: tuple[int, ...]
    """One for each of the schema's."""
    fraction: Fraction | None = None


def number_columns(header: list[str], sample: Sample, schema: Schema, place: str, notices: Notices) -> Columns:
    """By name. By position only where no heading speaks against it."""
    if schema is columns.IMU and not header and _is_from_ros2(sample):
        header = list(_ROS2_IMU)
    found = find_columns(header, schema)
    numeric = [i for i in range(len(sample[0])) if _is_numeric(sample, i)]
    has_names = not all(map(is_number, header))
    split_stamp = _named_split_stamp(header, sample) if has_names else _unnamed_split_stamp(sample, numeric, schema)
    fraction = None
    if split_stamp:
        found["time"], fraction = split_stamp
        numeric = [i for i in numeric if i != fraction.column]

    names = ("time", *schema.columns)
    if "time" not in found and len(numeric) == len(names) and _is_stamp_last(sample, numeric):
        numeric = [numeric[-1], *numeric[:-1]]
    unnamed = [name for name in names if name not in found]
    unused = [i for i in numeric if i not in found.values()]
    if len(unnamed) == len(unused) == 1:
        guessed = {unnamed[0]: unused[0]}
    else:
        guessed = dict(zip(names, numeric, strict=False)) if unnamed else {}
    chosen = guessed | found
    is_consistent = len(chosen) == len(names) and all(chosen[name] == column for name, column in guessed.items())
    if not is_consistent or columns.contradicts(header, {name: chosen[name] for name in unnamed}):
        raise InputError(f"{place}: {lacking(header, schema)}")
    if schema in (columns.IMU, columns.VECTOR) and len(numeric) > len(names):
        readings = (chosen[name] for name in unnamed if name != "time")
        if (clock := next((i for i in readings if _is_clock(sample, i, chosen["time"])), None)) is not None:
            cause = f"column {clock + 1} is a second clock or a count of the rows, not a reading"
            raise InputError(f"{place}: {cause}. Name the columns in a header, with {', '.join(names)} among them.")
    if len(unnamed) > 1 and has_names:
        in_order = ", ".join(sorted(names, key=chosen.__getitem__))
        notices.warn("unknown headers", f"{place}: unknown column names; taken to be {in_order}.")
    return Columns(stamp=chosen["time"], values=tuple(chosen[name] for name in schema.columns), fraction=fraction)


def file_columns(header: list[str], sample: Sample) -> Columns:
    """The cells themselves tell a file's name from its stamp. A list of stamps alone names the files too."""
    example = sample[0]
    stamps = [i for i, cell in enumerate(example) if parse_stamp(cell) is not None]
    named = find_columns(header, Schema("", {}, 0.0)).get("time")
    stamp = named if named in stamps else max(stamps, key=lambda i: (not _counts_rows(sample, i), len(example[i])))
    name = next((i for i, cell in enumerate(example) if is_file_name(cell)), None)
    if name is not None and (split_stamp := _named_split_stamp(header, sample)):
        return Columns(stamp=split_stamp[0], values=(name,), fraction=split_stamp[1])
    return Columns(stamp=stamp, values=(min(stamp + 1, len(example) - 1) if name is None else name,))


def is_file_name(cell: str) -> bool:
    return bool(re.search(r"\.(png|jpe?g|pgm|ppm|pnm|bmp|tiff?|webp)$", cell, re.IGNORECASE))


def lacking(header: list[str], schema: Schema) -> str:
    """What a header has no column for, and the way out."""
    names = ("time", *schema.columns)
    found = find_columns(header, schema)
    unnamed = [name for name in names if name not in found]
    way_out = f"Name them {', '.join(names)}."
    if not header or not unnamed:
        return f"too few columns hold numbers. Each row needs: {', '.join(names)}."
    cause = f"the header has no column for {', '.join(unnamed)}"
    sensors = columns.sensors_mentioned(header) if schema is columns.IMU else set()
    if len(sensors) == 1:
        (absent,) = {"gyro", "accel"} - sensors
        if not any(name.startswith(absent) for name in found):
            sensor = "accelerometer" if absent == "accel" else absent
            cause = f"the header has no column for {', '.join(name for name in unnamed if name.startswith(absent))}"
            return f"{cause}: the {sensor} is missing. A run needs both sensors. If it is there, {way_out.lower()}"
    return f"{cause}, among {excerpt(', '.join(header), 200)}. {way_out}"


def _counts_rows(sample: Sample, column: int) -> bool:
    cells = [row[column] for row in sample[:5]]
    return all(cell.isdecimal() and len(cell) < 10 and int(cell) == int(cells[0]) + i for i, cell in enumerate(cells))


def _is_clock(sample: Sample, column: int, stamp: int) -> bool:
    """Whether it rises by one in each row, or in proportion to the stamps. No sensor's noise allows either."""
    values, stamps = (_numbers_in(sample, i) for i in (column, stamp))
    if len(sample) <= _LEAST_STEPS or not values[-1] > values[0] or not stamps[-1] > stamps[0]:
        return False
    in_proportion = np.interp(stamps, stamps[[0, -1]], values[[0, -1]])
    usual_step = (values[-1] - values[0]) / len(values)
    return bool(np.median(np.abs(values - in_proportion)) < usual_step / 10 or (np.diff(values) == 1).all())


def _numbers_in(sample: Sample, column: int) -> np.ndarray:
    return np.array([float(parse_stamp(row[column]) or 0) for row in sample])


def _is_numeric(sample: Sample, column: int) -> bool:
    """Not so a frame's name, or the empty margin of a sheet. A sensor that starts late leaves NaN or the like."""
    return any(parse_stamp(row[column]) is not None or _NO_VALUE.fullmatch(row[column]) for row in sample)


def _is_stamp_last(sample: Sample, numeric: list[int]) -> bool:
    """As OpenCamera Sensors has it. The last column is too large for a reading, or it alone advances evenly."""
    first, last = (_numbers_in(sample, i) for i in (numeric[0], numeric[-1]))
    if np.median(np.abs(first)) < _ABOVE_ANY_READING < np.median(last):
        return True
    return _advances_evenly(last) and not _advances_evenly(first)


def _advances_evenly(values: np.ndarray) -> bool:
    steps = np.diff(values)
    if len(steps) < _LEAST_STEPS:
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) < usual / 2) > 0.8)


def _is_from_ros2(sample: Sample) -> bool:
    """`ros2 topic echo --csv` writes an Imu's fields in order, with no header."""
    return len(sample[0]) == len(_ROS2_IMU) and _splits_stamp(sample, 0, Fraction(column=1, unit_ns=1))


def _named_split_stamp(header: list[str], sample: Sample) -> tuple[int, Fraction] | None:
    pairs = ((seconds, Fraction(column, unit_ns)) for seconds, column, unit_ns in columns.stamp_pairs(header))
    return next((pair for pair in pairs if _splits_stamp(sample, *pair)), None)


def _unnamed_split_stamp(sample: Sample, numeric: list[int], schema: Schema) -> tuple[int, Fraction] | None:
    """One column too many, and the first repeats while the second counts up to a second."""
    if len(numeric) < len(schema.columns) + 2 or len(sample) < 3:
        return None
    seconds, column = numeric[:2]
    if not _splits_stamp(sample, seconds, Fraction(column, unit_ns=1)):
        return None
    if 2 * len({row[seconds] for row in sample}) > len(sample) + 1:
        return None
    largest = max(parse_stamp(row[column]) or 0 for row in sample)
    return (seconds, Fraction(column, unit_ns=1 if largest >= 10**6 else 1000)) if largest >= 1000 else None


def _splits_stamp(sample: Sample, seconds: int, fraction: Fraction) -> bool:
    """As against two whole stamps in different units."""

    def fits(row: list[str]) -> bool:
        whole = parse_stamp(row[seconds])
        part = parse_stamp(row[fraction.column])
        return whole is not None and part is not None and whole % 1 == 0 and 0 <= part * fraction.unit_ns < 10**9

    return max(seconds, fraction.column) < len(sample[0]) and sum(map(fits, sample)) > 0.8 * len(sample)
