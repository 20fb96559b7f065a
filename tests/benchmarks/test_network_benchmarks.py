import json

import cv2
import numpy as np
import pytest

from codevio_jax import InputError
from codevio_jax.benchmarks.network import choose_subject
from codevio_jax.benchmarks.timing import time_ratio
from codevio_jax.cli import _bench_jacobian, _bench_network
from codevio_jax.depth.weights import SHIPPED_WEIGHTS


def test_the_jacobian_benchmark_compares_three_methods_and_sweeps_the_step(tmp_path, capsys):
    _bench_jacobian.main(["--json", "--repeats", "1", "--plot", str(tmp_path / "steps.png")])
    result = json.loads(capsys.readouterr().out)
    assert result["trained"] and {"fd_ms", "jacfwd_ms", "reverse_ms", "reverse_extrapolated_from_rows"} <= result.keys()
    assert result["fd_over_jacfwd"] == pytest.approx(result["fd_ms"] / result["jacfwd_ms"])
    assert result["timings"]["tracked_fd"]["peak_mb"] < result["timings"]["fd"]["peak_mb"] / 2
    assert result["tracked_rows"] == 200 and min(result["tracked_fd_ms"], result["tracked_jacfwd_ms"]) > 0
    assert 0 < result["relative_error"] < 1e-3 and result["reverse_relative_error"] < 1e-4
    errors = {name: dict(zip(result["sweep"]["steps"], row, strict=True)) for name, row in result["sweep"].items()}
    # Rounding alone in log depth, where the decoder is affine. In metres the exponential's curvature adds a bias.
    assert errors["log_depth_float32"][1e-8] > 0.5 and errors["log_depth_float32"][10] < 1e-4
    assert errors["log_depth_float64"][0.666] < 1e-10
    assert errors["metres_float64"][0.666] > 1e-3 > 100 * errors["metres_float64"][1e-5]
    assert cv2.imread(str(tmp_path / "steps.png")).std() > 10


def test_a_ratio_is_not_moved_by_a_machine_that_changes_speed_or_by_a_stall():
    rng = np.random.default_rng(0)
    machine = rng.uniform(1, 3, 30)
    slower, faster = (cost * machine * rng.normal(1, 0.03, 30) for cost in (1.1, 1.0))
    slower[3] *= 10
    ratio = time_ratio(slower, faster)
    assert 1.05 < ratio.low < 1.1 < ratio.high < 1.15


def test_the_network_benchmark_names_its_device_and_untrained_weights(capsys):
    _bench_network.main(["--repeats", "1", "--code-size", "4", "--device", "cpu"])
    text = capsys.readouterr().out
    assert "code of 4, UNTRAINED, on cpu:0" in text
    assert all(label in text for label in ("Depth at the zero code", "decode", "Jacobian at 200 pixels"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, None, None, "cpu:99"), "no device"),
        ((None, None, 0, None), "code_size is 0"),
        ((SHIPPED_WEIGHTS, "paper", None, None), "Leave out --preset"),
    ],
)
def test_impossible_choices_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        choose_subject(*arguments)
