"""What a `Recording` needs of a folder, a bag or a video."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from codevio_jax.recordings.samples.rows import StampedRows
from codevio_jax.recordings.samples.units import StatedUnits


class Decoder(Protocol):
    def __call__(self, colour: bool = False) -> np.ndarray:
        """Grey of 8 or 16 bits; with `colour`, RGB if the image has it. Or raises `UnreadableImageError`."""


class StoredImage(NamedTuple):
    time_ns: int
    place: str
    """Its file or message, for warnings."""
    decode: Decoder
    """Safe on any thread."""


class ImageSource(Protocol):
    @property
    def name(self) -> str: ...

    def images(self) -> Iterator[StoredImage]:
        """In time order."""

    def times_ns(self, end_ns: int = 2**63) -> np.ndarray:
        """The stamps up to that one. In a bag this takes a pass over the file."""

    def count(self) -> int:
        """At little cost."""

    def first_times_ns(self) -> np.ndarray:
        """As many stamps as can be had at little cost; at least one."""

    def examples(self) -> Iterator[StoredImage]:
        """A few images, spread as widely as can be done at little cost."""


class ImuSource(Protocol):
    name: str
    stated_units: StatedUnits
    cheap_rows: int
    """How many can be read before a run without a wait."""

    def blocks(self) -> Iterator[StampedRows]:
        """Gyro x, y, z and accelerometer x, y, z, finite. In time order, but for stamps that are a little off."""

    def place(self, number: int) -> str:
        """Where one of `StampedRows.numbers` is."""
