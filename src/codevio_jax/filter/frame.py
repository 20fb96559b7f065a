"""What the filter is handed for each image."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from codevio_jax.geometry.lenses import AnyArray


class Observations(NamedTuple):
    """A feature keeps its slot for as long as camera 0 tracks it."""

    ids: Int[AnyArray, "*images tracks"]
    """-1 in an empty slot."""
    pixels: Float[AnyArray, "*images tracks cameras 2"]
    """NaN where a camera has not found the feature."""


class Capture(NamedTuple):
    """What the front end makes of the images of one instant."""

    observations: Observations
    time_offset_s: Float[AnyArray, "*images"]
    """The state was propagated to the image's stamp plus this. The filter bridges the gap to its own estimate."""
    time_sigma_s: Float[AnyArray, "*images"]
    """The jitter of the image's stamp."""
    keep: Bool[AnyArray, "*images"]
    """Whether this image stays in the window. One that does not can update the landmarks only."""
    still: Bool[AnyArray, "*images"]
    """Whether the camera seems not to have moved since the last kept image."""
    is_repeat: Bool[AnyArray, "*images"]
    """The picture is an older one again, and says nothing."""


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
