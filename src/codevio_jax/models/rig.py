"""The calibration that the filter and the smoother refine."""

from dataclasses import dataclass, field, fields, replace

import jax
import numpy as np
from jaxtyping import Float

from codevio_jax.calibration import Calibration
from codevio_jax.geometry.lenses import AnyArray, LensModel

INTRINSICS, PINHOLE, REFINED_DISTORTION, READOUT = slice(0, -1), slice(0, 4), slice(4, 6), -1
"""Within a camera's `lens`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RigCamera:
    """One camera's extrinsics, lens and shutter."""

    imu_from_camera: Float[AnyArray, "3 3"]
    camera_in_imu: Float[AnyArray, "3"]
    lens: Float[AnyArray, " lens"]
    """The intrinsics, then the readout time in seconds. Zeros between the two give all of a rig's lenses one size."""
    shutter_slope: Float[AnyArray, "2"]
    """As `Calibration.shutter_slope`."""
    model: LensModel = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rig:
    """It has the fields of its first `RigCamera` as its own."""

    imu_from_camera: Float[AnyArray, "3 3"]
    camera_in_imu: Float[AnyArray, "3"]
    time_offset_s: Float[AnyArray, ""]
    lens: Float[AnyArray, " lens"]
    shutter_slope: Float[AnyArray, "2"]
    model: LensModel = field(metadata={"static": True})
    clock_drift: Float[AnyArray, ""] = field(default_factory=lambda: np.zeros(()))
    """Seconds by which the time offset grows in a second."""
    gyro_gain: Float[AnyArray, "3 3"] = field(default_factory=lambda: np.zeros((3, 3)))
    """The true rate is `(I + gyro_gain) @ reading - gyro_bias`."""
    other_cameras: tuple[RigCamera, ...] = ()
    """They take their images at the same instants."""

    @property
    def cameras(self) -> tuple[RigCamera, ...]:
        first = RigCamera(**{part.name: getattr(self, part.name) for part in fields(RigCamera)})
        return first, *self.other_cameras

    def with_cameras(self, first: RigCamera, *others: RigCamera) -> "Rig":
        return replace(self, **vars(first), other_cameras=others)


def rig_of(calibration: Calibration) -> Rig:
    camera = calibration.camera
    imu_from_camera = np.asarray(calibration.imu_from_camera, float)
    return Rig(
        imu_from_camera=imu_from_camera[:3, :3].copy(),
        camera_in_imu=imu_from_camera[:3, 3].copy(),
        time_offset_s=np.float64(calibration.time_offset_s),
        lens=np.array([*camera.intrinsics, calibration.readout_s or 0.0]),
        shutter_slope=calibration.shutter_slope(),
        model=camera.model,
    )
