import importlib.util
import shutil
from pathlib import Path

import pytest

from codevio_jax.evaluation import evaluate_run


@pytest.fixture(scope="module")
def euroc():
    spec = importlib.util.spec_from_file_location("euroc", Path(__file__).parents[2] / "eval" / "euroc.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_a_rig_at_rest_has_no_error_in_degrees(euroc, data):
    still = data / "euroc" / "V1_01_still"
    scores = evaluate_run(still / "mav0" / "state_groundtruth_estimate0" / "data.csv", still)
    result = euroc.Result("still", "", "clip", {"sparse": scores, "no_depth": scores})
    assert "| / 0.000 | / 0.000 |" in euroc.tables([result])


def test_neither_a_clip_nor_a_simulation_passes_for_the_sequence(euroc, data, tmp_path):
    copy = shutil.copytree(data / "euroc" / "V1_01_still", tmp_path / "V1_01_easy")
    assert euroc.describe(copy) == ("V1_01_easy", "V1_01", "clip, 95 of 2912 images")
    (copy / "mav0").chmod(0o755)
    (copy / "mav0" / "depth0").mkdir()
    assert euroc.describe(copy)[2] == "simulation, 95 images"


def test_only_six_whole_sequences_are_averaged_and_failures_show(euroc, data):
    scores = evaluate_run(data / "openvins" / "V1_01_flight.txt", data / "euroc" / "V1_01_flight")
    runs = {"sparse": scores, "no_depth": scores}
    results = [euroc.Result(name, name, euroc.WHOLE, runs) for name in euroc.PAPER_POSES]
    assert euroc.tables(results).endswith("0.036 | 1.432 / 0.107 | 1.420 / 0.104 |")  # the paper's own averages
    text = euroc.tables(
        [*results[1:], euroc.Result("V1_01_x", "V1_01", "clip", runs), euroc.Result("y", "", "clip", {})]
    )
    assert "Average" not in text
    assert "| y | clip |  | failed | failed |" in text
