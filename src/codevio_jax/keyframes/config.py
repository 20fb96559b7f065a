"""The settings of the depth maps."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class DepthConfig:
    enabled: bool = True
    """Off, the filter is a plain MSCKF and no network is loaded."""
    weights: str = ""
    """A weights file, or the name of a shipped network; `compact` if empty."""
    jacobian: Literal["fd", "jacfwd"] = "fd"
    keyframe_interval: int = 2
    """Every so-manyth image that is kept in the window gets a code: the paper's p."""
    sparse_input: bool = True
    """Whether the network is given the marginalised features."""
    complete_again: bool = True
    """Run the network once more on a keyframe whose points have tripled by the time it leaves the window."""
    device: str = ""
    """Where the network runs, as `Config.device`, which it follows if empty."""
