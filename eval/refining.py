"""What refining costs and gains on a long simulated flight: `python eval/refining.py --minutes 20`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do

import resource
import time
from dataclasses import replace

import numpy as np
import tyro

from codevio_jax import Config, Odometry
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation import align
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sim.sensors import default_rig
from codevio_jax.smoother.logbook import Logbook
from codevio_jax.smoother.refinement import refine


def main(minutes: float = 2.0, seed: int = 0) -> None:
    """A tour of one room, so that nearly every place is a loop: 376 x 240 at 10 Hz, without depth."""
    use_compilation_cache()
    sensors = Sensors(camera=default_rig().camera.resized(376, 240), image_rate_hz=10.0)
    flight = simulate_flight(seconds=60 * minutes, seed=seed, sensors=sensors)
    config = Config(depth=replace(Config().depth, enabled=False))
    book = Logbook(flight.stated_calibration)
    odometry = Odometry(flight.stated_calibration, config, _recorder=book)
    for estimates in estimates_by_image(odometry, flight.samples(), Stopwatch()):
        for estimate in estimates:
            book.add_estimate(estimate)
    start_s, start_cpu_s = time.perf_counter(), time.process_time()
    refinement = refine(book, config, lambda done, total: None)
    times_ns = [estimate.time_ns for estimate in book.estimates]
    refined = refinement.world_from_imu(times_ns)
    wall_s, cpu_s = time.perf_counter() - start_s, time.process_time() - start_cpu_s
    true = flight.state_at(times_ns).world_from_imu[:, :3, 3]
    for name, poses in (("Filter", np.array([estimate.pose for estimate in book.estimates])), ("Refined", refined)):
        errors = align(poses[:, :3, 3], true).apply(poses[:, :3, 3]) - true
        print(f"{name}: ATE {np.sqrt(np.mean(np.sum(errors**2, axis=1))):.3f} m")
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{len(refinement.guess.nodes.times_s)} nodes, {len(refinement.loops_ns)} loops; trust {odometry.trust}")
    print(f"{wall_s:.0f} s, {cpu_s:.0f} s of CPU, {peak_gb:.2f} GB at most, the filter's run included")


if __name__ == "__main__":
    tyro.cli(main)
