"""All of the estimator's settings. A `--config` file has one table for each part."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from codevio_jax.calibration import ImuNoise
from codevio_jax.errors import InputError
from codevio_jax.filter import FilterConfig
from codevio_jax.frontend import FrontendConfig
from codevio_jax.initialize import StartConfig
from codevio_jax.keyframes import DepthConfig
from codevio_jax.odometry.ranges import check_range


@dataclass(frozen=True)
class Config:
    frontend: FrontendConfig = field(default_factory=FrontendConfig)
    start: StartConfig = field(default_factory=StartConfig)
    filter: FilterConfig = field(default_factory=FilterConfig)
    depth: DepthConfig = field(default_factory=DepthConfig)
    min_imu_noise: ImuNoise = field(default_factory=lambda: ImuNoise(1.7e-4, 2e-5, 4e-3, 3e-3))
    """Floors under the calibration's figures, which are measured at rest or copied from a data sheet."""
    gyro_gain_noise: float = 0.003
    """Added to the gyro's noise density for each rad / s beyond 0.7, where errors of its scales and axes dominate."""
    overlap: bool = True
    """Track each image while the filter works on the one before. Off, estimates come one image sooner, but slower."""
    lookahead: int = 0
    """Images that tracker and filter may run ahead. Each may delay the estimates by one more. `run` takes the most."""
    device: str = ""
    """Where the filter runs: "cpu", "gpu" or "gpu:1". If empty, the CPU, and the network on JAX's default."""
    live: bool = False
    """The estimator has its own thread, and no call waits for it. If it falls behind, it sheds depth, then images."""
    live_map: bool = False
    """Fuse the depth maps as they come, for `Odometry.distance`."""
    loops: bool = False
    """Close loops while running, and keep a map of the places. The filter's own poses stay as they are."""
    map: str = ""
    """The folder of an earlier run that kept such a map. The rig is sought in it, and then follows it."""
    stereo: bool = False
    """Use a recording's second camera. Without it, `Odometry` compiles for two only when the first pair comes."""

    def __post_init__(self) -> None:
        for name, value in _numbers(self):
            check_range(name, value)
        if max(self.filter.features_per_update, self.filter.landmarks) > self.filter.tracks:
            raise InputError("filter.features_per_update and filter.landmarks must not exceed filter.tracks.")
        if self.filter.min_depth_m >= self.filter.max_depth_m:
            raise InputError("filter.min_depth_m must be less than filter.max_depth_m.")


def _numbers(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in (setting.name for setting in fields(settings)):
        value = getattr(settings, name)
        if is_dataclass(value):
            yield from _numbers(value, f"{prefix}{name}.")
        elif isinstance(value, int | float | np.number) and not isinstance(value, bool):
            yield prefix + name, value
