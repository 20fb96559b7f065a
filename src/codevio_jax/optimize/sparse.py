"""Sparse normal equations, for the long problems: a path's many states, and a few unknowns that all of them share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from codevio_jax.optimize.normal_equations import NormalEquations


@dataclass(frozen=True, eq=False)
class SparseEquations:
    """[A C; C' B] with a sparse A. A step lists its unknowns, and then those of the border B.

    The border's few columns are full. They would slow the ordering down, so they are eliminated last, by hand.
    """

    information: sparse.sparray
    """A: (n, n)"""
    sparse_gradient: np.ndarray
    cross: np.ndarray
    """C: (n, k)"""
    border: NormalEquations

    @classmethod
    def of(
        cls, jacobian: sparse.sparray, residuals: np.ndarray, of_border: np.ndarray | None = None
    ) -> "SparseEquations":
        """From whitened and weighted rows."""
        of_border = np.zeros((len(residuals), 0)) if of_border is None else of_border
        transposed = jacobian.T
        border = NormalEquations.of(of_border, residuals)
        return cls(transposed @ jacobian, transposed @ residuals, transposed @ of_border, border)

    def __add__(self, other: "SparseEquations") -> "SparseEquations":
        return SparseEquations(
            information=self.information + other.information,
            sparse_gradient=self.sparse_gradient + other.sparse_gradient,
            cross=self.cross + other.cross,
            border=self.border + other.border,
        )

    def damped(self, damping: np.ndarray) -> "SparseEquations":
        """Levenberg's, for each of the sparse unknowns."""
        return replace(self, information=self.information + sparse.diags_array(damping))

    def chained(self, jacobian: sparse.sparray, of_border: np.ndarray) -> "SparseEquations":
        """In other unknowns, given the Jacobian of the sparse ones by theirs, and of the border by theirs."""
        return SparseEquations(
            information=jacobian.T @ sparse.csr_array(self.information) @ jacobian,
            sparse_gradient=jacobian.T @ self.sparse_gradient,
            cross=jacobian.T @ self.cross @ of_border,
            border=self.border.chained(of_border),
        )

    @property
    def gradient(self) -> np.ndarray:
        return np.concatenate([self.sparse_gradient, self.border.gradient])

    def solve(self) -> np.ndarray:
        border_step = self.of_border.solve()
        return np.concatenate([-self.covariance_times(self.sparse_gradient + self.cross @ border_step), border_step])

    def covariance_times(self, columns: np.ndarray) -> np.ndarray:
        """inv(A) @ columns: with the covariance of the sparse unknowns, were the border's exact."""
        return self._factors.solve(columns)

    @cached_property
    def of_border(self) -> NormalEquations:
        """Of the border alone: B - C' inv(A) C."""
        solved = self.covariance_times(self.cross)
        return NormalEquations(
            self.border.information - self.cross.T @ solved, self.border.gradient - solved.T @ self.sparse_gradient
        )

    @cached_property
    def _factors(self) -> Any:
        matrix = sparse.csc_array(self.information)
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


@dataclass(frozen=True, eq=False)
class SparseSchur:
    """As `Schur`, where each group is also tied to a few of many sparse unknowns, as a point is to its cameras."""

    shared: SparseEquations
    own: NormalEquations
    """(groups, m)"""
    coupling: sparse.bsr_array
    """(groups * m, n), in blocks of m rows."""
    border_coupling: np.ndarray
    """(groups, m, k)"""

    def reduced(self) -> SparseEquations:
        """Of the shared unknowns, with each group's at their best."""
        root = np.linalg.inv(np.linalg.cholesky(self.own.information))
        count = len(root)
        roots = sparse.bsr_array((root, np.arange(count), np.arange(count + 1)))
        whitened = roots @ self.coupling
        explained = SparseEquations.of(
            whitened,
            (root @ self.own.gradient[..., None]).ravel(),
            (root @ self.border_coupling).reshape(whitened.shape[0], -1),
        )
        return SparseEquations(
            information=self.shared.information - explained.information,
            sparse_gradient=self.shared.sparse_gradient - explained.sparse_gradient,
            cross=self.shared.cross - explained.cross,
            border=self.shared.border - explained.border,
        )

    def own_steps(self, sparse_step: np.ndarray, border_step: np.ndarray) -> np.ndarray:
        """(groups, m), by back substitution."""
        pulled = (self.coupling @ sparse_step).reshape(self.own.gradient.shape) + self.border_coupling @ border_step
        return replace(self.own, gradient=self.own.gradient + pulled).solve()
