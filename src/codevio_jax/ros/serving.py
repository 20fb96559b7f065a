"""The estimator's process: answers the node's requests, through one run after another."""

import gc
import logging
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from multiprocessing.connection import Connection

from codevio_jax.calibration import Calibration
from codevio_jax.errors import EstimatorError, InputError
from codevio_jax.results import RunWriter
from codevio_jax.ros.live_run import LiveRun
from codevio_jax.ros.protocol import Answer, Request
from codevio_jax.ros.settings import Settings

logger = logging.getLogger(__name__)

_MAX_LOG = 100
_NICENESS = 2  # The answer to an IMU message is the more urgent, but more than this starves a busy machine's estimator.


def serve(pipe: Connection, settings: Settings, prepare: Callable[[], None]) -> None:
    """If the node goes away without a word, the run's folder is finished all the same."""
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    log = _Log()
    package_logger = logging.getLogger("codevio_jax")
    package_logger.setLevel(logging.INFO)
    package_logger.addHandler(log)
    prepare()
    runs = _Runs(settings)
    error = None
    try:
        try:
            while (request := _received(pipe)) is not None:
                answer = runs.answer(request)
                if request.is_last:
                    break
                _send(pipe, answer._replace(log=log.take()))
        finally:
            runs.finish()
    except (InputError, EstimatorError, OSError) as known:
        error = known
    _send(pipe, Answer(log=log.take(), error=error))


def _received(pipe: Connection) -> Request | None:
    try:
        return pipe.recv()
    except (EOFError, OSError):
        return None


def _send(pipe: Connection, answer: Answer) -> None:
    with suppress(OSError):
        pipe.send(answer)


class _Log(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._records: deque[tuple[int, str]] = deque(maxlen=_MAX_LOG)

    def emit(self, record: logging.LogRecord) -> None:
        self._records.append((record.levelno, record.getMessage()))

    def take(self) -> tuple[tuple[int, str], ...]:
        return tuple(self._records.popleft() for _ in range(len(self._records)))


class _Runs:
    """A run that has ended is finished on a thread, so that the next can begin at once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._run: LiveRun | None = None
        self._count = 0
        self._has_used_out = False
        self._writer: RunWriter | None = None
        """Held for the next run."""
        self._finisher = ThreadPoolExecutor(max_workers=1, thread_name_prefix="codevio-finishing")
        self._finishing: list[Future[None]] = []

    def answer(self, request: Request) -> Answer:
        if self._run is None:
            self._hold_folder()  # What is wrong with it is said before anything compiles.
        for item in request.inputs:
            if isinstance(item, Calibration):
                self._begin(item)
            elif self._run:
                self._run.add(item)
        return self._run.answer(request)._replace(runs=self._count) if self._run else Answer()

    def finish(self) -> None:
        self._end_run()
        if self._writer:
            self._writer.close()
            if self._count and not self._has_used_out:
                logger.warning("The estimator never gave a pose, so %s has no run.", self._settings.out)
        for future in self._finishing:
            future.result()

    def _begin(self, calibration: Calibration) -> None:
        self._end_run()
        self._hold_folder()
        self._run = LiveRun(calibration, self._settings, self._writer)
        self._writer = None
        self._count += 1
        if self._count == 1:
            gc.freeze()  # A full collection would go through all that tracing has left, and stall an image or three.

    def _end_run(self) -> None:
        run = self._run
        self._run = None
        if run and run.has_poses:
            self._has_used_out = True
            self._finishing = [future for future in self._finishing if not future.done() or future.exception()]
            self._finishing.append(self._finisher.submit(run.finish))
        elif run:
            self._writer = run.writer

    def _hold_folder(self) -> None:
        """After a reset the world is another, and so is the folder."""
        out = self._settings.out
        if out is None or self._writer:
            return
        if self._has_used_out:
            names = (out / f"reset-{number}" for number in count(1))
            self._writer = RunWriter(next(name for name in names if not name.exists()))
        else:
            self._writer = RunWriter(out, self._settings.overwrite, inputs=self._settings.inputs)
