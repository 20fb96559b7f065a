import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
from jacobians import assert_gradient, assert_jacobian
from scipy.optimize import least_squares

from codevio_jax.optimize import Cauchy, NormalEquations, Schur, minimize

TIMES = np.linspace(0, 4, 200)
TRUTH = np.array([2.0, 0.7])


@dataclass(frozen=True)
class Decay:
    """Readings of size * exp(-rate * time), for one guess or a batch."""

    unknowns: np.ndarray
    readings: np.ndarray
    sigma: float = 0.01

    @property
    def residuals(self):
        return (self.unknowns[..., :1] * np.exp(-self.unknowns[..., 1:] * TIMES) - self.readings) / self.sigma

    @property
    def jacobian(self):
        decay = np.exp(-self.unknowns[..., 1:] * TIMES)
        return np.stack([decay, -self.unknowns[..., :1] * TIMES * decay], axis=-1) / self.sigma

    @property
    def cost(self):
        return Cauchy(3.0).cost(self.residuals**2).sum(-1)

    def linearized(self):
        weights = Cauchy(3.0).root_weight(self.residuals**2)
        return NormalEquations.of(weights[..., None] * self.jacobian, weights * self.residuals)

    def moved(self, step):
        return replace(self, unknowns=self.unknowns + step)


def readings(outliers=0):
    rng = np.random.default_rng(0)
    values = TRUTH[0] * np.exp(-TRUTH[1] * TIMES) + rng.normal(0, 0.01, len(TIMES))
    values[rng.choice(len(TIMES), outliers, replace=False)] += 3.0
    return values


def test_the_minimum_is_scipys_despite_outliers():
    start = Decay(np.array([1.0, 2.0]), readings(outliers=40))
    found = minimize(start, 100, tolerance=1e-10).fit.unknowns
    theirs = least_squares(lambda x: replace(start, unknowns=x).residuals, TRUTH, loss="cauchy", f_scale=3.0).x
    np.testing.assert_allclose(found, theirs, atol=1e-5)
    np.testing.assert_allclose(found, TRUTH, atol=0.01)


@pytest.mark.filterwarnings("ignore:overflow")
def test_each_of_a_batch_goes_as_it_would_alone_and_never_uphill():
    guesses = np.array([[1.0, 2.0], [0.05, 3.0], [2.0, 0.7], [0.1, 6.0]])
    start = Decay(guesses, readings())
    assert np.any(start.moved(start.linearized().solve()).cost > start.cost)
    together = minimize(start, 3, tolerance=0.01).fit
    alone = [minimize(Decay(guess, readings()), 3, tolerance=0.01).fit.unknowns for guess in guesses]
    np.testing.assert_allclose(together.unknowns, alone, rtol=1e-8)
    assert np.all(together.cost <= start.cost)


def test_a_fitted_noise_settles_before_it_ends():
    def reweight(descent):
        factor = np.std(descent.fit.residuals) ** 0.5  # half way, so that the steps end first
        return replace(descent.fit, sigma=descent.fit.sigma * factor), abs(factor - 1) < 0.001

    found = minimize(Decay(TRUTH, readings(), sigma=1.0), 50, relative_tolerance=0.01, reweight=reweight).fit
    assert found.sigma == pytest.approx(0.01, rel=0.1)


def test_eliminating_the_groups_changes_neither_step_nor_covariance():
    rng = np.random.default_rng(0)
    of_shared, of_own, residuals = (rng.normal(size=(2, 5, 7, *size)) for size in ((4,), (3,), ()))
    offsets = rng.normal(size=(2, 4))
    schur = Schur.of(of_shared, of_own, residuals).plus(shared=NormalEquations.of_prior(offsets, 0.5))
    own_columns = np.einsum("bgrm,gh->bgrhm", of_own, np.eye(5)).reshape(2, 35, 15)
    rows = np.concatenate([of_shared.reshape(2, 35, 4), own_columns], axis=-1)
    for index in range(2):
        jacobian = np.vstack([rows[index], np.eye(4, 19) / 0.5])
        wanted = -np.append(residuals[index], offsets[index] / 0.5)
        np.testing.assert_allclose(schur.solve()[index], np.linalg.lstsq(jacobian, wanted)[0])
        np.testing.assert_allclose(schur.reduced().covariance()[index], np.linalg.inv(jacobian.T @ jacobian)[:4, :4])


def test_the_checks_pass_true_derivatives_and_fail_false_ones():
    class Wrong(Decay):
        jacobian = property(lambda self: Decay.jacobian.fget(self) * (1.0, 1.001))

    right, wrong = (kind(np.array([1.0, 2.0]), readings()) for kind in (Decay, Wrong))
    for check in (assert_gradient, lambda fit: assert_jacobian(lambda step: fit.moved(step).residuals, fit.jacobian)):
        check(right)
        with pytest.raises(AssertionError):
            check(wrong)


def test_dense_problems_do_not_wait_for_scipy():
    script = "import sys, codevio_jax.optimize; sys.exit('scipy.sparse' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
