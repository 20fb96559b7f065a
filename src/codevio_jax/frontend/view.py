"""What the front end gives for each image."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from codevio_jax.sensors.images import Image

MIN_SHARED_TRACKS = 12
"""With fewer, two images say nothing reliable about the motion between them."""


@dataclass(frozen=True, eq=False)
class View:
    """The tracks in one image. A feature keeps its slot for life."""

    time_s: float
    """On the camera's clock."""
    ids: np.ndarray
    """-1 in an empty slot."""
    pixels: np.ndarray
    bearings: np.ndarray
    keep: bool = False
    """Stays in the filter's window. Only such an image starts new tracks."""
    resting_s: float = 0.0
    """For how long the camera has seemed not to move."""
    is_repeat: bool = False
    """These are an earlier image's tracks: the picture is that one again, or it `is_skipped`."""
    second: "View | None" = None
    """Those of the tracks that were matched in the second camera's image, in the same slots."""
    is_skipped: bool = False
    """It could not have been kept, and the tracks will be found in the next without it."""

    @classmethod
    def empty(cls, time_s: float, slots: int) -> "View":
        return cls(time_s, ids=np.full(slots, -1), pixels=np.zeros((slots, 2)), bearings=np.zeros((slots, 3)))

    @property
    def track_count(self) -> int:
        return int(np.sum(self.ids >= 0))

    @property
    def second_pixels(self) -> np.ndarray:
        """NaN for a track without a match."""
        if self.second is None:
            return np.full_like(self.pixels, np.nan)
        return np.where(self.second.ids[:, None] >= 0, self.second.pixels, np.nan)

    def shared_with(self, other: "View") -> np.ndarray:
        return (self.ids == other.ids) & (self.ids >= 0)

    def with_tracks(self, slots: np.ndarray, ids: np.ndarray, pixels: np.ndarray, bearings: np.ndarray) -> "View":
        def filled(table: np.ndarray, values: np.ndarray) -> np.ndarray:
            table = table.copy()
            table[slots] = values
            return table

        return replace(
            self,
            ids=filled(self.ids, ids),
            pixels=filled(self.pixels, pixels),
            bearings=filled(self.bearings, bearings),
        )


class StereoFault(NamedTuple):
    """Why the second camera's images cannot be used."""

    cause: Literal["reversed", "misaligned", "delayed"]
    size: float = 0.0
    """The pixels by which matches miss their epipolar curves, or the milliseconds by which the second image is late."""


@dataclass(frozen=True, eq=False)
class TrackedImage:
    image: Image
    view: View
    is_pair: bool = False
    """It came with the second camera's image, whether or not that was matched."""
    stereo_fault: StereoFault | None = None

    @property
    def time_s(self) -> float:
        return self.view.time_s


@dataclass(frozen=True, eq=False)
class ImageTracks:
    """The tracks in one image."""

    time_s: float
    """On the camera's clock."""
    stamp_sigma_s: float
    ids: np.ndarray
    pixels: np.ndarray
    picture: np.ndarray | None = None
    """The image as JPEG, if it is one by which a place is to be recognised."""
    second_pixels: np.ndarray | None = None
    """In the second camera; NaN for a track without a match."""
