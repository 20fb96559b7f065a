"""Which files of a folder are the parts of one bag, and their order."""

import re
from pathlib import Path
from typing import NamedTuple

from codevio_jax.errors import InputError
from codevio_jax.recordings.calibration_files.document import read_document
from codevio_jax.recordings.locate import BAG_SUFFIXES
from codevio_jax.recordings.notices import Notices

_BACKUP = re.compile(r"\.orig\.(bag|active)")  # left by `rosbag reindex`, `compress` and `decompress`
_SUFFIX = re.compile(r"\.(bag|db3|mcap)(\.active|\.zstd)?$")
_PART_NAMES = (
    r"(?P<number>\d+)_(?P<series>.*)_(?P<date>\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d)",  # rosbag2, recent
    r"(?P<series>.*?)_?(?P<date>\d{4}(-\d\d){5})_(?P<number>\d+)",  # rosbag record, with -o or no name
    r"(?P<series>.*)_(?P<number>\d+)(?P<date>)",  # rosbag record -O, and rosbag2
)


class _Part(NamedTuple):
    series: str
    number: int
    date: str
    name: str


def files_of(path: Path, notices: Notices) -> list[Path]:
    """In the order of recording. A killed recorder leaves no metadata.yaml, or one that lacks the last parts."""
    if not path.is_dir():
        return [path]
    names = {file.name for file in path.iterdir() if file.name.endswith(BAG_SUFFIXES) and file.is_file()}
    names = {name for name in names if not name.startswith(".") and name + ".zstd" not in names}
    names = {name for name in names if not _BACKUP.search(name)} or names
    listed = [name + ".zstd" * (name + ".zstd" in names) for name in _listed(path / "metadata.yaml")]
    present = [name for name in listed if name in names]
    for name in listed if present else ():
        if name not in names:
            notices.warn("missing parts", f"{path}: metadata.yaml lists {name!r}, which is missing. Going on without.")
    if not (ordered := _one_series(names) or present):
        raise InputError(f"{path}: holds several bags. Give one of them: {', '.join(sorted(names)[:10])}.")
    return [path / name for name in ordered]


def _listed(metadata: Path) -> list[str]:
    """Early releases put the folder's own name before each."""
    try:
        paths = read_document(metadata).get("rosbag2_bagfile_information").get("relative_file_paths").items()
        return list(dict.fromkeys(path.text().rpartition("/")[2] for path in paths))
    except InputError:
        return []


def _one_series(names: set[str]) -> list[str]:
    """Empty if the names are not those of one recording's parts."""
    parts = sorted(filter(None, map(_part_of, names)))
    if len(names) == 1:
        return list(names)
    is_one = (
        len({part.series for part in parts}) == 1
        and len({part.number for part in parts}) == len(names)
        and [part.date for part in parts] == sorted(part.date for part in parts)
    )
    return [part.name for part in parts] if is_one else []


def _part_of(name: str) -> _Part | None:
    for pattern in _PART_NAMES:
        if found := re.fullmatch(pattern, _SUFFIX.sub("", name)):
            return _Part(series=found["series"], number=int(found["number"]), date=found["date"], name=name)
    return None
