"""A thread for work that a live caller must not wait for."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


class Worker:
    """After an error it does no further work, and gives that error to whoever calls it."""

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix=f"codevio-{name}")
        self._is_due = False
        self._error: Exception | None = None

    def wake(self, work: Callable[[], None]) -> None:
        """Have `work` begin at some time after now. Calls that come before it has begun count as one."""
        self.raise_error()
        if not self._is_due:
            self._is_due = True
            self._thread.submit(self._run, work)

    def after_all(self, work: Callable[[], Result]) -> Result:
        """Wait for the work that is due, and then do this on the caller's thread."""
        self._thread.submit(lambda: None).result()
        self.raise_error()
        return work()

    def raise_error(self) -> None:
        if self._error:
            raise self._error

    def _run(self, work: Callable[[], None]) -> None:
        self._is_due = False
        if self._error is None:
            try:
                work()
            except Exception as error:
                self._error = error
