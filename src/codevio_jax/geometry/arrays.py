"""For code that is written once for both NumPy and JAX. There `xp` is the arrays' own namespace."""

from collections.abc import Callable
from typing import Any

import numpy as np

AnyArray = Any  # a NumPy or a JAX array


def repeat(xp: Any, count: int, advance: Callable[[AnyArray, AnyArray], AnyArray], value: AnyArray) -> AnyArray:
    """`value = advance(index, value)` for each index below `count`."""
    if xp is np:
        for index in range(count):
            value = advance(index, value)
        return value
    from jax import lax  # Unrolled, the steps would dominate the filter's compile time.

    return lax.fori_loop(0, count, advance, value)
