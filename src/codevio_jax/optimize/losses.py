"""Robust losses, for iteratively reweighted least squares."""

from typing import NamedTuple

import numpy as np


class Cauchy(NamedTuple):
    """rho(s) = c^2 log(1 + s / c^2), of a residual's squared length s."""

    scale: float | np.ndarray
    """c: the length at which a residual has half its weight. An array gives each residual its own."""

    def cost(self, squares: np.ndarray) -> np.ndarray:
        return self.scale**2 * np.log1p(squares / self.scale**2)

    def root_weight(self, squares: np.ndarray) -> np.ndarray:
        """sqrt(rho'(s)), by which both the residual and its Jacobian are to be multiplied."""
        return 1 / np.sqrt(1 + squares / self.scale**2)
