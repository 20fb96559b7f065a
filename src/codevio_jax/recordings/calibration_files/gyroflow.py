"""Gyroflow's lens profiles."""

from functools import cached_property

from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens, Shutter

_MODELS = {"opencv_fisheye": "fisheye", "opencv_standard": "rational_polynomial"}

_DIRECTIONS = (
    ("0", "toptobottom"),
    ("2", "270", "lefttoright"),
    ("1", "180", "bottomtotop"),
    ("3", "90", "righttoleft"),
)
"""Gyroflow's names for a readout from the top after none to three anticlockwise turns."""


def shutter_of(readout_s: float, direction: str) -> Shutter | None:
    """None for an unknown direction. A negative time reverses it."""
    turns = next((i for i, names in enumerate(_DIRECTIONS) if parts.simplified(direction) in names), None)
    return None if turns is None else Shutter(readout_s, reads_columns=False).turned(turns)


class GyroflowFile(CalibrationFile):
    """A lens alone, for any size of video with the same proportions. `fisheye_params` holds every model's numbers."""

    def has_lens(self) -> bool:
        return True

    def lens(self, camera: str) -> Lens | None:
        self._refuse_if_warped()
        is_old_standard = parts.is_on(self.root, "use_opencv_standard") and not parts.is_on(
            self.root, "use_opencv_fisheye"
        )
        section = self.root.get("calib_params" if is_old_standard else "fisheye_params")
        usual_model = "opencv_standard" if is_old_standard else "opencv_fisheye"
        model = parts.optional_text(self.root, "distortion_model") or usual_model
        if model not in _MODELS:
            raise parts.unsupported_lens(self.root.get("distortion_model"), model)
        matrix = section.get("camera_matrix")
        size = self.root.get("calib_dimension")
        pinhole = parts.pinhole_of(matrix.numbers(9).reshape(3, 3))
        if not parts.is_on(self.root, "asymmetrical"):  # Gyroflow then takes the middle, whatever the matrix says.
            pinhole[2:] = size.get("w").size() / 2, size.get("h").size() / 2
        lens = parts.opencv_lens(
            matrix,
            _MODELS[model],
            width=size.get("w"),
            height=size.get("h"),
            pinhole=pinhole,
            coefficients=list(section.get("distortion_coeffs").numbers(4, 5, 8, 12, 14)),
        )
        return lens._replace(is_scalable=True)

    def readout_s(self, camera: str) -> float | None:
        return self._shutter.readout_s if self._shutter else None

    def reads_columns(self, camera: str) -> bool:
        return self._shutter is not None and self._shutter.reads_columns

    @cached_property
    def _shutter(self) -> Shutter | None:
        if parts.is_on(self.root, "global_shutter"):
            return Shutter(0.0, reads_columns=False)
        if not (value := self.root.find("frame_readout_time")) or not value.number():
            return None
        readout_s = parts.checked_readout_s(value, abs(value.number()) / 1000)
        direction = parts.optional_text(self.root, "frame_readout_direction") or "TopToBottom"
        if value.number() < 0 and direction == "TopToBottom":  # as profiles said it before they had a direction
            direction = "BottomToTop"
        if (shutter := shutter_of(readout_s, direction)) is None:
            value.warn("is not applied: its direction is unknown.")
        return shutter

    def _refuse_if_warped(self) -> None:
        way_out = "Record in a mode that does not stretch the picture, or calibrate the video as it is."
        if digital_lens := self.root.find("digital_lens"):
            raise digital_lens.error(f"says that the camera warps its video, which no lens model fits. {way_out}")
        for name in ("input_horizontal_stretch", "input_vertical_stretch"):
            if parts.optional_number(self.root, name) not in (None, 0, 1):
                raise self.root.get(name).error(f"is not 1, so the profile is not for the video as stored. {way_out}")
