"""What the filter is handed for each image."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.models.imu import ImuInterval


class Tracks(NamedTuple):
    """A feature keeps its slot for as long as it is tracked."""

    ids: Int[AnyArray, " tracks"]
    """-1 in an empty slot."""
    pixels: Float[AnyArray, "tracks 2"]


class Keyframe(NamedTuple):
    """A decoder, linearised at the zero code, at the pixels tracked in one kept image.

    It may come with that image or with a later one, so that the network can run beside the filter.
    """

    present: Bool[AnyArray, ""]
    clone: Int[AnyArray, ""]
    """That image's slot: `StepReport.clone`, which counts the kept images before it modulo `FilterConfig.clones`."""
    ids: Int[AnyArray, " tracks"]
    """That image's track ids; -1 where the depth map does not reach."""
    log_depth: Float[AnyArray, " tracks"]
    jacobian: Float[AnyArray, "tracks code"]
    """Of the log depth."""
    sigma: Float[AnyArray, " tracks"]
    """Of the log depth."""


class Frame(NamedTuple):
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
