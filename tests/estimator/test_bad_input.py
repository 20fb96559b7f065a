"""What users may get wrong about the pure estimator, their measurements and their decoders."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest
from filter.flights import SMALL

from codevio_jax import Config, InputError, Odometry, estimator
from codevio_jax.estimator.measurements import by_image
from codevio_jax.odometry.own_readings import OwnReadings
from codevio_jax.sim import simulate_flight
from codevio_jax.trials import simulate_sequence

HEIGHT = estimator.Measurement(lambda motion, states, reading: reading - motion.position[2], size=1, per_image=2)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@cache
def sequence(code_size=0):
    return simulate_sequence(simulate_flight(seconds=2.3), Config(filter=SMALL), code_size=code_size)


class Plain:
    code_size, condition, decode = 4, None, None


class TracedSize(NamedTuple):
    code_size: np.ndarray
    condition = decode = None


def test_float32_is_refused_with_the_way_out():
    with jax.enable_x64(False), pytest.raises(TypeError, match="enable_x64"):
        estimator.run(sequence().params, sequence())


@pytest.mark.parametrize(
    ("code_size", "change", "words"),
    [
        (0, {"intrinsics": np.ones(4)}, r"intrinsics have shape \(4,\)"),
        (0, {"network": Plain()}, "prepared without depth"),
        (1, {"network": {"weights": 1.0}}, "without code_size or condition or decode"),
        (1, {"network": Plain()}, "no pytree"),
        (1, {"network": TracedSize(np.ones(()))}, "positive int"),
    ],
)
def test_parameters_that_do_not_fit_are_named(code_size, change, words):
    with pytest.raises(InputError, match=words):
        estimator.run(replace(sequence(code_size).params, **change), sequence(code_size))


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (estimator.Readings(HEIGHT, np.zeros(3), np.zeros((3, 2))), r"Give \(N,\) and \(N, 1\)"),
        (estimator.Readings(HEIGHT.residual, [], []), "Give an estimator.Measurement"),
        (estimator.Readings(replace(HEIGHT, states=np.zeros(2), sigmas=np.ones(3)), [], []), r"sigmas of \(3,\)"),
        (HEIGHT, "Give an estimator.Readings"),
    ],
)
def test_readings_that_do_not_fit_are_named(readings, words):
    with pytest.raises(InputError, match=words):
        estimator.run(sequence().params, sequence(), {"height": readings})


def test_only_sequences_of_one_kind_are_stacked():
    with pytest.raises(InputError, match="one kind of network"):
        estimator.stack([sequence(0), sequence(1)])


def test_a_network_is_not_passed_over_in_silence():
    config = Config()
    config = replace(config, depth=replace(config.depth, enabled=False))
    with pytest.raises(InputError, match="enabled is off"):
        Odometry(simulate_flight(seconds=1).calibration, config, network=Plain())


def test_a_recording_and_a_live_run_give_each_image_the_same_readings():
    times_s = np.array([0.35, 0.1, 0.12, 0.14, 0.16, 0.2, 0.31, 0.5])
    values = np.where(times_s == 0.31, np.nan, 10 * times_s)
    edges_s = np.array([0.0, 0.1, 0.2, 0.3, 0.4])
    binned = by_image("height", estimator.Readings(HEIGHT, times_s, values), 0.0, edges_s[:-1], edges_s[1:])
    live = OwnReadings({"height": HEIGHT}, memory_s=1.0)
    for time_s, value in zip(times_s[np.isfinite(values)], values[np.isfinite(values)], strict=True):
        live.add("height", time_s, np.array([value]))
    for image, expected in enumerate([[1.0], [1.2, 1.6], [], [3.5]]):
        for taken in (live.take(*edges_s[image : image + 2])["height"], binned._make(rows[image] for rows in binned)):
            np.testing.assert_allclose(taken.values[taken.present, 0], expected)
            np.testing.assert_allclose(taken.late_s[taken.present], np.divide(expected, 10) - edges_s[image + 1])


def test_a_live_reading_of_the_wrong_name_or_size_is_refused():
    live = OwnReadings({"height": HEIGHT}, memory_s=1.0)
    with pytest.raises(InputError, match="no measurement 'speed'"):
        live.checked("speed", 1.0)
    with pytest.raises(InputError, match="size of 1"):
        live.checked("height", [1.0, 2.0])
