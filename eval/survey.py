"""Many short runs from different starts, scored as a distribution: `python eval/survey.py WORK [-- RUN OPTIONS]`."""

import hashlib
import json
import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import tyro

import codevio_jax
from codevio_jax import InputError, open_recording
from codevio_jax.evaluation import pose_errors
from codevio_jax.recordings import Trajectory, read_ground_truth, read_tum
from codevio_jax.recordings.recording import first_image_on_imu_clock_ns
from codevio_jax.sim import PRESETS, write_recording

WRONG_ERROR, WRONG_SCALE = 0.02, 0.10
RIGHT_ERROR, RIGHT_SCALE = 0.01, 0.03
FEWEST_POSES = 10
SIMULATED_S = 35.0
OVERSTATED_NOISE = {
    "accelerometer_noise_density": 0.15,
    "accelerometer_random_walk": 0.003,
    "gyroscope_noise_density": 0.0007,
    "gyroscope_random_walk": 0.00005,
}


@dataclass(frozen=True)
class Clip:
    """A recording, and what is done to it before a run."""

    name: str
    source: str = ""
    """Under the data folder. Empty for a simulation."""
    imu_rows: tuple[int, int] = (0, 1)
    """The first IMU sample that is kept, and the step to the next."""
    overstated: bool = False
    simulation: tuple[str, str, int] | None = None
    """Sensors, pattern and seed."""
    calibrated: bool = False
    """It is run with what `codevio calibrate` finds."""


@dataclass(frozen=True)
class Case:
    group: str
    clip: Clip
    start_s: float
    seconds: float = 20.0

    @property
    def name(self) -> str:
        return f"{self.clip.name}@{self.start_s:g}"


@dataclass(frozen=True)
class Result:
    """The defaults are those of a run that gave no trajectory."""

    error: float = np.inf
    """ATE, aligned in position and yaw, as a share of the true path's length."""
    scale: float = np.nan
    """The estimated positions' spread about their mean, over that of the true ones."""
    first_pose_s: float = np.inf
    trust: str = "none"

    @property
    def is_wrong(self) -> bool:
        return not (self.error <= WRONG_ERROR and abs(self.scale - 1) <= WRONG_SCALE)

    @property
    def is_right(self) -> bool:
        return self.error < RIGHT_ERROR and abs(self.scale - 1) < RIGHT_SCALE


def all_cases() -> list[Case]:
    flight = Clip("mh05", "euroc/MH_05_flight")
    office = Clip("office", "office_walk")
    overstated = [replace(clip, name=f"{clip.name}-overstated", overstated=True) for clip in (flight, office)]
    thinned = [
        replace(flight, name=f"mh05-imu-{first + 1}-of-{step}", imu_rows=(first, step))
        for step in (2, 3)
        for first in range(step)
    ]
    handhelds = [Clip(f"handheld_{seed}", simulation=("handheld", "handheld", seed)) for seed in (0, 1)]
    walkers = [Clip(f"walker_{seed}", simulation=("phone", "walk", seed), calibrated=True) for seed in (0, 1)]
    plan = [
        ("flight", [flight], range(0, 15, 2), 15.0),
        ("walk", [office], range(0, 51, 10), 20.0),
        ("drive", [Clip("kitti", "kitti_drive")], range(0, 43, 6), 20.0),
        ("drive", [Clip("kitti-second", "kitti_second_drive")], range(0, 26, 5), 20.0),
        ("overstated", overstated, (2, 6, 10), 20.0),
        ("aliased", thinned, (0, 8), 20.0),
        ("simulated", handhelds + walkers, (0, 10), 20.0),
    ]
    return [
        Case(group, clip, start_s, seconds)
        for group, clips, starts_s, seconds in plan
        for clip in clips
        for start_s in starts_s
    ]


def chosen_cases(only: Sequence[str], shift_s: float) -> list[Case]:
    cases = all_cases()
    if not 0 <= shift_s <= 5:
        raise InputError(f"The shift is {shift_s:g} s. Choose from 0 to 5 s, so that the clips last long enough.")
    if unknown := set(only) - {word for case in cases for word in (case.group, case.name)}:
        groups = ", ".join(dict.fromkeys(case.group for case in cases))
        raise InputError(f"No group or run is called {min(unknown)}. Choose from {groups}, or a run such as mh05@4.")
    wanted = [case for case in cases if not only or case.group in only or case.name in only]
    return [replace(case, start_s=case.start_s + shift_s) for case in wanted]


