"""The filter alone, for one camera and a caller who supplies the IMU's noise, the clock and the keyframes' rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from codevio_jax.calibration import Calibration
from codevio_jax.filter.camera_clones import with_camera_clones, with_imu_clones
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Capture, Keyframe, Observations
from codevio_jax.filter.propagation import propagate
from codevio_jax.filter.report import StepReport
from codevio_jax.filter.state import FilterState, starting_state
from codevio_jax.filter.stepping import observe, require_float64
from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.models.imu import ImuInterval, Navigation
from codevio_jax.models.rig import rig_of


class Tracks(NamedTuple):
    """A feature keeps its slot for as long as it is tracked."""

    ids: Int[AnyArray, " tracks"]
    """-1 in an empty slot."""
    pixels: Float[AnyArray, "tracks 2"]


class Frame(NamedTuple):
    """What `step` is handed for one image."""

    imu: ImuInterval
    tracks: Tracks
    time_offset_s: Float[AnyArray, ""]
    """`imu` ends at the image's stamp plus this. The filter bridges the gap to its own estimate of the offset."""
    time_sigma_s: Float[AnyArray, ""]
    """The jitter of the image's stamp."""
    keep: Bool[AnyArray, ""]
    """Whether this image stays in the window. One that does not can update the landmarks only."""
    still: Bool[AnyArray, ""]
    """Whether the camera seems not to have moved since the last kept image."""
    keyframe: Keyframe | None = None
    is_repeat: Bool[AnyArray, ""] | bool = False
    """The picture is an older one again, and says nothing. The filter only propagates."""


def initial_state(
    calibration: Calibration,
    navigation: Navigation,
    covariance: np.ndarray,
    config: FilterConfig,
    codes: int = 0,
    code_size: int = 0,
) -> FilterState:
    """An empty window with room for `codes` keyframes, as NumPy arrays.

    `covariance` is 16 x 16, of the errors of `navigation` in the order of its fields.
    """
    navigation = jax.tree.map(lambda value: np.array(value, float), navigation)
    state = starting_state(rig_of(calibration), navigation, np.array(covariance, float), config, codes, code_size)
    return with_camera_clones(state)


def step(state: FilterState, frame: Frame, config: FilterConfig) -> tuple[FilterState, StepReport]:
    """Advance the filter to one image and apply everything that it observed. Needs `jax.enable_x64`."""
    return update(propagate(_in_float64(state), frame.imu), frame, config)


def update(state: FilterState, frame: Frame, config: FilterConfig) -> tuple[FilterState, StepReport]:
    """The part of `step` after `propagate`."""
    frame = jax.tree.map(jnp.asarray, frame)
    capture = Capture(
        observations=Observations(frame.tracks.ids, frame.tracks.pixels[:, None]),
        time_offset_s=frame.time_offset_s,
        time_sigma_s=frame.time_sigma_s,
        keep=frame.keep,
        still=frame.still,
        is_repeat=frame.is_repeat,
    )
    state, report = observe(with_imu_clones(_in_float64(state)), frame.imu, capture, frame.keyframe, config)
    return with_camera_clones(state), report


def _in_float64(state: FilterState) -> FilterState:
    require_float64()
    state = jax.tree.map(jnp.asarray, state)
    if state.covariance.dtype != jnp.float64:
        raise TypeError("The filter's state is not float64. Make it inside `with jax.enable_x64():`.")
    return state
