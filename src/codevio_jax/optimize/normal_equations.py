"""Dense normal equations, and the Schur complement. Leading axes hold independent problems."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The model cost(step) = cost + 2 gradient' step + step' information step. Those of several costs add up."""

    information: np.ndarray
    """(..., n, n): J' J"""
    gradient: np.ndarray
    """(..., n): J' r"""

    @classmethod
    def of(cls, jacobian: np.ndarray, residuals: np.ndarray) -> "NormalEquations":
        """From whitened and weighted rows, (..., rows, n) and (..., rows)."""
        return cls(jacobian.mT @ jacobian, _times(jacobian.mT, residuals))

    @classmethod
    def of_prior(cls, offsets: np.ndarray, sigmas: np.ndarray | float) -> "NormalEquations":
        """Of the cost |offsets / sigmas|^2, with `offsets` (..., n) from the prior's mean. A sigma may be infinite."""
        weights = np.ones_like(offsets) / np.square(sigmas)
        return cls(weights[..., None] * np.eye(offsets.shape[-1]), weights * offsets)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.information + other.information, self.gradient + other.gradient)

    def __sub__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.information - other.information, self.gradient - other.gradient)

    def damped(self, damping: np.ndarray | float) -> "NormalEquations":
        """Levenberg's, as a number or one for each unknown. It holds what nothing measures, and moves no minimum."""
        return NormalEquations(self.information + damping * np.eye(self.gradient.shape[-1]), self.gradient)

    def chained(self, jacobian: np.ndarray) -> "NormalEquations":
        """In other unknowns, given the Jacobian (..., n, m) of these by those."""
        return NormalEquations(jacobian.mT @ self.information @ jacobian, _times(jacobian.mT, self.gradient))

    def solve(self) -> np.ndarray:
        return -np.linalg.solve(self.information, self.gradient[..., None])[..., 0]

    def covariance(self) -> np.ndarray:
        return np.linalg.inv(self.information)


@dataclass(frozen=True, eq=False)
class Schur:
    """Normal equations [A B'; B D] in which each group, such as a point, has unknowns of its own: D is block diagonal.

    A step lists the shared unknowns, and then those of each group in turn.
    """

    shared: NormalEquations
    """A: (..., n)"""
    own: NormalEquations
    """D: (..., groups, m). It must be positive definite."""
    coupling: np.ndarray
    """B: (..., groups, m, n)"""

    @classmethod
    def of(cls, of_shared: np.ndarray, of_own: np.ndarray, residuals: np.ndarray) -> "Schur":
        """From each group's whitened rows: (..., groups, rows, n), (..., groups, rows, m) and (..., groups, rows)."""
        shared = NormalEquations.of(_stacked(of_shared), _stacked(residuals[..., None])[..., 0])
        return cls(shared, NormalEquations.of(of_own, residuals), of_own.mT @ of_shared)

    def plus(self, shared: NormalEquations | None = None, own: NormalEquations | None = None) -> "Schur":
        """With further costs, such as priors, that each hold only one kind of unknown."""
        return Schur(
            self.shared + shared if shared else self.shared, self.own + own if own else self.own, self.coupling
        )

    def damped(self, own_damping: np.ndarray | float) -> "Schur":
        return Schur(self.shared, self.own.damped(own_damping), self.coupling)

    @property
    def gradient(self) -> np.ndarray:
        return _joined(self.shared.gradient, self.own.gradient)

    @cached_property
    def own_root(self) -> np.ndarray:
        """R with R' R = inv(D), the covariance of each group's unknowns if the shared ones were exact."""
        return np.linalg.inv(np.linalg.cholesky(self.own.information))

    def reduced(self) -> NormalEquations:
        """Of the shared unknowns, with each group's at their best: A - B' inv(D) B."""
        explained = NormalEquations.of(
            _stacked(self.own_root @ self.coupling), _stacked(self.own_root @ self.own.gradient[..., None])[..., 0]
        )
        return self.shared - explained

    def own_steps(self, shared_step: np.ndarray) -> np.ndarray:
        """(..., groups, m), by back substitution."""
        gradient = self.own.gradient + _times(self.coupling, shared_step[..., None, :])
        return -_times(self.own_root.mT, _times(self.own_root, gradient))

    def solve(self) -> np.ndarray:
        shared_step = self.reduced().solve()
        return _joined(shared_step, self.own_steps(shared_step))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _stacked(blocks: np.ndarray) -> np.ndarray:
    """The groups' rows below one another, so that one matrix product sums over them."""
    return blocks.reshape(*blocks.shape[:-3], -1, blocks.shape[-1])


def _joined(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.concatenate([shared, own.reshape(*own.shape[:-2], -1)], axis=-1)
