"""Records a release: its interface, and tiny files that it writes from simulated data.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE/src:tests python -m release.record

writes the folder tests/release/VERSION. A record is made once and never edited.
"""

import contextlib
import json
import lzma
import shutil
import sys
import tarfile
import tempfile
import tomllib
import zlib
from dataclasses import replace
from pathlib import Path
from unittest import mock

import cv2
import jax
import numpy as np
from recordings.made_up_videos import write_video
from release import options, probes, python_names

import codevio_jax
from codevio_jax import Camera
from codevio_jax.depth import NetworkConfig, load_network, save_network
from codevio_jax.depth.network import initialize_network
from codevio_jax.mapping import DenseMap
from codevio_jax.sim import Sensors, scan, write_recording
from codevio_jax.sim.sensors import default_rig
from codevio_jax.training import loop

_VERTICES = 1000
_PERIOD = 13  # values that repeat make megabytes of weights pack into kilobytes


def record_interface():
    return {
        "python": python_names.describe_package(),
        "commands": options.describe_commands(),
        "settings": options.describe_settings(),
        "benchmarks": {name: sorted(probes.benchmark_keys(name)) for name in probes.BENCHMARKS},
    }


def write_files():
    """Into the working directory, so that no file names a folder of this machine."""
    sensors = Sensors(camera=default_rig().camera.resized(160, 102), image_rate_hz=10, image_noise=0, imu_rate_hz=100)
    with mock.patch.object(scan, "_RAYS_PER_IMAGE", 300):
        write_recording("simulation", seconds=2.4, sensors=sensors)
    whole_mesh = DenseMap.mesh
    with mock.patch.object(DenseMap, "mesh", lambda dense_map: whole_mesh(dense_map).simplified(_VERTICES)):
        probes.codevio("run", "simulation", "--out", "run", "--keep-zero-code", "--refine")
    Path("run/report.html").write_text("")  # megabytes of Plotly, which nothing reads back
    probes.codevio("export", "run", "--out", "frames")

    settings = json.loads(Path("run/summary.json").read_text())["settings"]
    Path("settings.toml").write_text(_toml(_nudged(settings)))
    save_network(_repetitive(load_network()), "compact.safetensors")
    paper = initialize_network(NetworkConfig(preset="paper", channels=3, sparse=False, code_size=8, revision=2))
    save_network(_repetitive(paper), "paper.safetensors")
    save_network(_repetitive(initialize_network(NetworkConfig(preset="large"))), "large.safetensors")
    _calibrate(Path("calibrations"))

    Path("recipe.toml").write_text("data = {depth_scale = 5000}\noptimizer = {steps = 1, batch_size = 1}\n")
    with mock.patch.object(loop, "step_function", lambda recipe, mesh: _repetitive_step):
        probes.codevio(
            "train", "recipe.toml", "--data", "frames", "--out", "training", "--init-weights", "compact.safetensors"
        )
    shutil.rmtree("frames")
    for picture in Path("training/pictures").iterdir():
        picture.write_bytes(b"")  # only for people to look at
    for note in Path("training").rglob("commit_success.txt"):  # Orbax names the folder, and never reads it back
        note.write_text(note.read_text().replace(f"{Path.cwd()}/", ""))
    recipe = json.loads(Path("training/run.json").read_text())
    del recipe["frames"]
    Path("recipe.toml").write_text(_toml(recipe))

    answers = {
        "simulation": probes.simulation(Path("simulation")),
        "scores": probes.scores("run", "simulation"),
        "export": probes.export("run", Path("../export")),
        "compact": probes.weights("compact.safetensors"),
        "paper": probes.weights("paper.safetensors"),
        "large": probes.weights("large.safetensors"),
        "calibrations": probes.calibrations(Path("calibrations")),
        "prediction": probes.prediction("compact.safetensors", Path("simulation")),
        "train_state": _repetitive_step.described,
    }
    Path("answers.json").write_text(json.dumps(answers, indent=1))


def _calibrate(out):
    """A phone held upright, with a rolling shutter: as images on the IMU's clock, and as a video on its own."""
    camera = Camera("radtan", 320, 240, (250.0, 250.0, 163.0, 117.0, -0.1, 0.02, 0.0, 0.0, 0.0))
    sensors = Sensors(camera=camera, image_rate_hz=15, time_offset_s=0.2, readout_s=0.03)
    write_recording("phone", seconds=8, seed=1, sensors=sensors)
    for stated in [*Path("phone").rglob("sensor.yaml"), Path("phone/mav0/cam0/data.csv")]:
        stated.unlink()
    images = sorted(Path("phone/mav0/cam0/data").iterdir())
    upright = [cv2.rotate(cv2.imread(path, cv2.IMREAD_GRAYSCALE), cv2.ROTATE_90_CLOCKWISE) for path in images]
    for path, image in zip(images, upright, strict=True):
        cv2.imwrite(path, image)
    probes.codevio("calibrate", "phone", "--out", out / "one_clock.yaml")
    video = write_video(Path("phone/a.mp4"), upright, np.round(np.arange(len(images)) * 1000 / 15), crf="15")
    probes.codevio("calibrate", video, "--imu", "phone/mav0/imu0/data.csv", "--out", out / "two_clocks.yaml")
    shutil.rmtree("phone")


def _repetitive(network):
    """With each tensor's first values throughout, and matrices halved, since values in step add up."""
    weights = {name: np.resize(np.ravel(weight)[:_PERIOD], weight.shape) for name, weight in network.weights.items()}
    return replace(network, weights={name: weight / (1 + (weight.ndim > 1)) for name, weight in weights.items()})


def _repetitive_step(state, batch, kl):
    """In place of a gradient step, which would leave noise: it moves every number, each tensor in its own way."""

    def moved(path, leaf):
        if leaf.dtype.kind != "f":
            return leaf + 1
        rng = np.random.default_rng(zlib.crc32(jax.tree_util.keystr(path).encode()))
        return leaf + np.resize(rng.normal(0, 1e-4, _PERIOD), leaf.shape).astype(leaf.dtype)

    state = jax.tree.map_with_path(moved, state)
    _repetitive_step.described = probes.train_state(state)
    return state, {"loss": np.float32(1)}


def _nudged(settings):
    """Off the defaults, so that a key that is read but ignored shows."""
    if isinstance(settings, dict):
        return {key: _nudged(value) for key, value in settings.items()}
    if isinstance(settings, bool):
        return not settings
    if isinstance(settings, int):
        return settings + 1
    return settings * 1.0625 if isinstance(settings, float) else settings


def _toml(settings):
    values = {"format_version": 1} | probes.flat(settings)
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in values.items())


def _pack(archive):
    def anonymous(entry):
        return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(archive, "w:xz", preset=9 | lzma.PRESET_EXTREME) as tar:
        for path in sorted(Path().iterdir()):
            tar.add(path, filter=anonymous)


def _one_entry_a_line(interface):
    def section(entries):
        return ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())

    return "{" + ",\n".join(f'"{name}": {{\n{section(entries)}\n}}' for name, entries in interface.items()) + "}\n"


def main():
    project = tomllib.loads((Path(codevio_jax.__file__).parents[2] / "pyproject.toml").read_text())["project"]
    folder = Path(__file__).resolve().parent / project["version"]
    if folder.exists():
        sys.exit(f"{folder} is there already, and a release's record does not change.")
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch, "files")
        files.mkdir()
        with contextlib.chdir(files):
            write_files()
            interface = record_interface()
            folder.mkdir()
            _pack(folder / "files.tar.xz")
    (folder / "interface.json").write_text(_one_entry_a_line(interface))


if __name__ == "__main__":
    main()
