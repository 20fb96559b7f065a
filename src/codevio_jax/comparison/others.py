"""Other systems' trajectories, and which recording and start each belongs to."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from codevio_jax.comparison.plan import Entry
from codevio_jax.errors import InputError
from codevio_jax.recordings import Trajectory, read_tum
from codevio_jax.recordings.locate import recording_name

_SUFFIXES = (".txt", ".tum", ".csv")
_START = re.compile(r"(?<![a-z])start[_-]?(\d+(?:\.\d+)?)", re.IGNORECASE)

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Foreign:
    path: Path
    trajectory: Trajectory


@dataclass(frozen=True, eq=False)
class OtherSystem:
    name: str
    trajectories: dict[tuple[Entry, float], Foreign]
    """By recording and start."""


@dataclass(frozen=True, eq=False)
class _Claim:
    """A file's to be that of a recording."""

    entry: Entry
    start_s: float
    is_by_name: bool
    foreign: Foreign


def read_others(given: Sequence[str], entries: Sequence[Entry], starts_s: Sequence[float]) -> list[OtherSystem]:
    """Each of `given` is NAME=PATH. A name may come several times."""
    claims: dict[str, list[_Claim]] = {}
    for text in given:
        name, _, place = text.partition("=")
        if not (name.strip() and place):
            raise InputError(f"--against {text}: write NAME=PATH, with a TUM trajectory or a folder of them.")
        claims.setdefault(name, []).extend(_claims_in(Path(place).expanduser(), entries, starts_s))
    return [_settled(name, own) for name, own in claims.items()]


def _claims_in(path: Path, entries: Sequence[Entry], starts_s: Sequence[float]) -> list[_Claim]:
    claims = []
    for file in _trajectory_files(path) if path.is_dir() else [path]:
        label = file.relative_to(path.parent if path.is_dir() else file.parent).with_suffix("").as_posix()
        named = _named_in(label, entries)
        try:
            foreign = Foreign(file, read_tum(file))
        except InputError as error:
            if file == path:
                raise
            logger.warning("%s Skipped.", error)
            continue
        stated = _START.search(label.replace(recording_name(named.path), "") if named else label)
        is_only_start = file == path and len(starts_s) == 1
        start_s = starts_s[0] if is_only_start else float(stated[1]) if stated else 0.0
        owners = [named] if named else [entry for entry in entries if _overlaps(foreign.trajectory, entry.truth)]
        if file == path and len(entries) == 1:
            owners = list(entries)
        if len(owners) == 1 and start_s in starts_s:
            claims.append(_Claim(owners[0], start_s, named is not None or file == path, foreign))
    if not claims:
        example = f"{recording_name(entries[0].path)}_start{starts_s[0]:g}.txt"
        logger.warning("%s holds no trajectory of these recordings and starts. Name one such as %s.", path, example)
    return claims


def _trajectory_files(folder: Path) -> list[Path]:
    """Of the files in a run's folder, only its trajectory."""
    runs = {path.parent for path in folder.rglob("manifest.txt") if path.with_name("trajectory.txt").is_file()}
    files = [
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in _SUFFIXES and path.is_file() and not path.name.startswith(".")
    ]
    return sorted(path for path in files if path.name == "trajectory.txt" or runs.isdisjoint(path.parents))


def _named_in(label: str, entries: Sequence[Entry]) -> Entry | None:
    """The longest name that stands in it as a whole word: run1 is not in run10."""

    def is_in(name: str) -> bool:
        return re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", label, re.IGNORECASE) is not None

    return max((entry for entry in entries if is_in(entry.name)), key=lambda entry: len(entry.name), default=None)


def _overlaps(trajectory: Trajectory, truth: Trajectory | None) -> bool:
    if truth is None:
        return False
    return bool(trajectory.times_ns[0] <= truth.times_ns[-1] and truth.times_ns[0] <= trajectory.times_ns[-1])


def _settled(name: str, claims: list[_Claim]) -> OtherSystem:
    """A file that is named after a recording wins over one that only has its stamps."""
    chosen: dict[tuple[Entry, float], _Claim] = {}
    for claim in sorted(claims, key=lambda claim: not claim.is_by_name):
        first = chosen.setdefault((claim.entry, claim.start_s), claim)
        if first.is_by_name == claim.is_by_name and first.foreign.path != claim.foreign.path:
            raise InputError(
                f"--against {name}: {first.foreign.path} and {claim.foreign.path} are both of {claim.entry.name} from "
                f"{claim.start_s:g} s. Give each a NAME of its own, or put its start in its name, such as _start5."
            )
        if first is claim and not claim.is_by_name:
            logger.info("%s is taken to be of %s, by its stamps.", claim.foreign.path, claim.entry.name)
    return OtherSystem(name, {key: claim.foreign for key, claim in chosen.items()})
