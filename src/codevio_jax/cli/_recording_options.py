"""The arguments that `run`, `check` and `calibrate` share."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import tyro

from codevio_jax.recordings import Recording
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.opening import open_source
from codevio_jax.recordings.source import Source


@dataclass(frozen=True)
class RecordingOptions:
    """Inherit from it with `kw_only=True`."""

    recording: Annotated[Path, tyro.conf.Positional, tyro.conf.arg(metavar="RECORDING")]
    """An ASL (EuRoC) or TUM-VI folder or zip, a ROS 1 or ROS 2 bag, a video, or a folder of images."""
    calib: Annotated[tuple[Path, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FILE")] = ()
    """A calibration file; may be repeated (camera chain, IMU noise). Wins over the recording's own."""
    camera: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """One camera of a rig: cam1, or a bag's image topic."""
    imu_topic: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """One of several IMUs: a bag's topic, or a folder such as imu1."""
    accel_unit: Literal["m/s^2", "g", "mg"] | None = None
    """The accelerometer's unit. Default: what the file's header says, or else m/s^2."""
    gyro_unit: Literal["rad/s", "deg/s"] | None = None
    """The gyro's unit. Default: what the file's header says, or else rad/s."""
    accel_axes: Annotated[str | None, tyro.conf.arg(metavar="X,Y,Z")] = None
    """For the accelerometer's true x, y and z, the stored column and its sign. Write it as --accel-axes=-x,z,y."""
    gyro_axes: Annotated[str | None, tyro.conf.arg(metavar="X,Y,Z")] = None
    """The same for the gyro."""
    mask: Annotated[Path | None, tyro.conf.arg(metavar="IMAGE")] = None
    """An image of the camera's size. The pixels where it is not black are ignored."""
    imu: Annotated[tuple[Path, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FILE")] = ()
    """The IMU's log for a video or a folder of images: an app's zip or folder, a table, or one for each sensor."""
    frame_times: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """A table with one stamp for each frame of a video or a folder of images. Wins over their own."""

    def open(self) -> Recording:
        return self.source().recording()

    def source(self) -> Source:
        return open_source(self.recording, self.choices(), self.calib, self.mask)

    def choices(self) -> Choices:
        return Choices(
            camera=self.camera,
            imu_topic=self.imu_topic,
            accel_unit=self.accel_unit,
            gyro_unit=self.gyro_unit,
            accel_axes=self.accel_axes,
            gyro_axes=self.gyro_axes,
            imu=self.imu,
            frame_times=self.frame_times,
        )


@dataclass(frozen=True, kw_only=True)
class StereoRecordingOptions(RecordingOptions):
    stereo: Annotated[bool, tyro.conf.FlagCreatePairsOff] = False
    """Use both cameras of a stereo rig."""
    second_camera: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """The second camera, if not cam1 or the counterpart of a bag's topic. Implies --stereo."""

    def choices(self) -> Choices:
        return replace(super().choices(), stereo=self.stereo, second_camera=self.second_camera)


@dataclass(frozen=True, kw_only=True)
class WindowOptions:
    start: Annotated[float | None, tyro.conf.arg(metavar="S")] = None
    """Ignore everything before this many seconds from the first image."""
    end: Annotated[float | None, tyro.conf.arg(metavar="S")] = None
    """Ignore everything after this many seconds from the first image."""
