"""`codevio check`."""

import logging
from typing import TYPE_CHECKING

import tyro

from codevio_jax.cli._progress import progress_bar
from codevio_jax.cli._recording_options import StereoRecordingOptions
from codevio_jax.findings import Finding, Trust, finding_lines, trust_of, weighed
from codevio_jax.recordings import Recording, check_recording
from codevio_jax.recordings.overview import survey
from codevio_jax.recordings.recording import first_image_on_imu_clock_ns, stereo_hint, streams_of
from codevio_jax.recordings.source import Source

if TYPE_CHECKING:
    from codevio_jax.sync.agreement import Agreement

_LOGGER = logging.getLogger(__name__)
_NEED_CALIBRATION = {"rotation", "transform-inverted", "mirrored", "accel-axes", "imu-noise"}
_GRAVE_WARNINGS = ("unknown offsets", "implausible rates", "dead gyros", "stabilised videos", "stretched videos")


def main(arguments: list[str]) -> None:
    description = "Say what a recording holds (rates, span, gaps, units, lens), its faults, and what would stop a run."
    source = tyro.cli(StereoRecordingOptions, args=arguments, prog="codevio check", description=description).source()
    given = source.given
    recording = _with_stand_in(source) if given.missing else source.recording()
    stereo = source.choices.wants_stereo
    check_recording(recording, stereo=stereo)
    with progress_bar("Reading") as progress:
        overview = survey(recording, progress, stereo=stereo)
    print(overview.text(has_lens=given.camera is not None, has_extrinsics=given.imu_from_camera is not None))
    if not stereo and (hint := stereo_hint(recording)):
        print(f"{'Stereo':<13}{hint}")
    _inspect(recording, given.missing, stereo)


def _with_stand_in(source: Source) -> Recording:
    from codevio_jax.self_calibration.procedure import stand_in  # slow to import

    return source.recording_with(stand_in(source))


def _inspect(recording: Recording, missing: str, stereo: bool) -> None:
    from codevio_jax.odometry.inspection import inspect_samples  # slow to import, and a fault above needs none of it

    samples = recording.stereo_samples() if stereo else recording.samples()
    agreement, seen = inspect_samples(recording.calibration, samples, stereo=stereo)
    if missing:
        seen = [finding for finding in seen if _shows_without_calibration(finding)]
        print(f"{'Rotation':<13}not judged: mirrored images and wrong axes show only with a calibration")
    else:
        if agreement and agreement.warning:
            _LOGGER.warning("%s: %s", recording.name, agreement.warning)
        print(f"{'Rotation':<13}{_rotation_text(agreement)}")
    findings = weighed([*recording.findings, *seen])
    for index, line in enumerate(finding_lines(findings, first_image_on_imu_clock_ns(recording)) or ["none"]):
        print(f"{'' if index else 'Findings':<13}{line}")
    disagrees = bool(agreement and agreement.warning and not missing)
    is_warned = disagrees or streams_of(recording).notices.has_warned(*_GRAVE_WARNINGS)
    print(f"\n{_outlook(findings, is_warned)}")
    if missing:
        print(
            f"No calibration gives {missing}. A run will try to estimate that first, with the time offset, the readout "
            "time and the IMU's noise. That needs a rigid camera that turns enough. `codevio calibrate` does so alone."
        )


def _shows_without_calibration(finding: Finding) -> bool:
    """A mere suspicion of a stabiliser, which is noted as repaired, may be due to the stand-in's focal length."""
    return finding.kind not in _NEED_CALIBRATION and not (finding.kind == "stabilised" and finding.repaired)


def _outlook(findings: list[Finding], is_warned: bool) -> str:
    trust = trust_of(findings)
    if trust == Trust.FAILED:
        return f"A run would not start, or its poses would be wrong. Put `{findings[0].kind}` right first."
    if trust == Trust.DOUBTFUL:
        return f"A run may not start or may get lost, and its poses cannot be trusted. See `{findings[0].kind}` first."
    if is_warned:
        return "A run may not start or may get lost: see the warnings above."
    return "Nothing here would stop a run."


def _rotation_text(agreement: "Agreement | None") -> str:
    if agreement is None:
        return "the rig turned too little to compare the images with the gyro"
    if agreement.warning:
        return "the images disagree with the gyro: see the warning"
    if agreement.time_offset_s is None:
        return "the images agree with the gyro"
    return f"the images agree with the gyro, best at a time offset of {agreement.time_offset_s * 1e3:+.0f} ms"
