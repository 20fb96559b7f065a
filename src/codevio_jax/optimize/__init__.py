"""Robust nonlinear least squares in NumPy. Only `sparse` imports SciPy, and it is not imported here."""

from codevio_jax.optimize.gauss_newton import Descent, Fit, minimize
from codevio_jax.optimize.losses import Cauchy
from codevio_jax.optimize.normal_equations import NormalEquations, Schur

__all__ = ["Cauchy", "Descent", "Fit", "NormalEquations", "Schur", "minimize"]
