"""Fuse position fixes from a frame of unknown heading: `python examples/position_fixes.py RECORDING`.

The fixes are made from the recording's ground truth, as a satellite receiver's would be.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import tyro
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from codevio_jax import Config, estimator, open_recording
from codevio_jax.odometry import DepthConfig
from codevio_jax.recordings import read_ground_truth

SIGMA_M = 2.0


def in_fixes_frame(position: jax.Array, states: jax.Array) -> jax.Array:
    """The states are the heading's cosine and sine, and the origin. Linear in them, it needs no first guess."""
    cos, sin, origin = states[0], states[1], states[2:]
    return jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ position + origin


def residual(motion: estimator.Motion, states: jax.Array, fix: jax.Array) -> jax.Array:
    return (fix - in_fixes_frame(motion.position, states)) / SIGMA_M


FIXES = estimator.Measurement(residual, size=3, states=np.zeros(5), sigmas=np.array([1, 1, 1e3, 1e3, 1e3]), per_image=1)


def main(recording: Path, /, draws: int = 10, settling_s: float = 15.0) -> list[float]:
    """Gives the RMSE in the fixes' frame after `settling_s`, for each draw of that frame and of the noise."""
    truth = read_ground_truth(recording)
    true_at = make_interp_spline(truth.times_ns / 1e9, truth.positions, k=1)
    fix_times_s = np.arange(truth.times_ns[0] / 1e9, truth.times_ns[-1] / 1e9, 1.0)
    run = jax.jit(estimator.run)
    errors_m = []
    with jax.enable_x64():
        sequence = estimator.prepare(open_recording(recording), Config(depth=DepthConfig(enabled=False)))
        for rng in map(np.random.default_rng, range(draws)):
            heading, origin = Rotation.from_euler("z", rng.uniform(-np.pi, np.pi)), rng.normal(0, 100, 3)
            fixes = heading.apply(true_at(fix_times_s)) + origin + rng.normal(0, SIGMA_M, (len(fix_times_s), 3))

            result = run(sequence.params, sequence, {"fixes": estimator.Readings(FIXES, fix_times_s, fixes)})
            found = np.asarray(jax.vmap(in_fixes_frame)(result.position, result.states["fixes"]))

            errors = found - (heading.apply(true_at(result.time_s)) + origin)
            settled = errors[result.time_s > fix_times_s[0] + settling_s]
            errors_m.append(float(np.sqrt(np.mean(np.sum(settled**2, axis=1)))))
    print(f"RMSE: {np.median(errors_m):.2f} m in the median, from {min(errors_m):.2f} to {max(errors_m):.2f} m")
    return errors_m


if __name__ == "__main__":
    tyro.cli(main)
