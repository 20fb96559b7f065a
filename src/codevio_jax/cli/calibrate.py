"""`codevio calibrate`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from codevio_jax.cli._progress import progress_bar
from codevio_jax.cli._recording_options import RecordingOptions, WindowOptions
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.errors import InputError
from codevio_jax.odometry import Config
from codevio_jax.results.folder import check_writable, write_whole
from codevio_jax.self_calibration.procedure import calibrate


@dataclass(frozen=True, kw_only=True)
class _Options(WindowOptions, RecordingOptions):
    """Find the lens, the mounting, the timing and the IMU's noise from ordinary motion, without a target."""

    out: Annotated[Path, tyro.conf.arg(metavar="FILE.yaml")]
    """The calibration, as Kalibr's camchain-imucam."""
    overwrite: bool = False
    """Replace that file if it exists."""


def main(arguments: list[str]) -> None:
    options = tyro.cli(_Options, args=arguments, prog="codevio calibrate", config=(tyro.conf.FlagCreatePairsOff,))
    out = options.out
    if os.path.lexists(out) and not out.is_file():
        raise InputError(f"{out} is not a file. Give --out a file's name, such as camchain-imucam.yaml.")
    if out.exists() and not options.overwrite:
        raise InputError(f"{out} already exists. Add --overwrite to replace it, or give another --out.")
    check_writable(out.parent)
    source = options.source().without_lens_of_other_size()
    use_compilation_cache()
    with progress_bar("Calibrating") as progress:
        outcome = calibrate(source, Config(), options.start, options.end, progress)
    axes = source.with_accel_axes(outcome.accel_axes).choices.accel_axes
    print(outcome.text())
    out.parent.mkdir(parents=True, exist_ok=True)
    write_whole(out, outcome.file_text().encode())
    also = f", and --accel-axes={axes}" if outcome.accel_axes else ""
    print(f"\nWritten to {out}. Give it to `codevio run` with --calib{also}.")
