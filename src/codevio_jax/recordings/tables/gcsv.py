"""The lines above the table in Gyroflow's IMU log, which give its scales and the order of its axes."""

import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.notices import excerpt
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.recordings.samples.rows import ACCEL, GYRO
from codevio_jax.recordings.tables.numbers import parse_number, parse_stamp
from codevio_jax.text_files import open_text

_KEYS = "[tga]scale|orientation|frame_readout_time|frame_readout_direction"
_SETTING = re.compile(rf"^\W*({_KEYS})[\"'\t ,;|=]+(.*?)[\"'\t ,;|]*$", re.MULTILINE | re.IGNORECASE)
_DIRECTIONS = {"0": 1, "toptobottom": 1, "1": -1, "bottomtotop": -1}  # The others run along the rows.
_SIGNATURE = re.compile("(GYROFLOW|CAMERA) IMU LOG", re.IGNORECASE)


@dataclass(frozen=True)
class Preamble:
    tick_ns: Decimal
    gyro_scale: float
    """To rad/s."""
    accel_scale: float
    """To g."""
    axes: Axes
    readout_s: float | None
    """Of the camera, negative from bottom to top."""

    def applied(self, values: np.ndarray) -> np.ndarray:
        gyro = self.gyro_scale * self.axes.applied(values[:, GYRO])
        accel = self.accel_scale * self.axes.applied(values[:, ACCEL])
        return np.hstack([gyro, accel])


def read_preamble(path: Path) -> Preamble | None:
    """None for any other table."""
    with open_text(path) as stream:
        start = stream.read(limits.MAX_LINE_CHARACTERS // 8)
    settings = {key.lower(): value for key, value in _SETTING.findall(start)}
    if "gscale" not in settings and not _SIGNATURE.search(start):
        return None

    def scale(key: str, default: str) -> Decimal:
        if not (value := parse_stamp(settings.get(key, default))) or value < 0:
            raise InputError(f"{path}: {key} is {excerpt(settings[key])}. It must be a number above zero.")
        return Decimal(value)

    return Preamble(
        tick_ns=scale("tscale", "0.001") * 10**9,
        gyro_scale=float(scale("gscale", "1")),
        accel_scale=float(scale("ascale", "1")),
        axes=_axes(settings.get("orientation", "XYZ"), path),
        readout_s=_readout_s(settings),
    )


def _readout_s(settings: dict[str, str]) -> float | None:
    """Loggers write 0 if they do not know."""
    sign = _DIRECTIONS.get(settings.get("frame_readout_direction", "0").lower(), 0)
    readout_s = sign * parse_number(settings.get("frame_readout_time", "")) / 1000
    return readout_s if 0 < abs(readout_s) <= limits.MAX_READOUT_S else None


def _axes(orientation: str, path: Path) -> Axes:
    """For each true axis the stored column, in lower case if it is reversed."""
    if sorted(orientation.upper()) != list("XYZ"):
        raise InputError(f"{path}: the orientation {excerpt(orientation)} is not X, Y and Z in some order, as in YxZ.")
    return Axes(tuple(map("XYZ".index, orientation.upper())), tuple(1 if a.isupper() else -1 for a in orientation))
