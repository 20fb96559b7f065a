"""Each run in a process of its own, several at once. One that an earlier call finished is not run again."""

import hashlib
import json
import logging
import os
import re
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import codevio_jax
from codevio_jax.comparison.plan import Entry, Setting

_FORMAT_VERSION = 1
_MOST_HASHED_BYTES = 50_000_000
_POLL_S = 0.1

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    entry: Entry
    setting: Setting
    start_s: float
    out: Path
    """The comparison's folder."""

    @property
    def folder(self) -> Path:
        return self.out / "runs" / _folder_name(self.entry.name) / _folder_name(self.setting.name) / self._stem

    @property
    def log(self) -> Path:
        return self.folder.with_name(f"{self._stem}.log")

    @property
    def arguments(self) -> list[str]:
        """A start of 0 cuts nothing, and so keeps the IMU's samples from before the first image."""
        start = [f"--start={self.start_s}"] if self.start_s else []
        return [str(self.entry.path), *start, *self.setting.arguments]

    def is_done(self) -> bool:
        facts = self._facts  # Taken before the run, so that a file that is edited meanwhile counts as changed.
        with suppress(OSError, ValueError):
            return (self.folder / "summary.json").exists() and json.loads(self._note.read_bytes()) == facts
        return False

    def begin(self) -> subprocess.Popen:
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        self._note.unlink(missing_ok=True)
        command = [sys.executable, "-m", "codevio_jax", "run", *self.arguments]
        with self.log.open("wb") as log:
            return subprocess.Popen(
                [*command, f"--out={self.folder}", "--overwrite"], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def note_done(self) -> None:
        self._note.write_text(json.dumps(self._facts, indent=2) + "\n")

    def cause_of_failure(self, status: int) -> str:
        lines = self.log.read_text(errors="replace").strip().splitlines()
        errors = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
        return errors[-1] if errors else f"It ended with status {status}; see {self.log}."

    @property
    def _stem(self) -> str:
        return f"start{self.start_s:.12g}"

    @property
    def _note(self) -> Path:
        return self.folder.with_name(f"{self._stem}.json")

    @cached_property
    def _facts(self) -> dict[str, object]:
        """What the result depends on. A settings file that was edited is another, and so are weights that it names."""
        paths = [argument.partition("=")[2] if argument.startswith("--") else argument for argument in self.arguments]
        for path in [path for path in paths if path.endswith(".toml")]:
            with suppress(OSError):
                paths += re.findall(r"""weights\s*=\s*["'](.+?)["']""", Path(path).read_text(errors="replace"))
        return {
            "format_version": _FORMAT_VERSION,
            "codevio_version": codevio_jax.__version__,
            "arguments": self.arguments,
            "recording": _listing_hash(self.entry.path, without=self.out),
            "files": {path: mark for path in paths if (mark := _fingerprint(Path(path)))},
        }


def run_all(runs: Sequence[Run], jobs: int, progress: Callable[[int, int], None]) -> dict[Run, str]:
    """Returns the cause of each failure."""
    waiting = deque(run for run in runs if not run.is_done())
    if kept := len(runs) - len(waiting):
        logger.info("%d of %d runs are done already, and are kept.", kept, len(runs))
    running: dict[Run, subprocess.Popen] = {}
    failures = {}
    try:
        while waiting or running:
            progress(len(runs) - len(waiting) - len(running), len(runs))
            while waiting and len(running) < jobs:
                run = waiting.popleft()
                running[run] = run.begin()
            time.sleep(_POLL_S)
            for run in [run for run, process in running.items() if process.poll() is not None]:
                if status := running.pop(run).returncode:
                    failures[run] = run.cause_of_failure(status)
                    logger.warning(
                        "%s, %s, from %g s: %s", run.entry.name, run.setting.name, run.start_s, failures[run]
                    )
                else:
                    run.note_done()
    finally:
        for process in running.values():
            process.terminate()
            process.wait()
    progress(len(runs), len(runs))
    return failures


def _fingerprint(path: Path) -> str | None:
    with suppress(OSError):
        if path.is_file():
            size = path.stat().st_size
            return hashlib.sha256(path.read_bytes()).hexdigest() if size <= _MOST_HASHED_BYTES else f"{size} bytes"
    return None


def _listing_hash(recording: Path, without: Path) -> str:
    """Of the names, sizes and dates of the files in a folder. A simulation with another seed has the same path."""
    listing = hashlib.sha256()
    without = without.resolve()
    for parent, folders, files in os.walk(recording / "mav0" if (recording / "mav0").is_dir() else recording):
        folders[:] = sorted(name for name in folders if Path(parent, name).resolve() != without)
        for name in sorted(files):
            with suppress(OSError):
                status = os.stat(os.path.join(parent, name))
                listing.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
    return listing.hexdigest()


def _folder_name(name: str) -> str:
    plain = re.sub(r"[^\w.-]|^[.-]", "_", name)[:60]
    return name if plain == name else f"{plain}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
