"""What a recording holds, from one pass over all of it."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.geometry.lenses import COEFFICIENTS
from codevio_jax.recordings.recording import Recording, second_streams_of, streams_of
from codevio_jax.recordings.samples.rows import gaps_before_ns, usual_step_ns
from codevio_jax.recordings.samples.streams import Streams
from codevio_jax.recordings.samples.units import ImuUnits
from codevio_jax.recordings.second_camera import ImagePair, paired


@dataclass(frozen=True)
class Timing:
    """The timing of one sensor."""

    source: str
    count: int
    first_ns: int
    last_ns: int
    rate_hz: float
    gaps: int
    longest_gap_s: float

    @classmethod
    def of(cls, source: str, times_ns: np.ndarray) -> "Timing":
        period_ns = usual_step_ns(times_ns)
        gaps_ns = gaps_before_ns(times_ns, period_ns)
        return cls(
            source=source,
            count=len(times_ns),
            first_ns=int(times_ns[0]),
            last_ns=int(times_ns[-1]),
            rate_hz=1e9 / (period_ns or np.inf),
            gaps=int(np.count_nonzero(gaps_ns)),
            longest_gap_s=gaps_ns.max() / 1e9,
        )

    def text(self, what: str) -> str:
        gaps = (
            f"{self.gaps:,} gap{'s' * (self.gaps > 1)}, the longest {self.longest_gap_s:.3f} s"
            if self.gaps
            else "no gaps"
        )
        return (
            f"{self.count:,} {what} at {self.rate_hz:.1f} Hz over {(self.last_ns - self.first_ns) / 1e9:.2f} s; {gaps}"
        )


@dataclass(frozen=True)
class Overview:
    name: str
    calibration: Calibration
    images: Timing
    unreadable_images: int
    imu: Timing
    imu_units: ImuUnits
    mean_accel: float
    """m / s^2"""
    peak_gyro: float
    """rad / s"""
    second: "SecondOverview | None" = None

    def text(self, *, has_lens: bool = True, has_extrinsics: bool = True) -> str:
        """Without one of those, the calibration holds a stand-in for it, which is not shown."""
        offset_ns = round(self.calibration.time_offset_s * 1e9)
        lead_s = (self.images.first_ns + offset_ns - self.imu.first_ns) / 1e9
        lag_s = (self.imu.last_ns - self.images.last_ns - offset_ns) / 1e9
        rows = [
            ("Recording", self.name),
            ("Camera", self.images.source),
            ("", f"{self.images.text('images')}; {self.unreadable_images:,} unreadable"),
            ("IMU", self.imu.source),
            ("", self.imu.text("samples")),
            ("", f"starts {_relative(-lead_s)} the first image, ends {_relative(lag_s)} the last"),
            ("Units", f"gyro read as {self.imu_units.gyro}, at most {self.peak_gyro:.2f} rad/s"),
            ("", f"accelerometer read as {self.imu_units.accel}, on average {self.mean_accel:.2f} m/s^2"),
            *_calibration_rows(self.calibration, has_lens, has_extrinsics),
            *(self.second.rows(self.calibration, self.images.count) if self.second else []),
        ]
        return "\n".join(f"{label:<13}{value}" for label, value in rows)


@dataclass(frozen=True)
class SecondOverview:
    images: Timing
    pairs: int
    unreadable_images: int

    def rows(self, calibration: Calibration, first_count: int) -> list[tuple[str, str]]:
        assert calibration.second_camera is not None
        pose = np.linalg.solve(calibration.imu_from_camera, calibration.second_camera.imu_from_camera)
        turn_deg = np.degrees(np.arccos(np.clip((np.trace(pose[:3, :3]) - 1) / 2, -1, 1)))
        return [
            ("Second", self.images.source),
            ("", f"{self.images.text('images')}; {self.unreadable_images:,} unreadable"),
            ("", f"{self.pairs:,} of the first camera's {first_count:,} images have a partner"),
            *(("", text) for _, text in _lens_rows(calibration.second_camera.camera)),
            (
                "Baseline",
                f"{np.linalg.norm(pose[:3, 3]):.4f} m, to {_vector(pose[:3, 3])} in the first camera's frame",
            ),
            ("", f"the second is turned by {turn_deg:.2f} degrees"),
        ]


def survey(
    recording: Recording, progress: Callable[[int, int], None] = lambda done, total: None, *, stereo: bool = False
) -> Overview:
    """Reads every row and image, so it gives each warning that a run would. For a recording that passed its check."""
    streams = streams_of(recording)
    imu, mean_accel, peak_gyro = _survey_imu(streams)
    times_ns = array("q")
    unreadable = 0
    for image in streams.image_samples(*streams.window_ns(None, None)):
        times_ns.append(image.time_ns)
        unreadable += image.load() is None
        progress(len(times_ns), streams.images.count())
    images = Timing.of(streams.images.name, np.asarray(times_ns))
    streams.warn_if_imu_ends_early(imu.last_ns, images.last_ns)
    return Overview(
        name=recording.name,
        calibration=recording.calibration,
        images=images,
        unreadable_images=unreadable,
        imu=imu,
        imu_units=streams.units,
        mean_accel=mean_accel,
        peak_gyro=peak_gyro,
        second=_survey_second(streams, second_streams_of(recording)) if stereo else None,
    )


def _survey_second(first: Streams, second: Streams) -> SecondOverview:
    samples = paired(first.image_samples(*first.window_ns(None, None)), first, second)
    unreadable = [sample.load_second() is None for sample in samples if isinstance(sample, ImagePair)]
    return SecondOverview(Timing.of(second.images.name, second.images.times_ns()), len(unreadable), sum(unreadable))


def _survey_imu(streams: Streams) -> tuple[Timing, float, float]:
    times_ns = array("q")
    accel_sum = 0.0
    peak_gyro = 0.0
    for block in streams.imu_blocks():
        streams.warn_if_too_fast(block)
        times_ns.extend(block.times_ns.tolist())
        accel_sum += np.linalg.norm(block.accel, axis=1).sum()
        peak_gyro = max(peak_gyro, np.linalg.norm(block.gyro, axis=1).max())
    return Timing.of(streams.imu.name, np.asarray(times_ns)), accel_sum / len(times_ns), peak_gyro


def _relative(seconds: float) -> str:
    return f"{abs(seconds):.2f} s {'before' if seconds < 0 else 'after'}"


def _vector(values: np.ndarray) -> str:
    return "(" + ", ".join(f"{round(value, 3) + 0:.3f}" for value in values) + ")"


def _lens_rows(camera: Camera) -> list[tuple[str, str]]:
    names = ("fx", "fy", "cx", "cy", *COEFFICIENTS[camera.model])
    intrinsics = [f"{name} {value:.6g}" for name, value in zip(names, camera.intrinsics, strict=True)]
    return [
        ("Lens", f"{camera.model}, {camera.width} x {camera.height}; {', '.join(intrinsics[:4])}"),
        ("", ", ".join(intrinsics[4:])),
    ]


def _calibration_rows(calibration: Calibration, has_lens: bool, has_extrinsics: bool) -> list[tuple[str, str]]:
    camera = calibration.camera
    noise = calibration.imu_noise
    right, _, forward, position = calibration.imu_from_camera[:3].T
    optional = []
    if calibration.readout_s:
        by_columns = ", by columns" * calibration.reads_columns
        optional.append(("Shutter", f"rolling, read out in {calibration.readout_s * 1e3:.1f} ms{by_columns}"))
    if calibration.mask is not None:
        optional.append(("Mask", f"{100 * calibration.mask.mean():.1f} % of the pixels are ignored"))
    lens = _lens_rows(camera)
    if not has_lens:
        lens = [("Lens", f"not given; the images are {camera.width} x {camera.height}")]
    extrinsics = [
        ("Mounting", f"in the IMU's frame the camera is at {_vector(position)} m"),
        ("", f"and looks along {_vector(forward)}, with image right along {_vector(right)}"),
    ]
    rows = [*lens, *optional, *(extrinsics if has_extrinsics else [("Mounting", "not given")])]
    if not (has_lens and has_extrinsics):
        return rows
    return [
        *rows,
        ("Time offset", f"{calibration.time_offset_s * 1e3:+.2f} ms (t_imu = t_camera + offset)"),
        ("IMU noise", f"gyro {noise.gyro_noise:.3g} rad/s/sqrt(Hz), random walk {noise.gyro_random_walk:.3g}"),
        ("", f"accelerometer {noise.accel_noise:.3g} m/s^2/sqrt(Hz), random walk {noise.accel_random_walk:.3g}"),
    ]
