"""The README's examples run as printed, and give what they claim."""

import re
from pathlib import Path

import numpy as np

from codevio_jax.sim import write_recording

README = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
MARKS = ("Odometry(", "complete_depth(", "jax.vmap(")
"""tests/examples/test_batches.py runs the last, since it compiles the same program."""


def run_example(mark):
    """The variables that the example leaves."""
    (code,) = (example for example in EXAMPLES if mark in example)
    variables = {}
    exec(compile(code, "README.md", "exec"), variables)
    return variables


def test_no_example_goes_untested():
    assert len(EXAMPLES) == len(MARKS)


def test_pushing_live_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flight = write_recording("codevio-demo/recording", seconds=3)
    left = run_example(MARKS[0])
    first, last = left["estimates"][0], left["estimates"][-1]
    true = flight.state_at([first.time_ns, last.time_ns]).world_from_imu
    np.testing.assert_allclose(np.linalg.solve(first.pose, last.pose), np.linalg.solve(*true), atol=0.1)
    assert len(left["depth_maps"]) >= 3


def test_completing_sparse_depth():
    left = run_example(MARKS[1])
    assert np.median(np.abs(left["result"].depth / left["true_depth"] - 1)) < 0.05
