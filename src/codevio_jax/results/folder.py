"""The folder of a run: which files are ours, and writing them so that a crash leaves none half done."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from codevio_jax.errors import InputError
from codevio_jax.folder_lock import lock_folder
from codevio_jax.places import MAP_FILE
from codevio_jax.results.revision import WORKSPACE, revision
from codevio_jax.text_files import read_text

MANIFEST = "manifest.txt"
SUMMARY = "summary.json"
TRAJECTORY = "trajectory.txt"
STATES = "states.csv"
KEYFRAMES = "keyframes.txt"
TRAJECTORY_REFINED = "trajectory_refined.txt"
KEYFRAMES_REFINED = "keyframes_refined.txt"
TRAJECTORY_MAP = "trajectory_map.txt"
KEYFRAMES_MAP = "keyframes_map.txt"
PLACES = MAP_FILE
DEPTH_CAMERA = "depth_camera.json"
MAP = "map.ply"
MESH = "mesh.ply"
REPORT = "report.html"
VIEW = "view.rrd"
CALIBRATION = "calibration.yaml"
ORIGIN = "origin.json"

_MANIFEST_VERSION = 1
_MANIFEST_TITLE = "# Files written by codevio, format_version"
_MAX_MANIFEST_CHARACTERS = 10**8  # about two days of keyframes
_WAY_OUT = "Move it away, or give another --out."
_POSE_FILES = (TRAJECTORY, STATES, KEYFRAMES, TRAJECTORY_REFINED, KEYFRAMES_REFINED, TRAJECTORY_MAP, KEYFRAMES_MAP)
_FIXED_NAMES = (SUMMARY, *_POSE_FILES, DEPTH_CAMERA, MAP, MESH, PLACES, REPORT)
_SUBFOLDERS = ("depth", "sigma", "images", "colour", "points", "depth_zero_code", "depth_updated_code")
# Whatever else a manifest may list is not removed: it could name any file of the user's.
_KEYFRAME_FILE = re.compile(rf"({'|'.join(_SUBFOLDERS)})/-?\d+\.(png|jpg|csv)")


class LineFile:
    """A new text file that grows by whole lines, each in the system's hands before `append` returns."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._size = 0
        with _naming(path):
            self._file = path.open("xb", buffering=0)

    def append(self, line: str) -> None:
        rest = data = f"{line}\n".encode()
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(self._size)
                self._file.seek(self._size)
            raise _write_error(self._path, error) from error
        self._size += len(data)

    def close(self) -> None:
        self._file.close()


