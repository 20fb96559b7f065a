"""`codevio export`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import tyro

from codevio_jax.cli._progress import progress_bar
from codevio_jax.errors import InputError
from codevio_jax.recordings.choices import Choices
from codevio_jax.results import export_tum_rgbd
from codevio_jax.results.origin import Origin


@dataclass(frozen=True)
class Options:
    """Write a run's images and camera poses for other tools, with its depth maps or with points."""

    run_dir: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="RUN_DIR")]
    """The folder that `codevio run` wrote."""
    format: Literal["tum-rgbd", "colmap", "nerfstudio"] = "tum-rgbd"
    """The keyframes with their depth, as in the TUM RGB-D benchmark; or full-size images with points."""
    out: Annotated[Path | None, tyro.conf.arg(metavar="DIR", help_behavior_hint="(default: RUN_DIR/FORMAT)")] = None
    """A new or empty folder."""
    max_sigma: Annotated[float, tyro.conf.arg(metavar="METRES")] = math.inf
    """For tum-rgbd: leave out depths whose standard deviation is larger than this."""
    recording: Annotated[Path | None, tyro.conf.arg(metavar="PATH")] = None
    """For colmap and nerfstudio: where the run's recording is, if it has moved."""
    calib: Annotated[tuple[Path, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FILE")] = ()
    """As for `run`. This and the rest are needed only if the run did not note them, or their files have moved."""
    camera: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """As for `run`."""
    imu_topic: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """As for `run`."""
    imu: Annotated[tuple[Path, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FILE")] = ()
    """As for `run`."""
    frame_times: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """As for `run`."""


def main(arguments: list[str]) -> None:
    options = tyro.cli(Options, args=arguments, prog="codevio export")
    out = options.out or options.run_dir / options.format
    if options.format == "tum-rgbd":
        keyframes = export_tum_rgbd(options.run_dir, out, options.max_sigma)
        print(f"Exported {keyframes} keyframes to {out}")
        return
    if options.max_sigma != math.inf:
        raise InputError(f"--max-sigma is for depth maps, and {options.format} has none. Leave it out.")

    from codevio_jax.results.photogrammetry.export import export_photos  # only now, since it brings in SciPy

    choices = Choices(
        camera=options.camera, imu_topic=options.imu_topic, imu=options.imu, frame_times=options.frame_times
    )
    with progress_bar("Images") as progress:
        model = export_photos(
            options.run_dir, out, options.format, Origin(options.recording, choices, options.calib), progress
        )
    print(f"Exported {len(model.image_names)} images and {len(model.positions):,} points to {out}")
    if len(model.positions):
        views = len(model.seen.points) / len(model.positions)
        print(
            f"On average a point is seen in {views:.1f} images, and reprojects within {model.errors_px.mean():.2f} px."
        )
