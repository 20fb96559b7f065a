"""Ctrl-C in a process that is the command's own."""

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import NoReturn

_REPEAT_AFTER_S = 0.05


def repeat_lost_interrupts() -> None:
    """Python drops a KeyboardInterrupt that meets a finaliser, or JAX's hook in the garbage collector."""
    report = sys.unraisablehook

    def repeat_or_report(unraisable: "sys.UnraisableHookArgs") -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(_REPEAT_AFTER_S, signal.raise_signal, [signal.SIGINT]).start()
        else:
            report(unraisable)

    sys.unraisablehook = repeat_or_report


def exit_at_once(status: int) -> NoReturn:
    """Without waiting for XLA, which cannot stop a compilation.

    Call it while the KeyboardInterrupt is being handled. Its traceback keeps alive the program that XLA is still
    reading, and XLA crashes once that is freed.
    """
    try:
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
    finally:
        os._exit(status)
