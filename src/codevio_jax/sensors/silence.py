"""Notices a sensor that has stopped: by the other's stamps going on without it, and live also by the wall clock."""

import time
from dataclasses import dataclass

from codevio_jax.findings import Finding
from codevio_jax.sensors.log import FindingLog, Kind

SILENCE_S = 0.4

_IMU_SILENT = Kind(
    "imu-silent", "The IMU has given nothing for {size:.1f} s, so no pose can follow. Look at its driver and cable."
)
_CAMERA_SILENT = Kind(
    "camera-silent",
    "The camera gave nothing for {size:.1f} s, in which only the IMU carried the pose. Look at its driver and cable.",
)


@dataclass
class _Heard:
    """A sensor's newest sample."""

    time_s: float
    wall_s: float
    other_s: float | None
    """How far the other sensor's stamps had come by then. The two clocks need not agree, nor the two delays."""


class Silence:
    def __init__(self, *, is_live: bool) -> None:
        """Samples that are not live may come at any pace, and in any blocks: no silence of theirs is remembered."""
        self._is_live = is_live
        self._imu: _Heard | None = None
        self._camera: _Heard | None = None
        self._past = FindingLog()

    def hear_imu(self, time_s: float) -> None:
        self._imu = _heard(time_s, self._camera)

    def hear_camera(self, time_s: float) -> None:
        if self._is_live and self._camera and (gap_s := time_s - self._camera.time_s) > SILENCE_S:
            self._past.note(_CAMERA_SILENT, self._camera.time_s, time_s, size=gap_s)  # The IMU's is an "imu-gap".
        self._camera = _heard(time_s, self._imu)

    @property
    def of_imu_s(self) -> float:
        """For how long it has been silent, or 0."""
        return self._silence_s(self._imu, self._camera)

    @property
    def of_camera_s(self) -> float:
        return self._silence_s(self._camera, self._imu)

    def finish(self) -> None:
        """Streams end one after the other. Only a live IMU that ends first has cost poses unannounced."""
        was_live = self._is_live
        self._is_live = False
        if was_live and self._imu and (silence_s := self.of_imu_s):
            self._past.note(_IMU_SILENT, self._imu.time_s, self._imu.time_s + silence_s, repaired=False, size=silence_s)
        self._imu = self._camera = None

    def findings(self, origin_ns: int) -> list[Finding]:
        """The silences that are over, and those that last."""
        lasting = FindingLog()
        for kind, heard, silence_s in (
            (_IMU_SILENT, self._imu, self.of_imu_s),
            (_CAMERA_SILENT, self._camera, self.of_camera_s),
        ):
            if heard and silence_s:
                lasting.note(kind, heard.time_s, heard.time_s + silence_s, repaired=False, size=silence_s)
        return self._past.findings(origin_ns) + lasting.findings(origin_ns)

    def _silence_s(self, heard: _Heard | None, other: _Heard | None) -> float:
        if heard is None:
            return 0.0
        by_stamps_s = other.time_s - heard.other_s if other and heard.other_s is not None else 0.0
        silence_s = max(by_stamps_s, time.monotonic() - heard.wall_s if self._is_live else 0.0)
        return silence_s if silence_s > SILENCE_S else 0.0


def _heard(time_s: float, other: _Heard | None) -> _Heard:
    if other and other.other_s is None:
        other.other_s = time_s
    return _Heard(time_s, time.monotonic(), other.time_s if other else None)
