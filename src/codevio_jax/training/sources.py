"""The three forms of training data: image and depth pairs, NYUv2's h5 tree, and its TensorFlow Datasets copy."""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Literal

import cv2
import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.training.frames import FrameSet, RgbdFrame
from codevio_jax.training.recipe import Data
from codevio_jax.training.tfds import open_tfds, tfds_folder

Split = Literal["train", "test"]

_SPLIT_FOLDERS = {"train": ("train",), "test": ("test", "val", "validation")}
_IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".ppm"}
_DEPTH_SUFFIXES = {".png", ".pgm", ".tif", ".tiff", ".npy"}
_LARGEST_GAP_S = 0.02
_ROLE = re.compile(r"(?<![a-z])(?:(?:sync_)?(depth)s?|rgb|colou?r|images?|cam)(?![a-z])", re.IGNORECASE)

logger = logging.getLogger(__name__)


def open_frames(path: Path, split: Split, settings: Data) -> FrameSet:
    """One split of the data at `path`. A folder without split folders is all training data."""
    if not path.is_dir():
        raise InputError(f"{path}: no such folder. Give a folder of image and depth pairs, or of NYUv2.")
    if prepared := tfds_folder(path):
        return open_tfds(prepared, "train" if split == "train" else "validation").prepared(settings.nyu_crop)
    root = _split_folder(path / "nyudepthv2" if (path / "nyudepthv2").is_dir() else path, split)
    names = list(_file_names(root))
    if h5_names := [name for name in names if name.lower().endswith(".h5")]:
        frames = _numbered(lambda number: _read_h5(root / h5_names[number]), h5_names)
    else:
        pairs = _pair_up(root, names)
        read = partial(_read_pair, root, depth_scale=settings.depth_scale)
        frames = _numbered(lambda number: read(*pairs[number]), [_ROLE.sub("", image) for image, _ in pairs])
    return frames.prepared(settings.nyu_crop)


def _numbered(read: Callable[[int], RgbdFrame], names: list[str]) -> FrameSet:
    return FrameSet(read, [sys.intern(os.path.dirname(name)) for name in names], range(len(names)))


def _split_folder(path: Path, split: Split) -> Path:
    found = {name: [path / f for f in folders if (path / f).is_dir()] for name, folders in _SPLIT_FOLDERS.items()}
    if found[split]:
        return found[split][0]
    if split == "train" and not found["test"]:
        return path
    wanted = " or ".join(f"{folder}/" for folder in _SPLIT_FOLDERS[split])
    raise InputError(f"{path}: has no {wanted} folder. Put the {split} frames into one.")


def _file_names(root: Path) -> Iterator[str]:
    """Every visible file under `root`, in the same order on every machine. Links to folders are followed once."""
    visited = set()
    for folder, folders, files in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield from (os.path.relpath(os.path.join(folder, name), root) for name in sorted(files) if name[0] != ".")


def _pair_up(root: Path, names: list[str]) -> list[tuple[str, str]]:
    """An image and its depth have the same path but for the suffix and for words such as `rgb` and `depth`."""
    groups: dict[str, list[str]] = {}
    for name in names:
        stem, suffix = os.path.splitext(name)
        if suffix.lower() in _IMAGE_SUFFIXES | _DEPTH_SUFFIXES:
            groups.setdefault(re.sub(r"(?<!\d)[._ -]+|[._ -]+(?!\d)", "", _ROLE.sub("", stem)), []).append(name)
    pairs, left_over = [], []
    for group in groups.values():
        image, depth = min(group, key=_likeness_to_depth), max(group, key=_likeness_to_depth)
        if (
            len(group) == 2
            and image != depth
            and _suffix(image) in _IMAGE_SUFFIXES
            and _suffix(depth) in _DEPTH_SUFFIXES
        ):
            pairs.append((image, depth))
        else:
            left_over += group
    stamped = _pair_by_time(left_over)
    pairs, left_over = pairs + stamped, sorted(set(left_over).difference(*stamped))
    if not pairs:
        raise InputError(
            f"{root}: holds no frames. Give pairs such as 0001.jpg with 0001.png or rgb/0001.png with depth/0001.png, "
            "NYUv2's tree of .h5 files, or the folder in which TensorFlow Datasets prepared nyu_depth_v2."
        )
    if left_over:
        logger.warning("%d files are in no image and depth pair, such as %s.", len(left_over), root / left_over[0])
    return pairs


