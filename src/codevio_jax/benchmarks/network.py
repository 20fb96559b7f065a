"""Time of each thing that a keyframe asks of the network."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import cv2
import jax
import numpy as np

from codevio_jax.benchmarks.timing import Timing, measure, timing_table
from codevio_jax.depth import (
    MAP_SIZE,
    MAX_POINTS,
    Network,
    NetworkConfig,
    code_jacobian,
    condition,
    decode,
)
from codevio_jax.depth.config import DEFAULT_POINT_SIGMA
from codevio_jax.depth.network import initialize_network
from codevio_jax.depth.weights import read_network, with_backbone
from codevio_jax.errors import InputError
from codevio_jax.runtime.devices import core_count, find_device
from codevio_jax.training.examples import PROTOCOL_POINTS, PaddedPoints, depths_at, pad_points
from codevio_jax.training.rooms import random_room

TRACKED_PIXELS = 200


@dataclass(frozen=True)
class Subject:
    """A network on a device, with a made-up room for it to look at."""

    network: Network
    trained: bool
    device: jax.Device
    image: np.ndarray
    points: PaddedPoints

    def as_dict(self) -> dict[str, Any]:
        cores = core_count()
        place = {"device": f"{self.device.platform}:{self.device.id}", "device_kind": self.device.device_kind}
        return asdict(self.network.config) | {"trained": self.trained} | place | {"cpu_cores": cores}

    def text(self) -> str:
        weights = "trained" if self.trained else "UNTRAINED"
        template = "{preset} preset, code of {code_size}, {weights}, on {device} ({device_kind}), {cpu_cores} CPU cores"
        return template.format(weights=weights, **self.as_dict())


@dataclass(frozen=True)
class NetworkBenchmark:
    subject: Subject
    timings: dict[str, Timing]

    def as_dict(self) -> dict[str, Any]:
        medians = {f"{name}_ms": timing.median_ms for name, timing in self.timings.items()}
        details = {name: asdict(timing) for name, timing in self.timings.items()}
        return {"format_version": 1, **self.subject.as_dict(), **medians, "timings": details}

    def text(self) -> str:
        labels = {
            "zero_code": "Depth at the zero code",
            "condition": "  condition (UNet)",
            "decode": "  decode",
            "jacobian_rows": f"Jacobian at {TRACKED_PIXELS} pixels",
        }
        return f"{self.subject.text()}\n\n{timing_table({labels[name]: t for name, t in self.timings.items()})}"


def benchmark_network(subject: Subject, repeats: int) -> NetworkBenchmark:
    pixels = np.random.default_rng(0).uniform(0, MAP_SIZE - 1, (TRACKED_PIXELS, 2)).astype(np.float32)
    zero = np.zeros(subject.network.config.code_size, np.float32)
    network, inputs, zero, pixels = jax.device_put(
        (subject.network, (subject.image, *subject.points), zero, pixels), subject.device
    )
    timings = {}

    def at_zero_code(network: Network, inputs: tuple, zero: jax.Array) -> tuple[jax.Array, jax.Array]:
        conditioning = condition(network, *inputs)
        return decode(network, conditioning, zero), conditioning.scale

    def rows(network: Network, conditioning: Any, zero: jax.Array, pixels: jax.Array) -> jax.Array:
        return code_jacobian(network, conditioning, zero, pixels=pixels)

    timings["zero_code"], _, _ = measure(at_zero_code, (network, inputs, zero), repeats)
    timings["condition"], conditioning, _ = measure(condition, (network, *inputs), repeats)
    timings["decode"], _, _ = measure(decode, (network, conditioning, zero), repeats)
    timings["jacobian_rows"], _, _ = measure(rows, (network, conditioning, zero, pixels), repeats)
    return NetworkBenchmark(subject, timings)


def choose_subject(weights: Path | None, preset: str | None, code_size: int | None, device: str | None) -> Subject:
    """The trained network if it has the asked shape, else an untrained one, which takes the same time."""
    network = read_network(weights or ("large-grey-sparse" if preset == "large" else None))
    changes: dict[str, Any] = {"preset": preset, "code_size": code_size}
    config = NetworkConfig(
        **asdict(network.config) | {key: value for key, value in changes.items() if value is not None}
    )
    trained = config == network.config
    if weights is not None and not trained:
        raise InputError(f"{weights}: holds {network.config}. Leave out --preset and --code-size, or --weights.")
    place = find_device(device or "")
    return Subject(with_backbone(network if trained else initialize_network(config)), trained, place, *_scene())


def use_one_core() -> None:
    """Confine this process to one core. XLA sizes its thread pool by that, so call it before any use of JAX."""
    if not hasattr(os, "sched_setaffinity"):
        raise InputError("--one-thread works only on Linux. Leave it out.")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _scene() -> tuple[np.ndarray, PaddedPoints]:
    rng = np.random.default_rng(0)
    room = random_room(cv2.resize(rng.integers(0, 256, (30, 40, 3), np.uint8), (320, 240)), rng)
    pixels = rng.integers(0, MAP_SIZE, (PROTOCOL_POINTS, 2))
    return room.image[..., 0].copy(), pad_points(pixels, depths_at(room.depth, pixels), DEFAULT_POINT_SIGMA, MAX_POINTS)