def source_of(clip: Clip, data: Path | None, work: Path) -> Path:
    """The recording with its ground truth. A simulation is rendered once."""
    if clip.simulation:
        sensors, pattern, seed = clip.simulation
        folder = work / "simulated" / clip.name
        if not (folder / "mav0/imu0/data.csv").exists():
            print(f"Rendering {folder}", file=sys.stderr)
            write_recording(
                folder, seconds=SIMULATED_S, seed=seed, sensors=PRESETS[sensors], pattern=pattern, overwrite=True
            )
        return folder
    if data is None or not (data / clip.source / "mav0").is_dir():
        raise InputError(f"Set CODEVIO_DATA to a folder that holds {clip.source}, or choose --only simulated.")
    return data / clip.source


def write_inputs(clip: Clip, source: Path, folder: Path) -> list[str | Path]:
    """Write the clip without its ground truth, and give the arguments that name it to `codevio run`."""
    imu = folder / "mav0/imu0"
    imu.mkdir(parents=True, exist_ok=True)
    camera = folder / "mav0/cam0"
    camera.unlink(missing_ok=True)
    camera.symlink_to((source / "mav0/cam0").resolve(), target_is_directory=True)
    for description in source.glob("mav0/imu0/*.yaml"):  # KITTI has none
        (imu / description.name).write_bytes(description.read_bytes())
    header, *rows = (source / "mav0/imu0/data.csv").read_bytes().splitlines(keepends=True)
    first, step = clip.imu_rows
    (imu / "data.csv").write_bytes(b"".join([header, *rows[first::step]]))
    calibration = folder / "calibration.yaml"
    if clip.overstated:
        calibration.write_text("".join(f"{name}: {value:f}\n" for name, value in OVERSTATED_NOISE.items()))
    if clip.calibrated and not calibration.exists():
        print(f"Calibrating {clip.name}", file=sys.stderr)
        if not codevio("calibrate", folder, "--out", calibration):
            raise InputError(f"{clip.name} could not be calibrated.")
    return [folder, "--calib", calibration] if clip.overstated or clip.calibrated else [folder]


def codevio(*arguments: str | Path) -> bool:
    """Whether the command did its job. Bad input or a crash ends the survey, since neither is a result."""
    words = list(map(str, arguments))
    process = subprocess.run([sys.executable, "-m", "codevio_jax", *words], capture_output=True, text=True)
    if process.returncode == 0:
        return True
    message = f"codevio {' '.join(words)} ended with status {process.returncode}:\n{process.stderr.strip()}"
    if process.returncode != 1 or "Traceback" in process.stderr:
        raise InputError(message)
    print(message, file=sys.stderr)
    return False


def fingerprint(options: Sequence[str]) -> str:
    """Of the package, the options and the files that they name: runs are reused only while all are the same."""
    package = Path(codevio_jax.__file__).parent
    named = [Path(value) for option in options if os.path.isfile(value := option.split("=", 1)[-1])]
    digest = hashlib.sha256(repr(list(options)).encode())
    for path in [*sorted(package.rglob("*.py")), *sorted(package.rglob("*.safetensors")), *named]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


def score(out: Path, truth: Trajectory, start_ns: int, refined: bool) -> Result:
    """Of the run in the folder `out`, which was given the recording from `start_ns` on."""
    path = out / ("trajectory_refined.txt" if refined else "trajectory.txt")
    if not path.exists() or len(path.read_bytes().splitlines()) < FEWEST_POSES:
        return Result()
    estimate = read_tum(path)
    errors = pose_errors(estimate, truth)
    estimated, true = errors.estimated[:, :3, 3], errors.true[:, :3, 3]
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    verdicts = summary | (summary.get("refined", {}) if refined else {})
    return Result(
        error=errors.ate_m / np.linalg.norm(np.diff(true, axis=0), axis=1).sum(),
        # Not the scale of a Sim(3) fit, which grows when the shape is wrong.
        scale=np.sqrt(estimated.var(axis=0).sum() / true.var(axis=0).sum()),
        first_pose_s=(estimate.times_ns[0] - start_ns) / 1e9,
        trust=verdicts["trust"],
    )


