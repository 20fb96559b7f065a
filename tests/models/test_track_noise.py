import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jacobians import numerical_jacobian

from codevio_jax.models.track_noise import log_determinant, whitener
from codevio_jax.models.variance_components import helmert_factor

AGES_S = np.array([[0.0, 0.1, 0.2, 0.3, 0.9, 2.0], [0.4, 0.0, 0.4, 0.0, 0.1, 0.1], [0.0] * 6, [3, 1, 2, 6, 5, 4.0]])


def covariance(sigma_px, drift_px):
    return sigma_px**2 * np.eye(6) + drift_px**2 * np.minimum(AGES_S[:, :, None], AGES_S[:, None])


@pytest.mark.parametrize(("sigma_px", "drift_px"), [(0.11, 0.3), (0.5, 0.0), (0.001, 2.0)])
def test_the_noise_is_whitened_in_any_order_of_ages(sigma_px, drift_px):
    true = covariance(sigma_px, drift_px)
    on_host = whitener(AGES_S, sigma_px, drift_px)
    np.testing.assert_allclose(on_host @ true @ on_host.mT, np.tile(np.eye(6), (4, 1, 1)), atol=1e-8)
    np.testing.assert_allclose(log_determinant(AGES_S, sigma_px, drift_px), np.linalg.slogdet(true)[1], atol=1e-8)
    with jax.enable_x64():
        traced = jax.jit(jax.vmap(whitener, (0, None, None)))(jnp.asarray(AGES_S), sigma_px, drift_px)
    np.testing.assert_allclose(traced, on_host, atol=1e-8)


@pytest.mark.parametrize("noise_px", [(0.11, 0.3), (0.11, 0.0)])
def test_the_likelihood_has_the_true_gradient(noise_px):
    errors = np.random.default_rng(0).normal(0, 0.3, (*AGES_S.shape, 1))

    def cost(noise_px):
        ages_s = jnp.asarray(AGES_S)
        return jnp.sum((whitener(ages_s, *noise_px) @ errors) ** 2) + log_determinant(ages_s, *noise_px).sum()

    def true_cost(step):
        true = covariance(*(noise_px + step))
        return np.sum(errors * np.linalg.solve(true, errors)) + np.linalg.slogdet(true)[1].sum()

    with jax.enable_x64():
        gradient = jax.jit(jax.grad(cost))(jnp.array(noise_px))
    np.testing.assert_allclose(gradient, numerical_jacobian(true_cost, 2), rtol=1e-6, atol=1e-6)


def test_helmerts_factor_finds_the_noise_from_the_residuals_of_a_fit():
    rng = np.random.default_rng(0)
    residuals = np.linalg.lstsq(rng.normal(size=(600, 300)), rng.normal(0, 3.0, 600))[1][0]
    assert helmert_factor(residuals, 300.0, 5.0) == pytest.approx(3.0, rel=0.1)
    assert helmert_factor(0.0, 0.0, 5.0) == 1.0
