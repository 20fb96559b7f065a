"""One writer to a folder at a time."""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from codevio_jax.errors import InputError


def lock_folder(path: Path) -> ExitStack:
    """Hold a folder until the result is closed. One that has to be made for this goes again if it stays empty.

    The lock is the system's, on the folder itself: it leaves no file, and ends with the process however that ends.
    """
    missing = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}. Give another --out.") from None
    with ExitStack() as held:
        if sys.platform != "win32":
            _lock(path, held)
        for folder in reversed(missing):
            held.callback(_remove_if_empty, folder)
        return held.pop_all()


def _lock(path: Path, held: ExitStack) -> None:
    import fcntl

    try:
        descriptor = os.open(path, os.O_RDONLY)
        held.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{path} is in use by another run of codevio. Wait for that to end, or give another --out."
        ) from None
    except OSError:
        pass  # Some file systems have no locks, which is no reason to refuse them.


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
