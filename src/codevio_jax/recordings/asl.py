"""The ASL layout of EuRoC and TUM-VI: a folder for each sensor, each with a table."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.locate import IMAGE_SUFFIXES, find_table, image_names, images_folder, subfolders
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.clock import Blocks, Clock
from codevio_jax.recordings.samples.images import UnreadableImageError, decode_image, read_image_file
from codevio_jax.recordings.samples.rows import Place, StampedRows, in_time_order
from codevio_jax.recordings.samples.sources import StoredImage
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.tables.frame_times import FrameTimes
from codevio_jax.recordings.tables.numbers import parse_stamp
from codevio_jax.recordings.tables.table import Table, stamp_unit_ns
from codevio_jax.text_files import READ_ERRORS, AnyPath

_FLOAT_ROUNDING_NS = 500  # of seconds since 1970 in 64 bits
_EXAMPLES = 5


def choose_sensor(root: AnyPath, kind: str, wanted: str | None) -> str:
    """The folder of the camera ("cam") or IMU ("imu") that the user named, or else of the first."""
    folders = subfolders(root)
    choices = [name for name in folders if re.fullmatch(rf"{kind}\d+", name)]
    if wanted is None:
        if not choices:
            raise InputError(f"{root}: has no {kind}0 folder, only {', '.join(folders)}. A run needs cam0 and imu0.")
        return choices[0]
    name = kind + wanted if wanted.isdecimal() else wanted.strip("/")
    if name not in folders:
        raise InputError(f"{root}: has no folder {name!r}. Choose from: {', '.join(choices or folders)}.")
    return name


def choose_second_camera(root: AnyPath, first: str, wanted: str | None) -> str | None:
    """The folder that the user named, or else the first other camera's."""
    if wanted is not None:
        return choose_sensor(root, "cam", wanted)
    return next((name for name in subfolders(root) if re.fullmatch(r"cam\d+", name) and name != first), None)


class AslImages:
    """A camera's folder, or any folder of images. Of its own table it keeps the stamps alone, and reads it anew."""

    def __init__(self, folder: AnyPath, clock: Clock, notices: Notices, frame_times: Path | None = None) -> None:
        self._folder = images_folder(folder)
        self._notices = notices
        table_path = find_table(folder)
        as_written: Blocks
        self._place: Place
        if frame_times:
            given = FrameTimes(frame_times, notices)
            self.name = str(self._folder)
            self._place = given.place
            names = np.array(image_names(self._folder), object)
            as_written = partial(iter, [given.rows if given.names_files() else given.paired_with(names, self.name)])
        elif table_path.is_file() or not (listed := _named_by_stamp(self._folder)):
            table = Table(table_path, columns.IMAGES, notices)
            self.name = str(table_path)
            self._place = table.place
            as_written = table.blocks_as_written
        else:
            self.name = str(self._folder)
            self._place = lambda number: f"{self._folder}, image {number}"
            as_written = partial(iter, [listed])
        self._as_written = clock.steadied(self.name, lambda: map(_with_exact_times, as_written()), is_camera=True)

    def images(self) -> Iterator[StoredImage]:
        for block in self._blocks():
            yield from map(self._stored, block.times_ns, block.values[:, 0])

    def times_ns(self, end_ns: int = 2**63) -> np.ndarray:
        return self._times_ns[self._times_ns <= end_ns]

    def first_times_ns(self) -> np.ndarray:
        return self._times_ns

    def count(self) -> int:
        return len(self._times_ns)

    def examples(self) -> Iterator[StoredImage]:
        picked = set(np.linspace(0, self.count() - 1, _EXAMPLES).astype(int).tolist())
        return (image for index, image in enumerate(self.images()) if index in picked)

    @cached_property
    def _times_ns(self) -> np.ndarray:
        return np.concatenate([block.times_ns for block in self._blocks()])

    def _blocks(self) -> Iterator[StampedRows]:
        return in_time_order(self._as_written(), self._place, self._notices)

    def _stored(self, time_ns: np.integer, written_name: str) -> StoredImage:
        name = _base_name(written_name)
        place = f"{str(self._folder).rstrip('/')}/{name if name.isprintable() else ascii(name)}"
        return StoredImage(int(time_ns), place, partial(self._decode, name))

    def _decode(self, name: str, colour: bool = False) -> np.ndarray:
        """Images are often converted to another format without the table being changed."""
        candidates = (self._folder / other for other in (name, *(_stem(name) + end for end in IMAGE_SUFFIXES)))
        try:
            path = next((path for path in candidates if path.is_file()), self._folder / name)
        except READ_ERRORS as error:
            raise UnreadableImageError(str(getattr(error, "strerror", None) or error)) from None
        return decode_image(read_image_file(path), colour)


def has_stamps(folder: Path) -> bool:
    """Whether a folder of images has a table, or names that are stamps."""
    return find_table(folder).is_file() or bool(_named_by_stamp(images_folder(folder)))


def _base_name(name: str) -> str:
    """So that no name leads out of the images' folder."""
    return name.replace("\\", "/").rpartition("/")[2]


def _stem(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(IMAGE_SUFFIXES) else name


def _named_by_stamp(folder: AnyPath) -> StampedRows | None:
    """The table that a folder without one would have had."""
    stamped = {stamp: name for name in image_names(folder) if (stamp := parse_stamp(_stem(name))) is not None}
    stamps = sorted(stamped)
    if len(stamps) < 2 or stamps[-1] - stamps[0] == len(stamps) - 1:  # frame numbers are no stamps
        return None
    unit_ns = stamp_unit_ns([float(stamp) for stamp in stamps], columns.IMAGES.usual_period_s)
    stamps = [stamp for stamp in stamps if abs(float(stamp)) * unit_ns < 2**62]
    times_ns = np.array([round(stamp * unit_ns) for stamp in stamps], np.int64)
    values = np.array([[stamped[stamp]] for stamp in stamps], object)
    return StampedRows(times_ns=times_ns, values=values, numbers=np.arange(len(stamps)) + 1)


def _with_exact_times(block: StampedRows) -> StampedRows:
    """Where the table's stamps were rounded, the files' names still have every digit."""
    stems = [_stem(_base_name(name)) for name in block.values[:, 0]]
    named_ns = np.array(
        [int(stem) if len(stem) < 20 and stem.isdecimal() and int(stem) < 2**62 else 0 for stem in stems]
    )
    rounding_ns = next((10**digits for digits in range(7, 2, -1) if not (block.times_ns % 10**digits).any()), 0)
    is_same = (named_ns > 10**9) & (np.abs(named_ns - block.times_ns) <= rounding_ns + _FLOAT_ROUNDING_NS)
    times_ns = np.where(is_same, named_ns, block.times_ns)
    keeps_order = (np.diff(times_ns) > 0)[np.diff(block.times_ns) > 0].all()
    return replace(block, times_ns=times_ns) if keeps_order else block
