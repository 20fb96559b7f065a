"""No value of a setting ends in a traceback."""

import numpy as np
import pytest
from release.options import leaves

from codevio_jax import Config, InputError
from codevio_jax.frontend import FrontendConfig
from codevio_jax.frontend.tracker import Tracker
from codevio_jax.odometry.ranges import RANGES
from codevio_jax.settings_file import from_dict
from codevio_jax.sim import Sensors, simulate_flight
from codevio_jax.sim.sensors import default_rig

DEFAULTS = {name: value for name, value, _ in leaves(Config()) if type(value) in (int, float)}


def config_with(name, value):
    table, _, key = name.rpartition(".")
    return from_dict({table: {key: value}} if table else {key: value}, Config, "settings.toml")


def test_every_numeric_setting_has_a_range_and_is_refused_outside_it():
    assert DEFAULTS.keys() - RANGES.keys() == set()
    for name in DEFAULTS:
        for value in (-1, 2 * RANGES[name][1], 1e300):
            with pytest.raises(InputError, match=f"{name} is .* from .* to "):
                config_with(name, value)


@pytest.mark.parametrize("value", [100_000, np.int64(100_000), np.float32("nan")])
def test_numpys_numbers_are_checked_like_pythons(value):
    with pytest.raises(InputError, match="min_distance_px"):
        Config(frontend=FrontendConfig(min_distance_px=value))


def test_the_nearest_depth_must_be_nearer_than_the_farthest():
    with pytest.raises(InputError, match="min_depth_m must be less"):
        config_with("filter.min_depth_m", 200)


def test_the_tracker_works_at_both_ends_of_every_range():
    camera = default_rig().camera.resized(240, 160)
    flight = simulate_flight(seconds=3, sensors=Sensors(camera=camera))
    images = [flight.render(index)[0] for index in range(50, 54)]
    for name in (name for name in DEFAULTS if name.startswith("frontend.")):
        for value in RANGES[name]:
            tracker = Tracker(camera, 50, config_with(name, value).frontend)
            for index, image in enumerate(images):
                view = tracker.track(index / 10, tracker.shrink(image), np.eye(3))
                assert np.isfinite(view.pixels[view.ids >= 0]).all(), (name, value)
