"""A table with one stamp for each frame of a video, or each image of a folder."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.rows import StampedRows, joined
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.tables.column_choice import is_file_name
from codevio_jax.recordings.tables.table import Table

_SPARE_ROWS = 3  # A logger stops its encoder and its table a moment apart.


class FrameTimes:
    def __init__(self, path: Path, notices: Notices) -> None:
        try:
            table = Table(path, columns.IMAGES, notices)
        except InputError:  # It has columns of text that are no file names.
            table = Table(path, columns.STAMPS, notices)
        self.place = table.place
        self.rows = joined(table.blocks_as_written())
        if len(self.rows) > 2 and (np.diff(self.rows.times_ns) == 10**9).all():
            raise InputError(f"{path}: holds frame numbers, not stamps. Give times, in a column named time.")
        self._damaged_lines = np.setdiff1d(table.lines_like_rows(), self.rows.numbers)
        if self.names_files():
            for line in self._damaged_lines[self._damaged_lines < table.layout.first_line][:10]:
                notices.warn("frames without a stamp", f"{self.place(line)}: has no readable stamp. Skipped.")
        self._path = path
        self._notices = notices

    def names_files(self) -> bool:
        return is_file_name(str(self.rows.values[0, 0]))

    def paired_with(self, frames: np.ndarray, source: str, *, is_cut_short: bool = False) -> StampedRows:
        """The stamps, each with its frame as the value. An unreadable row costs its frame, and shifts no other."""
        rows = self.rows
        by_line = rows.numbers - rows.numbers[0]
        places = np.arange(len(rows))
        if len(rows) != len(frames):
            places += self._damaged_lines.searchsorted(rows.numbers)
        count = places[-1] + 1
        if count != len(frames) and places[0] + by_line[-1] + 1 == len(frames):
            places = places[0] + by_line
        elif count != len(frames) and not (is_cut_short and count > len(frames)):
            counts = f"{self._path}: has {count:,} stamps, but {source} has {len(frames):,} frames"
            if abs(count - len(frames)) > _SPARE_ROWS:
                raise InputError(f"{counts}. Give one stamp for each frame, in their order.")
            self._notices.warn("spare frames", f"{counts}. They are paired from the first on.")
        is_paired = places < len(frames)
        for frame in np.setdiff1d(np.arange(min(places[-1], len(frames))), places)[:10]:
            cause = f"has no readable stamp for frame {frame + 1} of {source}"
            self._notices.warn("frames without a stamp", f"{self._path}: {cause}. That frame is skipped.")
        return replace(rows[is_paired], values=frames[places[is_paired], None])
