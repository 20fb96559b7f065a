"""Reads a run's depth maps and points."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.errors import InputError
from codevio_jax.evaluation.ply import parse_points, parse_triangles
from codevio_jax.evaluation.poses import nearest, pose_matrices
from codevio_jax.recordings import read_tum
from codevio_jax.recordings.limits import MAX_IMAGE_SIDE
from codevio_jax.recordings.samples.images import UnreadableImageError, decode_image
from codevio_jax.text_files import READ_ERRORS, AnyPath, read_text

SAME_STAMP_NS = 1_000_000
_SUMMARY_VERSION = 1
_POINT_ROLES = ("input", "tracked")
_WAY_OUT = "Restore the file, or run again."


@dataclass(frozen=True, eq=False)
class Keyframes:
    """The depth maps in a run's folder."""

    folder: Path
    camera: Camera
    stamps_ns: np.ndarray

    def depth(self, subfolder: str, stamp_ns: int) -> np.ndarray:
        """Metres."""
        return read_depth(self.folder / subfolder / f"{stamp_ns}.png", self.camera)

    def image(self, stamp_ns: int) -> np.ndarray:
        """RGB, from the grey image if the run has no other."""
        path = self.folder / "colour" / f"{stamp_ns}.jpg"
        if not path.exists():
            path = self.folder / "images" / f"{stamp_ns}.png"
        try:
            image = decode_image(_read_bytes(path), colour=True)
        except UnreadableImageError as error:
            raise InputError(f"{path} cannot be read: {error}. {_WAY_OUT}") from None
        if image.shape[:2] != (self.camera.height, self.camera.width):
            raise InputError(f"{path} does not have the size that depth_camera.json gives. {_WAY_OUT}")
        return image if image.ndim == 3 else np.dstack([image] * 3)

    def world_from_cameras(self, refined: bool = False) -> np.ndarray:
        """(N, 4, 4)"""
        path = self.folder / ("keyframes_refined.txt" if refined else "keyframes.txt")
        poses = pose_matrices(read_tum(path))
        if len(poses) != len(self.stamps_ns):
            raise InputError(f"{path} has {len(poses)} poses for {len(self.stamps_ns)} keyframes. {_WAY_OUT}")
        return poses

    def points(self, stamp_ns: int) -> dict[str, np.ndarray]:
        """For each role, (N, 3) as x, y, depth."""
        path = self.folder / "points" / f"{stamp_ns}.csv"
        return _read_points(path) if path.exists() else {}


def find_keyframes(folder: Path) -> Keyframes | None:
    """Those that keyframes.txt lists; without that file, every depth map. None for a run without depth."""
    stems = (path.stem for path in folder.glob("depth/*.png"))
    stamps_ns = np.sort([int(stem) for stem in stems if re.fullmatch(r"-?[1-8]?[0-9]{1,18}", stem)])
    if not len(stamps_ns):
        return None
    if (listing := folder / "keyframes.txt").exists():
        listed_ns = read_tum(listing).times_ns
        indices, misses_ns = nearest(stamps_ns, listed_ns)
        if misses_ns.max() > SAME_STAMP_NS:
            raise InputError(
                f"{folder}/depth/{listed_ns[misses_ns.argmax()]}.png is missing, but {listing} lists it. {_WAY_OUT}"
            )
        stamps_ns = stamps_ns[indices]
    return Keyframes(folder, _read_pinhole(folder / "depth_camera.json"), stamps_ns)


def read_summary(folder: Path) -> dict[str, Any]:
    """The `summary.json` of a finished run."""
    path = folder / "summary.json"
    if not path.exists():
        raise InputError(f"{folder} has no summary.json, so that run did not finish. Run it again.")
    return read_versioned_json(path, _SUMMARY_VERSION)


def read_versioned_json(path: Path, newest_version: int) -> dict[str, Any]:
    text = read_text(path, 10**8)
    try:
        fields = json.loads(text)
        is_newer = fields["format_version"] > newest_version
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is not JSON with a format_version. {_WAY_OUT}") from None
    if is_newer:
        raise InputError(f"{path} was written by a newer codevio. Upgrade to read it.")
    return fields


def read_depth(path: AnyPath, camera: Camera) -> np.ndarray:
    """A 16-bit image of millimetres, as float32 metres."""
    try:
        millimetres = decode_image(_read_bytes(path))
    except UnreadableImageError as error:
        raise InputError(f"{path} cannot be read: {error}. {_WAY_OUT}") from None
    if millimetres.dtype != np.uint16 or millimetres.shape != (camera.height, camera.width):
        raise InputError(
            f"{path} is {millimetres.shape[1]} x {millimetres.shape[0]} with {8 * millimetres.itemsize} bits, but its "
            f"camera's depth must be {camera.width} x {camera.height} with 16 bits of millimetres. {_WAY_OUT}"
        )
    return millimetres * np.float32(1e-3)


def read_cloud(path: AnyPath) -> np.ndarray:
    """(N, 3) float32."""
    return parse_points(_read_bytes(path), str(path))


def read_triangles(path: AnyPath) -> np.ndarray:
    """(M, 3, 3) float32: each triangle's corners."""
    return parse_triangles(_read_bytes(path), str(path))


def evenly_spread(stamps_ns: np.ndarray, most: int | None) -> list[int]:
    """All of them, or the middle ones of `most` equal stretches."""
    if most is None or len(stamps_ns) <= most:
        return stamps_ns.tolist()
    return stamps_ns[((np.arange(most) + 0.5) * len(stamps_ns) / most).astype(int)].tolist()


def _read_points(path: Path) -> dict[str, np.ndarray]:
    lines = read_text(path, 10_000_000).lower().splitlines()
    rows = [(number, [cell.strip(' "') for cell in re.split("[,;\t]", line)]) for number, line in enumerate(lines, 1)]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    points: dict[str, list[list[float]]] = {role: [] for role in _POINT_ROLES}
    for number, cells in rows[1:]:
        try:
            row = dict(zip(rows[0][1], cells, strict=True))
            points[row["role"]].append(np.asarray_chkfinite([float(row[key]) for key in ("x", "y", "depth")]).tolist())
        except (KeyError, ValueError):
            cause = f"expected three numbers and {' or '.join(_POINT_ROLES)}, under the header x,y,depth,role"
            raise InputError(f"{path}, line {number}: {cause}. {_WAY_OUT}") from None
    return {role: np.reshape(values, (-1, 3)) for role, values in points.items()}


def _read_pinhole(path: Path) -> Camera:
    text = read_text(path, 100_000)
    try:
        fields = json.loads(text)
        width, height = int(fields["width"]), int(fields["height"])
        if max(width, height) > MAX_IMAGE_SIDE:
            raise ValueError(f"over the limit of {MAX_IMAGE_SIDE} pixels a side")
        return Camera.pinhole(width, height, fx=fields["fx"], fy=fields["fy"], cx=fields["cx"], cy=fields["cy"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is not JSON with width, height, fx, fy, cx and cy ({error}). {_WAY_OUT}") from None


def _read_bytes(path: AnyPath) -> bytes:
    try:
        return path.read_bytes()
    except (*READ_ERRORS, KeyError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}. {_WAY_OUT}") from None
