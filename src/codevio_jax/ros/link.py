"""The node's end of the estimator's process.

The estimator's threads hold Python's lock for milliseconds on end, and for seconds while they compile. In a process of
their own, they cannot hold up an IMU message.
"""

import logging
import multiprocessing
import signal
import threading
from collections import deque
from collections.abc import Callable

from codevio_jax.errors import EstimatorError
from codevio_jax.ros.protocol import Answer, Input, Request
from codevio_jax.ros.serving import serve
from codevio_jax.ros.settings import Settings
from codevio_jax.ros.streams import Shot

logger = logging.getLogger(__name__)

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PERIOD_S = 0.02
_MAX_QUEUED_SHOTS = 60
_MAX_QUEUED_INPUTS = 100_000


class Link:
    def __init__(self, settings: Settings, prepare: Callable[[], None], take: Callable[[Answer], None]) -> None:
        """`prepare` is called in the new process, and `take` on this link's thread."""
        self.wants_depth = False
        self.wants_map = False
        self.error: Exception | None = None
        self._take = take
        self._inputs: deque[Input] = deque()
        self._shots_put = self._shots_sent = 0
        self._has_overflowed = False
        self._is_ending = threading.Event()
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=serve, args=(other_end, settings, prepare), name="codevio-estimator")
        # Ctrl-C goes to both processes. The other inherits this deafness, and ends when it is told to.
        handlers = [signal.signal(number, signal.SIG_IGN) for number in STOP_SIGNALS]
        try:
            self._process.start()
        finally:
            for number, handler in zip(STOP_SIGNALS, handlers, strict=True):
                signal.signal(number, handler)
        other_end.close()
        self._thread = threading.Thread(target=self._converse, name="codevio-link", daemon=True)
        self._thread.start()

    def put(self, item: Input) -> None:
        if len(self._inputs) >= _MAX_QUEUED_INPUTS:
            raise EstimatorError(f"The estimator's process has not answered for {_MAX_QUEUED_INPUTS:,} messages.")
        if isinstance(item, Shot):
            if self._shots_put - self._shots_sent >= _MAX_QUEUED_SHOTS:
                if not self._has_overflowed:
                    self._has_overflowed = True
                    logger.warning("The estimator's process is %d images behind. Shedding images.", _MAX_QUEUED_SHOTS)
                return
            self._shots_put += 1
        self._inputs.append(item)

    def finish(self) -> None:
        """Send what is left, and wait until the run's folder is complete."""
        self._is_ending.set()
        self._thread.join()

    def close(self) -> None:
        self._process.kill()  # XLA cannot stop a compilation.
        self._process.join()
        self._thread.join()

    def _converse(self) -> None:
        try:
            while True:
                is_last = self._is_ending.wait(_PERIOD_S)
                inputs = [self._inputs.popleft() for _ in range(len(self._inputs))]
                self._shots_sent += sum(isinstance(item, Shot) for item in inputs)
                answer = self._ask(Request(inputs, self.wants_depth, self.wants_map, is_last))
                for level, message in answer.log:
                    logger.log(level, "%s", message)
                if answer.error or is_last:
                    self.error = answer.error
                    return
                self._take(answer)
        except Exception as error:
            self.error = error

    def _ask(self, request: Request) -> Answer:
        try:
            self._pipe.send(request)
            return self._pipe.recv()
        except (EOFError, OSError):
            raise EstimatorError("The estimator's process has died. Did the machine run out of memory?") from None
