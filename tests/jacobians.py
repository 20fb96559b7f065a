"""Checks of a least-squares problem's derivatives against central differences."""

import numpy as np


def numerical_jacobian(function, size, nudge=1e-6):
    """Of `function(step)` at a step of zero, with the unknowns last. `nudge` is a number, or one for each unknown."""
    steps = np.eye(size) * nudge
    columns = [(np.asarray(function(step)) - np.asarray(function(-step))) / (2 * step.sum()) for step in steps]
    return np.stack(columns, axis=-1)


def assert_jacobian(residuals_after, jacobian, nudge=1e-6, tolerance=1e-5):
    """`residuals_after(step)` changes as `jacobian` (..., unknowns) says, to a share of each column's length."""
    jacobian = jacobian.reshape(-1, jacobian.shape[-1])
    numerical = numerical_jacobian(lambda step: np.ravel(residuals_after(step)), jacobian.shape[-1], nudge)
    lengths = np.linalg.norm(numerical, axis=0)
    assert lengths.any()
    shares = np.linalg.norm(jacobian - numerical, axis=0) / np.maximum(lengths, 1e-6 * lengths.max())
    assert shares.max() < tolerance, f"column {shares.argmax()} is off by {shares.max():.2g} of its length"


def assert_gradient(fit, nudge=1e-6, tolerance=1e-5, unknowns=slice(None)):
    """The gradient of an `optimize.Fit`, or a batch, is half that of its cost along `moved`, losses and priors too."""
    gradient = fit.linearized().gradient
    places = np.arange(gradient.shape[-1])[unknowns]

    def half_cost_after(part):
        step = np.zeros(gradient.shape)
        step[..., places] = part
        return fit.moved(step).cost / 2

    numerical = numerical_jacobian(half_cost_after, len(places), nudge)
    assert numerical.any()
    floor = tolerance * np.median(np.abs(numerical))
    np.testing.assert_allclose(gradient[..., places], numerical, rtol=tolerance, atol=floor)
