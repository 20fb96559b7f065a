"""What the user says about the node."""

from dataclasses import dataclass
from pathlib import Path

from codevio_jax.odometry import Config
from codevio_jax.recordings.choices import Choices


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`codevio ros --help` describes each."""

    config: Config
    choices: Choices
    """The topics, and what the calibration calls their cameras."""
    calib: tuple[Path, ...] = ()
    mask: Path | None = None
    odom_frame: str = "odom"
    map_frame: str = "map"
    base_frame: str | None = None
    publishes_tf: bool = True
    out: Path | None = None
    overwrite: bool = False

    @property
    def inputs(self) -> list[Path]:
        """What a run's folder must not replace."""
        return [*self.calib, *([Path(self.config.map).expanduser()] if self.config.map else [])]
