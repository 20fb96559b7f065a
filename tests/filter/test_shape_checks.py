"""That the shapes in annotations are really checked in the tests of the pure parts."""

import numpy as np
import pytest

from codevio_jax.depth import sample_map
from codevio_jax.filter import FilterConfig, Navigation, initial_state
from codevio_jax.filter.tracks import forget_views
from codevio_jax.geometry.rotations import small_angle
from codevio_jax.sim.sensors import default_rig


def test_a_wrong_shape_is_refused_where_the_arithmetic_would_pass():
    with pytest.raises(TypeError, match="small_angle"):
        small_angle(np.eye(4))
    with pytest.raises(TypeError, match="sample_map"):
        sample_map(np.ones((4, 4)), np.ones((5, 3)))


def test_an_axis_has_one_size_across_nested_records_and_arguments():
    config = FilterConfig()
    navigation = Navigation(np.eye(3), *np.zeros((4, 3)), accel_scale=0.0)
    state = initial_state(default_rig(), navigation, np.eye(16), config)
    marks = np.zeros(config.tracks, bool)
    forget_views(state, marks)
    with pytest.raises(TypeError, match="forget_views"):
        forget_views(state, marks[:1])
    with pytest.raises(TypeError, match="forget_views"):
        forget_views(state._replace(clones=state.clones._replace(time_s=np.zeros(1))), marks)
