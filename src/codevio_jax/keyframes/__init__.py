"""A keyframe's life: its view, its sparse points, its code and its depth map."""

from codevio_jax.keyframes.config import DepthConfig

__all__ = ["DepthConfig"]
