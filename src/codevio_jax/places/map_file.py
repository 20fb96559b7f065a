"""A saved map: NumPy arrays in a zip file, with no pickle. docs/files.md has the format."""

import io
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.places import MAP_FILE
from codevio_jax.places.place import Place, StoredPlace
from codevio_jax.places.recognition import DESCRIPTOR_SIZE, Features

_FORMAT_VERSION = 1
_MAX_BYTES, _MAX_FEATURES = 10**9, 5000
_OF_PLACES = {"map_from_camera": (4, 4), "range_m": (), "pixel_rad": (), "feature_counts": ()}
_OF_FEATURES = {"bearings": (3,), "descriptors": (DESCRIPTOR_SIZE,), "inverse_ranges": (2,)}
_WAY_OUT = "Make the map anew, with a run that has --loops or --refine."


def map_file(stored: Sequence[StoredPlace]) -> bytes:
    places = [each.place for each in stored]

    def joined(parts: list[np.ndarray], name: str, kind: type) -> np.ndarray:
        return np.concatenate([np.zeros((0, *_OF_FEATURES[name]), kind), *parts], dtype=kind)

    poses = [pose_matrix(place.level_from_camera, position) for position, place in stored]
    file = io.BytesIO()
    np.savez_compressed(
        file,
        format_version=_FORMAT_VERSION,
        map_from_camera=np.reshape(poses, (-1, 4, 4)),
        range_m=[place.range_m for place in places],
        pixel_rad=[place.features.pixel_rad for place in places],
        feature_counts=np.array([len(place.features.bearings) for place in places], np.int64),
        bearings=joined([place.features.bearings for place in places], "bearings", np.float32),
        descriptors=joined([place.features.descriptors for place in places], "descriptors", np.uint8),
        inverse_ranges=joined([place.inverse_ranges for place in places], "inverse_ranges", np.float32),
    )
    return file.getvalue()


def read_map(run_dir: Path) -> list[StoredPlace]:
    """Of a run's folder, or the map's file itself."""
    path = _located(run_dir)
    try:
        arrays = _arrays(path)
        _check(arrays)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged, or no map: {str(error).rstrip('.')}. {_WAY_OUT}") from None
    if not len(arrays["feature_counts"]):
        raise InputError(f"{path} holds no place: that run saw too little in depth. Map with a rig that moves.")
    ends = np.cumsum(arrays["feature_counts"])[:-1]
    bearings, descriptors, inverse_ranges = (np.split(arrays[name], ends) for name in _OF_FEATURES)
    stored = []
    for row, pose in enumerate(arrays["map_from_camera"].astype(float)):
        features = Features(bearings[row], descriptors[row], float(arrays["pixel_rad"][row]))
        place = Place(pose[:3, :3], float(arrays["range_m"][row]), features, inverse_ranges[row])
        stored.append(StoredPlace(pose[:3, 3], place))
    return stored


def _located(run_dir: Path) -> Path:
    path = run_dir / MAP_FILE if run_dir.is_dir() else run_dir
    if path.is_file():
        return path
    if not run_dir.is_dir():
        raise InputError(f"There is no folder {run_dir}. For the map, give the folder of an earlier run.")
    if not (run_dir / "trajectory.txt").exists():
        raise InputError(f"{run_dir} is not a run's folder. For the map, give the --out of an earlier run.")
    cause = "had neither --loops nor --refine" if (run_dir / "summary.json").exists() else "did not finish"
    raise InputError(f"{run_dir} has no map ({MAP_FILE}), as when a run {cause}. {_WAY_OUT}")


def _arrays(path: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError("it is larger than any map")

        def read(name: str) -> np.ndarray:
            if f"{name}.npy" not in archive.namelist():
                raise ValueError(f"it has no {name}")
            array = np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
            if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
                raise ValueError(f"its {name} are not all finite numbers")
            return array

        if np.max(read("format_version"), initial=0) > _FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer codevio. Upgrade to read it.")
        return {name: read(name) for name in (*_OF_PLACES, *_OF_FEATURES)}


def _check(arrays: Mapping[str, np.ndarray]) -> None:
    counts = arrays["feature_counts"]
    if counts.dtype.kind == "f" or np.any((counts < 0) | (counts > _MAX_FEATURES)):
        raise ValueError("its feature_counts are out of range")
    for shapes, rows in ((_OF_PLACES, counts.size), (_OF_FEATURES, int(counts.sum()))):
        for name, shape in shapes.items():
            if arrays[name].shape != (rows, *shape):
                raise ValueError(f"its {name} have the shape {arrays[name].shape}, and not {(rows, *shape)}")
    rotations = arrays["map_from_camera"][:, :3, :3]
    is_sound = {
        "map_from_camera": np.allclose(rotations @ rotations.mT, np.eye(3), atol=1e-3),
        "range_m": np.all(arrays["range_m"] > 0),
        "pixel_rad": np.all(arrays["pixel_rad"] > 0),
        "bearings": np.allclose(np.linalg.norm(arrays["bearings"], axis=1), 1.0, atol=1e-3),
        "descriptors": arrays["descriptors"].dtype == np.uint8,
        "inverse_ranges": np.all(arrays["inverse_ranges"] >= 0),
    }
    if unsound := [name for name in is_sound if not is_sound[name]]:
        raise ValueError(f"its {unsound[0]} are out of range")
