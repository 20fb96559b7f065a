"""Samples in, estimates out: joins the front end, the start, the filter and the network."""

from codevio_jax.keyframes import DepthConfig
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.odometry import Odometry

__all__ = ["Config", "DepthConfig", "Odometry"]
