"""What whichever version is imported makes of stored files. The release's answers are stored beside them."""

import contextlib
import hashlib
import io
import json
import re
import subprocess
import sys
from functools import cache
from unittest import mock

import cv2
import jax
import numpy as np

from codevio_jax import complete_depth, open_recording
from codevio_jax.cli import main
from codevio_jax.depth import load_network
from codevio_jax.recordings import ImuSample, read_calibration, read_ground_truth

BENCHMARKS = {"run": ("--seconds", 1), "network": ("--repeats", 1), "jacobian": ("--repeats", 1)}


def codevio(*arguments):
    """The standard output of a command that must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([str(argument) for argument in arguments]) == 0
    return output.getvalue()


def digest(arrays):
    hashed = hashlib.sha256()
    for array in map(np.asarray, arrays):
        hashed.update(f"{array.dtype} {array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()[:16]


def flat(content, prefix=""):
    """The plain values of nested JSON under dotted keys. The items of a list have their index."""
    if not isinstance(content, dict | list):
        return {prefix[:-1]: content}
    items = content.items() if isinstance(content, dict) else enumerate(content)
    return {key: value for name, item in items for key, value in flat(item, f"{prefix}{name}.").items()}


def keys(content):
    """As `flat`, with `#` for any index."""
    return {re.sub(r"\.\d+\b", ".#", key) for key in flat(content)}


@cache
def benchmark_keys(name):
    """From a process of its own, which `bench run` takes over."""
    command = [sys.executable, "-m", "codevio_jax", "bench", name, "--json", *map(str, BENCHMARKS[name])]
    return keys(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def kinds_of_file(folder):
    """With `#` for any stamp."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return {re.sub(r"[\d.]{10,}(?=\.\w+$)", "#", name) for name in names}


def simulation(folder):
    recording = open_recording(folder)
    samples = list(recording.samples())
    imu = [sample for sample in samples if isinstance(sample, ImuSample)]
    images = [sample for sample in samples if not isinstance(sample, ImuSample)]
    truth = read_ground_truth(folder)
    return {
        "imu": digest([[sample.time_ns for sample in imu], [[sample.gyro, sample.accel] for sample in imu]]),
        "images": digest([[sample.time_ns for sample in images], *(sample.load() for sample in images)]),
        "truth_times": digest([truth.times_ns]),
        "truth": np.hstack([truth.positions, truth.quaternions_xyzw]).mean(axis=0).tolist(),
        **_sensors(recording.calibration),
    }


def calibrations(folder):
    found = {path.stem: read_calibration(path) for path in folder.iterdir()}
    timing = ("time_offset_s", "readout_s", "reads_columns")
    return {name: _sensors(one) | {key: getattr(one, key) for key in timing} for name, one in found.items()}


def _sensors(calibration):
    return {
        "lens": [calibration.camera.model, calibration.camera.width, calibration.camera.height],
        "intrinsics": list(calibration.camera.intrinsics),
        "imu_from_camera": calibration.imu_from_camera.tolist(),
        "imu_noise": vars(calibration.imu_noise),
    }


def scores(run, truth):
    return json.loads(codevio("eval", run, "--truth", truth, "--json"))


def export(run, out):
    """The tables' rows, the camera, and the images' pixels."""
    codevio("export", run, "--out", out)
    tables = {path.name: re.findall(r"^[^#].*", path.read_text(), re.MULTILINE) for path in out.glob("*.txt")}
    pixels = digest(cv2.imread(str(path), cv2.IMREAD_UNCHANGED) for path in sorted(out.glob("*/*.png")))
    return tables | {"camera": json.loads((out / "camera.json").read_text()), "pixels": pixels}


def weights(path):
    with mock.patch(
        "codevio_jax.depth.weights.load_backbone", return_value=None
    ):  # A download, and no part of the file.
        network = load_network(path)
    return {
        "config": vars(network.config),
        "calibration": [float(network.scale_factor), float(network.scale_exponent)],
        "weights": digest(weight for _, weight in sorted(network.weights.items())),
    }


def prediction(path, folder):
    """Depth and sigma on a coarse grid, from a simulation's first image and a few points on a slope."""
    image = next(sample for sample in open_recording(folder).samples() if not isinstance(sample, ImuSample)).load()
    pixels = np.array([[x, y] for x in (20, 60, 100) for y in (15, 65)], float)
    result = complete_depth(image, pixels, 1.5 + pixels.sum(axis=1) / 100, network=load_network(path))
    return {"depth": result.depth[5::30, 5::30].tolist(), "sigma": result.sigma[5::30, 5::30].tolist()}


def train_state(state):
    return {part: digest(jax.tree.leaves(value)) for part, value in state._asdict().items()}
