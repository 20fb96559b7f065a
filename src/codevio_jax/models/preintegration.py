"""IMU preintegration by the midpoint rule, with its Jacobians. Written once for both NumPy and JAX arrays.

Gravity and the first velocity are left out (Lupton and Sukkarieh, 2012), so the result depends on the readings alone.
"""

from typing import NamedTuple

import numpy as np

from codevio_jax.geometry import host_rotations
from codevio_jax.geometry.lenses import AnyArray

ROTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
"""The rows of a Jacobian. An error of rotation is a turn put before it."""


class Preintegration(NamedTuple):
    """Steps of mean readings, in axes that do not turn. An edge is the start of a step, or the end of the last."""

    steps_s: AnyArray
    """(steps,)"""
    rotations: AnyArray
    """(steps + 1, 3, 3): the IMU's orientation at each edge."""
    midway: AnyArray
    """(steps, 3, 3): the same in the middle of each step."""
    velocity_increments: AnyArray
    """(steps, 3)"""

    def remaining_s(self, edges: AnyArray = None) -> AnyArray:
        """(..., steps): from the middle of each step to each of `edges`, by default the last; 0 for a later step."""
        remaining_s = after_each_step(self.steps_s)
        if edges is None:
            return remaining_s
        beyond_s = self.steps_s.sum() - self._is_before(edges) @ self.steps_s
        return (remaining_s - beyond_s[..., None]) * self._is_before(edges)

    def velocities(self) -> AnyArray:
        """(steps + 1, 3): the change of velocity up to each edge."""
        xp = self.velocity_increments.__array_namespace__()
        return xp.pad(self.velocity_increments.cumsum(0), ((1, 0), (0, 0)))

    def positions(self, edges: AnyArray = None) -> AnyArray:
        """(..., 3): the change of position up to each of `edges`."""
        return (self.remaining_s(edges)[..., None] * self.velocity_increments).sum(-2)

    def jacobians(self, edges: AnyArray = None) -> tuple[AnyArray, AnyArray]:
        """(..., steps, 9, 3): of the motion up to each of `edges`, for each step's extra turn and velocity increment.

        Both are in the IMU's axes. Any other Jacobian is a sum of these: a bias's has the weights `-steps_s`.
        """
        xp = self.midway.__array_namespace__()
        remaining_s = self.remaining_s(edges)[..., None]
        increments = self.velocity_increments
        midway = self.midway
        if edges is not None:
            increments = increments * self._is_before(edges)[..., None]
            midway = midway * self._is_before(edges)[..., None, None]

        def of_tilt(pushes: AnyArray) -> AnyArray:
            """A turn about each of the IMU's axes tilts all that comes after it."""
            later = after_each_step(pushes.swapaxes(0, -2)).swapaxes(0, -2)
            return xp.cross(midway, later[..., None], axis=-2)

        of_turn = xp.concatenate([midway, of_tilt(increments * remaining_s), of_tilt(increments)], axis=-2)
        of_increment = xp.concatenate([xp.zeros_like(midway), midway * remaining_s[..., None], midway], axis=-2)
        return of_turn, of_increment

    def _is_before(self, edges: AnyArray) -> AnyArray:
        return np.arange(len(self.steps_s)) < edges[..., None]


def preintegrate(rates: AnyArray, forces: AnyArray, steps_s: AnyArray, start: AnyArray = None) -> Preintegration:
    """Of mean readings (steps, 3) less their biases, from the orientation `start`. JAX's if the rates are."""
    xp = rates.__array_namespace__()
    steps_s = xp.broadcast_to(steps_s, len(rates))
    rotations, midway = _orientations(xp.eye(3) if start is None else start, rates * steps_s[:, None])
    increments = sum(midway[..., axis] * forces[:, axis, None] for axis in range(3)) * steps_s[:, None]
    return Preintegration(steps_s, rotations, midway, increments)


def after_each_step(values: AnyArray) -> AnyArray:
    """For each step, the sum from its middle to the end of the interval."""
    if isinstance(values, np.ndarray):
        return values[::-1].cumsum(0)[::-1] - values / 2
    steps = len(values)  # XLA compiles and runs a product sooner than a cumulative sum.
    return (np.triu(np.ones((steps, steps))) - np.eye(steps) / 2).astype(values.dtype) @ values


def _orientations(start: AnyArray, turns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """At each edge, and in the middle of each step."""
    if isinstance(turns, np.ndarray):
        rotations = start @ host_rotations.chain(turns)
        return rotations, rotations[:-1] @ host_rotations.exp(turns / 2)

    import jax.numpy as jnp  # Readers of recordings preintegrate too, and need no JAX.
    from jax import lax

    from codevio_jax.geometry.rotations import exp

    def turn(rotation: AnyArray, half: AnyArray) -> tuple[AnyArray, tuple[AnyArray, AnyArray]]:
        midway = rotation @ half
        return midway @ half, (rotation, midway)

    end, (starts, midway) = lax.scan(turn, start, exp(turns / 2))
    return jnp.concatenate([starts, end[None]]), midway
