"""The first promise: what was written against a release keeps working."""

import json
from dataclasses import dataclass, field
from typing import NamedTuple

import pytest
from release import options, probes, python_names


@pytest.fixture(scope="module")
def released(release):
    return json.loads((release / "interface.json").read_text())


def test_python_names_and_signatures(released):
    assert python_names.breaks(released["python"], python_names.describe_package()) == []


def test_command_lines(released):
    assert options.command_breaks(released["commands"]) == []


def test_setting_keys(released):
    assert options.setting_breaks(released["settings"]) == []


@pytest.mark.parametrize("name", probes.BENCHMARKS)
def test_the_keys_that_a_benchmark_prints(released, name):
    assert set(released["benchmarks"][name]) - probes.benchmark_keys(name) == set()


def python_breaks(before, after):
    return python_names.breaks(python_names.describe("thing", before), python_names.describe("thing", after))


@pytest.mark.parametrize(
    ("after", "aspect"),
    [
        (lambda path, size=1, *, fast=False, more=0: None, None),
        (lambda path="", size=1, fast=False, more=0: None, None),
        (lambda file, size=1, *, fast=False: None, "keywords"),
        (lambda path, size=1: None, "keywords"),
        (lambda path, more=0, size=1, *, fast=False: None, "positional"),
        (lambda path, *, size=1, fast=False: None, "positional"),
        (lambda path, size=1, *, fast=False, more: None, "required"),
        (lambda path, size=2, *, fast=False: None, "defaults"),
    ],
)
def test_a_function_may_only_gain_optional_arguments(after, aspect):
    found = python_breaks(lambda path, size=1, *, fast=False: None, after)
    assert any(aspect in line for line in found) if aspect else found == []


def test_a_class_may_only_gain_members():
    @dataclass
    class Before:
        depth: float

        def text(self): ...

    @dataclass
    class Grown(Before):
        sigma: float = field(default=0.0, kw_only=True)

    @dataclass
    class Shrunk:
        depth: float

    class Pair(NamedTuple):
        depth: float
        sigma: float

    class Triple(NamedTuple):
        depth: float
        sigma: float
        code: float = 0.0

    assert python_breaks(Before, Grown) == []
    assert python_breaks(Before, Shrunk) == ["thing.text is gone"]
    assert "attributes" in python_breaks(Grown, Before)[0]
    assert "unpacks" in python_breaks(Pair, Triple)[0]


def test_a_lost_flag_choice_default_or_key_is_noticed():
    lost = {"demo --fast": {}, "eval RUN --truth T --align yaw": {}, "demo": {"out": "elsewhere"}, "walk": {}}
    assert len(options.command_breaks(lost)) == len(lost)
    lost = {"config.filter.gone": [1], "config.depth.jacobian": ["jacrev"], "recipe.seed": [0.5]}
    assert len(options.setting_breaks(lost)) == len(lost)
