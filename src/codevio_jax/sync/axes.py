"""The 48 orders and signs in which a sensor's axes can be stored."""

from itertools import permutations, product

import numpy as np

_CHOICES = list(product(permutations(range(3)), product((1, -1), repeat=3)))
"""For each true axis, the stored column and its sign. The first changes nothing."""
CHOICE_MATRICES = np.array([np.eye(3)[list(columns)] * np.array(signs)[:, None] for columns, signs in _CHOICES])
CHOICE_COUNT = len(_CHOICES)
ALL_REVERSED = _CHOICES.index(((0, 1, 2), (-1, -1, -1)))


def choice_text(index: int) -> str:
    """As `--accel-axes` takes it."""
    return ",".join("-" * (sign < 0) + "xyz"[column] for column, sign in zip(*_CHOICES[index], strict=True))