def _pair_by_time(names: list[str]) -> list[tuple[str, str]]:
    """Images with the nearest depth map, where both are named by stamps in seconds that differ a little."""
    streams: dict[str, dict[str, list[tuple[float, str]]]] = {}
    for name in names:
        folder, file = os.path.split(name)
        if stamp := re.fullmatch(r"(\d+\.\d+)\.\w+", file):
            streams.setdefault(_ROLE.sub("", folder), {}).setdefault(folder, []).append((float(stamp[1]), name))
    pairs = []
    for folders in (folders for folders in streams.values() if len(folders) == 2):
        images, depths = (folders[folder] for folder in sorted(folders, key=_likeness_to_depth))
        depth_times_s = np.array([time_s for time_s, _ in depths])
        for time_s, image in images:
            gaps_s = np.abs(depth_times_s - time_s)
            if gaps_s.min() <= _LARGEST_GAP_S:
                pairs.append((image, depths[gaps_s.argmin()][1]))
    return pairs


def _likeness_to_depth(name: str) -> tuple[int, bool, bool]:
    return sum(map(bool, _ROLE.findall(name))), _suffix(name) in _DEPTH_SUFFIXES, _suffix(name) not in _IMAGE_SUFFIXES


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def _read_pair(root: Path, image_name: str, depth_name: str, depth_scale: float) -> RgbdFrame:
    image = _decode(root / image_name, cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION)
    depth = np.squeeze(_decode(root / depth_name, cv2.IMREAD_UNCHANGED))
    if depth.ndim != 2 or depth.dtype.itemsize == 1 or depth.dtype.kind not in "uif":
        raise InputError(
            f"{root / depth_name}: is {depth.dtype} {depth.shape}, which is a picture and not a depth map. "
            "Give one channel of 16-bit integers, or of floats in metres."
        )
    if abs(depth.shape[0] * image.shape[1] / (depth.shape[1] * image.shape[0]) - 1) > 0.02:
        raise InputError(
            f"{root / depth_name}: has shape {depth.shape}, but its image {image.shape[:2]}. Register the two."
        )
    if depth.dtype.kind != "f":
        # Sensors mark a pixel without a return by 0 or by the largest value.
        depth = np.where(depth == np.iinfo(depth.dtype).max, 0, depth) / depth_scale
    return RgbdFrame(cv2.cvtColor(image, cv2.COLOR_BGR2RGB), depth)


def _decode(path: Path, flags: int) -> np.ndarray:
    try:
        decoded = np.load(path) if _suffix(path.name) == ".npy" else cv2.imdecode(np.fromfile(path, np.uint8), flags)
    except (OSError, ValueError, EOFError, cv2.error):
        decoded = None
    if not isinstance(decoded, np.ndarray) or not decoded.size:
        raise InputError(f"{path}: cannot be read, or is cut short. Replace it and run again: training resumes.")
    return decoded


def _read_h5(path: Path) -> RgbdFrame:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            image, depth = np.asarray(file["rgb"]), np.asarray(file["depth"], np.float32)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: not an h5 file with `rgb` and `depth` ({error}). Replace it and run again."
        ) from None
    if depth.ndim != 2 or image.shape != (3, *depth.shape) or image.dtype != np.uint8:
        raise InputError(
            f"{path}: rgb is {image.dtype} {image.shape} and depth {depth.shape}. Give uint8 (3, H, W) and (H, W)."
        )
    return RgbdFrame(np.ascontiguousarray(image.transpose(1, 2, 0)), depth)
