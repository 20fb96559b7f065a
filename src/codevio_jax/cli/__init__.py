"""The `codevio` command: arguments, progress and exit status."""

import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

import codevio_jax
from codevio_jax.cli._interrupts import exit_at_once, repeat_lost_interrupts
from codevio_jax.errors import EstimatorError, InputError

# Each is a module of this package with `main(arguments)`, imported only when it is asked for.
_COMMANDS = {
    "demo": "Simulate a short flight, run the whole system on it and score it.",
    "run": "Estimate poses and dense depth from a recording.",
    "ros": "Run live as a ROS 2 node.",
    "check": "Say what a recording holds and what would stop a run.",
    "calibrate": "Find a calibration from ordinary motion, without a target.",
    "eval": "Score a run's poses and depth against ground truth.",
    "compare": "Run recordings and settings, and score them beside other systems.",
    "export": "Write a run's images, depth and poses for other mapping tools.",
    "simulate": "Write an ASL recording with exact poses and depth.",
    "train": "Train the depth network.",
    "bench": "Benchmark the code Jacobian, the network or a whole run.",
}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Without `arguments` it is the process's own, and Ctrl-C ends that."""
    if arguments is None:
        repeat_lost_interrupts()
    try:
        return _run(sys.argv[1:] if arguments is None else arguments, is_own_process=arguments is None)
    except KeyboardInterrupt:
        try:
            return _fail("Interrupted.", _INTERRUPTED)
        finally:
            if arguments is None:
                exit_at_once(_INTERRUPTED)


def _run(arguments: Sequence[str], *, is_own_process: bool) -> int:
    command, *rest = list(arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(_usage())
        return 0
    if command == "--version":
        print(f"codevio {codevio_jax.__version__}")
        return 0
    if command not in _COMMANDS:
        return _fail(f"Unknown command {command!r}.\n\n{_usage()}", 2)
    # Before NumPy loads. On matrices this small, a second BLAS thread only spins on a core that tracking needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logger = logging.getLogger("codevio_jax")
    handler = _StandardErrorHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        _imported(command, is_own_process=is_own_process).main(rest)
    except InputError as error:
        return _fail(str(error), 2)
    except (EstimatorError, OSError) as error:
        return _fail(str(error), 1)
    finally:
        logger.removeHandler(handler)
    return 0


def _imported(command: str, *, is_own_process: bool) -> ModuleType:
    """The libraries' objects stay for good. Searching them for garbage would slow the start, and stall frames later."""
    if not is_own_process:
        return import_module(f"{__name__}.{command}")
    gc.disable()
    try:
        return import_module(f"{__name__}.{command}")
    finally:
        gc.freeze()
        gc.enable()


class _StandardErrorHandler(logging.Handler):
    """Looks `sys.stderr` up for each message, so that a progress bar can print it above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _usage() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, summary in _COMMANDS.items())
    return f"usage: codevio COMMAND [--help]\n       codevio --version\n\n{codevio_jax.__doc__}\n\n{commands}"


def _fail(message: str, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