def run_case(
    case: Case, sources: dict[Clip, Path], inputs: dict[Clip, list[str | Path]], runs: Path, options: Sequence[str]
) -> Result:
    out = runs / case.name
    done = runs / f"{case.name}.done"
    if not done.exists():
        window = ["--start", f"{case.start_s}", "--end", f"{case.start_s + case.seconds}"]
        if not codevio("run", *inputs[case.clip], *window, "--out", out, "--overwrite", *options):
            return Result()
        done.touch()
    source = sources[case.clip]
    start_ns = first_image_on_imu_clock_ns(open_recording(source)) + round(case.start_s * 1e9)
    return score(out, read_ground_truth(source), start_ns, refined="--refine" in options)


def run_line(case: Case, result: Result) -> str:
    return (
        f"{case.name:<24} error {100 * result.error:6.2f} %   scale {result.scale:5.2f}   "
        f"first pose {result.first_pose_s:4.1f} s   {result.trust}{', WRONG' if result.is_wrong else ''}"
    )


def group_row(name: str, results: Sequence[Result]) -> list[str]:
    errors = [100 * result.error for result in results]
    scales = [result.scale for result in results if np.isfinite(result.scale)]
    counts = [
        sum(result.is_wrong for result in results),
        sum(result.is_wrong and result.trust == "good" for result in results),
        sum(result.is_right and result.trust != "good" for result in results),
    ]
    return [
        name,
        str(len(results)),
        f"{np.median(errors):.2f}",
        f"{min(errors):.2f} to {max(errors):.2f}",
        f"{min(scales):.2f} to {max(scales):.2f}" if scales else "",
        *map(str, counts),
        f"{np.median([result.first_pose_s for result in results]):.1f}",
    ]


def table(results: dict[Case, Result]) -> str:
    """In Markdown. Simulations are kept out of the total."""
    heads = ["Group", "Runs", "Median error, %", "Range, %", "Scale", "Wrong", "Wrong and `good`"]
    heads += ["Right, not `good`", "Median first pose, s"]
    groups: dict[str, list[Result]] = {}
    for case, result in results.items():
        groups.setdefault(case.group, []).append(result)
    if recorded := [result for case, result in results.items() if not case.clip.simulation]:
        groups["all recorded"] = recorded
    rows = [heads, ["---"] * len(heads), *(group_row(name, members) for name, members in groups.items())]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


@dataclass(frozen=True)
class Survey:
    """Runs on the recordings under CODEVIO_DATA and on two simulated rigs. What follows `--` goes to `codevio run`."""

    work: tyro.conf.Positional[Path]
    """Takes the simulations and the runs. Finished ones are reused."""
    only: tuple[str, ...] = ()
    """Groups (flight, walk, drive, overstated, aliased, simulated), or runs by their unshifted names (mh05@4)."""
    shift: float = 0.0
    """Seconds added to every start, for a fresh sample."""
    jobs: int = 2
    """Runs at a time."""


def run_survey(survey: Survey, options: Sequence[str]) -> None:
    cases = chosen_cases(survey.only, survey.shift)
    if survey.jobs < 1:
        raise InputError(f"--jobs is {survey.jobs}. Choose 1 or more.")
    data = Path(folder) if (folder := os.environ.get("CODEVIO_DATA")) else None
    sources = {case.clip: source_of(case.clip, data, survey.work) for case in cases}
    runs = survey.work / f"runs-{fingerprint(options)}"
    print(f"The runs are kept in {runs}", file=sys.stderr)
    inputs = {clip: write_inputs(clip, source, runs / "inputs" / clip.name) for clip, source in sources.items()}
    run = partial(run_case, sources=sources, inputs=inputs, runs=runs, options=options)
    results = {}
    with ThreadPoolExecutor(survey.jobs) as pool:
        for case, result in zip(cases, pool.map(run, cases), strict=True):
            results[case] = result
            print(run_line(case, result), flush=True)
    print(f"\n{table(results)}")


def main(arguments: list[str]) -> int:
    end = [*arguments, "--"].index("--")
    try:
        run_survey(tyro.cli(Survey, args=arguments[:end]), options=arguments[end + 1 :])
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    logging.getLogger("codevio_jax").setLevel(logging.ERROR)  # a recording's warnings are in each run's summary
    sys.exit(main(sys.argv[1:]))
