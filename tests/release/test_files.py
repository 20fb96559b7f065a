"""The second promise: what a release stored opens whole, and means what it meant."""

import json
import shutil
import tarfile
import tomllib

import pytest
from release import options, probes

from codevio_jax.depth import load_network
from codevio_jax.settings_file import read_toml
from codevio_jax.training.run_folder import RunFolder


@pytest.fixture(scope="module")
def stored(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(release / "files.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def assert_as_released(stored):
    """Every value that the release found is found again. There may be more."""
    answers = json.loads((stored / "answers.json").read_text())

    def check(name, found, rel=1e-6):
        expected = probes.flat(answers[name])
        found = probes.flat(found)
        for key, value in expected.items():
            assert found[key] == (pytest.approx(value, rel=rel) if isinstance(value, float) else value), key

    return check


def test_a_simulation_gives_the_same_samples_calibration_and_truth(stored, assert_as_released):
    assert_as_released("simulation", probes.simulation(stored / "simulation"))


def test_a_simulation_is_replaced_whole_by_one_with_the_same_files_and_keys(stored, tmp_path):
    old = stored / "simulation"
    new = shutil.copytree(old, tmp_path / "simulation")
    probes.codevio("simulate", "--out", new, "--overwrite", "--seconds", 0.1, "--sensors", "fisheye")
    assert len(list(new.rglob("*.png"))) == 4
    assert probes.kinds_of_file(old) - probes.kinds_of_file(new) == set()
    assert json_keys(old / "simulation.json") - json_keys(new / "simulation.json") == set()


def test_a_run_scores_as_it_did(stored, assert_as_released):
    assert_as_released("scores", probes.scores(stored / "run", stored / "simulation"), rel=1e-3)


def test_a_run_exports_as_it_did(stored, assert_as_released, tmp_path):
    assert_as_released("export", probes.export(stored / "run", tmp_path / "export"))


def test_a_run_is_replaced_whole_by_one_with_the_same_files_and_keys(stored, tmp_path):
    old = stored / "run"
    new = shutil.copytree(old, tmp_path / "run")
    for image in new.rglob("*.png"):
        image.write_bytes(b"")
    refine = ["--refine"] if (old / "trajectory_refined.txt").exists() else []
    probes.codevio("run", stored / "simulation", "--out", new, "--overwrite", "--keep-zero-code", *refine)
    assert [path for path in new.rglob("*.*") if not path.stat().st_size] == []
    assert probes.kinds_of_file(old) - probes.kinds_of_file(new) == set()
    for name in ("summary.json", "depth_camera.json"):
        assert json_keys(old / name) - json_keys(new / name) == set()


@pytest.mark.parametrize(("name", "kind"), [("settings.toml", "config"), ("recipe.toml", "recipe")])
def test_every_value_in_a_settings_file_arrives(stored, name, kind):
    written = probes.flat(tomllib.loads((stored / name).read_text()))
    del written["format_version"]
    read = {key: value for key, value, _ in options.leaves(read_toml(stored / name, options.SETTINGS[kind]))}
    assert {key: read.get(key) for key in written} == written


def test_what_calibrate_wrote_gives_the_same_calibration(stored, assert_as_released):
    if not (stored / "calibrations").exists():
        pytest.skip("this release had no `calibrate`")
    assert_as_released("calibrations", probes.calibrations(stored / "calibrations"))


def test_weights_load_whole(stored, assert_as_released):
    paths = list(stored.glob("*.safetensors"))
    assert len(paths) >= 2
    for path in paths:
        assert_as_released(path.stem, probes.weights(path))


def test_weights_predict_what_they_did(stored, assert_as_released):
    assert_as_released("prediction", probes.prediction(stored / "compact.safetensors", stored / "simulation"), rel=1e-3)


def test_training_resumes_with_every_number_of_a_checkpoint(stored, assert_as_released, tmp_path, monkeypatch):
    out = shutil.copytree(stored / "training", tmp_path / "training")
    (out / "weights.safetensors").unlink()
    probes.codevio("export", stored / "run", "--out", tmp_path / "frames")
    restored = []
    restore = RunFolder.restore

    def watched(*arguments):
        restored.append(restore(*arguments))
        return restored[-1]

    monkeypatch.setattr(RunFolder, "restore", watched)
    probes.codevio("train", stored / "recipe.toml", "--data", tmp_path / "frames", "--out", out)
    assert_as_released("train_state", probes.train_state(restored[0]))
    old, new = (load_network(folder / "weights.safetensors").weights for folder in (stored / "training", out))
    assert probes.digest(old.values()) == probes.digest(new[name] for name in old)
    assert json_keys(stored / "training/run.json") - json_keys(out / "run.json") == set()
    assert (out / "metrics.jsonl").read_text().startswith((stored / "training/metrics.jsonl").read_text())


def json_keys(path):
    return probes.keys(json.loads(path.read_text()))
