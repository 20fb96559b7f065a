"""A calibration that was found, as it is shown to the user and saved."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import Calibration
from codevio_jax.geometry.lenses import COEFFICIENTS
from codevio_jax.recordings.calibration_files.kalibr_writing import camchain_text
from codevio_jax.self_calibration.settling import Knowledge, Part

ADVICE = {
    Part.FOCAL: "turn left and right, and up and down, by 30 degrees or more",
    Part.CENTRE: "roll the camera about its line of sight, and turn it in all directions",
    Part.DISTORTION: "turn so that texture crosses the whole image, out to its edges",
    Part.ROTATION: "turn about all three axes, one after the other",
    Part.LEVER: "turn briskly to and fro about all three axes, a metre or two from what is in view",
    Part.OFFSET: "start and stop turning, briskly and unevenly",
    Part.READOUT: "turn quickly to and fro",
}
_ONE_CLOCK_S = 1.0  # A larger shift is no latency of the rig: it tells when the two files were started.
_USUAL = {Part.ASPECT: "square pixels fit", Part.READOUT: "a global shutter fits"}
_KINDS = {"radtan": "not a fisheye", "equidistant": "a fisheye"}


class WhiteNoise(NamedTuple):
    """The gyro's density and the accelerometer's."""

    densities: np.ndarray
    spreads: np.ndarray
    """How much they vary along the recording."""


@dataclass(frozen=True, eq=False)
class Outcome:
    calibration: Calibration
    """For the images at their recorded size, with `shift_ns` added to their stamps."""
    shift_ns: int
    knowledge: dict[Part, Knowledge]
    noise: WhiteNoise
    reprojection_px: float
    """The median."""
    observations: int
    span_s: tuple[float, float]
    """What was used, from the first image."""
    topic: str | None
    quarter_turns: int | None = None
    """From a video's frames as stored to those that were calibrated."""
    accel_axes: str | None = None
    """A correction that the accelerometer's readings needed. It is of the log, not of the rig, and is not saved."""

    @property
    def time_offset_s(self) -> float:
        """From the images' stamps as they are stored."""
        return self.calibration.time_offset_s + self.shift_ns / 1e9

    @property
    def has_two_clocks(self) -> bool:
        return abs(self.time_offset_s) > _ONE_CLOCK_S and self.shift_ns != 0

    def file_text(self) -> str:
        return camchain_text(
            replace(self.calibration, time_offset_s=self.time_offset_s),
            topic=self.topic,
            quarter_turns=self.quarter_turns,
            is_offset_lasting=not self.has_two_clocks,
            remarks=f"Written by `codevio calibrate`. After each +- stands one standard deviation.\n\n{self.text()}",
        )

    def text(self) -> str:
        calibration = self.calibration
        camera = calibration.camera
        noise = calibration.imu_noise
        fx, fy, cx, cy, *coefficients = camera.intrinsics
        kind = f" ({_KINDS[camera.model]})" if camera.model in _KINDS else ""
        names = ", ".join(COEFFICIENTS[camera.model][:2])
        turn = Rotation.from_matrix(calibration.imu_from_camera[:3, :3]).as_rotvec()
        clocks = "; of this recording alone" * self.has_two_clocks
        readout_s = calibration.readout_s or 0.0
        direction = f" (from {'left to right' if calibration.reads_columns else 'top to bottom'})" * bool(readout_s)
        gyro, accel = (f"{value:.2g} +- {spread:.1g}" for value, spread in zip(*self.noise, strict=True))
        rows = [
            ("Lens", f"{camera.model}{kind}, {camera.width} x {camera.height}"),
            ("Focal length", self._figure(Part.FOCAL, [fx], 1, 1, "px")),
            ("", self._figure(Part.ASPECT, [fy - fx], 1, 1, "px more in y than in x")),
            ("Centre", self._figure(Part.CENTRE, [cx, cy], 1, 1, "px")),
            ("Distortion", self._figure(Part.DISTORTION, coefficients[:2], 1, 3, f"({names})")),
            ("Rotation", self._figure(Part.ROTATION, turn.tolist(), 180 / np.pi, 2, "degrees (camera to IMU)")),
            ("Lever arm", self._figure(Part.LEVER, calibration.imu_from_camera[:3, 3].tolist(), 1, 3, "m")),
            ("Time offset", self._figure(Part.OFFSET, [self.time_offset_s], 1e3, 1, f"ms (camera to IMU{clocks})")),
            ("Readout time", self._figure(Part.READOUT, [readout_s], 1e3, 1, f"ms{direction}")),
            ("IMU noise", f"gyro {gyro} rad/s/sqrt(Hz), accelerometer {accel} m/s^2/sqrt(Hz)"),
            ("", f"random walks of {noise.gyro_random_walk:.2g} and {noise.accel_random_walk:.2g}, not measured"),
            ("Reprojection", f"median error {self.reprojection_px:.2f} px, of {self.observations:,} observations"),
            ("", "from {:.1f} to {:.1f} s".format(*self.span_s)),
        ]
        return "\n".join([*(f"{label:<14}{value}" for label, value in rows), *self._advice()])

    def _figure(self, part: Part, values: list[float], scale: float, digits: int, unit: str) -> str:
        knowledge = self.knowledge[part]
        numbers = ", ".join(
            f"{round(scale * value, digits) + 0:.{digits}f}{'*' * bool(is_hidden)} +- {scale * sigma:.{digits}f}"
            for value, sigma, is_hidden in zip(values, knowledge.sigmas, knowledge.is_hidden, strict=True)
        )
        remark = ""
        if knowledge.is_stated:
            remark = "; as given" if knowledge.is_confirmed else "; refined" * (not knowledge.is_hidden.all())
        elif knowledge.is_confirmed and not knowledge.is_hidden.any():
            remark = f"; {_USUAL[part]}"
        return f"{numbers} {unit}{remark}"

    def _advice(self) -> list[str]:
        hidden = [part for part, knowledge in self.knowledge.items() if knowledge.is_hidden.any()]
        title = ["", "* The motion did not reveal this, so it is held at its default, or as it was given."]
        return title * bool(hidden) + [f"  For the {part.value}: {ADVICE[part]}." for part in hidden]
