"""Undoes the steps of a clock that was set while it stamped a recording.

Sorting would interleave the stretches before and after a step back. Instead the later one is shifted so that time goes
on, by one amount for all sensors, which keeps them in step with each other. The stamps are searched in a pass of their
own, and only if a stream meets a suspect one.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from codevio_jax.findings import Finding
from codevio_jax.recordings.notices import Notices, duration
from codevio_jax.recordings.samples.rows import STRAY_NS, StampedRows, gap_threshold_ns, usual_step_ns

Blocks = Callable[[], Iterator[StampedRows]]

_LEAST_STEP_NS = 15_000_000  # Less is jitter.
_SAME_MOMENT_NS = 10**9
_IMU_WINDOW = 50  # rows on each side of a step, over which it must last
_CAMERA_WINDOW = 5
_MAX_SUSPECTS = 2000


@dataclass(frozen=True)
class _Step:
    row: int
    """The first row after it, counted from 0 in the file's order."""
    before_ns: int
    """The stamp of the row before, as stored."""
    shift_ns: int
    """What must be added to the rows from `row` on."""
    mixed_rows: int = 0
    """How many rows before `row` are of both stretches, because the file was sorted by stamp."""


@dataclass(eq=False)
class _Stream:
    name: str
    is_camera: bool
    blocks: Blocks
    is_searched: bool = False
    """Whether it has been read to its end."""

    @cached_property
    def stamps(self) -> "_Stamps":
        return _Stamps.of(self)

    @cached_property
    def own_steps(self) -> list[_Step]:
        return self.stamps.own_steps()


class Clock:
    """Shared by a recording's streams."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._streams: list[_Stream] = []
        self._steps: dict[_Stream, list[_Step]] = {}
        self._findings: tuple[Finding, ...] = ()

    def steadied(self, name: str, blocks: Blocks, *, is_camera: bool) -> Blocks:
        """`blocks`, which are in the file's order, with the steps undone. Add all streams before reading any."""
        self._streams.append(stream := _Stream(name=name, is_camera=is_camera, blocks=blocks))
        return partial(self._shifted, stream)

    def findings(self) -> tuple[Finding, ...]:
        """Reads the streams that have not yet been read to their end."""
        for stream in self._streams:
            if not (stream.is_searched or self._steps):
                deque(self._shifted(stream), maxlen=0)
        return self._findings

    @property
    def _leader(self) -> _Stream:
        """The first IMU stream measures the steps, since its period is the shortest."""
        return min(self._streams, key=lambda stream: stream.is_camera)

    def _shifted(self, stream: _Stream) -> Iterator[StampedRows]:
        recent_ns = np.empty(0, np.int64)
        first_row = 0
        for block in stream.blocks():
            recent_ns = np.concatenate([recent_ns[-_IMU_WINDOW:], block.times_ns])
            if not self._steps and self._has_steps(stream, recent_ns):
                self._find_steps()
            rows = first_row + np.arange(len(block))
            first_row += len(block)
            if len(shifted := _undone(block, rows, self._steps[stream]) if self._steps else block):
                yield shifted
        stream.is_searched = True

    def _has_steps(self, stream: _Stream, recent_ns: np.ndarray) -> bool:
        """In the order of cost: a camera that only jitters must not cost a pass over its images."""
        if not len(rows := _suspects(recent_ns)):
            return False
        intervals_ns = recent_ns[rows] - recent_ns[rows - 1].astype(float)
        return bool(self._leader.own_steps or (_is_break(intervals_ns).any() and stream.own_steps))

    def _find_steps(self) -> None:
        leader = self._leader
        steps = {leader: leader.own_steps}
        shared = set(leader.own_steps)
        reported = [(leader, step) for step in leader.own_steps]
        for stream in (stream for stream in self._streams if stream is not leader):
            matches = {step: stream.stamps.matching(step) for step in leader.own_steps}
            shared -= {step for step, match in matches.items() if match is None}
            matched = {match.row: match for match in matches.values() if match}
            alone = [step for step in stream.own_steps if step.row not in matched]
            steps[stream] = [*matched.values(), *alone]
            reported += [(stream, step) for step in alone]

        images_ns = max(self._streams, key=lambda stream: stream.is_camera).stamps.times_ns
        first_image_ns = int(images_ns[0]) if len(images_ns) else 0
        findings = []
        for stream, step in reported:
            at_ns = step.before_ns + sum(other.shift_ns for other in steps[stream] if other.row < step.row)
            is_shared = stream is leader and step in shared
            detail = _detail(step, (at_ns - first_image_ns) / 1e9, stream, is_shared)
            self._notices.warn("steps of the clock", f"{stream.name}: {detail}")
            findings.append(Finding("clock-jump", start_ns=at_ns, end_ns=at_ns, repaired=is_shared, detail=detail))
        self._findings = tuple(sorted(findings, key=lambda finding: finding.start_ns))
        self._steps = steps


