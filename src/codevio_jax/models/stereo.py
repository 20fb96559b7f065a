"""The noise of a stereo match, and the prior of a stereo rig's lenses.

The second camera's pixel is found by aligning the patch around the first camera's. So it has all of that pixel's error,
white and drifting, and the matching's own on top. The difference of the two residuals has only the latter.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from codevio_jax.models.rig import PINHOLE, REFINED_DISTORTION, Rig

MATCHES_PER_TRACK = 2
"""A track's first and last. A corner is mismatched alike in every image, so those between add cost and little else."""
_LEAST_DETERMINANT = 1e-6
# Shares of one camera's sigmas. Every stereo depth follows the focal length, which must therefore not take up the
# lens's other errors, as fx does in a turn if it is free and apart from fy.
_PINHOLE_SHARE, _ASPECT_SHARE, _SECOND_LENS_SHARE = 0.5, 0.1, 0.5
_FX, _FY = 0, 1


def lens_mixing(rig: Rig) -> np.ndarray:
    """Takes independent errors, each with one camera's sigma, to those of both lenses.

    Two lenses that were calibrated together err alike: the second has the first one's errors, and smaller ones.
    """
    first, second = rig.cameras
    one = np.eye(len(first.lens))
    one[_FY, [_FX, _FY]] = 1.0, _ASPECT_SHARE
    one[PINHOLE] *= _PINHOLE_SHARE
    shared = one.copy()
    shared[REFINED_DISTORTION] *= first.model == second.model
    return np.block([[one, np.zeros_like(one)], [shared, _SECOND_LENS_SHARE * one]])


def first_from_second_pixels(of_first: Float[Array, "2 3"], of_second: Float[Array, "2 3"]) -> Float[Array, "2 2"]:
    """Takes a small move in the second image to that in the first, given each pixel's Jacobian for the point."""
    (a, b), (c, d) = of_second[:, :2]
    determinant = a * d - b * c
    inverse = jnp.array([[d, -b], [-c, a]]) / jnp.where(jnp.abs(determinant) > _LEAST_DETERMINANT, determinant, 1.0)
    return jnp.sum(of_first[:, :2, None] * inverse[None], axis=1)


def match_rows(first: Float[Array, "2 columns"], second: Float[Array, "2 columns"]) -> Float[Array, "2 columns"]:
    """From both cameras' rows [H_f ... r] of one instant, those of the match alone, in the first camera's pixels."""
    mapping = first_from_second_pixels(first[:, :3], second[:, :3])
    return jnp.sum(mapping[..., None] * second[None], axis=1) - first
