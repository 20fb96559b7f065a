"""Keyframes' depth maps in, one coloured mesh out. docs/architecture.md describes the method."""

from codevio_jax.mapping.fusion import DenseMap
from codevio_jax.mapping.mesh import Mesh

__all__ = ["DenseMap", "Mesh"]
