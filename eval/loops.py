"""What `--loops` and `--map` give: `python eval/loops.py office $CODEVIO_DATA/office_walk WORK`, or `tour`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do

import json
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro

from codevio_jax import Config, Odometry, open_recording
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation import align, evaluate_run
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.recordings import read_ground_truth, read_tum
from codevio_jax.recordings.recording import first_image_on_imu_clock_ns
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sim.sensors import default_rig


def office(recording: Path, work: Path, /, starts: tuple[float, ...] = (0, 2, 5, 7, 10, 12)) -> None:
    """Loops from several starts. Then from 61 s on, in the map of the first 58 s."""

    def run(name: str, *options: object) -> dict:
        command = [sys.executable, "-m", "codevio_jax", "run", recording, "--out", work / name, "--overwrite", *options]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return json.loads((work / name / "summary.json").read_text())

    errors_m = []
    for start_s in starts:
        summary = run(f"from_{start_s:g}", "--loops", "--start", start_s)
        errors_m.append([summary["scores"][name]["ate_m"] for name in ("poses", "in_map")])
        print(f"From {start_s:g} s: ATE {errors_m[-1][0]:.4f} m, in the map {errors_m[-1][1]:.4f};", summary["places"])
    print("Means: {:.4f} m, in the map {:.4f}".format(*np.mean(errors_m, axis=0)))

    run("mapping", "--loops", "--end", 58)
    if not run("following", "--map", work / "mapping", "--start", 61)["places"]["recognized"]:
        raise SystemExit("The map was never recognised.")
    truth_from_map = evaluate_run(work / "mapping/trajectory_map.txt", recording).errors.truth_from_run
    found, truth = read_tum(work / "following/trajectory_map.txt"), read_ground_truth(recording)
    true = np.column_stack([np.interp(found.times_ns, truth.times_ns, axis) for axis in truth.positions.T])
    misses_m = np.linalg.norm(truth_from_map.apply(found.positions) - true, axis=1)
    found_s = (found.times_ns[0] - first_image_on_imu_clock_ns(open_recording(recording))) / 1e9
    print(f"Localised at {found_s:.1f} s, then {np.median(misses_m):.3f} m off, and {misses_m.max():.3f} at worst")


def tour(minutes: int = 20, seed: int = 0) -> None:
    """One room, again and again: 376 x 240 at 10 Hz, without depth."""
    use_compilation_cache()
    sensors = Sensors(camera=default_rig().camera.resized(376, 240), image_rate_hz=10.0)
    flight = simulate_flight(seconds=60 * minutes, seed=seed, sensors=sensors)
    odometry = Odometry(flight.stated_calibration, Config(depth=replace(Config().depth, enabled=False), loops=True))
    estimates, spent_s = [], [0.0]
    for images, ready in enumerate(estimates_by_image(odometry, flight.samples(), Stopwatch()), 1):
        estimates += ready
        if images % 600 == 0:
            thread = next(thread for thread in threading.enumerate() if thread.name.startswith("codevio-places"))
            spent_s.append(time.clock_gettime(time.pthread_getcpuclockid(thread.ident)))
    record = odometry.finish()[-1]._map
    true = flight.state_at([estimate.time_ns for estimate in estimates]).world_from_imu[:, :3, 3]
    poses = np.array([estimate.pose for estimate in estimates])
    for name, some in (("Filter", poses), ("In the map", [each.map_from_odom for each in estimates] @ poses)):
        errors = align(some[:, :3, 3], true).apply(some[:, :3, 3]) - true
        print(f"{name}: ATE {np.sqrt(np.mean(np.sum(errors**2, axis=1))):.3f} m")
    print(record.fields(), f"{len(record.file()) / 1e6:.1f} MB")
    print("The places' thread, in ms of processor time an image, by the minute:", (np.diff(spent_s) / 0.6).round(1))


if __name__ == "__main__":
    tyro.extras.subcommand_cli_from_dict({"office": office, "tour": tour})
