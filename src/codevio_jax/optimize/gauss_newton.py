"""Gauss-Newton with a backtracking line search. A problem is a class with the three members of `Fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

_STEP_SHARES = (0.4, 0.1, 0.02, 0.0)  # tried in turn where the whole step raises the cost


class Equations(Protocol):
    """Such as `NormalEquations` and `Schur`."""

    @property
    def gradient(self) -> np.ndarray:
        """(..., n): half the cost's."""

    def solve(self) -> np.ndarray:
        """(..., n): the Gauss-Newton step."""


class Fit(Protocol):
    """A problem at one value of its unknowns, or a batch of independent problems, such as hypotheses."""

    @property
    def cost(self) -> float | np.ndarray:
        """The sum of the squared whitened residuals, each under its loss. For a batch, an array."""

    def linearized(self) -> Equations: ...

    def moved(self, step: np.ndarray, /) -> Self:
        """Under the same noise model, so that the two costs compare. It may project or shorten the step."""


FitT = TypeVar("FitT", bound=Fit)


@dataclass(frozen=True, eq=False)
class Descent(Generic[FitT]):
    """The outcome of one iteration."""

    fit: FitT
    equations: Any
    """What `linearized` gave before the step."""
    fall: float
    """Of the cost, as a share; the largest in a batch. It is zero if no step was worth taking, or none helped."""


def minimize(
    fit: FitT,
    iterations: int,
    *,
    tolerance: float = 0.0,
    relative_tolerance: float = 0.0,
    reweight: Callable[[Descent[FitT]], tuple[FitT, bool]] | None = None,
) -> Descent[FitT]:
    """The last of at most `iterations`. No step raises the cost.

    It ends once a step promises to lower the cost by less than `tolerance`, or has lowered it by less than the share
    `relative_tolerance`. `reweight` is for a noise model that is fitted along the way: after each step it gives the fit
    under the new model, and whether that model has settled.
    """
    for remaining in reversed(range(iterations)):
        descent = _descend(fit, tolerance)
        fit, is_settled = reweight(descent) if reweight else (descent.fit, True)
        if remaining == 0 or (is_settled and descent.fall <= relative_tolerance):
            return Descent(fit, descent.equations, descent.fall)
        del descent  # or two factorisations would be in memory at once
    raise ValueError("there must be at least one iteration")


def _descend(fit: FitT, tolerance: float) -> Descent[FitT]:
    equations = fit.linearized()
    step = equations.solve()
    cost = fit.cost
    promised_fall = -np.sum(step * equations.gradient, axis=-1)
    shares = np.where(promised_fall > tolerance, 1.0, 0.0)
    for next_share in (*_STEP_SHARES, 0.0):
        if not shares.any():
            break
        trial = fit.moved(np.where(shares[..., None] > 0, shares[..., None] * step, 0.0))
        falls = np.where(shares > 0, cost - trial.cost, 0.0)
        if np.all(falls >= 0):
            return Descent(trial, equations, float(np.max(falls / np.maximum(np.abs(cost), np.finfo(float).eps))))
        shares = np.where(falls >= 0, shares, next_share)
    return Descent(fit, equations, 0.0)
