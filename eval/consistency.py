"""The estimator's NEES over many simulated flights, all in one `vmap`: `python eval/consistency.py`."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
import tyro

from codevio_jax import Calibration, Config, estimator
from codevio_jax.filter import FilterConfig
from codevio_jax.geometry.host_rotations import exp
from codevio_jax.sim import Flight, simulate_flight
from codevio_jax.trials import result_nees, simulate_sequence


def drawn_calibration(truth: Calibration, config: FilterConfig, rng: np.random.Generator) -> Calibration:
    """As wrong as the filter expects it to be."""
    transform, intrinsics = truth.imu_from_camera.copy(), np.array(truth.camera.intrinsics)
    transform[:3, :3] = exp(rng.normal(0, config.extrinsic_sigma_rad, 3)) @ transform[:3, :3]
    transform[:3, 3] += rng.normal(0, config.extrinsic_sigma_m, 3)
    intrinsics[:6] += rng.normal(0, [config.pinhole_sigma_px] * 4 + [config.distortion_sigma] * 2)
    offset_s = truth.time_offset_s + rng.normal(0, config.time_offset_sigma_s)
    return Calibration(replace(truth.camera, intrinsics=tuple(intrinsics)), transform, offset_s, truth.imu_noise)


def draw(seed: int, seconds: float, config: Config, code_size: int) -> tuple[Flight, estimator.Sequence]:
    flight = simulate_flight(seconds=seconds + 2.0, seed=seed)
    believed = drawn_calibration(flight.calibration, config.filter, np.random.default_rng(seed))
    return flight, simulate_sequence(flight, config, code_size=code_size, believed=believed)


def main(runs: int = 50, seconds: float = 6.0, code_size: int = 32) -> None:
    """Print the mean NEES, of which 3 is ideal, without depth and with a made-up decoder."""
    print("| | Orientation | Position | Position, last second |\n|---|---|---|---|")
    for name, size in (("Without depth", 0), ("With depth", code_size)):
        flights, sequences = zip(*(draw(seed, seconds, Config(), size) for seed in range(runs)), strict=True)
        batch = estimator.stack(list(sequences))
        with jax.enable_x64():
            results = jax.device_get(jax.jit(jax.vmap(estimator.run))(batch.params, batch))
        scores = []
        for index, flight in enumerate(flights):
            result = jax.tree.map(itemgetter(index), results)
            orientation, position = (values[result.is_tracking] for values in result_nees(flight, result))
            scores.append((orientation.mean(), position.mean(), position[-20:].mean()))
        print(f"| {name} |", *(f"{score:.2f} |" for score in np.mean(scores, axis=0)), flush=True)


if __name__ == "__main__":
    tyro.cli(main)
