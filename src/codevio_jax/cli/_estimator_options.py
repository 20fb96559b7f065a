"""The arguments that choose the estimator's settings."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import tyro

from codevio_jax.odometry import Config
from codevio_jax.settings_file import read_toml


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions:
    no_depth: bool = False
    """Poses only: a plain MSCKF, with no network loaded."""
    weights: Annotated[Path | None, tyro.conf.arg(metavar="FILE|NAME")] = None
    """Another trained network: a file, or large-grey-sparse, large-rgb-sparse, large-grey or large-rgb."""
    jacobian: Annotated[Literal["fd", "jacfwd"] | None, tyro.conf.arg(metavar="{fd,jacfwd}")] = None
    """How the code Jacobian is computed. Default: fd."""
    config: Annotated[Path | None, tyro.conf.arg(metavar="FILE.toml")] = None
    """Any estimator setting. The other options win over it."""
    device: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """Where the filter and the network run: cpu, gpu or gpu:1. Default: cpu, and a GPU if any for the network."""
    network_device: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """Where the network runs, if not with the filter."""
    loops: bool = False
    """Close loops while running, and save a map of the places."""
    map: Annotated[Path | None, tyro.conf.arg(metavar="RUN_DIR")] = None
    """Find the rig in the map of an earlier run that had --loops or --refine, and follow it."""

    def settings(self) -> Config:
        config = read_toml(self.config, Config) if self.config else Config()
        depth = replace(
            config.depth,
            enabled=config.depth.enabled and not self.no_depth,
            weights=str(self.weights or config.depth.weights),
            jacobian=self.jacobian or config.depth.jacobian,
            device=self.network_device or config.depth.device,
        )
        return replace(
            config,
            depth=depth,
            device=self.device or config.device,
            loops=self.loops or config.loops,
            map=str(self.map or config.map),
        )
