"""An export's folder, and the layout of the TUM RGB-D benchmark, which most dense mapping tools read."""

import logging
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.errors import InputError
from codevio_jax.evaluation.files import Keyframes, find_keyframes
from codevio_jax.folder_lock import lock_folder
from codevio_jax.recordings import read_tum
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
    with new_folder(out) as write:
        for name, content in _files(keyframes, max_sigma_m):
            write(name, content)
    return len(keyframes.stamps_ns)


@contextmanager
def new_folder(out: Path) -> Iterator[Callable[[str, bytes], None]]:
    """Yields the function that writes a file. They all appear in `out` when the block ends, and none if it fails."""
    taken = InputError(f"{out} already exists, and an export replaces nothing. Remove it, or give another --out.")
    is_new = not os.path.lexists(out)
    if not is_new and (out.is_symlink() or not out.is_dir()):
        raise taken
    folder.check_writable(out)
    out = out.resolve()
    with lock_folder(out), tempfile.TemporaryDirectory(".partial", f".{out.name}.", out.parent) as staging:
        if any(out.iterdir()):
            raise taken
        draft = Path(staging, out.name)

        def write(name: str, content: bytes) -> None:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)

        yield write
        if is_new:
            out.rmdir()
        _move_into_place(draft, out)


def require_run(run_dir: Path) -> None:
    if not (run_dir / folder.TRAJECTORY).is_file():
        raise InputError(f"{run_dir} holds no run: it has no {folder.TRAJECTORY}. Give the --out of `codevio run`.")


def _move_into_place(finished: Path, out: Path) -> None:
    if not out.exists():
        finished.rename(out)
        return
    for path in sorted(finished.iterdir(), key=Path.is_file):  # The user's empty folder stays; the lists come last.
        path.rename(out / path.name)


def _find_keyframes(run_dir: Path) -> Keyframes:
    require_run(run_dir)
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
        yield f"rgb/{time}.png", formats.png(cv2.cvtColor(keyframes.image(stamp_ns), cv2.COLOR_RGB2BGR))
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
    camera: dict[str, object] = {**formats.pinhole_fields(keyframes.camera), "depth_scale": _UNITS_PER_METRE}
    camera |= {"intrinsic_matrix": _open3d_matrix(keyframes.camera)}
    yield "camera.json", formats.json_file({"format_version": formats.FORMAT_VERSION, **camera})


def _header(content: str, columns: str) -> list[str]:
    """Three lines like the benchmark's own, since many readers skip exactly three."""
    return [f"# {content}", "# exported by codevio", f"# {columns}"]


def _open3d_matrix(camera: Camera) -> list[float]:
    """Column by column."""
    fx, fy, cx, cy = camera.intrinsics[:4]
    return [fx, 0.0, 0.0, 0.0, fy, 0.0, cx, cy, 1.0]


def _depth_image(keyframes: Keyframes, stamp_ns: int, max_sigma_m: float) -> np.ndarray:
    units = np.rint(keyframes.depth("depth", stamp_ns) * _UNITS_PER_METRE)
    kept = units <= np.iinfo(np.uint16).max
    if max_sigma_m < math.inf:
        kept &= keyframes.depth("sigma", stamp_ns) <= max_sigma_m
    return (units * kept).astype(np.uint16)
