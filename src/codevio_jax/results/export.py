"""A run's keyframes in the layout of the TUM RGB-D benchmark, which most dense mapping tools read."""

import logging
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.evaluation.files import Keyframes, find_keyframes
from codevio_jax.recordings import read_tum
from codevio_jax.recordings.samples.images import UnreadableImageError, decode_image
from codevio_jax.results import folder, formats

_UNITS_PER_METRE = 5000  # the benchmark's; 16 bits then reach 13.1 m

logger = logging.getLogger(__name__)


def export_tum_rgbd(run_dir: Path | str, out: Path | str, max_sigma_m: float = math.inf) -> int:
    """Write the new folder `out`, which appears complete or not at all. Returns the number of keyframes.

    A depth that is less certain than `max_sigma_m`, or beyond what the format can hold, becomes 0: no measurement.
    """
    run_dir = Path(run_dir)
    out = Path(out)
    if not max_sigma_m > 0:
        raise InputError(f"--max-sigma is {max_sigma_m:g} m, which would leave no depth. Give a positive value.")
    keyframes = _find_keyframes(run_dir)
    if os.path.lexists(out) and (out.is_symlink() or not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} already exists, and an export replaces nothing. Remove it, or give another --out.")
    folder.check_writable(out)
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=f".{out.name}.", suffix=".partial", dir=out.parent))
    try:
        for name, content in _files(keyframes, max_sigma_m):
            (staging / out.name / name).parent.mkdir(parents=True, exist_ok=True)
            (staging / out.name / name).write_bytes(content)
        _move_into_place(staging / out.name, out)
    finally:
        shutil.rmtree(staging)
    return len(keyframes.stamps_ns)


def _move_into_place(finished: Path, out: Path) -> None:
    if not out.exists():
        finished.rename(out)
        return
    for path in sorted(finished.iterdir(), key=Path.is_file):  # The user's empty folder stays; the lists come last.
        path.rename(out / path.name)


def _find_keyframes(run_dir: Path) -> Keyframes:
    if not (run_dir / folder.TRAJECTORY).is_file():
        raise InputError(f"{run_dir} holds no run: it has no {folder.TRAJECTORY}. Give the --out of `codevio run`.")
    keyframes = find_keyframes(run_dir)
    if keyframes is None:
        raise InputError(f"{run_dir} has no depth maps. Run again without --no-depth, on a recording that moves.")
    if not (run_dir / folder.SUMMARY).exists():
        logger.warning("%s has no %s, so that run did not finish. Exporting what it wrote.", run_dir, folder.SUMMARY)
    return keyframes


def _files(keyframes: Keyframes, max_sigma_m: float) -> Iterator[tuple[str, bytes]]:
    poses = read_tum(keyframes.folder / folder.KEYFRAMES)
    times = [formats.seconds_text(stamp_ns) for stamp_ns in keyframes.stamps_ns]
    for time, stamp_ns in zip(times, keyframes.stamps_ns, strict=True):
        yield f"rgb/{time}.png", formats.png(_colour_image(keyframes.folder, stamp_ns))
        yield f"depth/{time}.png", formats.png(_depth_image(keyframes, stamp_ns, max_sigma_m))
    rows = np.column_stack([poses.positions, poses.quaternions_xyzw])
    lists = {
        "rgb.txt": _header("images", "timestamp filename") + [f"{t} rgb/{t}.png" for t in times],
        "depth.txt": _header("depth maps", "timestamp filename") + [f"{t} depth/{t}.png" for t in times],
        "groundtruth.txt": _header("ESTIMATED camera poses", "timestamp tx ty tz qx qy qz qw")
        + [" ".join([t, *(f"{value:.9f}" for value in row)]) for t, row in zip(times, rows, strict=True)],
        "associations.txt": [f"{t} rgb/{t}.png {t} depth/{t}.png" for t in times],
    }
    for name, lines in lists.items():
        yield name, "".join(f"{line}\n" for line in lines).encode()
    camera = formats.pinhole_fields(keyframes.camera) | {"depth_scale": _UNITS_PER_METRE}
    yield "camera.json", formats.json_file({"format_version": formats.FORMAT_VERSION, **camera})


def _header(content: str, columns: str) -> list[str]:
    """Three lines like the benchmark's own, since many readers skip exactly three."""
    return [f"# {content}", "# exported by codevio", f"# {columns}"]


def _colour_image(run_dir: Path, stamp_ns: int) -> np.ndarray:
    """BGR, from the grey image if the run has no other."""
    path = run_dir / "colour" / f"{stamp_ns}.jpg"
    if not path.exists():
        path = run_dir / "images" / f"{stamp_ns}.png"
    try:
        image = decode_image(path.read_bytes(), colour=True)
    except (OSError, UnreadableImageError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Restore the file, or run again.") from None
    return cv2.cvtColor(image, cv2.COLOR_RGB2BGR if image.ndim == 3 else cv2.COLOR_GRAY2BGR)


def _depth_image(keyframes: Keyframes, stamp_ns: int, max_sigma_m: float) -> np.ndarray:
    units = np.rint(keyframes.depth("depth", stamp_ns) * _UNITS_PER_METRE)
    kept = units <= np.iinfo(np.uint16).max
    if max_sigma_m < math.inf:
        kept &= keyframes.depth("sigma", stamp_ns) <= max_sigma_m
    return (units * kept).astype(np.uint16)
