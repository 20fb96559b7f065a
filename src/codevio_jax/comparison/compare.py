"""Runs what is not yet run, scores it all, and writes the tables and plots."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from codevio_jax.comparison import plots, tables
from codevio_jax.comparison.others import OtherSystem
from codevio_jax.comparison.outcomes import outcomes_of, system_names
from codevio_jax.comparison.plan import Entry, Setting
from codevio_jax.comparison.running import Run, run_all
from codevio_jax.comparison.scoring import Outcome, scored_together
from codevio_jax.errors import InputError
from codevio_jax.evaluation import Alignment
from codevio_jax.evaluation.files import read_versioned_json
from codevio_jax.folder_lock import lock_folder
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.opening import open_source
from codevio_jax.results import folder, formats
from codevio_jax.results.origin import Origin, reopen

_FORMAT_VERSION = 1
_RECORD = "comparison.json"
_FILES: dict[str, Callable[[Sequence[Outcome]], str | bytes]] = {
    "runs.csv": tables.runs_csv,
    "table.csv": tables.table_csv,
    "table.md": lambda outcomes: tables.markdown(tables.shown_cells(outcomes)),
    "table.tex": lambda outcomes: tables.latex(tables.shown_cells(outcomes)),
    "trajectories.pdf": plots.trajectories_pdf,
    "errors.pdf": plots.errors_pdf,
}


@dataclass(frozen=True)
class Comparison:
    entries: Sequence[Entry]
    settings: Sequence[Setting]
    others: Sequence[OtherSystem] = ()
    starts_s: Sequence[float] = (0.0,)
    end_s: float | None = None
    alignment: Alignment = "posyaw"
    max_keyframes: int | None = None


def compare(
    comparison: Comparison, out: Path, jobs: int, progress: Callable[[int, int], None] = lambda done, total: None
) -> list[Outcome]:
    """A run that fails is noted in its outcome, and stops nothing."""
    runs = _runs(comparison, out)
    _check(comparison, runs, jobs)
    folder.check_writable(out)
    with lock_folder(out):
        _claim(out, comparison)
        failures = run_all(runs, jobs, progress)
        outcomes = _scored(comparison, runs, failures)
        for name, make in _FILES.items():
            content = make(outcomes)
            folder.write_whole(out / name, content.encode(errors="replace") if isinstance(content, str) else content)
    return outcomes


def _scored(comparison: Comparison, runs: list[Run], failures: dict[Run, str]) -> list[Outcome]:
    outcomes = []
    for entry, start_s in product(comparison.entries, comparison.starts_s):
        own = [run for run in runs if (run.entry, run.start_s) == (entry, start_s)]
        together = [
            outcome
            for run in own
            for outcome in outcomes_of(run, failures.get(run), comparison.alignment, comparison.max_keyframes)
        ]
        together += [_foreign_outcome(other, entry, start_s) for other in comparison.others]
        finished = next((run for run in own if run not in failures), None)
        images_ns = _images_span_ns(entry, finished, start_s, comparison.end_s)
        outcomes += scored_together(together, images_ns, comparison.alignment)
    return outcomes


def _runs(comparison: Comparison, out: Path) -> list[Run]:
    end = () if comparison.end_s is None else (f"--end={comparison.end_s}",)
    settings = [Setting(setting.name, (*setting.arguments, *end)) for setting in comparison.settings]
    combinations = product(comparison.entries, comparison.starts_s, settings)
    return [Run(entry, setting, start_s, out) for entry, start_s, setting in combinations]


def _check(comparison: Comparison, runs: list[Run], jobs: int) -> None:
    if jobs < 1:
        raise InputError(f"--jobs is {jobs}. Give at least 1.")
    if comparison.max_keyframes is not None and comparison.max_keyframes < 0:
        raise InputError(f"--max-keyframes is {comparison.max_keyframes}. Give 0 or more.")
    end_s = math.inf if comparison.end_s is None else comparison.end_s
    if not all(0 <= start_s < end_s for start_s in comparison.starts_s):
        raise InputError("Each of --starts must be 0 or more, and lie before any --end.")
    ours = [name for run in runs[: len(comparison.settings)] for name in system_names(run)]
    name, count = Counter([*ours, *(other.name for other in comparison.others)]).most_common(1)[0]
    if count > 1:
        raise InputError(f"Two systems are called {name}. Rename the settings file, or give --against another NAME.")


def _claim(out: Path, comparison: Comparison) -> None:
    """The files of an earlier comparison are replaced, and no others."""
    if (out / _RECORD).exists():
        read_versioned_json(out / _RECORD, _FORMAT_VERSION)
    elif taken := [name for name in _FILES if (out / name).exists()]:
        raise InputError(f"{out / taken[0]} is in the way, and is not from `codevio compare`. Give another --out.")
    record = {
        "format_version": _FORMAT_VERSION,
        "recordings": {entry.name: entry.path for entry in comparison.entries},
        "settings": {setting.name: setting.arguments for setting in comparison.settings},
        "starts_s": comparison.starts_s,
        "end_s": comparison.end_s,
        "alignment": comparison.alignment,
        "max_keyframes": comparison.max_keyframes,
    }
    folder.write_whole(out / _RECORD, formats.json_file(record))


def _foreign_outcome(other: OtherSystem, entry: Entry, start_s: float) -> Outcome:
    foreign = other.trajectories.get((entry, start_s))
    if foreign is None:
        return Outcome(entry, other.name, start_s, note="No trajectory.")
    return Outcome(entry, other.name, start_s, foreign.path, foreign.trajectory)


def _images_span_ns(entry: Entry, run: Run | None, start_s: float, end_s: float | None) -> tuple[int, int] | None:
    """On the IMU's clock. None if the recording cannot be read."""
    try:
        source = reopen(run.folder, Origin()) if run else open_source(entry.path, Choices())
        streams = source.streams
        start_ns, end_ns = streams.window_ns(start_s, end_s)
        return start_ns + streams.offset_ns, int(streams.images.times_ns(end_ns)[-1]) + streams.offset_ns
    except InputError:
        return None
