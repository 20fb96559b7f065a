import asyncio
import json
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
from functools import cache
from pathlib import Path

import cv2
import jax
import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event
from training import small_model
from training.test_adapting import WALL_M, write_wall

from codevio_jax.cli import main
from codevio_jax.depth import NetworkConfig, load_network, network
from codevio_jax.training import loop
from codevio_jax.training.run_frames import open_runs
from codevio_jax.training.scoring import predict
from codevio_jax.training.validation import validate, validation_set

RECIPE = """
network = {code_size = 1}
sampling = {max_points = 50}
loss = {zero_code = 1.0, kl_start_epoch = 1, kl_ramp_epochs = 2}
optimizer = {steps = 12, batch_size = 2, learning_rate = 0.05, warmup_steps = 0, average_steps = 2}
reporting = {log_every = 2, validate_every = 6, checkpoint_every = 4}
"""


@pytest.fixture(scope="module", autouse=True)
def _small_model(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setattr("codevio_jax.cli.train.use_compilation_cache", lambda: None)
        patch.setattr(network, "_build", small_model.build)
        patch.setattr(network, "_skeleton", cache(network._skeleton.__wrapped__))
        patch.setattr(loop, "step_function", cache(loop.step_function))
        yield


@pytest.fixture(scope="module")
def command(pairs, tmp_path_factory):
    recipe = tmp_path_factory.mktemp("recipe") / "recipe.toml"
    recipe.write_text(RECIPE)
    return lambda out, *more: ["train", str(recipe), "--data", str(pairs), "--out", str(out), *map(str, more)]


@pytest.fixture(scope="module")
def unbroken(command, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert main(command(out)) == 0
    return out


def finish(*runs):
    """The exit status of each `(arguments, environment)`, all run at once."""
    processes = [
        subprocess.Popen([sys.executable, small_model.__file__, *arguments], env=os.environ | environment)
        for arguments, environment in runs
    ]
    try:
        return [process.wait(600) for process in processes]
    finally:
        for process in processes:
            process.kill()


def logged(out, kind, key):
    rows = map(json.loads, (out / "metrics.jsonl").read_text().splitlines())
    return {row["step"]: row[key] for row in rows if row["kind"] == kind}


def curve(out, tag):
    """From TensorBoard's one file, whose records are a length, a checksum, an event and a checksum."""
    (path,) = (out / "tensorboard").iterdir()
    data, points = path.read_bytes(), []
    while data:
        (length,) = struct.unpack("<Q", data[:8])
        event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
        points += [(event.step, value.simple_value) for value in event.summary.value if value.tag == tag]
    return points


def assert_same_training(out, expected):
    assert logged(out, "training", "loss") == pytest.approx(logged(expected, "training", "loss"), abs=1e-4)
    found, wanted = (load_network(folder / "weights.safetensors").weights for folder in (out, expected))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), found, wanted)


def test_a_run_learns_and_leaves_log_pictures_and_weights(unbroken):
    losses = logged(unbroken, "training", "loss")
    assert list(losses) == [2, 4, 6, 8, 10, 12]
    assert losses[12] < losses[2] - 0.1
    assert list(logged(unbroken, "validation", "update_ratio")) == [0, 6, 12]
    assert cv2.imread(str(unbroken / "pictures" / "0000012.jpg")).shape[1] == 6 * 224
    factor = logged(unbroken, "validation", "scale_factor")[12]
    assert load_network(unbroken / "weights.safetensors").scale_factor == pytest.approx(factor)


def test_a_share_of_the_first_weights_stays_in_the_result_and_does_not_steer_training(pairs, unbroken, tmp_path):
    (tmp_path / "recipe.toml").write_text(RECIPE.replace("average_steps = 2", "average_steps = 2, start_share = 0.25"))
    assert main(["train", str(tmp_path / "recipe.toml"), "--data", str(pairs), "--out", str(tmp_path / "out")]) == 0
    trained, blended = (load_network(out / "weights.safetensors") for out in (unbroken, tmp_path / "out"))
    for name, first in network.initialize_network(trained.config).weights.items():
        np.testing.assert_allclose(blended.weights[name] - first, 0.75 * (trained.weights[name] - first), atol=1e-4)


