from dataclasses import replace

import numpy as np
import pytest

from codevio_jax import InputError
from codevio_jax.depth import NetworkConfig
from codevio_jax.depth.backbone import FEATURES
from codevio_jax.depth.network import initialize_network
from codevio_jax.depth.weights import read_network
from codevio_jax.training import features, loop
from codevio_jax.training.batches import Batches
from codevio_jax.training.fixed_views import fixed_view
from codevio_jax.training.recipe import Data, Optimizer, Recipe, Sampling
from codevio_jax.training.sources import open_frames

RECIPE = Recipe(network=NetworkConfig("large"), sampling=Sampling(views=4), optimizer=Optimizer(batch_size=8))


@pytest.fixture(scope="module")
def frames(pairs):
    return open_frames(pairs, "train", Data())


@pytest.fixture
def encoded(monkeypatch):
    """The images that a stand-in for the encoder has been given. Its features are the image's mean."""
    images = []

    def extract(backbone, image):
        images.append(image)
        return np.full((257, FEATURES), image.mean(), np.float32)

    monkeypatch.setattr(features, "load_backbone", dict)
    monkeypatch.setattr(features, "_extract", extract)
    return images


def test_each_view_is_encoded_once_over_epochs_and_runs(frames, encoded, tmp_path):
    first = [Batches(frames, RECIPE, features.FeatureCache(tmp_path)).at(step, range(8)) for step in range(6)]
    assert len(encoded) == 4 * len(frames)
    again = Batches(frames, RECIPE, features.FeatureCache(tmp_path)).at(0, range(8))
    assert len(encoded) == 4 * len(frames)
    np.testing.assert_array_equal(again.pretrained, first[0].pretrained)
    assert np.mean(again.pretrained == 0) == pytest.approx(RECIPE.sampling.feature_dropout, abs=0.02)


def test_a_damaged_file_is_made_anew_and_an_unwritable_folder_is_named(encoded, tmp_path):
    image = np.full((224, 224), 7, np.uint8)
    cache = features.FeatureCache(tmp_path)
    cache.of(image)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:1000])
    assert (cache.of(image) == 7).all()
    with pytest.raises(InputError, match=r"cannot be written.*--feature-cache"):
        features.FeatureCache(path).of(image)


@pytest.mark.parametrize("turn", range(4))
def test_depth_stays_with_its_pixels_in_every_view(frames, turn):
    recipe = replace(RECIPE, network=NetworkConfig("large", sparse=False))
    view, encoder_image = fixed_view(frames, 0, turn, recipe)
    known = view.depth > 0
    assert np.corrcoef(encoder_image[known], np.log(view.depth[known]))[0, 1] < -0.7  # bright is near


def test_a_recipe_starts_each_layer_from_the_last_network_that_has_it():
    started = loop._first_network(replace(RECIPE, start_from=("large-grey", "compact")), None).weights
    sources = {
        "reader.stem.kernel": read_network("large-grey"),
        "map_head.kernel": read_network("compact"),
        "unet.from_guess.kernel": initialize_network(RECIPE.network),
    }
    for name, source in sources.items():
        np.testing.assert_array_equal(started[name], source.weights[name])
    with pytest.raises(InputError, match="no layer in common"):
        loop._first_network(Recipe(network=NetworkConfig("paper"), start_from=("large-grey",)), None)
