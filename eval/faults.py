"""Error against verdict over simulated flights with random faults: `python eval/faults.py`."""

import logging
import sys
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tyro

from codevio_jax import Config, InputError, Odometry, Status, Trust
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation import align
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import Fault, Flight, Sensors, simulate_flight, spoil
from codevio_jax.sim.sensors import default_rig

BOUNDS_M = (0.1, 0.35, 1.0)
RUNS_PER_FLIGHT = 10


class Outcome(NamedTuple):
    fault: Fault
    ate_m: float
    verdict: str
    kinds: list[str]


def fly(flight: Flight, images: list[np.ndarray], fault: Fault, config: Config) -> Outcome:
    delivery = spoil(flight, [fault], images=images)
    odometry = Odometry(delivery.stated_calibration, config)
    try:
        estimates = [e for ready in estimates_by_image(odometry, delivery.samples(), Stopwatch()) for e in ready]
    except InputError:
        return Outcome(fault, np.nan, "refused", [])
    estimates = [estimate for estimate in estimates + odometry.finish() if estimate.status != Status.FINISHED]
    kinds = list(dict.fromkeys(finding.kind for finding in odometry.findings))
    if len(estimates) < 3:
        return Outcome(fault, np.nan, "never started", kinds)
    true_times_ns = dict(zip(delivery.image_times_ns.tolist(), delivery.image_true_times_ns, strict=True))
    true = flight.state_at([true_times_ns[estimate.image_time_ns] for estimate in estimates]).world_from_imu
    positions = np.array([estimate.pose[:3, 3] for estimate in estimates])
    errors = align(positions, true[:, :3, 3]).apply(positions) - true[:, :3, 3]
    ate_m = float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
    return Outcome(fault, ate_m, odometry.trust.value, kinds)


def table(outcomes: list[Outcome]) -> str:
    counts = Counter((o.verdict, int(np.searchsorted(BOUNDS_M, o.ate_m))) for o in outcomes)
    heads = [f"Up to {bound:g} m" for bound in BOUNDS_M] + ["More"]
    lines = [f"| Verdict | {' | '.join(heads)} | Worst, m |", "|---" * (len(heads) + 2) + "|"]
    for trust in Trust:
        worst_m = max((o.ate_m for o in outcomes if o.verdict == trust), default=np.nan)
        cells = " | ".join(str(counts[trust.value, column]) for column in range(len(heads)))
        lines.append(f"| `{trust}` | {cells} | {worst_m:.2f} |")
    without = Counter(o.verdict for o in outcomes if np.isnan(o.ate_m))
    sound = Counter(o.verdict for o in outcomes if o.fault.sound)
    return "\n".join([*lines, "", f"Without a trajectory: {dict(without)}. With a harmless flaw: {dict(sound)}."])


def main(runs: int = 110, seconds: float = 20.0, first_seed: int = 0, depth: bool = False) -> None:
    """Each run has one fault of a random kind, size and time. Ten share a flight, rendered at 376 x 240."""
    use_compilation_cache()
    logging.getLogger("codevio_jax").setLevel(logging.ERROR)
    config = Config(depth=replace(Config().depth, enabled=depth))
    sensors = Sensors(camera=default_rig().camera.resized(376, 240))
    seeds = range(first_seed, first_seed + runs)
    outcomes = []
    for index in range(0, runs, RUNS_PER_FLIGHT):
        flight = simulate_flight(seconds=seconds, seed=seeds[index], sensors=sensors)
        images = [flight.render(image)[0] for image in range(len(flight.image_times_ns))]
        for seed in seeds[index : index + RUNS_PER_FLIGHT]:
            outcomes.append(outcome := fly(flight, images, Fault.random(seed, seconds), config))
            print(seed, outcome.fault, f"{outcome.ate_m:.3f} m", outcome.verdict, *outcome.kinds, file=sys.stderr)
    print(table(outcomes))


if __name__ == "__main__":
    tyro.cli(main)
