"""A camera's rotation from its tracks alone. It is rough: sideways travel passes for a turn."""

import numpy as np

from codevio_jax.geometry.host_rotations import skew
from codevio_jax.optimize import Cauchy, NormalEquations

USUAL_FOCAL = 0.7
"""Of the image's long side: between an action camera's and a phone's."""
_REWEIGHTINGS = 4


def rotation_from_tracks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rotation vector of first_from_second, from unit bearings (N, 3).

    The flow is linear in a turn and in a zoom, which takes up forward motion.
    """
    middle = (first + second) / 2
    of_zoom = middle * middle[:, 2:] - (0.0, 0.0, 1.0)
    jacobian = np.concatenate([skew(middle), of_zoom[..., None]], axis=-1)
    flow = second - first
    weights = np.ones((len(flow), 1))
    for _ in range(_REWEIGHTINGS):
        equations = NormalEquations.of((jacobian * weights[..., None]).reshape(-1, 4), -(flow * weights).ravel())
        motion = equations.damped(1e-9).solve()
        squares = np.sum((jacobian @ motion - flow) ** 2, axis=1, keepdims=True)
        weights = Cauchy(np.sqrt(np.median(squares)) + 1e-9).root_weight(squares)
    return motion[:3]


def guessed_bearings(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Of an unknown lens, as if it were a pinhole of the usual focal length."""
    centred = pixels - (width / 2, height / 2)
    rays = np.concatenate([centred, np.full_like(centred[..., :1], USUAL_FOCAL * max(width, height))], axis=-1)
    return rays / np.linalg.norm(rays, axis=-1, keepdims=True)
