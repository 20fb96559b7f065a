"""What the user says about which sensors of a recording to read."""

from dataclasses import dataclass, replace
from pathlib import Path

from codevio_jax.recordings.calibration_files import Paths


@dataclass(frozen=True)
class Choices:
    """Which sensors to read, and how. `open_recording` describes each."""

    camera: str | int | None = None
    imu_topic: str | None = None
    accel_unit: str | None = None
    gyro_unit: str | None = None
    accel_axes: str | None = None
    gyro_axes: str | None = None
    imu: Paths = ()
    frame_times: str | Path | None = None
    stereo: bool = False
    second_camera: str | int | None = None

    @property
    def wants_stereo(self) -> bool:
        return self.stereo or self.second_camera is not None

    @property
    def for_second(self) -> "Choices":
        return replace(self, camera=self.second_camera)

    @property
    def stream(self) -> str | None:
        """The camera's folder or topic."""
        return self._camera_names[-1] if self._camera_names else None

    @property
    def calibrated_as(self) -> str | None:
        """The camera's name in the calibration, if that was given apart."""
        return self._camera_names[0] if len(self._camera_names) == 2 else None

    @property
    def imu_paths(self) -> list[Path]:
        return [Path(path) for path in ([self.imu] if isinstance(self.imu, str | Path) else self.imu)]

    @property
    def _camera_names(self) -> list[str]:
        names = [] if self.camera is None else str(self.camera).strip().split("=", 1)
        return [f"cam{name}" if name.isdecimal() else name for name in names]
