"""Semi-global matching (Hirschmüller, 2008): each pixel's costs speak for its neighbours along rows and columns."""

from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_STEP_COST = 3.0  # P1, for going to the next hypothesis
_JUMP_COST = 30.0  # what P2 adds to it, for going to any other
_EDGE_LEVELS = 15.0  # a jump is cheaper by 1 / e across an edge of so many grey levels
_NEVER = 1e4


def path_costs(costs: Float[Array, "k h w"], grey: Float[Array, "h w"]) -> Float[Array, "k h w"]:
    """The sum over four directions of the least cost of a path that ends with each hypothesis."""
    along_columns = _both_ways(costs.transpose(1, 0, 2), grey).transpose(1, 0, 2)
    along_rows = _both_ways(costs.transpose(2, 0, 1), grey.T).transpose(1, 2, 0)
    return along_columns + along_rows


def _both_ways(costs: Float[Array, "steps k paths"], grey: Float[Array, "steps paths"]) -> Array:
    """The paths that run backwards lie beside the others, so that one loop does all."""
    costs = jnp.concatenate([costs, costs[::-1]], axis=-1)
    grey = jnp.concatenate([grey, grey[::-1]], axis=-1)
    edges = jnp.abs(jnp.diff(grey, axis=0))
    jump_costs = _STEP_COST + _JUMP_COST * jnp.exp(-edges / _EDGE_LEVELS)
    last, others = lax.scan(_step, costs[0], (costs[1:], jump_costs))
    forwards, backwards = jnp.split(jnp.concatenate([others, last[None]]), 2, axis=-1)
    return forwards + backwards[::-1]


def _step(so_far: Array, pixel: tuple[Array, Array]) -> tuple[Array, Array]:
    """L(p, d) = C(p, d) + min(L(q, d), L(q, d +- 1) + P1, min L(q) + P2) - min L(q), with q the pixel before p."""
    own_costs, jump_cost = pixel
    padded = jnp.pad(so_far, ((1, 1), (0, 0)), constant_values=_NEVER)
    smoothly = jnp.minimum(so_far, jnp.minimum(padded[2:], padded[:-2]) + _STEP_COST)
    least = reduce(jnp.minimum, so_far)  # a chain of minima fuses with its neighbours on a CPU; a reduction does not
    return own_costs + jnp.minimum(smoothly - least, jump_cost), so_far
