"""An IMU from text: one table, a table for each sensor, or a Gyroflow log."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.rows import ACCEL, GYRO, StampedRows, in_time_order, with_interpolated
from codevio_jax.recordings.samples.sources import ImuSource
from codevio_jax.recordings.samples.units import StatedUnits, is_steadier, lasting_size, seem_swapped
from codevio_jax.recordings.tables import columns, gcsv
from codevio_jax.recordings.tables.table import Table
from codevio_jax.text_files import AnyPath

_LOGGER = logging.getLogger(__name__)
_NAMES = {"gyro": "the gyro", "accel": "the accelerometer", "gravity": "gravity", "other": "another sensor"}
_ONE_EACH = "Give --imu once with a table of both sensors, or once for the gyro and once for the accelerometer."


class TableImu:
    cheap_rows = 16_000

    def __init__(
        self,
        table: Table,
        clock: Clock,
        notices: Notices,
        *,
        units: StatedUnits | None = None,
        correct: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    ) -> None:
        headings = table.layout.value_headings
        self.name = str(table.path)
        self._table = table
        self.stated_units = units or _stated_units(headings[GYRO], headings[ACCEL])
        self._notices = notices
        self._correct = correct
        self._as_written = clock.steadied(self.name, table.blocks_as_written, is_camera=False)

    def place(self, number: int) -> str:
        return self._table.place(number)

    def blocks(self) -> Iterator[StampedRows]:
        for block in in_time_order(self._as_written(), self.place, self._notices, keeps_bad_stamps=True):
            yield replace(block, values=self._correct(block.values))


class SplitImu:
    """Joined at the gyro's stamps. Phones may log gravity apart from the rest of the acceleration; it is added."""

    cheap_rows = 16_000

    def __init__(self, tables: dict[str, Table], clock: Clock, notices: Notices) -> None:
        ordered = [tables[sensor] for sensor in ("gyro", "accel", "gravity") if sensor in tables]
        self._sensors = [TableImu(table, clock, notices) for table in ordered]
        self.name = " and ".join(sensor.name for sensor in self._sensors)
        self.stated_units = _stated_units(tables["gyro"].layout.value_headings, tables["accel"].layout.value_headings)

    def place(self, number: int) -> str:
        return self._sensors[0].place(number)

    def blocks(self) -> Iterator[StampedRows]:
        blocks, *others = (sensor.blocks() for sensor in self._sensors)
        for other in others:
            blocks = with_interpolated(blocks, other)
        if (first := next(blocks, None)) is None:
            raise InputError(f"{self.name}: their stamps do not overlap. Give the files of one recording.")
        for block in chain([first], blocks):
            accel = block.values[:, ACCEL.start :].reshape(len(block), -1, 3).sum(axis=1)
            yield replace(block, values=np.hstack([block.gyro, accel]))


def open_imu(paths: Sequence[AnyPath], clock: Clock, notices: Notices) -> ImuSource:
    if len(paths) > 1:
        tables = _by_sensor([Table(path, columns.VECTOR, notices) for path in paths])
        if "gravity" in tables and _has_gravity_already(tables["accel"], tables["gravity"]):
            gravity = tables.pop("gravity")
            _LOGGER.info("%s: is not used, since %s has gravity already.", gravity.path, tables["accel"].path)
        return SplitImu(tables, clock, notices)
    (path,) = paths
    if log := gcsv.read_preamble(path, notices):
        table = Table(path, columns.IMU, notices, unit_ns=log.tick_ns)
        return TableImu(table, clock, notices, units=StatedUnits(accel="g"), correct=log.applied)
    table = _table_of_both(path, notices)
    if not any(table.layout.value_headings) and seem_swapped(next(table.blocks_as_written())):
        _LOGGER.info("%s: has no header; by their values, the accelerometer's columns come first.", path)
        return TableImu(table, clock, notices, correct=lambda values: np.roll(values, 3, axis=1))
    return TableImu(table, clock, notices)


def _has_gravity_already(accel: Table, gravity: Table) -> bool:
    """By its name, which tells even in another unit, or by its values."""
    if re.search("total|uncalibrated", accel.path.name, re.IGNORECASE):
        return True
    first_rows = (next(table.blocks_as_written()) for table in (accel, gravity))
    accel_size, gravity_size = (lasting_size(rows.times_ns, rows.values) for rows in first_rows)
    return accel_size > gravity_size / 2


def _table_of_both(path: AnyPath, notices: Notices) -> Table:
    try:
        return Table(path, columns.IMU, notices)
    except InputError as error:
        try:
            alone = Table(path, columns.VECTOR, notices)
        except InputError:
            raise error from None
        if alone.layout.width > len(columns.VECTOR.columns) + 2:
            raise
    sensor = _NAMES.get(_stated_sensor(alone) or "", "one sensor")
    raise InputError(f"{path}: holds only {sensor}. {_ONE_EACH}")


def _by_sensor(tables: list[Table]) -> dict[str, Table]:
    """By header, by file name, or else by values: gravity keeps its size, and a rate of turn does not."""
    found: dict[str, Table] = {}
    unknown = []
    for table in tables:
        sensor = _stated_sensor(table)
        if sensor == "other":
            raise InputError(f"{table.path}: seems to hold neither a gyro nor an accelerometer. {_ONE_EACH}")
        if sensor in found:
            raise InputError(f"{found[sensor].path} and {table.path}: both hold {_NAMES[sensor]}. {_ONE_EACH}")
        if sensor:
            found[sensor] = table
        else:
            unknown.append(table)
    lacking = [sensor for sensor in ("gyro", "accel") if sensor not in found]
    if len(lacking) != len(unknown):
        cause = f"none holds {_NAMES[lacking[0]]}" if len(lacking) > len(unknown) else "there are too many files"
        raise InputError(f"{', '.join(str(table.path) for table in tables)}: {cause}. {_ONE_EACH}")
    if len(unknown) == 2 and is_steadier(*(next(table.blocks_as_written()).values for table in unknown)):
        unknown.reverse()
    return found | dict(zip(lacking, unknown, strict=True))


def _stated_sensor(table: Table) -> str | None:
    headings = list(table.layout.value_headings)
    name = table.path.name
    if any(re.search("grav", text, re.IGNORECASE) and "acc" not in text.lower() for text in (name, headings[0])):
        return "gravity"
    for mentioned in (columns.sensors_mentioned(headings), columns.sensors_mentioned([name])):
        if len(mentioned) == 1:
            return mentioned.pop()
    return "other" if re.search("magn|orient|compass", " ".join([name, *headings]), re.IGNORECASE) else None


def _stated_units(gyro_headings: Sequence[str], accel_headings: Sequence[str]) -> StatedUnits:
    return StatedUnits(
        gyro=next(filter(None, map(columns.stated_gyro_unit, gyro_headings)), None),
        accel=next(filter(None, map(columns.stated_accel_unit, accel_headings)), None),
    )
