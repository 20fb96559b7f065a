import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

from codevio_jax.geometry.triangulation import invert_3x3, triangulate

POINTS, VIEWS = 40, 6
triangulate_all = jax.jit(jax.vmap(triangulate))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def sightings(baseline_m=0.3, noise_rad=0.0):
    """Points from 1 to 30 m away and up to 70 degrees off the axis of the first view, which is the anchor."""
    rng = np.random.default_rng(0)
    truth = np.column_stack([rng.uniform(-2, 2, (POINTS, 2)), 1 / np.geomspace(1, 30, POINTS)])
    cameras = rng.uniform(-baseline_m, baseline_m, (POINTS, VIEWS, 3)) * (np.arange(VIEWS) > 0)[:, None]
    points = np.column_stack([truth[:, :2], np.ones(POINTS)]) / truth[:, 2:]
    bearings = unit(unit(points[:, None] - cameras) + rng.normal(0, noise_rad, cameras.shape))
    return truth, bearings, -cameras


def solve(bearings, baselines, seen=None):
    seen = np.ones((POINTS, VIEWS), bool) if seen is None else seen
    with jax.enable_x64():
        return np.asarray(triangulate_all(bearings[:, 0], bearings, baselines, seen))


def test_exact_bearings_give_the_point():
    truth, bearings, baselines = sightings()
    np.testing.assert_allclose(solve(bearings, baselines), truth, atol=1e-9)


def test_noisy_bearings_give_the_least_squares_point():
    truth, bearings, baselines = sightings(noise_rad=2e-3)
    for found, start, rays, shifts in zip(solve(bearings, baselines), truth, bearings, baselines, strict=True):

        def misses(point, rays=rays, shifts=shifts):
            return (unit(np.append(point[:2], 1.0) + point[2] * shifts) - rays).ravel()

        np.testing.assert_allclose(found, least_squares(misses, start, gtol=1e-14).x, atol=1e-5)


@pytest.mark.parametrize("rubbish", [np.nan, 0.0, 1.0])
def test_views_that_did_not_see_the_point_are_ignored(rubbish):
    truth, bearings, baselines = sightings()
    seen = np.tile(np.arange(VIEWS) % 2 == 0, (POINTS, 1))
    bearings[~seen] = rubbish
    np.testing.assert_allclose(solve(bearings, baselines, seen), truth, atol=1e-9)


def test_without_a_baseline_the_point_lies_at_infinity_along_its_bearing():
    truth, bearings, baselines = sightings(baseline_m=0.0)
    np.testing.assert_allclose(solve(bearings, baselines), truth * (1, 1, 0), atol=1e-9)


def test_rays_that_diverge_give_a_negative_inverse_depth():
    truth, bearings, baselines = sightings()
    np.testing.assert_allclose(solve(bearings, -baselines), truth * (1, 1, -1), atol=1e-9)


def test_the_inverse_holds_for_rows_and_columns_of_very_unequal_size():
    matrices, sizes = np.random.default_rng(0).normal(size=(50, 3, 3)), np.array([1e4, 1.0, 1e-3])
    with jax.enable_x64():
        inverses = np.asarray(jax.jit(jax.vmap(invert_3x3))(matrices * np.outer(sizes, sizes)))
    np.testing.assert_allclose(inverses * np.outer(sizes, sizes), np.linalg.inv(matrices), rtol=1e-9)


def test_numpy_gives_the_same_points_for_a_whole_batch():
    _, bearings, baselines = sightings(noise_rad=2e-3)
    on_host = triangulate(bearings[:, 0], bearings, baselines, np.ones((POINTS, VIEWS), bool))
    assert isinstance(on_host, np.ndarray)
    np.testing.assert_allclose(on_host, solve(bearings, baselines), atol=1e-10)


def test_a_robust_loss_sets_a_stray_bearing_aside():
    truth, bearings, baselines = sightings()
    bearings[:, 3] = unit(bearings[:, 3] + (0.0, 0.03, 0.0))
    given = (bearings[:, 0], bearings, baselines, np.ones((POINTS, VIEWS), bool))
    plain, robust = (np.abs(triangulate(*given, outlier_rad=scale) - truth) for scale in (None, 2e-3))
    assert np.median(robust) < 0.1 * np.median(plain)
