"""A recording through the estimator and into a run's folder."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import cv2
import numpy as np

from codevio_jax.errors import EstimatorError
from codevio_jax.estimates import Estimate
from codevio_jax.findings import Finding, finding_lines, weighed
from codevio_jax.odometry import Config, Odometry
from codevio_jax.recordings import ImagePair, ImageSample, ImuSample, Recording, check_recording
from codevio_jax.recordings.recording import first_image_on_imu_clock_ns, streams_of
from codevio_jax.results import RunOutcome, RunSummary, RunWriter
from codevio_jax.results.refined import Refined
from codevio_jax.runtime.schedule import MAX_LOOKAHEAD
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.smoother.logbook import Logbook

logger = logging.getLogger(__name__)

_IMAGES_AHEAD, _MAX_SAMPLES_AHEAD = 4, 5000
_MAX_WARNINGS = 100

Sample = ImuSample | ImageSample | ImagePair
_Images = tuple[np.ndarray | None, np.ndarray | None]


@dataclass(frozen=True)
class Job:
    recording: Recording
    config: Config
    start_s: float | None = None
    end_s: float | None = None
    truth: Path | None = None
    """A recording to score the finished run against, if it has ground truth. The estimator never sees it."""
    warnings: tuple[str, ...] = ()
    """Those from opening the recording."""
    progress: Callable[[int, int], None] = field(default=lambda done, total: None)
    logbook: Logbook | None = None
    """Takes what `refine` needs."""


def run(job: Job, writer: RunWriter) -> tuple[RunSummary, RunOutcome]:
    with collected_warnings() as warnings:
        warnings += job.warnings
        check_recording(job.recording, job.start_s, job.end_s, stereo=job.config.stereo)
        total = job.recording.image_count(job.start_s, job.end_s)
        frames = 0
        stopwatch = Stopwatch()
        job.progress(0, total)
        config = replace(job.config, lookahead=MAX_LOOKAHEAD, live=False, live_map=False)
        first_image_ns = streams_of(job.recording).first_image_ns
        odometry = Odometry(job.recording.calibration, config, first_image_ns=first_image_ns, _recorder=job.logbook)
        start_s = time.perf_counter()
        samples = samples_for(config, job.recording, job.start_s, job.end_s)
        for estimates in estimates_by_image(odometry, samples, stopwatch):
            with stopwatch.time("writing"):
                _take(estimates, writer, job.logbook)
            job.progress(frames := frames + 1, total)
        _take(odometry.finish(), writer, job.logbook)
        findings = run_findings(odometry, job.recording, job.start_s, job.end_s)
        require_start(odometry, findings, job.recording)
        timings_ms = odometry.timings_ms | {stage: 1000 * s / frames for stage, s in stopwatch.seconds.items()}
        wall_s = time.perf_counter() - start_s
        summary = RunSummary(
            name=job.recording.name,
            settings=asdict(job.config),
            events=odometry.events,
            timings_ms=timings_ms,
            wall_s=wall_s,
            frames=frames,
            warnings=warnings,
            findings=findings,
            first_image_ns=first_image_on_imu_clock_ns(job.recording),
            refined={"status": "unfinished"} if job.logbook else None,
        )
    return summary, writer.finish(summary, job.truth)


def refine(job: Job, writer: RunWriter, summary: RunSummary) -> tuple[RunSummary, RunOutcome]:
    """After `run` with a logbook. The filter's files are complete by then, whatever becomes of this."""
    from codevio_jax.smoother import refinement  # only now, since it brings in SciPy's solvers

    assert job.logbook is not None
    start_s = time.perf_counter()
    try:
        with collected_warnings() as warnings:
            refined = Refined.of(refinement.refine(job.logbook, job.config, job.progress))
        trust, reasons = refined.verdict(summary.findings)
        done = replace(
            summary,
            refined=refined.fields()
            | {"trust": trust.value, "reasons": reasons, "wall_s": time.perf_counter() - start_s},
            findings=weighed([*summary.findings, *refined.findings(trust)]),
            warnings=[*summary.warnings, *warnings],
        )
        return done, writer.finish_refined(done, job.truth, refined)
    except KeyboardInterrupt:
        writer.note_interrupted_refining()
        raise
    except (EstimatorError, ArithmeticError, MemoryError, RuntimeError, ValueError, cv2.error) as error:
        reason = str(error) or type(error).__name__
        warning = f"Refining failed: {reason}. The filter's files are complete."
        logger.warning("%s", warning)
        failed = replace(summary, refined={"status": "failed", "reason": reason}, warnings=[*summary.warnings, warning])
        return failed, writer.finish_refined(failed, job.truth, None)


