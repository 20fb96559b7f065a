"""Keyframes' depth maps in, one dense map out."""

from codevio_jax.mapping.fusion import DenseMap
from codevio_jax.mapping.point_cloud import PointCloud

__all__ = ["DenseMap", "PointCloud"]
