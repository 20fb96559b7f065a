"""`codevio demo`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from codevio_jax.cli._progress import progress_bar
from codevio_jax.cli.run import run_and_summarize
from codevio_jax.odometry import Config
from codevio_jax.pipeline import Job
from codevio_jax.recordings import open_recording
from codevio_jax.results import RunWriter
from codevio_jax.results.origin import Origin
from codevio_jax.sim import write_recording


@dataclass(frozen=True)
class _Options:
    """Simulate a short flight through a room, run the whole system on its images, and score it."""

    out: Annotated[Path, tyro.conf.arg(metavar="DIR")] = Path("codevio-demo")
    """For the results, and the recording in DIR/recording. An earlier demo there is replaced."""


def main(arguments: list[str]) -> None:
    out = tyro.cli(_Options, args=arguments, prog="codevio demo").out
    recording = out / "recording"
    # Only a demo's own results are replaced, never a run on real data.
    with RunWriter(out, overwrite=(recording / "simulation.json").exists(), keep_zero_code=True) as writer:
        writer.keep_origin(Origin(recording))
        with progress_bar("Simulating") as progress:
            write_recording(recording, progress=progress, overwrite=True)
        run_and_summarize(Job(open_recording(recording), Config(), truth=recording), writer)
