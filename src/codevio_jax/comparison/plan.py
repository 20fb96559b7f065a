"""What is compared: the recordings, the settings and the starts, each under a name of its own."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from codevio_jax.errors import InputError
from codevio_jax.odometry import Config
from codevio_jax.recordings import Trajectory, read_ground_truth
from codevio_jax.recordings.locate import BAG_SUFFIXES, is_video, recording_name, unreadable_is_bad_input
from codevio_jax.settings_file import read_toml

DEFAULT_NAME = "codevio"
_SPLIT_SUFFIXES = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    """One recording."""

    name: str
    path: Path

    @cached_property
    def truth(self) -> Trajectory | None:
        try:
            truth = read_ground_truth(self.path)
        except InputError as error:
            logger.warning("%s", error)
            return None
        if truth is None:
            logger.warning("%s has no ground truth, so its errors are left blank.", self.name)
        return truth


@dataclass(frozen=True)
class Setting:
    """One way to run."""

    name: str
    arguments: tuple[str, ...] = ()
    """Of `codevio run`."""


@unreadable_is_bad_input()
def find_entries(paths: Sequence[Path]) -> list[Entry]:
    """A folder of recordings counts as its members."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder. Give recordings, or folders of them.")
        # Whatever else it may be is left to `run`, which says why it is no recording.
        members = list(_recordings_in(path)) if path.is_dir() else []
        for member in members or [path]:
            found.setdefault(member.resolve(), Path(os.path.abspath(member)))
    members = list(found.values())
    names = _distinct([recording_name(member) for member in members], members)
    return [Entry(name, member) for name, member in zip(names, members, strict=True)]


def settings_of(configs: Sequence[Path], arguments: Sequence[str]) -> list[Setting]:
    """One for each file, named after it, or else the defaults. `arguments` are common to all."""
    paths = list(dict.fromkeys(Path(os.path.abspath(path)) for path in configs))
    for path in paths:
        read_toml(path, Config)  # A slip must not show only after an hour of other runs.
    names = _distinct([path.stem for path in paths], paths)
    settings = [Setting(name, ("--config", str(path), *arguments)) for name, path in zip(names, paths, strict=True)]
    return settings or [Setting(DEFAULT_NAME, tuple(arguments))]


def _recordings_in(top: Path) -> Iterator[Path]:
    """ASL folders, bags, videos, and zips that have not been unpacked beside themselves."""
    visited = set()
    for parent, folders, files in os.walk(top, followlinks=True):
        folder = Path(parent)
        is_asl = "mav0" in folders or "cam0" in folders
        is_ros2_bag = "metadata.yaml" in files and any(name.endswith(_SPLIT_SUFFIXES) for name in files)
        if is_asl or is_ros2_bag:
            yield folder
        if is_asl or is_ros2_bag or folder.resolve() in visited:
            folders.clear()
            continue
        visited.add(folder.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for name in sorted(name for name in files if not name.startswith(".")):
            stem, suffix = os.path.splitext(name)
            # EuRoC comes as a zip and a bag of each flight, and only the zip has ground truth.
            has_twin = stem in folders or (suffix != ".zip" and f"{stem}.zip" in files)
            if not has_twin and (name.lower().endswith((".zip", *BAG_SUFFIXES)) or is_video(folder / name)):
                yield folder / name


def _distinct(names: list[str], paths: Sequence[Path]) -> list[str]:
    """A name that is there twice gives way to as much of its path as tells it apart."""
    for parts in range(2, max((len(path.parts) for path in paths), default=0) + 1):
        counts = Counter(names)
        pairs = zip(names, paths, strict=True)
        names = [name if counts[name] == 1 else "/".join(path.parts[-parts:]) for name, path in pairs]
    return names
