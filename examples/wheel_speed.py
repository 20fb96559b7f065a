"""Give a live `Odometry` the speed of a wheel: `python examples/wheel_speed.py RECORDING`.

The readings are made from the recording's ground truth, with noise.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import tyro
from scipy.interpolate import make_interp_spline

from codevio_jax import Config, Odometry, Status, estimator, open_recording
from codevio_jax.odometry import DepthConfig
from codevio_jax.recordings import ImuSample, read_ground_truth

SIGMA_M_S = 0.05


def residual(motion: estimator.Motion, gain: jax.Array, reading: jax.Array) -> jax.Array:
    speed = jnp.sqrt(motion.velocity @ motion.velocity + 1e-6)  # A bare norm has no derivative at rest.
    return (reading - gain * speed) / SIGMA_M_S


WHEEL = estimator.Measurement(
    residual, size=1, states=1.0, sigmas=0.005, per_image=1
)  # a tyre known to half a per cent


def speed_error_m_s(recording: Path, end_s: float, *, with_wheel: bool) -> float:
    opened, truth, rng = open_recording(recording), read_ground_truth(recording), np.random.default_rng(0)
    true_velocity = make_interp_spline(truth.times_ns / 1e9, truth.positions).derivative()
    config = Config(depth=DepthConfig(enabled=False))
    odometry = Odometry(opened.calibration, config, measurements={"wheel": WHEEL} if with_wheel else None)
    estimates = []
    for sample in opened.samples(end_s=end_s):
        if isinstance(sample, ImuSample):
            odometry.add_imu(sample.time_ns, sample.gyro, sample.accel)
            continue
        if with_wheel:
            reading = np.linalg.norm(true_velocity(sample.time_ns / 1e9)) + rng.normal(0, SIGMA_M_S)
            odometry.add_measurement("wheel", sample.time_ns, reading)
        if (image := sample.load()) is not None:
            estimates += odometry.add_image(sample.time_ns, image)
    estimates = [one for one in estimates + odometry.finish() if one.status != Status.FINISHED]
    errors = [np.linalg.norm(one.velocity) - np.linalg.norm(true_velocity(one.time_ns / 1e9)) for one in estimates]
    return float(np.sqrt(np.mean(np.square(errors))))


def main(recording: Path, /, end_s: float = 20.0) -> tuple[float, float]:
    """Gives the RMS error of the speed without the wheel, and with it."""
    alone, aided = (speed_error_m_s(recording, end_s, with_wheel=with_wheel) for with_wheel in (False, True))
    print(f"The speed is off by {alone:.3f} m/s without the wheel, and by {aided:.3f} m/s with it")
    return alone, aided


if __name__ == "__main__":
    tyro.cli(main)
