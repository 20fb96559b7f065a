"""`codevio compare`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from codevio_jax.cli._progress import progress_bar
from codevio_jax.errors import EstimatorError, InputError
from codevio_jax.evaluation import Alignment

_MOST_JOBS = 8  # each takes a gigabyte or two
_OWN_OPTIONS = ("--out", "--start", "--end", "--config")


@dataclass(frozen=True)
class _Options:
    """Run recordings with several settings, and score them beside other systems. Repeat the command to resume.

    What follows a lone -- is given to every `codevio run`.
    """

    recordings: Annotated[tuple[Path, ...], tyro.conf.Positional, tyro.conf.arg(metavar="RECORDING...")]
    """Recordings, or folders of them."""
    out: Annotated[Path, tyro.conf.arg(metavar="DIR")]
    """The folder for the tables, the plots and the runs."""
    config: Annotated[tuple[Path, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FILE.toml")] = ()
    """Settings to run with, under the file's name; may be repeated. An empty file gives the defaults."""
    against: Annotated[tuple[str, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="NAME=PATH")] = ()
    """Another system's TUM trajectory of the IMU, or a folder of them; may be repeated."""
    starts: Annotated[tuple[float, ...], tyro.conf.arg(metavar="S...")] = (0.0,)
    """Run from each of these seconds, and give the median and the range."""
    end: Annotated[float | None, tyro.conf.arg(metavar="S")] = None
    """Ignore everything after this many seconds from the first image."""
    no_depth: bool = False
    """Poses only."""
    refine: bool = False
    """Refine each run too, and score those poses as a further system."""
    calib: Annotated[tuple[Path, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FILE")] = ()
    """A calibration file for all recordings; may be repeated."""
    align: Alignment = "posyaw"
    """What is fitted before poses are compared: position and yaw, a rigid motion, or that and a scale."""
    max_keyframes: Annotated[int, tyro.conf.arg(metavar="N")] = 60
    """Score depth on at most this many keyframes of each run. 0 scores poses only."""
    jobs: Annotated[int | None, tyro.conf.arg(metavar="N")] = None
    """Runs at once. Default: one for every two cores, from 2 to 8."""

    def run_arguments(self) -> list[str]:
        flags = [flag for flag, is_set in (("--no-depth", self.no_depth), ("--refine", self.refine)) if is_set]
        return [*flags, *(f"--calib={path.absolute()}" for path in self.calib)]


def main(arguments: list[str]) -> None:
    split = arguments.index("--") if "--" in arguments else len(arguments)
    passed_on = arguments[split + 1 :]
    options = tyro.cli(_Options, args=arguments[:split], prog="codevio compare", config=(tyro.conf.FlagCreatePairsOff,))
    if own := [argument for argument in passed_on if argument.partition("=")[0] in _OWN_OPTIONS]:
        raise InputError(f"{own[0]} cannot follow the --. Give --out, --starts, --end and --config before it.")

    from codevio_jax.comparison import tables
    from codevio_jax.comparison.compare import Comparison, compare
    from codevio_jax.comparison.others import read_others
    from codevio_jax.comparison.plan import find_entries, settings_of

    entries = find_entries(options.recordings)
    starts_s = sorted(set(options.starts))
    if not (entries and starts_s):
        raise InputError("Give at least one recording, and at least one time after --starts.")
    comparison = Comparison(
        entries=entries,
        settings=settings_of(options.config, [*options.run_arguments(), *passed_on]),
        others=read_others(options.against, entries, starts_s),
        starts_s=starts_s,
        end_s=options.end,
        alignment=options.align,
        max_keyframes=options.max_keyframes,
    )
    jobs = min(max((os.cpu_count() or 1) // 2, 2), _MOST_JOBS) if options.jobs is None else options.jobs
    with progress_bar("Runs") as progress:
        outcomes = compare(comparison, options.out, jobs, progress)
    print(f"{tables.plain(tables.shown_cells(outcomes))}\nTables and plots: {options.out}")
    if failed := {outcome.path for outcome in outcomes if outcome.has_failed}:
        raise EstimatorError(f"Runs that failed: {len(failed)}. {options.out / 'runs.csv'} gives their causes.")
