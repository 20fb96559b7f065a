"""The whole estimator as one pure function, to scan, batch and differentiate inside `jax.enable_x64()`."""

from importlib import import_module
from typing import Any

from codevio_jax.depth.decoder import Decoder, SparseDepth
from codevio_jax.estimator.measurements import Measurement, Motion, Readings
from codevio_jax.estimator.sequence import Parameters, Sequence, stack
from codevio_jax.estimator.stepping import Result, initial_state, run, step

__all__ = [
    "Decoder",
    "Measurement",
    "Motion",
    "Parameters",
    "Readings",
    "Result",
    "Sequence",
    "SparseDepth",
    "initial_state",
    "prepare",
    "run",
    "stack",
    "step",
]


def __getattr__(name: str) -> Any:
    if name == "prepare":  # It runs `Odometry`, which is built from this package.
        return import_module("codevio_jax.preparation").prepare
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
