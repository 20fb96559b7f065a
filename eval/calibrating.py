"""Calibration without a target, against the true one: `python eval/calibrating.py DATA --work DIR`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do

import contextlib
import io
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro
from rigs import Rig, rigs, saved
from scipy.spatial.transform import Rotation

from codevio_jax import Calibration, Config, InputError, cli
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation import evaluate_run
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.opening import open_source
from codevio_jax.self_calibration.outcome import Outcome
from codevio_jax.self_calibration.procedure import calibrate
from codevio_jax.self_calibration.settling import Part

HEADS = ["Recording", "Lens", "Focal, %", "Centre, px", "Rotation, °", "Lever, cm", "Offset, ms", "Readout, ms"]
HEADS += ["Worst, sigmas", "ATE, m", "With the true one", "Time, s"]


def sweep_s(calibration: Calibration) -> np.ndarray:
    """The readout time along x and along y."""
    return (calibration.shutter_slope() > 0) * (calibration.readout_s or 0.0)


def errors(outcome: Outcome, rig: Rig) -> dict[Part, np.ndarray]:
    truth = rig.truth
    found = outcome.calibration
    fx, fy, cx, cy = np.subtract(found.camera.intrinsics[:4], truth.camera.intrinsics[:4])
    turn = found.imu_from_camera[:3, :3] @ truth.imu_from_camera[:3, :3].T
    return {
        Part.FOCAL: np.array([fx]),
        Part.ASPECT: np.array([fy - fx]),
        Part.CENTRE: np.array([cx, cy]),
        Part.ROTATION: Rotation.from_matrix(turn).as_rotvec(),
        Part.LEVER: found.imu_from_camera[:3, 3] - truth.imu_from_camera[:3, 3],
        Part.OFFSET: np.array([outcome.time_offset_s - truth.time_offset_s]),
        Part.READOUT: np.array([max(sweep_s(found) - sweep_s(truth), key=abs)]),
    }


def error_cells(outcome: Outcome, rig: Rig) -> list[str]:
    """The focal length's error is the larger of fx's and fy's."""
    missed = errors(outcome, rig)
    focal = (missed[Part.FOCAL] + np.append(0, missed[Part.ASPECT])) / rig.truth.camera.intrinsics[:2]
    sigmas = {part: np.abs(error / outcome.knowledge[part].sigmas).max() for part, error in missed.items()}
    if rig.truth.readout_s is None:  # A real camera's is not stated.
        del sigmas[Part.READOUT]
    worst = max(sigmas, key=sigmas.get)
    return [
        outcome.calibration.camera.model,
        f"{100 * max(focal, key=abs):+.1f}",
        f"{np.linalg.norm(missed[Part.CENTRE]):.1f}",
        f"{np.degrees(np.linalg.norm(missed[Part.ROTATION])):.2f}",
        f"{100 * np.linalg.norm(missed[Part.LEVER]):.1f}",
        f"{1e3 * missed[Part.OFFSET][0]:+.1f}",
        f"{1e3 * missed[Part.READOUT][0]:+.1f}",
        f"{sigmas[worst]:.1f} ({worst.value})",
    ]


def ate_cell(rig: Rig, calib: Path) -> str:
    out = calib.with_suffix("")
    arguments = [
        "run",
        rig.recording,
        "--calib",
        calib,
        "--out",
        out,
        "--overwrite",
        "--no-depth",
        *(f"--imu={p}" for p in rig.imu),
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        status = cli.main(list(map(str, arguments)))
    return "no run" if status else f"{evaluate_run(out, rig.source, max_keyframes=0).poses.ate_m:.3f}"


def row(rig: Rig, folder: Path, with_runs: bool) -> list[str]:
    start_s = time.perf_counter()
    try:
        outcome = calibrate(open_source(rig.recording, Choices(imu=rig.imu), rig.calib), Config())
    except InputError as error:
        return [f"Refused: {str(error).split('calibrated: ')[-1]}"]
    seconds = time.perf_counter() - start_s
    found = folder / "found.yaml"
    found.write_text(outcome.file_text())
    # A video's true offset is left for the run to find.
    true = saved(replace(rig.truth, time_offset_s=0.0) if rig.imu else rig.truth, folder / "true.yaml")
    ates = [ate_cell(rig, calib) if with_runs else "" for calib in (found, true)]
    return [*error_cells(outcome, rig), *ates, f"{seconds:.0f}"]


def main(data: tyro.conf.Positional[Path], work: Path, only: tuple[str, ...] = (), runs: bool = True) -> None:
    """Prints each error, and the ATE of a run without depth, with the calibration that was found and with the true one.

    Args:
        data: The folder that CODEVIO_DATA names for the tests.
        work: Takes the recordings, which are made only once, and the results.
        only: Some of the recordings in `rigs.py`.
        runs: Off, it only calibrates.
    """
    use_compilation_cache()
    print(f"| {' | '.join(HEADS)} |\n{'|---' * len(HEADS)}|")
    for name, make in rigs(data).items():
        if name in only or not only:
            print(f"| `{name}` | {' | '.join(row(make(work / name), work / name, runs))} |", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