def test_a_finished_run_is_extended_and_its_curves_go_on(command, unbroken, tmp_path):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    assert main(command(tmp_path, "--steps", 16)) == 0
    losses = logged(tmp_path, "training", "loss")
    assert list(losses) == list(range(2, 17, 2)) and logged(unbroken, "training", "loss").items() < losses.items()
    assert (tmp_path / "weights.safetensors").read_bytes() != (unbroken / "weights.safetensors").read_bytes()
    np.testing.assert_allclose(curve(tmp_path, "training/loss"), list(losses.items()), rtol=1e-6)
    assert [step for step, _ in curve(tmp_path, "validation/rmse_m")] == [0, 6, 12, 16]
    assert cv2.imread(str(tmp_path / "curves.png")).std() > 10


def test_adapting_to_a_run_lowers_the_error_on_its_held_out_keyframes(unbroken, tmp_path):
    recipe = Path(__file__).parents[2] / "train" / "adapt.toml"
    start = ["--init-weights", unbroken / "weights.safetensors", "--steps", 30]
    paths = ["--data", write_wall(tmp_path / "a"), "--data", write_wall(tmp_path / "b"), "--out", tmp_path / "out"]
    assert main(["train", *map(str, [recipe, *paths, *start])]) == 0
    errors = logged(tmp_path / "out", "validation", "mape")
    assert errors[30] < errors[0] and json.loads((tmp_path / "out" / "run.json").read_text())["frames"] == 28


@pytest.mark.parametrize("relative_sigma", [0.02, 0.1])
def test_a_network_that_repeats_a_run_s_maps_is_as_unsure_as_they_are(relative_sigma, tmp_path):
    held_out = validation_set(open_runs([write_wall(tmp_path, WALL_M, relative_sigma)]), channels=1)
    weights = {"head.kernel": np.zeros((1, 3), np.float32), "head.bias": np.array([1e-4, -3, 0], np.float32)}
    calibrated, scores, _ = validate(network.Network(weights, NetworkConfig(code_size=1)), held_out)
    assert scores["mape"] < 0.2 * relative_sigma  # the files round depth by its sigma
    np.testing.assert_allclose(2**0.5 * predict(calibrated, held_out.examples[0]).scale, relative_sigma, rtol=0.03)
    np.testing.assert_allclose([scores["inside_68"], scores["inside_95"]], [0.68, 0.95], atol=0.01)


def test_killed_in_the_middle_of_a_checkpoint_it_resumes_to_the_same_weights(command, unbroken, tmp_path, capsys):
    assert finish((command(tmp_path), {"DIE_AT_STEP": "8"})) == [-signal.SIGKILL]
    with (tmp_path / "metrics.jsonl").open("a") as log:
        log.write('{"step": 1')
    assert main(command(tmp_path)) == 0
    assert "Resuming from step 4" in capsys.readouterr().err
    assert (tmp_path / "weights.safetensors").read_bytes() == (unbroken / "weights.safetensors").read_bytes()
    assert logged(tmp_path, "training", "loss") == logged(unbroken, "training", "loss")


def test_a_non_finite_loss_stops_it_with_the_last_checkpoint_intact(command, unbroken, tmp_path, monkeypatch, capsys):
    sound = loop.Batches.at

    def spoiled(batches, step, rows):
        batch = sound(batches, step, rows)
        return batch._replace(code_noise=batch.code_noise * (np.nan if step == 7 else 1))

    with monkeypatch.context() as patch:
        patch.setattr(loop.Batches, "at", spoiled)
        assert main(command(tmp_path)) == 1
    assert "stopped at step 8: not finite" in capsys.readouterr().err
    assert main(command(tmp_path)) == 0
    assert (tmp_path / "weights.safetensors").read_bytes() == (unbroken / "weights.safetensors").read_bytes()


