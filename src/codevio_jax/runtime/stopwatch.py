"""Wall time by stage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._inner_s = 0.0

    @contextmanager
    def time(self, stage: str) -> Iterator[None]:
        """A stage inside another counts for the inner one only."""
        outer_s = self._inner_s
        self._inner_s = 0.0
        start_s = time.perf_counter()
        try:
            yield
        finally:
            elapsed_s = time.perf_counter() - start_s
            self.seconds[stage] = self.seconds.get(stage, 0.0) + elapsed_s - self._inner_s
            self._inner_s = outer_s + elapsed_s
