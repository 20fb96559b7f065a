"""A video as a source of images."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.clock import Blocks, Clock
from codevio_jax.recordings.samples.rows import Place, StampedRows, in_time_order, joined
from codevio_jax.recordings.samples.sources import StoredImage
from codevio_jax.recordings.tables.frame_times import FrameTimes
from codevio_jax.recordings.videos.video import FrameReader, Video

_EXAMPLES = 5


@dataclass(frozen=True)
class VideoImages:
    video: Video
    stamps: Blocks
    """With each frame's index as the value."""
    stamp_place: Place
    notices: Notices
    quarter_turns: int = 0

    @classmethod
    def of(cls, video: Video, frame_times: Path | None, clock: Clock, notices: Notices) -> "VideoImages":
        frames = np.arange(len(video.times_ns))
        if frame_times is None:
            rows = StampedRows(times_ns=video.times_ns, values=frames[:, None], numbers=frames + 1)
            return cls(video, partial(iter, [rows]), lambda number: f"{video.path}, frame {number}", notices)
        table = FrameTimes(frame_times, notices)
        rows = table.paired_with(frames, str(video.path), is_cut_short=video.is_cut_short)
        return cls(video, clock.steadied(str(frame_times), partial(iter, [rows]), is_camera=True), table.place, notices)

    @property
    def name(self) -> str:
        return str(self.video.path)

    def oriented(self, lens: Camera | None) -> "VideoImages":
        """As a player shows them, unless the lens is for the frames as stored: wide where those are, or tall."""
        turns = self.video.quarter_turns
        height, width = self.video.shape
        is_as_stored = lens is not None and (width - height) * (lens.width - lens.height) > 0
        return replace(self, quarter_turns=0 if turns % 2 and is_as_stored else turns)

    def images(self) -> Iterator[StoredImage]:
        reader = FrameReader(self.video)
        for time_ns, frame in zip(self._rows.times_ns, self._rows.values[:, 0], strict=True):
            yield StoredImage(int(time_ns), f"{self.name}, frame {frame + 1}", partial(self._decode, reader, frame))

    def times_ns(self, end_ns: int = 2**63) -> np.ndarray:
        return self._rows.times_ns[self._rows.times_ns <= end_ns]

    def first_times_ns(self) -> np.ndarray:
        return self._rows.times_ns

    def count(self) -> int:
        return len(self._rows)

    def examples(self) -> Iterator[StoredImage]:
        return islice(self.images(), _EXAMPLES)

    @cached_property
    def _rows(self) -> StampedRows:
        return joined(in_time_order(self.stamps(), self.stamp_place, self.notices))

    def _decode(self, reader: FrameReader, frame: int, colour: bool = False) -> np.ndarray:
        return np.rot90(reader.pixels(frame, colour), self.quarter_turns)