def test_two_devices_train_as_one(command, unbroken, tmp_path, capfd):
    assert finish((command(tmp_path), {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"})) == [0]
    assert "2 x cpu" in capfd.readouterr().err
    assert_same_training(tmp_path, unbroken)


def test_two_hosts_train_as_one(command, unbroken, tmp_path, capfd):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    hosts = [command(tmp_path, "--coordinator", address, "--hosts", 2, "--host-index", index) for index in (0, 1)]
    environment = {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    assert finish(*((arguments, environment) for arguments in hosts)) == [0, 0]
    assert capfd.readouterr().err.count("2 x cpu") == 2
    assert_same_training(tmp_path, unbroken)


def test_fine_tuning_starts_from_the_given_weights(command, unbroken, tmp_path):
    assert main(command(tmp_path, "--init-weights", unbroken / "weights.safetensors")) == 0
    assert logged(tmp_path, "training", "loss")[2] < logged(unbroken, "training", "loss")[2] - 0.1


def test_a_recipe_without_a_network_takes_that_of_the_given_weights(pairs, unbroken, tmp_path):
    (tmp_path / "recipe.toml").write_text(RECIPE.replace("network = {code_size = 1}", ""))
    paths = ["--data", pairs, "--out", tmp_path / "out", "--init-weights", unbroken / "weights.safetensors"]
    assert main(["train", str(tmp_path / "recipe.toml"), *map(str, paths)]) == 0
    assert load_network(tmp_path / "out" / "weights.safetensors").config.code_size == 1


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--steps", 10], "optimizer.steps = 12, and now it is 10"),
        (["--depth-scale", 5000], "data.depth_scale = 1000"),
        (["--steps", 0], "must be at least 1"),
        (["--init-weights", "none.safetensors"], "no such file"),
        (["--hosts", 2], "--coordinator HOST:PORT"),
        (["--host-index", 1], "Number the hosts from 0"),
    ],
)
def test_a_run_is_not_spoiled_by_other_settings(command, unbroken, capsys, more, message):
    before = {path: path.stat().st_mtime_ns for path in unbroken.rglob("*")}
    assert main(command(unbroken, *more)) == 2
    assert message in capsys.readouterr().err
    assert {path: path.stat().st_mtime_ns for path in unbroken.rglob("*")} == before


def test_files_of_another_program_are_left_alone(command, tmp_path, capsys):
    (tmp_path / "weights.safetensors").write_text("mine")
    assert main(command(tmp_path)) == 2
    assert "not from a training run" in capsys.readouterr().err
    assert (tmp_path / "weights.safetensors").read_text() == "mine"


def test_reads_that_orbax_abandons_print_no_traceback_and_other_faults_still_do(command, tmp_path, monkeypatch):
    class Failing:
        def __init__(self, action):
            self.action = action

        def __del__(self):
            self.action()

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda unraisable: reported.append(unraisable.exc_type))
    (tmp_path / "file").touch()
    assert main(command(tmp_path / "file")) == 2
    closed = asyncio.new_event_loop()
    closed.close()
    Failing(lambda: closed.call_soon_threadsafe(print))
    Failing(lambda: 1 / 0)
    assert reported == [ZeroDivisionError]


def test_a_damaged_checkpoint_is_named_and_the_one_before_it_serves(command, unbroken, tmp_path, capsys):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    for path in (tmp_path / "checkpoints" / "12").rglob("manifest.ocdbt"):
        path.write_bytes(b"")
    assert main(command(tmp_path)) == 2
    assert f"{tmp_path / 'checkpoints' / '12'}: damaged" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "checkpoints" / "12")
    assert main(command(tmp_path)) == 0
    assert (tmp_path / "weights.safetensors").read_bytes() == (unbroken / "weights.safetensors").read_bytes()
