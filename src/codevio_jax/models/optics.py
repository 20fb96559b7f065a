"""A lens that moves, for both NumPy and JAX arrays. Its optics are three figures in pixels.

The first two are how far a stabiliser has shifted the image along x and y. The third is the zoom: how far focusing has
changed the focal length.
"""

import numpy as np

from codevio_jax.geometry.arrays import AnyArray

RIGID_SIGMAS_PX = np.array([0.7, 0.7, 2.0])
"""Optics that vary less than this count as rigid. A vehicle's rigid camera shows up to half as much."""


def optics_jacobian(pixels: AnyArray, lens: AnyArray) -> AnyArray:
    """(..., 2, 3): how the optics move what a lens at rest shows at `pixels`."""
    xp = pixels.__array_namespace__()
    outward = (pixels - xp.broadcast_to(lens[2:4], pixels.shape)) / lens[0]
    return xp.concat([xp.broadcast_to(xp.eye(2), (*pixels.shape, 2)), outward[..., None]], axis=-1)


def through_lens_at_rest(pixels: AnyArray, lens: AnyArray, optics: AnyArray) -> AnyArray:
    """Where pixels (..., 2) would be without the optics, which are (3,) or (..., 3)."""
    xp = pixels.__array_namespace__()
    optics = xp.broadcast_to(optics, (*pixels.shape[:-1], 3))
    centre = xp.broadcast_to(lens[2:4], pixels.shape)
    return centre + (pixels - centre - optics[..., :2]) / (1 + optics[..., 2:] / lens[0])
