"""The calibration that the filter and the smoother refine."""

from dataclasses import dataclass, field, fields, replace

import jax
import numpy as np
from jaxtyping import Float

from codevio_jax.calibration import Calibration, Camera, SecondCamera, shutter_slope
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.geometry.lenses import COEFFICIENTS, AnyArray, LensModel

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

    @property
    def intrinsics(self) -> AnyArray:
        """As `Camera.intrinsics`."""
        return self.lens[: PINHOLE.stop + len(COEFFICIENTS[self.model])]

    def lens_like(self, camera: Camera) -> Camera:
        """That camera, whose pixels these are, with this lens. On the host."""
        return replace(camera, intrinsics=tuple(self.intrinsics))

    @property
    def extrinsics(self) -> np.ndarray:
        """4 x 4, as `Calibration.imu_from_camera`. On the host."""
        return pose_matrix(self.imu_from_camera, self.camera_in_imu)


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

    @property
    def intrinsics(self) -> AnyArray:
        return self.cameras[0].intrinsics

    def with_cameras(self, first: RigCamera, *others: RigCamera) -> "Rig":
        return replace(self, **vars(first), other_cameras=others)


def rig_of(calibration: Calibration) -> Rig:
    second = calibration.second_camera
    mounted = [(each.camera, each.imu_from_camera) for each in (calibration, second) if each]
    size = max(len(camera.intrinsics) for camera, _ in mounted)

    def rig_camera(camera: Camera, extrinsics: np.ndarray) -> RigCamera:
        imu_from_camera = np.asarray(extrinsics, float)
        padding = [0.0] * (size - len(camera.intrinsics))
        return RigCamera(
            imu_from_camera=imu_from_camera[:3, :3].copy(),
            camera_in_imu=imu_from_camera[:3, 3].copy(),
            lens=np.array([*camera.intrinsics, *padding, calibration.readout_s or 0.0]),
            shutter_slope=shutter_slope(camera, calibration.reads_columns),
            model=camera.model,
        )

    first, *others = (rig_camera(*each) for each in mounted)
    return Rig(**vars(first), time_offset_s=np.float64(calibration.time_offset_s), other_cameras=tuple(others))


def refined_second_camera(stated: SecondCamera | None, rig: Rig, tracked: SecondCamera | None) -> SecondCamera | None:
    """As the rig has it, at the stated size. `tracked` has the size to which the rig's pixels refer."""
    if stated is None or tracked is None or not rig.other_cameras:
        return None
    (second,) = rig.other_cameras
    camera = second.lens_like(tracked.camera)
    return replace(
        stated, camera=camera.resized(stated.camera.width, stated.camera.height), imu_from_camera=second.extrinsics
    )
