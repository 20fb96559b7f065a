"""A calibration as Kalibr's camchain-imucam.yaml, in the YAML that OpenCV's FileStorage reads too."""

from dataclasses import astuple
from typing import Any

import numpy as np
import yaml

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.recordings.calibration_files.kalibr import (
    FORMAT_VERSION,
    NOISE_KEYS,
    ONE_OFF_SHIFT,
    OWN_SECTION,
    ROTATION_TAG,
)
from codevio_jax.recordings.calibration_files.parts import inverted

_USUAL_TOPIC = "/cam0/image_raw"  # Kalibr's tools need one.
_START = "%YAML 1.1\n---\n"  # OpenCV needs a directive, and Kalibr's PyYAML cannot read OpenCV's usual "%YAML:1.0".


class _Dumper(yaml.SafeDumper):
    """OpenCV takes a list under a key only if it is indented."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


def camchain_text(
    calibration: Calibration,
    *,
    topic: str | None = None,
    is_offset_lasting: bool = True,
    quarter_turns: int | None = None,
    remarks: str = "",
) -> str:
    """An offset that is not lasting holds for one recording. It is written, and marked so that we do not apply it."""
    camera = calibration.camera
    (offset_s,) = _plain([calibration.time_offset_s])
    own: dict[str, Any] = {"format_version": 1}
    if quarter_turns is not None:  # A reader of version 1 would take the file for any video's upright frames.
        own = {"format_version": FORMAT_VERSION, ROTATION_TAG: 90 * quarter_turns}
    own |= zip(NOISE_KEYS.split(), _plain(astuple(calibration.imu_noise)), strict=True)
    if calibration.readout_s is not None:
        own |= {"readout_s": _plain([calibration.readout_s])[0], "reads_columns": calibration.reads_columns}
    if not is_offset_lasting:
        own[ONE_OFF_SHIFT] = offset_s
    section = {
        "T_cam_imu": _plain(inverted(calibration.imu_from_camera)),
        "cam_overlaps": [],
        **_lens_fields(camera),
        "resolution": [camera.width, camera.height],
        "rostopic": topic or _USUAL_TOPIC,
        "timeshift_cam_imu": offset_s,
    }
    comments = "".join(f"# {line}".rstrip() + "\n" for line in remarks.splitlines())
    standard = yaml.dump({"cam0": section}, Dumper=_Dumper, default_flow_style=None, sort_keys=False, width=1000)
    added = yaml.safe_dump({OWN_SECTION: own}, sort_keys=False)
    return _START + comments + standard + "".join(f"  {line}\n" for line in added.splitlines())


def _lens_fields(camera: Camera) -> dict[str, Any]:
    """Kalibr has no k3, so that is written only if a given lens has one."""
    values = _plain(camera.intrinsics)
    pinhole = values[:4]
    rest = values[4:]
    model, own, distortion, coefficients = {
        "radtan": ("pinhole", [], "radtan", rest if any(rest[4:]) else rest[:4]),
        "equidistant": ("pinhole", [], "equidistant", rest),
        "omni": ("omni", rest[4:], "radtan", rest[:4]),
        "double_sphere": ("ds", rest, "none", []),
        "extended_unified": ("eucm", rest, "none", []),
    }[camera.model]
    return {
        "camera_model": model,
        "intrinsics": own + pinhole,
        "distortion_model": distortion,
        "distortion_coeffs": coefficients,
    }


def _plain(values: Any) -> list[Any]:
    return (np.round(np.asarray(values, float), 10) + 0.0).tolist()
