"""The refinement, on a textured wall with a board before it, seen by cameras that stand side by side."""

from itertools import product

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from codevio_jax import Camera
from codevio_jax.depth import semiglobal, sweep
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure
from codevio_jax.keyframes.neighbours import Neighbour, views_of
from codevio_jax.keyframes.pictures import Picture
from codevio_jax.sensors.images import Image

LENS = Camera.pinhole(320, 240, 200, 200, 159.5, 119.5)
WALL_M, BOARD_M = 4.0, 2.5
BOARD = np.s_[70:170, 110:210]
TRUE = np.full((240, 320), WALL_M)
TRUE[BOARD] = BOARD_M
refine = jax.jit(sweep.refine)


def picture(right_m, contrast, gain):
    rng = np.random.default_rng(0)
    wall, board = (cv2.GaussianBlur(rng.normal(0, contrast, TRUE.shape), (0, 0), 1.5) for _ in range(2))

    def seen(plane, depth_m):
        shift = np.array([[1, 0, -LENS.intrinsics[0] * right_m / depth_m], [0, 1, 0]])
        return cv2.warpAffine(plane, shift, (320, 240), borderMode=cv2.BORDER_REFLECT)

    cover = seen((TRUE == BOARD_M).astype(float), BOARD_M)
    levels = 120 + cover * seen(board, BOARD_M) + (1 - cover) * seen(wall, WALL_M)
    image = Image(0, 0.0, 0.0, (gain * levels).clip(0, 255).astype(np.uint8))
    return Picture(image, Exposure(LENS, np.zeros(3)), DepthCamera(LENS))


def refined(baseline_m=0.3, contrast=120, prior_m=3.4):
    """From a flat prior between the two, with neighbours whose exposures differ."""
    rights_m = baseline_m * np.array([1, -1, 0.4, -0.4])
    neighbours = [
        Neighbour(picture(right_m, contrast, gain), pose_matrix(np.eye(3), np.array([-right_m, 0, 0])))
        for right_m, gain in zip(rights_m, (0.7, 1.2, 0.9, 1.1), strict=True)
    ]
    prior = sweep.LogDepthMap(
        jnp.full(TRUE.shape, np.log(prior_m), jnp.float32), jnp.full(TRUE.shape, 0.2, jnp.float32)
    )
    mean, sigma = refine(prior, views_of(picture(0.0, contrast, 1.0), neighbours))
    return np.exp(mean), np.asarray(sigma)


def test_a_board_that_the_prior_lacks_is_found_with_its_edges():
    depth, sigma = refined()
    error = np.abs(depth / TRUE - 1)
    assert np.median(error[BOARD]) < 0.02 and np.median(error) < 0.02
    assert np.mean(error > 0.1) < 0.015  # a rim of three pixels around the board
    assert np.median(sigma) < 0.06 and np.median(sigma[error > 0.1]) > 1.5 * np.median(sigma)


@pytest.mark.parametrize("lack", [{"baseline_m": 0.0}, {"contrast": 0}], ids=["no parallax", "no texture"])
def test_where_the_images_say_nothing_the_prior_stays_and_so_does_the_doubt(lack):
    depth, sigma = refined(**lack)
    np.testing.assert_allclose(depth, 3.4, rtol=0.01)
    assert sigma.min() > 0.2


def test_without_parallax_the_priors_edges_stay():
    np.testing.assert_allclose(refined(baseline_m=0.0, prior_m=TRUE)[0], TRUE, rtol=0.01)


def test_path_costs_are_those_of_the_cheapest_paths():
    rng = np.random.default_rng(0)
    costs = rng.uniform(0, 40, (4, 1, 5))
    step, jump = semiglobal._STEP_COST, semiglobal._STEP_COST + semiglobal._JUMP_COST

    def cheapest(columns):
        least = np.full(4, np.inf)
        for path in product(range(4), repeat=len(columns)):
            changes = sum((0, step, jump, jump)[change] for change in np.abs(np.diff(path)))
            least[path[-1]] = min(least[path[-1]], costs[path, 0, columns].sum() + changes)
        return least

    found = semiglobal.path_costs(jnp.asarray(costs, jnp.float32), jnp.zeros((1, 5)))[:, 0, 2]
    expected = cheapest([0, 1, 2]) + cheapest([4, 3, 2]) + 2 * costs[:, 0, 2]
    np.testing.assert_allclose(found - found.min(), expected - expected.min(), atol=1e-3)
