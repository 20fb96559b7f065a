"""All of the estimator's settings. A `--config` file has one table for each part."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from math import inf
from typing import Any

from codevio_jax.calibration import ImuNoise
from codevio_jax.errors import InputError
from codevio_jax.filter import FilterConfig
from codevio_jax.frontend import FrontendConfig
from codevio_jax.initialize import StartConfig
from codevio_jax.keyframes import DepthConfig
from codevio_jax.runtime.schedule import MAX_LOOKAHEAD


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
    """Images that the tracker may run further ahead. Each delays the estimates by one more. `run` takes the most."""
    device: str = ""
    """Where the filter runs: "cpu", "gpu" or "gpu:1". JAX's default if empty."""

    def __post_init__(self) -> None:
        for name, value in _numbers(self):
            lowest, highest = _RANGES.get(name, (0 if name in _MAY_BE_ZERO else 1e-12, inf))
            if not lowest <= value <= highest or value == inf:
                allowed = f"from {lowest} to {highest}" if name in _RANGES else "that is positive"
                raise InputError(f"The setting {name} is {value}. Choose a value {allowed}.")
        if max(self.filter.features_per_update, self.filter.landmarks) > self.filter.tracks:
            raise InputError("filter.features_per_update and filter.landmarks must not exceed filter.tracks.")


_RANGES = {
    "lookahead": (0, MAX_LOOKAHEAD),
    "filter.clones": (4, 64),
    "filter.max_noise_factor": (1, 100),
    "filter.depth_pose_share": (0, 1),
    "filter.iterations": (1, 20),
    "filter.tracks": (30, 2000),
    "filter.landmarks": (0, 500),
    "frontend.max_pixels": (20_000, 10**8),
    "frontend.window_px": (5, 101),
    "frontend.pyramid_levels": (0, 8),
    "frontend.fast_threshold": (1, 254),
    "start.window_max_s": (0.5, 10),
    "start.max_time_offset_s": (0, 1),
}
_MAY_BE_ZERO = {
    "filter.extrinsic_sigma_rad",
    "filter.extrinsic_sigma_m",
    "filter.pinhole_sigma_px",
    "filter.time_offset_sigma_s",
    "filter.readout_sigma_s",
    "filter.distortion_sigma",
    "filter.drift_px",
    "filter.guessed_landmarks",
    "filter.clock_drift_sigma",
    "filter.time_offset_walk",
    "filter.depth_scale_sigma",
    "filter.scale_shrinkage",
    "filter.landmark_pause_s",
    "frontend.still_px",
    "frontend.keep_min_s",
    "frontend.keep_max_s",
    "frontend.keep_parallax_px",
    "start.accel_scale_sigma",
    "gyro_gain_noise",
    *(f"min_imu_noise.{density.name}" for density in fields(ImuNoise)),
}


def _numbers(settings: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    for name in (setting.name for setting in fields(settings)):
        value = getattr(settings, name)
        if is_dataclass(value):
            yield from _numbers(value, f"{prefix}{name}.")
        elif isinstance(value, int | float) and not isinstance(value, bool):
            yield prefix + name, value
