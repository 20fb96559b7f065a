"""Put a decoder of your own in the network's place: `python examples/own_decoder.py RECORDING`."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tyro

from codevio_jax import DepthMap, Odometry, estimator, open_recording
from codevio_jax.recordings import ImuSample

WAVES = np.indices((8, 4)).reshape(2, -1) * np.pi / 224
"""The frequencies along x and along y of each element of the code."""


class CosineDecoder(NamedTuple):
    """It blurs the sparse points' log depths, and its code adds cosines to them. It never looks at the image."""

    reach_px: float = 15.0
    amplitude: float = 0.1
    sigma: float = 0.2

    @property
    def code_size(self) -> int:
        return WAVES.shape[1]

    def condition(self, image: jax.Array, points: estimator.SparseDepth) -> estimator.SparseDepth:
        return points

    def decode(self, points: estimator.SparseDepth, code: jax.Array, pixels: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_real = points.depth > 0
        squares = jnp.sum((pixels[:, None] - points.pixels[None]) ** 2, axis=-1)
        weights = is_real / (1 + squares / self.reach_px**2) ** 2
        blurred = weights @ jnp.log(jnp.where(is_real, points.depth, 1.0)) / (weights.sum(axis=1) + 1e-9)
        cosines = jnp.cos(pixels[:, :, None] * WAVES[None]).prod(axis=1)
        return blurred + self.amplitude * cosines @ code, jnp.where(is_real.any(), self.sigma, 1.0)


def error_at_tracks(depth_map: DepthMap, depth: np.ndarray) -> np.ndarray:
    x, y, triangulated = depth_map.tracked_points.T
    return np.abs(depth[np.rint(y).astype(int), np.rint(x).astype(int)] / triangulated - 1)


def main(recording: Path, /, end_s: float = 10.0) -> tuple[float, float]:
    """Gives the median relative distance from the tracked points, of the zero code's maps and of the updated ones."""
    opened = open_recording(recording)
    odometry = Odometry(opened.calibration, network=CosineDecoder())  # For `estimator.run`, give it to `prepare`.
    estimates = []
    for sample in opened.samples(end_s=end_s):
        if isinstance(sample, ImuSample):
            odometry.add_imu(sample.time_ns, sample.gyro, sample.accel)
        elif (image := sample.load()) is not None:
            estimates += odometry.add_image(sample.time_ns, image)
    maps = [depth_map for estimate in estimates + odometry.finish() for depth_map in estimate.depth_maps]
    before = np.median(np.concatenate([error_at_tracks(one, one.depth_zero_code) for one in maps]))
    after = np.median(np.concatenate([error_at_tracks(one, one.depth_updated_code) for one in maps]))
    print(f"{len(maps)} maps miss the tracked points by {before:.1%} at the zero code, and by {after:.1%} as updated")
    return float(before), float(after)


if __name__ == "__main__":
    tyro.cli(main)
