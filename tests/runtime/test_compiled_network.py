import jax
import numpy as np
import pytest

from codevio_jax import InputError, complete_depth
from codevio_jax.depth import load_network
from codevio_jax.estimator.keyframes import sparse_depth
from codevio_jax.estimator.sparse_points import nothing_seen
from codevio_jax.runtime.compiled_network import CompiledNetwork
from codevio_jax.training.rooms import random_room


def test_a_keyframe_with_kept_features_gets_the_map_that_complete_depth_gives():
    try:
        network = load_network("large-grey")
    except InputError as error:
        pytest.skip(str(error))
    rng = np.random.default_rng(0)
    grey = random_room(rng.integers(0, 256, (60, 80, 3), np.uint8), rng).image[..., 0].copy()
    compiled = CompiledNetwork(network, tracks=4, method="fd", device=jax.devices()[0])
    decoded = compiled.complete(compiled.prepare(grey[..., None]), sparse_depth(nothing_seen()), np.zeros((4, 2)))
    expected = complete_depth(grey, [], [], network=network)
    np.testing.assert_allclose(np.exp(decoded.whole_map().mean), expected.depth, rtol=1e-3)
