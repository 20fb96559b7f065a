from pathlib import Path

import numpy as np
import pytest

from codevio_jax import InputError
from codevio_jax.settings_file import from_dict, read_toml
from codevio_jax.training.augmentation import reshape_scene
from codevio_jax.training.baselines import BASELINES
from codevio_jax.training.batches import Batches
from codevio_jax.training.examples import depths_at, find_corners, protocol_example
from codevio_jax.training.frames import FrameSet, RgbdFrame
from codevio_jax.training.recipe import Data, Recipe
from codevio_jax.training.rooms import random_room
from codevio_jax.training.scoring import calibrate_scale, depth_errors
from codevio_jax.training.sources import open_frames
from codevio_jax.training.step import kl_weight

RECIPES = Path(__file__).parents[2] / "train"


@pytest.fixture(scope="module")
def frames(pairs):
    return open_frames(pairs, "train", Data())


def drawn(frames, recipe, count):
    """For each example: its points' pixels, their depths, and the true depths there."""
    batches = Batches(frames, read_toml(RECIPES / recipe, Recipe))
    for step in range(count):
        batch = batches.at(step, [0])
        valid = batch.points.valid[0]
        pixels = batch.points.pixels[0, valid].astype(int)
        yield pixels, batch.points.depths[0, valid], depths_at(batch.depth[0], pixels)


def test_the_papers_sampling(frames):
    _, depths, true = zip(*drawn(frames, "paper.toml", 60), strict=True)
    counts = sorted(map(len, depths))
    assert 50 <= counts[3] < 80 and 170 < counts[-1] <= 200
    assert np.std(np.concatenate(depths) - np.concatenate(true)) == pytest.approx(0.1, rel=0.05)


def test_the_shipped_recipe_covers_what_a_filter_supplies(frames):
    pixels, depths, true = zip(*drawn(frames, "compact.toml", 240), strict=True)
    assert min(map(len, depths)) == 0 and 250 < max(map(len, depths)) <= 300
    assert sum(len(p) > 30 and np.linalg.norm(p.mean(axis=0) - 112) > 50 for p in pixels) >= 3
    true, errors = np.concatenate(true), np.abs(np.log(np.concatenate(depths) / np.concatenate(true)))
    assert 0 < true.min() < 0.8 and true.max() > 20
    assert 0.001 < np.mean(errors > 0.4) < 0.03


@pytest.mark.parametrize("recipe", sorted(path.name for path in RECIPES.glob("*.toml")))
def test_every_recipe_copes_with_a_blank_frame_without_depth(recipe):
    blank = RgbdFrame(np.zeros((9, 9, 3), np.uint8), np.zeros((9, 9), np.float32))
    batch = Batches(FrameSet(lambda _: blank, [""], [0]), read_toml(RECIPES / recipe, Recipe)).at(0, range(8))
    assert np.isfinite(batch.depth).all() and (batch.points.depths[batch.points.valid] > 0).all()


def test_the_protocol_gives_exact_depths_at_distinct_corners(frames):
    example = protocol_example(frames[0], 1, np.random.default_rng(0))
    first, further = ({tuple(pixel) for pixel in p.pixels[p.valid].astype(int)} for p in example[2:4])
    assert (len(first), len(further), len(first | further)) == (125, 100, 225)
    assert first | further <= set(map(tuple, find_corners(example.image, example.depth)))
    np.testing.assert_array_equal(example.points.depths, depths_at(example.depth, example.points.pixels.astype(int)))


def test_planes_stay_planes(frames):
    def flat_share(depth):
        return np.mean(np.abs(np.diff(1 / depth, 2, axis=1)) < 1e-5)

    for seed in range(5):
        rng = np.random.default_rng(seed)
        depth = random_room(frames[0].image, rng).depth
        assert depth.min() > 0
        assert flat_share(depth) > 0.85 and flat_share(reshape_scene(depth, rng)) > 0.85


def test_the_kl_weight_rises_from_zero_after_three_epochs():
    loss = read_toml(RECIPES / "paper.toml", Recipe).loss
    assert [kl_weight(loss, epoch) / loss.kl for epoch in (0, 3, 8, 13, 99)] == pytest.approx([0, 0, 0.5, 1, 1])


@pytest.mark.parametrize(
    "wrong", [{"optimizer": {"batch_size": 0}}, {"sampling": {"min_points": 301}}, {"network": {"channels": 2}}]
)
def test_an_impossible_setting_is_named(wrong):
    with pytest.raises(InputError, match=f"r.toml: .*{next(iter(*wrong.values()))}"):
        from_dict(wrong, Recipe, "r.toml")


def test_the_measures_on_a_case_done_by_hand():
    errors = depth_errors(np.array([1.0, 3.0, 7.0]), np.array([1.0, 2.0, 0.0]))
    by_hand = {"rmse_m": 0.5**0.5, "irmse_per_m": 0.5**0.5 / 6, "mape": 0.25, "delta1": 0.5, "delta2": 1, "delta3": 1}
    assert errors == pytest.approx(by_hand)


def test_calibration_finds_how_far_the_scale_is_off():
    rng = np.random.default_rng(0)
    scales = rng.uniform(0.01, 0.3, 100_000)
    factor, exponent = calibrate_scale(np.abs(rng.laplace(0, 2 * scales**1.2)), scales)
    assert exponent == pytest.approx(1.2)
    assert factor == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_recover_a_slope(name):
    true = np.broadcast_to(np.linspace(2, 4, 224), (224, 224))
    pixels = np.random.default_rng(0).integers(0, 224, (125, 2))
    assert depth_errors(BASELINES[name](pixels, depths_at(true, pixels)), true)["rmse_m"] < 0.1
    np.testing.assert_allclose(BASELINES[name](pixels[:1], np.array([3.0])), 3.0, rtol=1e-5)
