"""CodeVIO in JAX: metric poses and dense depth from one camera and an IMU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from codevio_jax import forks  # noqa: F401 (it has to be there before a fork, to see it)

if TYPE_CHECKING:
    from codevio_jax import estimator
    from codevio_jax.calibration import Calibration, Camera, ImuNoise, SecondCamera
    from codevio_jax.depth import complete_depth
    from codevio_jax.errors import EstimatorError, InputError
    from codevio_jax.estimates import DepthMap, Estimate, Status
    from codevio_jax.findings import Finding, Trust
    from codevio_jax.odometry import Config, Odometry
    from codevio_jax.recordings import open_recording

__all__ = [
    "Calibration",
    "Camera",
    "Config",
    "DepthMap",
    "Estimate",
    "EstimatorError",
    "Finding",
    "ImuNoise",
    "InputError",
    "Odometry",
    "SecondCamera",
    "Status",
    "Trust",
    "complete_depth",
    "estimator",
    "open_recording",
]

# Imported on first use: `codevio --help` must not wait for JAX, nor `run --no-depth` for Flax.
_NAMES_BY_MODULE = {
    "calibration": ("Calibration", "Camera", "ImuNoise", "SecondCamera"),
    "depth": ("complete_depth",),
    "errors": ("EstimatorError", "InputError"),
    "estimates": ("DepthMap", "Estimate", "Status"),
    "findings": ("Finding", "Trust"),
    "odometry": ("Config", "Odometry"),
    "recordings": ("open_recording",),
}


def __getattr__(name: str) -> Any:
    if name == "estimator":
        return import_module(f"{__name__}.estimator")
    if name == "__version__":
        return import_module("importlib.metadata").version("codevio-jax")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
