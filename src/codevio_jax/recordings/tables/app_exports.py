"""The zip or folder in which a phone's app leaves a table for each sensor: which of them make the IMU."""

import logging
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.locate import files_within, is_zip
from codevio_jax.recordings.notices import excerpt
from codevio_jax.text_files import AnyPath, open_text, parent_of

_LOGGER = logging.getLogger(__name__)
_TABLE_SUFFIXES = (".csv", ".gcsv", ".tsv", ".txt")
# Patterns for the files' names, best first. Sensor Logger's Accelerometer.csv is without gravity; phyphox's has it.
_BOTH = ("gyro_accel", "imu")
_PREFIX = "(.*[^a-z])?"  # OpenCamera Sensors writes VID_20240110_143256gyro.csv.
_GYRO = ("gyroscope", f"{_PREFIX}gyro", "gyroscopeuncalibrated")
_ACCEL = ("accelerometer", f"{_PREFIX}accel")
_SENSOR_LOGGER_ACCEL = (("totalacceleration",), ("accelerometer", "gravity"), ("accelerometeruncalibrated",))
_SENSOR_LOGGER_HEADING = "seconds_elapsed"
_IOS_FILES = ("accelerometer", "accelerometeruncalibrated")
_FIRST_LINES = 20


class ImuFiles(NamedTuple):
    paths: list[AnyPath]
    accel_axes: str | None = None
    accel_unit: str | None = None
    """These two where the app's metadata say that they are not the usual ones."""


def imu_files(given: Sequence[Path]) -> ImuFiles:
    """From what the user gave to --imu: tables, or one export."""
    exports = [path for path in given if path.is_dir() or is_zip(path)]
    if exports and len(given) > 1:
        raise InputError(f"{exports[0]}: is a folder or a zip. Give --imu that alone, or else each sensor's table.")
    paths = _chosen(exports[0]) if exports else list[AnyPath](given)
    accel = next((path for path in paths if _stem(path) in _IOS_FILES), None)
    if accel is None or not _has_ios_conventions(parent_of(accel) / "Metadata.csv"):
        return ImuFiles(paths)
    return ImuFiles(paths, accel_axes="-x,-y,-z", accel_unit="g" if "uncalibrated" in _stem(accel) else None)


def _chosen(export: Path) -> list[AnyPath]:
    tables = [path for path in files_within(export) if path.name.lower().endswith(_TABLE_SUFFIXES)]

    def find(*patterns: str) -> AnyPath | None:
        for pattern in patterns:
            found = [path for path in tables if re.fullmatch(pattern, _stem(path)) and _has_rows(path)]
            if len(found) > 1:
                raise InputError(f"{export}: holds several recordings, as {found[0]} and {found[1]}. Give one of them.")
            if found:
                return found[0]
        return None

    holds = f"It holds {excerpt(', '.join(path.name for path in tables), 400)}" if tables else "It holds no table"
    if both := find(*_BOTH):
        choices: list[list[AnyPath | None]] = [[both]]
    elif (gyro := find(*_GYRO)) is None:
        raise InputError(f"{export}: no table with rows is named as a gyro's is. {holds}. Give --imu the IMU's tables.")
    elif any(_SENSOR_LOGGER_HEADING in line for line in _first_lines(gyro)):
        choices = [[gyro, *map(find, names)] for names in _SENSOR_LOGGER_ACCEL]
    else:
        # It may still be Sensor Logger's, under another header. Gravity is added only where it is lacking.
        choices = [[gyro, find(*_ACCEL), find("gravity")], [gyro, find(*_ACCEL)]]
    for choice in choices:
        if len(paths := [path for path in choice if path is not None]) == len(choice):
            _LOGGER.info("%s: using %s.", export, " and ".join(path.name for path in paths))
            return paths
    way_out = "Record again with that; in Sensor Logger, switch on Accelerometer, Gravity and Gyroscope"
    raise InputError(f"{export}: has no acceleration with gravity. {holds}. {way_out}.")


def _has_ios_conventions(metadata: AnyPath) -> bool:
    """Sensor Logger keeps iOS' signs and units unless "Standardise Units & Frames" was on."""
    rows = [re.split(r"[,;\t|]", line.lower()) for line in _first_lines(metadata)] if metadata.is_file() else []
    cells = {cell.strip(" \"'\n") for row in rows for cell in row}
    # By value, since a device's name may hold a comma. No other column is true or false.
    return {"platform", "ios"} <= cells and not ("standardisation" in cells and "true" in cells)


def _stem(path: AnyPath) -> str:
    """A date in the name may have dots, and an editor may have added a second suffix."""
    return re.sub(r"(\.[a-z]+)+$", "", path.name.lower())


def _has_rows(path: AnyPath) -> bool:
    """A sensor that the phone lacks leaves an empty file, or a header."""
    return sum(bool(line.strip()) for line in _first_lines(path)) > 1


def _first_lines(path: AnyPath) -> list[str]:
    with open_text(path) as stream:
        return list(islice(iter(lambda: stream.readline(limits.MAX_LINE_CHARACTERS), ""), _FIRST_LINES))
