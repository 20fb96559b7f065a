"""The noise of a track along one image axis, for both NumPy and JAX arrays.

Optical flow slides off its corner, so the noise is white plus a random walk:

    Sigma[i, j] = sigma_px^2 [i == j] + drift_px^2 min(age[i], age[j])

A view's age is its distance in time from the view that defines the point. Ages come in any order, and may be equal.
A view of age 0 is independent of all others, so that is the age to give to one that did not see the point.
"""

from typing import Any

from codevio_jax.geometry.arrays import AnyArray, repeat


def whitener(ages_s: AnyArray, sigma_px: AnyArray, drift_px: AnyArray) -> AnyArray:
    """(..., views, views) from ages (..., views) and two numbers: W with W Sigma W' = I.

    Row i is the innovation of view i, in a Kalman filter that follows the walk through the younger views.
    """
    xp = ages_s.__array_namespace__()
    is_younger = _is_younger(xp, ages_s)
    variances = _innovation_variances(xp, ages_s, is_younger, sigma_px, drift_px)
    # The estimate of the walk takes the share `gain` of each view, and keeps 1 - gain of all before it.
    gains = 1 - sigma_px**2 / variances
    log_kept = xp.log(sigma_px**2 / variances)
    log_kept_before = xp.sum(xp.where(is_younger, log_kept[..., None, :], 0.0), axis=-1)
    log_kept_between = log_kept_before[..., :, None] - (log_kept_before + log_kept)[..., None, :]
    predictor = gains[..., None, :] * xp.exp(xp.where(is_younger, log_kept_between, -xp.inf))
    is_diagonal = ~(is_younger | is_younger.mT)
    return xp.where(is_diagonal, 1.0, -predictor) / xp.sqrt(variances)[..., None]


def log_determinant(ages_s: AnyArray, sigma_px: AnyArray, drift_px: AnyArray) -> AnyArray:
    """(...), of Sigma. Each view of age 0 adds log(sigma_px^2). It is also -2 sum(log(diagonal(W)))."""
    xp = ages_s.__array_namespace__()
    return xp.sum(xp.log(_innovation_variances(xp, ages_s, _is_younger(xp, ages_s), sigma_px, drift_px)), axis=-1)


def _is_younger(xp: Any, ages_s: AnyArray) -> AnyArray:
    """[..., i, j]: whether view j comes before view i. Of equal ages, the first listed does."""
    own, other = ages_s[..., :, None], ages_s[..., None, :]
    is_tie = other == own
    return xp.where(is_tie, xp.broadcast_to(xp.tri(ages_s.shape[-1], k=-1, dtype=bool), is_tie.shape), other < own)


def _innovation_variances(
    xp: Any, ages_s: AnyArray, is_younger: AnyArray, sigma_px: AnyArray, drift_px: AnyArray
) -> AnyArray:
    """(..., views), by Riccati's recursion from the youngest view to the oldest."""
    ranks = xp.sum(is_younger, axis=-1)
    since_previous_s = ages_s - xp.max(xp.where(is_younger, ages_s[..., None, :], 0.0), axis=-1)
    walked = drift_px**2 * since_previous_s

    def advance(rank: AnyArray, predicted: AnyArray) -> AnyArray:
        previous = xp.sum(xp.where(ranks == rank, predicted, 0.0), axis=-1, keepdims=True)
        updated = previous * sigma_px**2 / (previous + sigma_px**2)
        return xp.where(ranks == rank + 1, updated + walked, predicted)

    return repeat(xp, ages_s.shape[-1] - 1, advance, walked) + sigma_px**2