class RunFolder:
    """Writes a run's files, listing each in the manifest first, so that `--overwrite` removes those and no others."""

    def __init__(self, path: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
        """Check that a run can go here, and keep others out until `close`. No file changes before `begin`.

        An earlier run's file that is among this one's `inputs` has become the user's.
        """
        self.path = path
        read = {file.resolve() for file in inputs}
        if read & {path.resolve(), (path / PLACES).resolve()}:
            raise InputError(f"{path} holds the map that this run reads. Give another --out.")
        self._is_calibration_input = (path / CALIBRATION).resolve() in read
        self._line_files: list[LineFile] = []
        check_writable(path)
        with lock_folder(path) as lock:
            self._check_subfolders()
            self.holds_earlier_run = self._check_free(overwrite)
            self._lock = lock.pop_all()

    def begin(self) -> None:
        """Remove the earlier run, if any, and start the manifest."""
        if self.holds_earlier_run:
            self._remove_earlier_run()
        self._manifest = LineFile(self.path / MANIFEST)
        self._line_files.append(self._manifest)
        try:
            self._manifest.append(f"{_MANIFEST_TITLE} {_MANIFEST_VERSION}")
        except OSError:
            (self.path / MANIFEST).unlink()  # Empty, it would pass for the user's and block the next run.
            raise

    def free_path(self, name: str) -> Path:
        """Of a file that few runs write. Raises InputError if one of the user's is in its way."""
        if name not in (self._read_manifest() or ()) and os.path.lexists(self.path / name):
            raise _foreign_file_error(self.path / name)
        return self.path / name

    def claim(self, name: str) -> Path:
        """List a file as ours, and return the path at which to create it."""
        path = self.path / name
        if os.path.lexists(path):
            raise _foreign_file_error(path)
        self._manifest.append(name)
        with _naming(path.parent):
            path.parent.mkdir(exist_ok=True)
        return path

    def write(self, name: str, content: bytes) -> Path:
        return write_whole(self.claim(name), content)

    @contextmanager
    def revise(self, replaced: Sequence[str], added: Sequence[str] = ()) -> Iterator[Path]:
        """Yields a draft of the folder to write these files in. They take effect together, or not at all."""
        for name in added:
            self.claim(name)
        with revision(self.path, [*replaced, *added], mark=SUMMARY) as draft:
            yield draft

    def open_lines(self, name: str) -> LineFile:
        self._line_files.append(LineFile(self.claim(name)))
        return self._line_files[-1]

    def close(self) -> None:
        for file in self._line_files:
            file.close()
        self._lock.close()

    def _check_subfolders(self) -> None:
        for path in (self.path / name for name in _SUBFOLDERS):
            if path.is_symlink() or path.is_file():
                raise InputError(f"{path} is a link or a file, where a run needs a folder of its own. {_WAY_OUT}")

    def _check_free(self, overwrite: bool) -> bool:
        earlier = self._read_manifest()
        for name in _FIXED_NAMES:
            if name not in (earlier or ()) and os.path.lexists(self.path / name):
                raise _foreign_file_error(self.path / name)
        if earlier is not None and not overwrite:
            state = "a run" if (self.path / SUMMARY).exists() else "an unfinished run"
            raise InputError(
                f"{self.path} already holds {state}. Add --overwrite to replace it, or give another --out."
            )
        return earlier is not None

    def _read_manifest(self) -> list[str] | None:
        path = self.path / MANIFEST
        if not os.path.lexists(path):
            return None
        text = read_text(path, _MAX_MANIFEST_CHARACTERS) if path.is_file() else ""
        title, *names = [line.strip() for line in text.splitlines()] or [""]
        version = re.fullmatch(rf"{_MANIFEST_TITLE} (\d+)", title)
        if version is None:
            raise _foreign_file_error(path)
        if int(version[1]) > _MANIFEST_VERSION:
            raise InputError(f"{path} was written by a newer codevio. Upgrade, or give another --out.")
        names = [name for name in names if name != CALIBRATION or not self._is_calibration_input]
        known = (*_FIXED_NAMES, VIEW, CALIBRATION, ORIGIN)
        return [name for name in names if name in known or _KEYFRAME_FILE.fullmatch(name)]

    def _remove_earlier_run(self) -> None:
        # The summary goes at once, and the manifest stays until there is nothing left for it to list.
        for name in sorted(reversed(self._read_manifest() or ()), key=lambda name: name != SUMMARY):
            _partial(self.path / name).unlink(missing_ok=True)
            (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.path / WORKSPACE, ignore_errors=True)
        (self.path / MANIFEST).unlink(missing_ok=True)
        for name in _SUBFOLDERS:
            with suppress(OSError):  # absent, or it holds the user's files
                (self.path / name).rmdir()


def check_writable(out: Path) -> None:
    """Raise InputError unless `out` is a folder that can be written to, or can be made."""
    existing = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is not a folder. Give another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} cannot be written to. Give another --out, or change its permissions.")


def write_whole(path: Path, content: bytes) -> Path:
    """Write a file that appears complete or not at all."""
    partial = _partial(path)
    try:
        with _naming(path):
            with partial.open("xb") as file:
                file.write(content)
            return partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def _foreign_file_error(path: Path) -> InputError:
    return InputError(f"{path} is in the way. codevio did not write it, so even --overwrite leaves it. {_WAY_OUT}")


def _write_error(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"Cannot write {path}: {error.strerror or error}. What was written before is intact.")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _write_error(path, error) from error
