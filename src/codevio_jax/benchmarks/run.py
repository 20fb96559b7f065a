"""Time and memory of a whole run.

The recording is gone through three times: as `codevio run` does it, then through `Odometry` alone, and then with the
filter no longer overlapping the tracker, so that each stage shows its own cost.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from codevio_jax import pipeline
from codevio_jax.calibration import Calibration
from codevio_jax.estimates import Estimate
from codevio_jax.odometry import Config, Odometry
from codevio_jax.results import RunWriter
from codevio_jax.runtime.devices import core_count, filter_device, find_device
from codevio_jax.runtime.stopwatch import Stopwatch

_TIMED_FRAMES = 400
_PASSES = 3
_STAGES = {
    "reading": "Reading images",
    "tracking": "Feature tracking",
    "start": "Starting, clock search",
    "filter": "Propagation and updates",
    "depth": "Network, depth maps",
    "writing": "Writing files, map",
}


@dataclass(frozen=True)
class WholeRun:
    """As `codevio run` does it: images read and every file written."""

    frames: int
    depth_maps: int
    timed_frames: int
    frame_ms: float
    """Mean wall time over the last `timed_frames`."""
    first_frame_s: float
    """From the start of the command until the first image has been processed, less any time to simulate."""
    cache: str
    """Is "warm" if nothing had to be compiled, and else "cold"."""
    closing_s: float
    """After the last image: the keyframes still in the window, the map's file and the report."""
    peak_mb: float | None
    """The process's resident memory in this pass, which compiling raises. None where the system does not tell."""
    stages_ms: dict[str, float]
    """Mean per frame, spent in or waiting for each stage."""


@dataclass(frozen=True)
class Latency:
    """The time inside `Odometry` for each image and the IMU samples before it, pushed back to back, the start's too."""

    median_ms: float
    p99_ms: float
    slowest_ms: float


@dataclass(frozen=True)
class RunBenchmark:
    recording: str
    filter_device: str
    network_device: str | None
    cpu_cores: int | None
    run: WholeRun
    odometry: Latency
    stages_alone_ms: dict[str, float]
    """Mean per frame with `Config.overlap` off."""

    def as_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        return {"format_version": 1, **fields.pop("run"), **fields}

    def text(self) -> str:
        run = self.run
        latency = self.odometry
        network = f"network on {self.network_device}" if self.network_device else "no depth"
        figures = [
            (f"Per frame, over the last {run.timed_frames}", run.frame_ms, "ms, images read and files written"),
            ("Through Odometry, median", latency.median_ms, "ms"),
            ("  slowest in a hundred", latency.p99_ms, "ms"),
            ("  slowest of all", latency.slowest_ms, "ms"),
            ("From command to first frame", run.first_frame_s, f"s, cache {run.cache}"),
            ("After the last frame", run.closing_s, "s"),
            *([] if run.peak_mb is None else [("Peak memory", run.peak_mb, "MB")]),
        ]
        lines = [
            f"{self.recording}: {run.frames} frames, {run.depth_maps} depth maps",
            f"Filter on {self.filter_device}, {network}, {self.cpu_cores} CPU cores",
            "",
            *(f"{label:32}{value:9.2f} {unit}" for label, value, unit in figures),
            "",
            f"{'Mean ms per frame':32}{'as run':>9}{'no overlap':>12}",
        ]
        return "\n".join([*lines, *map(self._stage_line, dict.fromkeys([*_STAGES, *run.stages_ms]))])

    def _stage_line(self, stage: str) -> str:
        alone = f"{self.stages_alone_ms[stage]:12.2f}" if stage in self.stages_alone_ms else ""
        return f"{_STAGES.get(stage, stage):32}{self.run.stages_ms.get(stage, 0.0):9.2f}{alone}"


