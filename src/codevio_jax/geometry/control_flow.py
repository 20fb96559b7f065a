"""Branches and loops that stay cheap under `vmap`, and can be differentiated in reverse.

Under `vmap`, `lax.cond` does the work of both branches always. These do it only if some member of the batch needs it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

Tree = TypeVar("Tree")

recomputed = partial(jax.checkpoint, prevent_cse=False)
"""A gradient stores only the inputs of such a function, and computes the rest again."""


def when(condition: ArrayLike, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)` if the condition holds, and else `tree`."""
    condition = jnp.asarray(condition)

    def change_those_that_asked(old: Tree) -> Tree:
        asked = _asked(condition)
        return jax.tree.map(lambda new, kept: new if new is kept else jnp.where(asked, new, kept), change(old), old)

    return lax.cond(_any_in_batch(condition), change_those_that_asked, lambda same: same, tree)


def repeat_while(
    condition: Callable[[Tree], Array], change: Callable[[Tree], Tree], tree: Tree, at_most: int | None
) -> Tree:
    """Only with a bound can it be differentiated in reverse. Each round is then computed again, and not stored."""
    if at_most is None:
        return lax.while_loop(condition, change, tree)

    # The inner checkpoint keeps a skipped round from filling stores with zeros. The outer one keeps the loop from
    # storing its constants once for each round.
    @recomputed
    def one_round(old: Tree) -> Tree:
        return when(condition(old), recomputed(change), old)

    def all_rounds(first: Tree) -> Tree:
        return lax.fori_loop(0, at_most, lambda _, old: one_round(old), first, unroll=False)

    return when(condition(tree), all_rounds, tree)


def member_by_member_on_cpu(function: Callable[[], Tree]) -> Tree:
    """`function()`. On a CPU, `vmap` makes a loop of it: a batch of large states would fall out of the caches.

    A derivative of it is batched as usual, since JAX cannot transpose a rule for `vmap`.
    """
    if jax.default_backend() != "cpu":
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def evaluate(inputs: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    def differentiate(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> Any:
        (inputs,), (changes,) = primals, tangents
        moved = {index: change for index, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

        def of_moved(values: dict[int, Any]) -> list[Any]:
            return evaluate([values.get(index, value) for index, value in enumerate(inputs)])

        return jax.jvp(of_moved, ({index: inputs[index] for index in moved},), (moved,))

    looped = jax.custom_jvp(lambda inputs: sequential_vmap(evaluate)(inputs))
    looped.defjvp(differentiate, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), looped(list(traced.consts)))


@custom_vmap
def _any_in_batch(condition: Array) -> Array:
    return condition


@_any_in_batch.def_vmap
def _any_over_axis(size: int, is_batched: Any, conditions: Array) -> tuple[Array, bool]:
    return _any_in_batch(conditions.any()), False


@custom_vmap
def _asked(condition: Array) -> Array:
    """Inside the branch. Without a batch it is a constant, and the compiler drops the choice."""
    return jnp.ones_like(condition)


@_asked.def_vmap
def _asked_by_each(size: int, is_batched: Any, conditions: Array) -> tuple[Array, bool]:
    return conditions, is_batched[0]