def _take(estimates: list[Estimate], writer: RunWriter, logbook: Logbook | None) -> None:
    for estimate in estimates:
        writer.add(estimate)
        if logbook:
            logbook.add_estimate(estimate)


def run_findings(
    odometry: Odometry, recording: Recording, start_s: float | None = None, end_s: float | None = None
) -> list[Finding]:
    """The estimator's, with those of the faults that reading has repaired before it saw them."""
    start_ns, end_ns = streams_of(recording).window_ns(start_s, end_s)
    read = [finding for finding in recording.findings if start_ns <= finding.end_ns and finding.start_ns <= end_ns]
    return weighed([*read, *odometry.findings])


def samples_for(config: Config, recording: Recording, start_s: float | None, end_s: float | None) -> Iterator[Sample]:
    read = recording.stereo_samples if config.stereo else recording.samples
    return read(start_s, end_s, colour=config.depth.enabled)


def estimates_by_image(odometry: Odometry, samples: Iterable[Sample], stopwatch: Stopwatch) -> Iterator[list[Estimate]]:
    """Push the samples, and yield once for each image."""
    for sample, loading in _loading_ahead(samples):
        if isinstance(sample, ImuSample):
            odometry.add_imu(*sample)
        elif loading is not None:
            with stopwatch.time("reading"):
                image, second = loading.result()
            yield [] if image is None else odometry.add_image(sample.time_ns, image, second=second)


def _loading_ahead(samples: Iterable[Sample]) -> Iterator[tuple[Sample, Future[_Images] | None]]:
    """The samples in their order, the next few images being decoded on another thread."""
    queue: deque[tuple[Sample, Future[_Images] | None]] = deque()
    images = 0
    with ThreadPoolExecutor(max_workers=1, thread_name_prefix="codevio-images") as loader:
        for sample in samples:
            queue.append((sample, None if isinstance(sample, ImuSample) else loader.submit(_load, sample)))
            images += queue[-1][1] is not None
            while images > _IMAGES_AHEAD or len(queue) > _MAX_SAMPLES_AHEAD:
                images -= queue[0][1] is not None
                yield queue.popleft()
        yield from queue


def _load(sample: ImageSample | ImagePair) -> _Images:
    return sample.load(), sample.load_second() if isinstance(sample, ImagePair) else None


def require_start(odometry: Odometry, findings: list[Finding], recording: Recording) -> None:
    events = odometry.events
    if all(event.kind == "waiting" for event in events):
        reason = f" It last waited because {events[-1].detail}." if len(events) > 1 else ""
        message = (
            f"The estimator never initialised.{reason} It needs a fifth of a second at rest, or a second or two of "
            "motion with changing speed, in view of some texture."
        )
        unrepaired = [finding for finding in findings if not finding.repaired]
        raise EstimatorError("\n".join([message, *finding_lines(unrepaired, first_image_on_imu_clock_ns(recording))]))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The package's warnings while the block runs, for the summary and the report."""
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if len(messages) < _MAX_WARNINGS:
                messages.append(record.getMessage())

    package_logger = logging.getLogger("codevio_jax")
    collector = Collector(logging.WARNING)
    package_logger.addHandler(collector)
    try:
        yield messages
    finally:
        package_logger.removeHandler(collector)