def benchmark_run(job: pipeline.Job, out: Path, command_start_s: float) -> RunBenchmark:
    """`out` is a free folder for the run's files, and `command_start_s` is on the clock of `time.perf_counter`."""
    config = job.config
    run = _time_whole_run(_as_pass(job, 0), out, command_start_s)
    frames_ms = _push_all(_as_pass(job, 1)).frames_ms
    alone = _push_all(replace(_as_pass(job, 2), config=replace(config, overlap=False)))
    median_ms, p99_ms, slowest_ms = np.percentile(frames_ms, [50, 99, 100], method="higher").tolist()
    return RunBenchmark(
        recording=job.recording.name,
        filter_device=_name_of(filter_device(config.device)),
        network_device=_name_of(find_device(config.depth.device or config.device)) if config.depth.enabled else None,
        cpu_cores=core_count(),
        run=run,
        odometry=Latency(median_ms=median_ms, p99_ms=p99_ms, slowest_ms=slowest_ms),
        stages_alone_ms=alone.timings_ms,
    )


def _as_pass(job: pipeline.Job, index: int) -> pipeline.Job:
    return replace(job, progress=lambda done, total: job.progress(index * total + done, _PASSES * total))


def _time_whole_run(job: pipeline.Job, out: Path, command_start_s: float) -> WholeRun:
    done_s: list[float] = []

    def note_frame(done: int, total: int) -> None:
        if done:
            done_s.append(time.perf_counter())
        job.progress(done, total)

    with _count_compilations() as compilations, RunWriter(out) as writer:
        summary, outcome = pipeline.run(replace(job, progress=note_frame), writer)
    closing_s = time.perf_counter() - done_s[-1]
    timed = min(_TIMED_FRAMES, len(done_s) - 1)
    return WholeRun(
        frames=summary.frames,
        depth_maps=outcome.depth_maps,
        timed_frames=timed,
        frame_ms=1000 * (done_s[-1] - done_s[-1 - timed]) / timed,
        first_frame_s=done_s[0] - command_start_s,
        cache="cold" if sum(compilations) else "warm",
        closing_s=closing_s,
        peak_mb=_peak_mb(),
        stages_ms=dict(summary.timings_ms),
    )


class _TimedOdometry(Odometry):
    def __init__(self, calibration: Calibration, config: Config) -> None:
        super().__init__(calibration, config)
        self.frames_ms: list[float] = []
        self._imu_s = 0.0

    def add_imu(self, time_ns: int, gyro: ArrayLike, accel: ArrayLike) -> None:
        start_s = time.perf_counter()
        super().add_imu(time_ns, gyro, accel)
        self._imu_s += time.perf_counter() - start_s

    def add_image(self, time_ns: int, image: ArrayLike, *, second: ArrayLike | None = None) -> list[Estimate]:
        start_s = time.perf_counter()
        estimates = super().add_image(time_ns, image, second=second)
        self.frames_ms.append(1000 * (time.perf_counter() - start_s + self._imu_s))
        self._imu_s = 0.0
        return estimates


def _push_all(job: pipeline.Job) -> _TimedOdometry:
    odometry = _TimedOdometry(job.recording.calibration, replace(job.config, live=False, live_map=False))
    total = job.recording.image_count(job.start_s, job.end_s)
    samples = (job.recording.stereo_samples if job.config.stereo else job.recording.samples)(job.start_s, job.end_s)
    for done, _ in enumerate(pipeline.estimates_by_image(odometry, samples, Stopwatch()), 1):
        job.progress(done, total)
    odometry.finish()
    return odometry


@contextmanager
def _count_compilations() -> Iterator[list[int]]:
    """A list whose sum is the number of programs that XLA was asked for and that the cache did not hold."""
    counts: list[int] = []
    signs = {"/jax/core/compile/backend_compile_duration": 1, "/jax/compilation_cache/cache_retrieval_time_sec": -1}

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        counts.append(signs.get(event, 0))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _peak_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def _name_of(device: jax.Device) -> str:
    return f"{device.platform}:{device.id} ({device.device_kind})"
