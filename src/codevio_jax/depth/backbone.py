"""The pretrained weights of the `large` preset's encoder: found or downloaded, checked, and laid out for Flax."""

import hashlib
import logging
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

from codevio_jax.depth.config import MAP_SIZE
from codevio_jax.errors import InputError

MODEL = "facebook/dinov2-small"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
FOLDER_VARIABLE = "CODEVIO_ENCODER"

PATCH = 14
GRID = MAP_SIZE // PATCH
WIDTH = 384
BLOCKS = 12
FEATURE_BLOCKS = (6, 8, 10, 12)
"""The blocks, counted from 1, whose outputs the heads read."""
FEATURES = WIDTH * len(FEATURE_BLOCKS)

_FILE = "model.safetensors"
# Of the tensors and not of the file, so that a copy which another program saved again passes too.
_SHA256 = "3a697b872089933d345fd71087af86e85ff31886cf1e2654763dc1884ef2af27"
_BY_HAND = (
    f"download {_FILE} (88 MB) from https://huggingface.co/{MODEL} elsewhere, "
    f"and set {FOLDER_VARIABLE} to the folder that holds it"
)

logger = logging.getLogger(__name__)


def load_backbone(folder: str | os.PathLike | None = None) -> dict[str, Any]:
    """From `folder`, else from the one that CODEVIO_ENCODER names, else from the model hub or its cache."""
    folder = folder or os.environ.get(FOLDER_VARIABLE)
    if not folder:
        path = _download()
        return _read(path, path.stat().st_mtime_ns, f"Delete {path.resolve()} and run again to download it anew.")
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / _FILE
    if not path.is_file():
        raise InputError(f"{path}: no such file, so the `large` networks have no encoder. To get it, {_BY_HAND}.")
    return _read(path, path.stat().st_mtime_ns, f"To replace it, {_BY_HAND}.")


def _download() -> Path:
    try:
        import huggingface_hub
    except ImportError:
        raise InputError(
            f'The `large` networks download their encoder with huggingface_hub. Run pip install ".[large]", '
            f"or {_BY_HAND}."
        ) from None
    cached = huggingface_hub.try_to_load_from_cache(MODEL, _FILE, revision=REVISION)
    if isinstance(cached, str):
        return Path(cached)
    logger.info("Downloading the encoder %s (88 MB). It is kept for later runs.", MODEL)
    # The library lets the errors of its HTTP client through, and which client that is depends on its version.
    try:
        return Path(huggingface_hub.hf_hub_download(MODEL, _FILE, revision=REVISION))
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(
            f"The encoder {MODEL} could not be downloaded ({cause:.200}). Try again with a connection and room on "
            f"the disk, or {_BY_HAND}. The default network, `compact`, needs no download."
        ) from None


@lru_cache(maxsize=1)
def _read(path: Path, modified_ns: int, way_out: str) -> dict[str, np.ndarray]:
    """`modified_ns` only keeps a file that has changed from being taken for the one last read."""
    try:
        tensors = load_file(path)
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(f"{path}: cut short, or not a safetensors file ({error}). {way_out}") from None
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].data)
    if digest.hexdigest() != _SHA256:
        raise InputError(f"{path}: damaged, or not the weights of {MODEL}. {way_out}")
    return _for_flax(tensors)


def _for_flax(tensors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The hub's tensors under the names of `dinov2.Dinov2`. PyTorch stores a matrix as outputs by inputs."""
    projection = "embeddings.patch_embeddings.projection"
    weights = {
        "patches.kernel": tensors[f"{projection}.weight"].transpose(2, 3, 1, 0).reshape(-1, WIDTH),
        "patches.bias": tensors[f"{projection}.bias"],
        "class_token": tensors["embeddings.cls_token"][0],
        "positions": _resample_positions(tensors["embeddings.position_embeddings"][0]),
        "norm.scale": tensors["layernorm.weight"],
        "norm.bias": tensors["layernorm.bias"],
    }
    linear_layers = {
        "query_key_value": [f"attention.attention.{part}" for part in ("query", "key", "value")],
        "attention_output": ["attention.output.dense"],
        "widen": ["mlp.fc1"],
        "narrow": ["mlp.fc2"],
    }
    for index in range(BLOCKS):
        ours, theirs = f"blocks.{index}", f"encoder.layer.{index}"
        for name, parts in linear_layers.items():
            weights[f"{ours}.{name}.kernel"] = np.vstack([tensors[f"{theirs}.{part}.weight"] for part in parts]).T
            weights[f"{ours}.{name}.bias"] = np.hstack([tensors[f"{theirs}.{part}.bias"] for part in parts])
        for number, half in enumerate(("attention", "perceptron"), start=1):
            weights[f"{ours}.{half}_norm.scale"] = tensors[f"{theirs}.norm{number}.weight"]
            weights[f"{ours}.{half}_norm.bias"] = tensors[f"{theirs}.norm{number}.bias"]
            weights[f"{ours}.{half}_gain"] = tensors[f"{theirs}.layer_scale{number}.lambda1"]
    return {name: np.ascontiguousarray(weight, np.float32) for name, weight in weights.items()}


def _resample_positions(positions: np.ndarray) -> np.ndarray:
    """From the model's 37 x 37 patches to `GRID` a side, by PyTorch's bicubic rule. The class token's is first."""
    side = round((len(positions) - 1) ** 0.5)
    centres = (np.arange(GRID) + 0.5) * side / GRID - 0.5
    # Keys' kernel with a = -0.75, and taps beyond the border clamped to it.
    taps = np.floor(centres)[:, None] + np.arange(-1, 3)
    distance = np.abs(centres[:, None] - taps)
    near = 1.25 * distance**3 - 2.25 * distance**2 + 1
    far = -0.75 * (distance**3 - 5 * distance**2 + 8 * distance - 4)
    matrix = np.zeros((GRID, side))
    columns = np.clip(taps, 0, side - 1).astype(int)
    np.add.at(matrix, (np.arange(GRID)[:, None], columns), np.where(distance <= 1, near, far))
    grid = np.einsum("ai,bj,ijc->abc", matrix, matrix, positions[1:].reshape(side, side, WIDTH), optimize=True)
    return np.vstack([positions[:1], grid.reshape(-1, WIDTH)])
