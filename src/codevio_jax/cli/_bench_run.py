"""`codevio bench run`"""

import json
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import tyro

from codevio_jax.benchmarks.run import benchmark_run
from codevio_jax.cli._estimator_options import EstimatorOptions
from codevio_jax.cli._progress import progress_bar
from codevio_jax.cli._recording_options import RecordingOptions
from codevio_jax.cli._runtime import prepare_to_estimate
from codevio_jax.cli.bench import COMMAND_START_S
from codevio_jax.errors import EstimatorError, InputError
from codevio_jax.pipeline import Job

_SIMULATED_S = 25.0


@dataclass(frozen=True, kw_only=True)
class _Options(EstimatorOptions, RecordingOptions):
    """Time a whole run: per frame, per stage and to the first frame, with its peak memory."""

    recording: Annotated[Path | None, tyro.conf.Positional, tyro.conf.arg(metavar="RECORDING")] = None  # type: ignore[assignment]
    """Anything that `codevio run` reads. Default: a simulated flight."""
    seconds: Annotated[float | None, tyro.conf.arg(metavar="S")] = None
    """How long the simulated flight is (default 25), or how much of RECORDING is used (default all)."""
    json: bool = False
    """Print one JSON object."""


def main(arguments: list[str]) -> None:
    options = tyro.cli(_Options, args=arguments, prog="codevio bench run", config=(tyro.conf.FlagCreatePairsOff,))
    config = options.settings()
    start_s = COMMAND_START_S
    prepare_to_estimate()
    with TemporaryDirectory(prefix="codevio-bench-") as scratch:
        if options.recording is None:
            options = replace(options, recording=Path(scratch) / "simulated")
            start_s += _simulate(options)
        with progress_bar("Three passes") as progress:
            job = Job(options.open(), config, end_s=options.seconds, progress=progress)
            result = benchmark_run(job, Path(scratch) / "run", start_s)
    print(json.dumps(result.as_dict()) if options.json else result.text())


def _simulate(options: _Options) -> float:
    """In another process, so that its memory and imports do not count. Returns the seconds that it took."""
    start_s = time.perf_counter()
    seconds = _SIMULATED_S if options.seconds is None else options.seconds
    command = [sys.executable, "-P", "-m", "codevio_jax", "simulate", f"--out={options.recording}"]
    if status := subprocess.run([*command, f"--seconds={seconds}"], stdout=subprocess.DEVNULL).returncode:
        raise (InputError if status == 2 else EstimatorError)("The flight could not be simulated, as said above.")
    return time.perf_counter() - start_s
