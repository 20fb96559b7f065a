"""The lines above the table in Gyroflow's IMU log, which give its scales and the order of its axes."""

import re
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.calibration_files.gyroflow import shutter_of
from codevio_jax.recordings.calibration_files.parts import Shutter
from codevio_jax.recordings.notices import Notices, excerpt
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.recordings.samples.rows import ACCEL, GYRO
from codevio_jax.recordings.tables.numbers import parse_number, parse_stamp
from codevio_jax.text_files import AnyPath, open_text

_KEYS = "[tga]scale|orientation|frame_readout_time|frame_readout_direction"
_SETTING = re.compile(rf"^\W*({_KEYS})[\"'\t ,;|=]+(.*?)[\"'\t ,;|]*$", re.MULTILINE | re.IGNORECASE)
_SIGNATURE = re.compile("(GYROFLOW|CAMERA) IMU LOG", re.IGNORECASE)


@dataclass(frozen=True)
class Preamble:
    tick_ns: Decimal
    gyro_scale: float
    """To rad/s."""
    accel_scale: float
    """To g."""
    axes: Axes
    shutter: Shutter | None
    """Of the camera's frames as they are stored."""

    def applied(self, values: np.ndarray) -> np.ndarray:
        gyro = self.gyro_scale * self.axes.applied(values[:, GYRO])
        accel = self.accel_scale * self.axes.applied(values[:, ACCEL])
        return np.hstack([gyro, accel])


def read_preamble(path: AnyPath, notices: Notices) -> Preamble | None:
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
        shutter=_shutter(settings, path, notices),
    )


def _shutter(settings: dict[str, str], path: AnyPath, notices: Notices) -> Shutter | None:
    """Loggers write 0 if they do not know."""
    readout_s = parse_number(settings.get("frame_readout_time", "0")) / 1000
    if readout_s == 0:
        return None
    direction = settings.get("frame_readout_direction") or "0"
    if abs(readout_s) <= limits.MAX_READOUT_S and (shutter := shutter_of(readout_s, direction)):
        return shutter
    stated = f"a readout of {excerpt(settings['frame_readout_time'])} ms in the direction {excerpt(direction)}"
    notices.warn("unknown readouts", f"{path}: {stated} is not understood, and is not applied.")
    return None


def _axes(orientation: str, path: AnyPath) -> Axes:
    """For each true axis the stored column, in lower case if it is reversed."""
    if sorted(orientation.upper()) != list("XYZ"):
        raise InputError(f"{path}: the orientation {excerpt(orientation)} is not X, Y and Z in some order, as in YxZ.")
    return Axes(tuple(map("XYZ".index, orientation.upper())), tuple(1 if a.isupper() else -1 for a in orientation))
