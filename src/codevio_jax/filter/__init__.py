"""The MSCKF with codes, as pure functions over one state pytree. Use them inside `jax.enable_x64()`."""

from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Keyframe
from codevio_jax.filter.propagation import propagate
from codevio_jax.filter.report import StepReport
from codevio_jax.filter.single_camera import Frame, Tracks, initial_state, step, update
from codevio_jax.filter.state import FilterState
from codevio_jax.models.imu import ImuInterval, Navigation

__all__ = [
    "FilterConfig",
    "FilterState",
    "Frame",
    "ImuInterval",
    "Keyframe",
    "Navigation",
    "StepReport",
    "Tracks",
    "initial_state",
    "propagate",
    "step",
    "update",
]
