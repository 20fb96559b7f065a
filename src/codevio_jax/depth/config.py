"""What kind of network a set of weights belongs to."""

from dataclasses import dataclass
from typing import Literal

from codevio_jax.errors import InputError

MAP_SIZE = 224
"""Side of the square image that the network reads and of the maps that it predicts, in pixels."""

MAX_POINTS = 320
"""Most sparse points that the shipped network was trained to read."""

DEFAULT_POINT_SIGMA = 0.01
"""Standard deviation of a sparse point's log depth when the caller knows none."""


@dataclass(frozen=True)
class NetworkConfig:
    """The architecture. It is stored with the weights, and is static under `jax.jit`."""

    preset: Literal["compact", "large", "paper"] = "compact"
    channels: int = 1
    """1 for grey images, 3 for RGB."""
    sparse: bool = True
    """Whether the network reads sparse depth besides the image."""
    code_size: int = 32
    revision: int = 1
    """Of the `paper` preset's UNet. Train 2: in 1 the sparse depths are all but lost. The other presets have only 1."""

    def __post_init__(self) -> None:
        if self.preset not in ("compact", "large", "paper"):
            raise InputError(f"The network's preset is {self.preset!r}. Use 'compact', 'large' or 'paper'.")
        if self.channels not in (1, 3):
            raise InputError(f"The network's channels is {self.channels!r}. Use 1 for grey or 3 for RGB.")
        if not isinstance(self.code_size, int) or not 1 <= self.code_size <= 128:
            raise InputError(f"The network's code_size is {self.code_size!r}. Use a whole number from 1 to 128.")
        if self.revision not in ((1, 2) if self.preset == "paper" else (1,)):
            raise InputError(f"The network's revision is {self.revision!r}. Use 1, or 2 with the preset 'paper'.")

    @property
    def size(self) -> int:
        """Side of the image and of the maps, in pixels."""
        return MAP_SIZE

    @property
    def unet_channels(self) -> int:
        """Of the image that the trained layers read. In `large`, only the pretrained encoder sees colour."""
        return 1 if self.preset == "large" else self.channels
