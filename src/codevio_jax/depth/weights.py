"""Networks in safetensors files, with their configuration and a format version."""

import json
import math
import os
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from codevio_jax.depth.backbone import load_backbone
from codevio_jax.depth.config import NetworkConfig
from codevio_jax.depth.network import Network, initialize_network
from codevio_jax.errors import InputError

FORMAT_VERSION = 1
SHIPPED_NAMES = ("compact", "large-grey-sparse", "large-rgb-sparse", "large-grey", "large-rgb")
SHIPPED_WEIGHTS = Path(__file__).with_name("compact.safetensors")
_KEY = "codevio"
_CALIBRATION = ("scale_factor", "scale_exponent")
_WAY_OUT = f"Give a weights.safetensors that `codevio train` wrote, or one of {', '.join(SHIPPED_NAMES)}."


def load_network(
    path: str | os.PathLike | None = None,
    *,
    encoder: str | os.PathLike | None = None,
    device: jax.Device | None = None,
) -> Network:
    """A shipped network by its name, or the one in a weights file.

    Args:
        path: a file, or "compact" (the default), "large-grey-sparse", "large-rgb-sparse", "large-grey" or "large-rgb".
        encoder: for a `large` network, a folder with facebook/dinov2-small. By default it is the folder that
            CODEVIO_ENCODER names, or else the model is downloaded once.
        device: where to put the weights, if not on JAX's default.
    """
    return jax.device_put(with_backbone(read_network(path), encoder), device)


def read_network(path: str | os.PathLike | None = None) -> Network:
    """The trained part alone, in the host's memory. A file wins over a shipped network of the same name."""
    if path is None:
        return _shipped("compact")
    if str(path) in SHIPPED_NAMES and not Path(path).is_file():
        return _shipped(str(path))
    network = _read(Path(path))
    _check_weights(network, Path(path))
    return network


def with_backbone(network: Network, encoder: str | os.PathLike | None = None) -> Network:
    """The network with the pretrained encoder, if its preset has one."""
    return replace(network, backbone=load_backbone(encoder)) if network.config.preset == "large" else network


def save_network(network: Network, path: str | os.PathLike) -> None:
    """Write a weights file. An earlier one is replaced only once the new one is whole."""
    path = Path(path)
    # One entry, because safetensors writes several in no fixed order, and equal networks should give equal files.
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "config": asdict(network.config)}
    if network.config.revision == 1:
        del header["config"]["revision"]  # so that releases which know no other can read the file
    header |= {name: float(np.asarray(getattr(network, name))) for name in _CALIBRATION}
    tensors = {name: np.ascontiguousarray(weight, np.float32) for name, weight in network.weights.items()}
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(save(tensors, {_KEY: json.dumps(header)}))
    partial.replace(path)


@cache
def _shipped(name: str) -> Network:
    return _read(SHIPPED_WEIGHTS.with_stem(name))


def _read(path: Path) -> Network:
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}. {_WAY_OUT}")
    try:
        with safe_open(path, framework="numpy") as file:
            config, calibration = _parse_header((file.metadata() or {}).get(_KEY), path)
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(f"{path}: cut short, or not a safetensors file ({error}). {_WAY_OUT}") from None
    factor, exponent = map(np.float32, calibration)
    return Network(weights, config, scale_factor=factor, scale_exponent=exponent)


def _parse_header(text: str | None, path: Path) -> tuple[NetworkConfig, list[float]]:
    if text is None:
        raise InputError(f"{path}: holds the weights of some other model, not of a CodeVIO network. {_WAY_OUT}")
    try:
        header = json.loads(text)
        if (version := header["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"its format version is {version}, but this release reads up to {FORMAT_VERSION}. Upgrade codevio-jax."
            )
        calibration = [header.get(name, 1.0) for name in _CALIBRATION]
        if not all(0 < value < math.inf for value in calibration):
            raise ValueError("scale_factor and scale_exponent must be positive numbers")
        return NetworkConfig(**header["config"]), calibration
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: its configuration is damaged ({error!r}). {_WAY_OUT}") from None


def _check_weights(network: Network, path: Path) -> None:
    expected = initialize_network(network.config).weights
    for name in sorted(expected.keys() | network.weights.keys()):
        found, wanted = (_describe(weights.get(name)) for weights in (network.weights, expected))
        if found != wanted:
            raise InputError(f"{path}: {name} is {found}, but in its configuration it is {wanted}. {_WAY_OUT}")
        if not np.isfinite(network.weights[name]).all():
            raise InputError(f"{path}: {name} holds numbers that are not finite. {_WAY_OUT}")


def _describe(weight: jax.Array | None) -> str:
    return "absent" if weight is None else f"{weight.dtype} {weight.shape}"