@dataclass(frozen=True, eq=False)
class _Stamps:
    """All of one stream, in the file's order."""

    times_ns: np.ndarray
    fingerprints: np.ndarray
    """Equal for rows with equal values."""
    window: int

    @classmethod
    def of(cls, stream: _Stream) -> "_Stamps":
        times_ns = [np.empty(0, np.int64)]
        fingerprints = [np.empty(0, np.int64)]
        for block in stream.blocks():
            times_ns.append(block.times_ns)
            fingerprints.append(np.array([hash(tuple(row)) for row in block.values.tolist()], np.int64))
        window = _CAMERA_WINDOW if stream.is_camera else _IMU_WINDOW
        return cls(np.concatenate(times_ns), np.concatenate(fingerprints), window)

    def own_steps(self) -> list[_Step]:
        """Those that these stamps prove by themselves."""
        rows = [row for row in self._suspect_rows if _is_break(float(self._interval_ns(row)))]
        steps: list[_Step] = []
        for row in rows:
            start = steps[-1].row if steps else 0
            if (shift_ns := self._lasting_shift_ns(row, start)) and not self._is_misplaced(row, start):
                steps.append(_Step(row=row, before_ns=int(self.times_ns[row - 1]), shift_ns=shift_ns))
        return steps

    def matching(self, step: _Step) -> _Step | None:
        """Where these stamps show another sensor's step. One shorter than their period only shortens an interval."""
        near = [
            row for row in self._suspect_rows if abs(int(self.times_ns[row - 1]) - step.before_ns) < _SAME_MOMENT_NS
        ]
        if not near:
            return None
        period_ns = self._period_ns(near[0], 0)
        errors_ns = {row: abs(period_ns - self._interval_ns(row) - step.shift_ns) for row in near}
        row = min(near, key=errors_ns.__getitem__)
        if errors_ns[row] < min(abs(step.shift_ns) / 2, _SAME_MOMENT_NS):
            return replace(step, row=row)
        mixed = np.flatnonzero((self.times_ns > step.before_ns - step.shift_ns) & (self.times_ns <= step.before_ns))
        if len(mixed) and (np.diff(mixed) == 1).all():
            period_ns = self._period_ns(int(mixed[0]), 0)
            if len(mixed) * period_ns > 1.5 * step.shift_ns:
                return replace(step, row=int(mixed[-1]) + 1, mixed_rows=len(mixed))
        return None

    @cached_property
    def _suspect_rows(self) -> list[int]:
        rows = _suspects(self.times_ns)
        is_shuffled = np.sum(np.diff(self.times_ns) < -_LEAST_STEP_NS) > 0.15 * len(self.times_ns)
        worst = np.argsort(-np.abs(self.times_ns[rows] - self.times_ns[rows - 1].astype(float)))[:_MAX_SUSPECTS]
        return [] if is_shuffled else np.sort(rows[worst]).tolist()

    def _interval_ns(self, row: int) -> int:
        return int(self.times_ns[row]) - int(self.times_ns[row - 1])

    def _period_ns(self, row: int, start: int) -> float:
        return usual_step_ns(self.times_ns[max(row - 10 * self.window, start) : row])

    def _lasting_shift_ns(self, row: int, start: int) -> int:
        """How far the rows from this one on lag the schedule of those before. Zero if they soon return to it."""
        before = self.times_ns[max(row - self.window, start) : row]
        after = self.times_ns[row : row + self.window]
        fingerprints = self.fingerprints[row : row + self.window]
        after = after[np.append(True, (np.diff(after) != 0) | (fingerprints[1:] != fingerprints[:-1]))]
        if min(len(before), len(after)) < max(self.window // 5, 3):
            return 0
        period_ns = self._period_ns(row, start)
        lead_before_ns = before - before[-1] - period_ns * np.arange(-len(before), 0)
        lead_after_ns = after - after[0] - period_ns * np.arange(len(after))
        at_once_ns = round(period_ns) - self._interval_ns(row)
        lasting_ns = round(np.median(lead_before_ns) - np.median(lead_after_ns)) - self._interval_ns(row)
        if lasting_ns / at_once_ns < 0.5:
            return 0
        # The medians see through jitter, but a gap nearby would mislead them.
        jitter_ns = np.subtract(*np.quantile(lead_before_ns, [0.9, 0.1]))
        return lasting_ns if abs(lasting_ns - at_once_ns) <= 2 * jitter_ns else at_once_ns

    def _is_misplaced(self, row: int, start: int) -> bool:
        """Whether the rows from this one on have true stamps: they were written again, or fit a hole left earlier."""
        earlier_ns = self.times_ns[start:row]
        again = np.flatnonzero(earlier_ns == self.times_ns[row]) + start
        if (self.fingerprints[again] == self.fingerprints[row]).any():
            return True
        gap_ns = gap_threshold_ns(self._period_ns(row, start))
        intervals_ns = np.diff(self.times_ns[row:], append=-(2**62))
        last_ns = self.times_ns[row + np.argmax((intervals_ns > gap_ns) | (intervals_ns < -_LEAST_STEP_NS))]
        overtaken_ns = earlier_ns[earlier_ns >= self.times_ns[row]]
        return len(overtaken_ns) > 0 and 0 < overtaken_ns.min() - last_ns <= gap_ns


def _suspects(times_ns: np.ndarray) -> np.ndarray:
    """The rows that come too soon after the one before, or days after it."""
    intervals_ns = np.diff(times_ns.astype(float))
    usual_ns = max(float(np.median(intervals_ns)), 0) if len(intervals_ns) else 0
    return np.flatnonzero((intervals_ns < usual_ns - _LEAST_STEP_NS) | (intervals_ns > STRAY_NS)) + 1


def _is_break(interval_ns: ArrayLike) -> np.ndarray:
    """Whether time stands, goes back or leaps, as against merely advancing too little."""
    return np.less_equal(interval_ns, 0) | np.greater(interval_ns, STRAY_NS)


def _undone(block: StampedRows, rows: np.ndarray, steps: list[_Step]) -> StampedRows:
    times_ns = block.times_ns.copy()
    is_kept = np.ones(len(block), bool)
    for step in steps:
        times_ns[rows >= step.row] += step.shift_ns
        is_kept &= (rows >= step.row) | (rows < step.row - step.mixed_rows)
    return replace(block, times_ns=times_ns)[is_kept]


def _detail(step: _Step, at_s: float, stream: _Stream, is_shared: bool) -> str:
    size = f"{abs(step.shift_ns) / 1e9:.3f} s" if abs(step.shift_ns) < 100e9 else duration(abs(step.shift_ns))
    stepped = f"steps {'back' if step.shift_ns > 0 else 'forward'} by {size}"
    repair = "The later stamps are shifted so that time goes on"
    way_out = "Stamp both sensors from one monotonic clock."
    if is_shared:
        return f"At {at_s:.1f} s the clock of both sensors {stepped}. {repair}. {way_out}"
    sensor = "camera" if stream.is_camera else "IMU"
    caveat = "but the two sensors may be out of step from there"
    return f"At {at_s:.1f} s the {sensor}'s clock alone {stepped}. {repair}, {caveat}. {way_out}"
