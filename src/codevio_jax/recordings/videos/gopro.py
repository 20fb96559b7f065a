"""The gyro and the accelerometer in a GoPro's data track, on the video's clock."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.calibration_files.parts import Shutter
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.recordings.samples.rows import StampedRows, in_time_order, with_interpolated
from codevio_jax.recordings.samples.units import StatedUnits
from codevio_jax.recordings.videos import container, gpmf
from codevio_jax.recordings.videos.video import open_container, packets_of

_SENSORS = {b"GYRO": "gyro", b"ACCL": "accelerometer"}
_USUAL_ORDER = "ZXY"  # HERO5's, which does not state it
_STRETCHING_VIEWS = {"S": "SuperView", "H": "HyperView"}
_LEAST_CORRECTION = 1e-3  # of a quaternion's vector part: a tenth of a degree


class _Payload(NamedTuple):
    """About a second of every sensor."""

    start_s: float
    duration_s: float
    data: bytes


class _Batch(NamedTuple):
    """One sensor's share of a payload."""

    first: int
    """Its first sample's number, counted from 0."""
    readings: np.ndarray
    payload: _Payload
    stamp_s: float | None
    """Of its first sample, on the camera's own clock. Older cameras give none."""


class GoProImu:
    cheap_rows = 4000
    stated_units = StatedUnits()

    def __init__(self, path: Path, notices: Notices) -> None:
        self.name = f"{path}, data track"
        self._path = path
        self._notices = notices
        if (first := next(_payloads(path), None)) is None:
            way_out = "Give the IMU's log with --imu. Of a GoPro, give the original file: editors drop its track."
            raise InputError(f"{path}: the video has no data track with an IMU (GoPro's GPMF). {way_out}")
        # The exposure of each frame is stamped too, which ties the camera's clock to the video's.
        stamps_s = (_stamp_s(gpmf.stream_of(first.data, key)) for key in (b"SHUT", b"CORI", b"GYRO"))
        self._video_start_s = next((stamp_s for stamp_s in stamps_s if stamp_s is not None), 0) - first.start_s
        self._schedules = {key: self._schedule(key) for key in _SENSORS}

    def place(self, number: int) -> str:
        return f"{self.name}, sample {number}"

    def blocks(self) -> Iterator[StampedRows]:
        gyro, accel = (in_time_order(self._rows(key), self.place, self._notices) for key in _SENSORS)
        return with_interpolated(gyro, accel)

    def _rows(self, key: bytes) -> Iterator[StampedRows]:
        for batch in _batches(self._path, key):
            numbers = batch.first + np.arange(len(batch.readings))
            times_ns = np.round(np.interp(numbers, *self._schedules[key]) * 1e9).astype(np.int64)
            yield StampedRows(times_ns=times_ns, values=batch.readings, numbers=numbers + 1)

    def _schedule(self, key: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Numbers of samples, and their times in seconds.

        A payload without a stamp holds whatever had arrived when it was written, so a line through all of them tells
        the times better than each does.
        """
        firsts = []
        times_s = []
        is_stamped = True
        for batch in _batches(self._path, key):
            is_stamped &= batch.stamp_s is not None
            firsts.append(batch.first)
            times_s.append(batch.payload.start_s if batch.stamp_s is None else batch.stamp_s - self._video_start_s)
        if not firsts:
            raise InputError(f"{self.name}: has no {_SENSORS[key]}. Give the IMU's log with --imu.")
        numbers = np.append(firsts, batch.first + len(batch.readings))
        if len(firsts) == 1:
            return numbers, times_s[0] + np.array([0, batch.payload.duration_s])
        line = np.polyfit(firsts, times_s, 1)
        end_s = times_s[-1] + line[0] * len(batch.readings)
        return numbers, np.append(times_s, end_s) if is_stamped else np.polyval(line, numbers)


def warn_if_stabilised(path: Path, notices: Notices) -> None:
    """By the camera's settings, or by the turn that it gave its first images."""
    settings = next(gpmf.devices(container.gopro_settings(path)), {})
    mode = settings.get(b"EISA") or settings.get(b"EISE")  # applied, or else enabled
    first = next(_payloads(path), None)
    corrections_wxyz = gpmf.samples(gpmf.stream_of(first.data if first else b"", b"IORI"), b"IORI", 4)
    is_corrected = (np.abs(corrections_wxyz - corrections_wxyz[:1]) > _LEAST_CORRECTION).any()
    if is_corrected or (mode and mode.text().upper() not in ("", "N", "N/A", "OFF")):
        cause = "the video is stabilised, so its images do not follow the gyro and the poses may be wrong"
        notices.warn("stabilised videos", f"{path}: {cause}. Record with stabilisation (HyperSmooth) off.")


def warn_if_stretched(path: Path, notices: Notices) -> None:
    views = (device[b"VFOV"].text() for device in gpmf.devices(container.gopro_settings(path)) if b"VFOV" in device)
    if name := _STRETCHING_VIEWS.get(next(views, "")):
        cause = f"{name} stretches the image towards its sides, which no lens model fits, so the poses may be wrong"
        notices.warn("stretched videos", f"{path}: {cause}. Record with the lens set to Wide or Linear.")


def stated_shutter(path: Path) -> Shutter | None:
    """Newer cameras have it among their settings, in milliseconds."""
    stated_ms = (gpmf.number(device, b"SROT") for device in gpmf.devices(container.gopro_settings(path)))
    readout_s = next((ms / 1000 for ms in stated_ms if ms and 0 < ms / 1000 <= limits.MAX_READOUT_S), None)
    return None if readout_s is None else Shutter(readout_s, reads_columns=False)


def _payloads(path: Path) -> Iterator[_Payload]:
    with open_container(path) as opened:
        tracks = [stream.index for stream in opened.streams.data]
    for track in tracks:
        is_gpmf = False
        with open_container(path) as opened:
            for packet in packets_of(opened, track):
                if not (is_gpmf := is_gpmf or bytes(packet).startswith(b"DEVC")):
                    break
                start_s = float((packet.pts or 0) * packet.time_base)
                duration_s = float((packet.duration or 0) * packet.time_base)
                yield _Payload(start_s=start_s, duration_s=duration_s, data=bytes(packet))
        if is_gpmf:
            return


def _batches(path: Path, key: bytes) -> Iterator[_Batch]:
    """Along the camera's x, y and z."""
    count = 0
    for payload in _payloads(path):
        stream = gpmf.stream_of(payload.data, key)
        readings = gpmf.samples(stream, key, 3)
        if not len(readings) or not np.isfinite(readings).all():
            continue
        count = max(count + len(readings), int(gpmf.number(stream, b"TSMP") or 0))  # The total shows a lost payload.
        yield _Batch(count - len(readings), _axes(stream).applied(readings), payload, _stamp_s(stream))


def _axes(stream: gpmf.Group) -> Axes:
    """ORIN names the axis in each column, in lower case if it is reversed."""
    order = stream[b"ORIN"].text() if b"ORIN" in stream else ""
    order = order if sorted(order.upper()) == list("XYZ") else _USUAL_ORDER
    columns = tuple(map(order.upper().index, "XYZ"))
    return Axes(columns, tuple(1 if order[column].isupper() else -1 for column in columns))


def _stamp_s(stream: gpmf.Group) -> float | None:
    stamp_us = gpmf.number(stream, b"STMP")
    return None if stamp_us is None else stamp_us / 1e6
