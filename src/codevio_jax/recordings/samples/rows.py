"""Stamped rows in blocks, and how a stream of them is put in order within bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.notices import Notices

STRAY_NS = 86_400 * 10**9
MAX_STAMP_ERROR_NS = 250_000_000
"""How far a driver's buffering may put a stamp off."""
_CROWDED = 0.55  # of the period
_COLLIDING_SHARE = 0.1
_DISORDERED_SHARE = 0.4

GYRO = slice(0, 3)
ACCEL = slice(3, 6)
"""Among an IMU's values."""

Place = Callable[[int], str]
"""Says where a numbered row is: a file and its line, or a topic and its message."""


@dataclass(frozen=True, eq=False)
class StampedRows:
    times_ns: np.ndarray
    values: np.ndarray
    """(N, columns)"""
    numbers: np.ndarray
    """Of each row's line or message, counted from 1."""

    @property
    def gyro(self) -> np.ndarray:
        return self.values[:, GYRO]

    @property
    def accel(self) -> np.ndarray:
        return self.values[:, ACCEL]

    def __len__(self) -> int:
        return len(self.times_ns)

    def __getitem__(self, which: slice | np.ndarray) -> "StampedRows":
        return StampedRows(times_ns=self.times_ns[which], values=self.values[which], numbers=self.numbers[which])


def joined(blocks: Iterable[StampedRows]) -> StampedRows:
    parts = list(blocks)
    return StampedRows(
        times_ns=np.concatenate([part.times_ns for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        numbers=np.concatenate([part.numbers for part in parts]),
    )


def with_interpolated(blocks: Iterable[StampedRows], other_blocks: Iterator[StampedRows]) -> Iterator[StampedRows]:
    """The rows during which another sensor ran too, with its values appended."""
    if (other := next(other_blocks, None)) is None:
        return
    for block in blocks:
        while other.times_ns[-1] < block.times_ns[-1] and (more := next(other_blocks, None)) is not None:
            other = joined([other[max(int(np.searchsorted(other.times_ns, block.times_ns.min())) - 1, 0) :], more])
        if len(rows := block[(block.times_ns >= other.times_ns[0]) & (block.times_ns <= other.times_ns[-1])]):
            at_ns = rows.times_ns - other.times_ns[0]
            known_ns = np.maximum.accumulate(other.times_ns) - other.times_ns[0]
            axes = [np.interp(at_ns, known_ns, axis) for axis in other.values.T]
            yield replace(rows, values=np.column_stack([rows.values, *axes]))


def in_time_order(
    blocks: Iterable[StampedRows],
    place: Place,
    notices: Notices,
    held_rows: int = 1024,
    *,
    keeps_bad_stamps: bool = False,
) -> Iterator[StampedRows]:
    """Blocks, none empty, whose stamps rise strictly. A row may come up to `held_rows` late; repeats are dropped.

    With `keeps_bad_stamps`, rows whose stamps are a little off or shared stay as they were written: the order of an
    IMU's readings is surer than their stamps, which the estimator rebuilds.
    """
    held: list[StampedRows] = []
    given: StampedRows | None = None
    for block in blocks:
        held.append(_without_strays(block, place, notices))
        if given is None and _is_in_no_order(held, place):
            continue
        rows = _ordered(joined(held), given, place, notices, keeps_bad_stamps)
        tail = rows[-held_rows:]
        held = [tail[np.argsort(tail.numbers)] if keeps_bad_stamps else tail]  # Later rows may show another order.
        if len(ready := rows[:-held_rows]):
            given = ready
            yield ready
    if held and len(rest := _ordered(joined(held), given, place, notices, keeps_bad_stamps)):
        yield rest


def _is_in_no_order(held: list[StampedRows], place: Place) -> bool:
    """Newest first, or sorted by another column: no row can be given before the last has been read."""
    steps = np.diff(held[0].times_ns)
    far_back = steps < -50 * np.ptp(held[0].times_ns) / max(len(steps), 1)
    if len(steps) < 1000 or (np.mean(steps < 0) < 0.9 and np.mean(far_back) < _DISORDERED_SHARE / 2):
        return False
    if sum(map(len, held)) > limits.MAX_ROWS_SORTED_WHOLE:
        raise InputError(f"{place(held[0].numbers[0])}: the rows are not in time order. Sort them, oldest first.")
    return True


def _without_strays(rows: StampedRows, place: Place, notices: Notices) -> StampedRows:
    """A stamp of zero, or one with a digit too few or too many, would pass for the recording's start or end."""
    middle_ns = np.sort(rows.times_ns)[len(rows) // 2]
    stray = np.abs(rows.times_ns.astype(float) - middle_ns) > STRAY_NS
    for number in rows.numbers[stray][:10]:
        notices.warn("stray stamps", f"{place(number)}: its stamp is days from those around it. Skipped.")
    return rows[~stray]


def _ordered(
    rows: StampedRows, given: StampedRows | None, place: Place, notices: Notices, keeps_bad_stamps: bool
) -> StampedRows:
    """`given` is the block before, which can no longer be changed."""
    if given is not None:
        rows = _without_late(rows, given, place, notices, keeps_bad_stamps)
    if (np.diff(rows.times_ns) > 0).all():
        return rows
    if keeps_bad_stamps:
        rows = _without_duplicates(rows)
        if _are_stamps_fine_enough(rows.times_ns):
            before_ns = rows.times_ns[:0] if given is None else given.times_ns
            order = _order_of_readings(np.append(before_ns, rows.times_ns)) - len(before_ns)
            return rows[order[order >= 0]]
    return _without_repeated_stamps(rows[np.argsort(rows.times_ns, kind="stable")], given is None, place, notices)


def _without_late(
    rows: StampedRows, given: StampedRows, place: Place, notices: Notices, keeps_bad_stamps: bool
) -> StampedRows:
    until_ns = int(given.times_ns.max())
    is_late = rows.times_ns <= until_ns
    if keeps_bad_stamps and is_late.any():
        is_new = np.isin(rows.numbers, _without_duplicates(joined([given, rows])).numbers)
        is_late &= ~is_new | (rows.times_ns < until_ns - MAX_STAMP_ERROR_NS)
    if is_late.any():
        seconds = (until_ns - int(rows.times_ns[is_late][0])) / 1e9
        message = f"time goes back by more than {seconds:.3f} s. StampedRows are skipped until it has caught up."
        notices.warn("jumps back in time", f"{place(rows.numbers[is_late][0])}: {message}")
    return rows[~is_late]


def _without_duplicates(rows: StampedRows) -> StampedRows:
    """Of rows with the same stamp and the same values, the first."""
    contents = np.column_stack([rows.times_ns, rows.values.astype(float).view(np.int64)])
    return rows[np.sort(np.unique(contents, axis=0, return_index=True)[1])]


def _are_stamps_fine_enough(times_ns: np.ndarray) -> bool:
    steps_ns = np.diff(np.unique(times_ns))
    return len(steps_ns) > 0 and np.median(steps_ns) <= MAX_STAMP_ERROR_NS


def _order_of_readings(times_ns: np.ndarray) -> np.ndarray:
    """Sorts each stretch whose rows are out of place, and leaves each whose stamps are wrong.

    A row out of place fits a hole among the others. One with a wrong stamp would crowd in between two of them.
    """
    order = np.argsort(times_ns, kind="stable")
    places = np.arange(len(order))
    is_end = np.maximum.accumulate(order) == places  # Sorting moves no row across the end of a stretch.
    stretch = np.cumsum(is_end) - is_end
    is_close = np.diff(times_ns[order]) < _CROWDED * usual_step_ns(times_ns)
    is_crowded = np.append(is_close, False) | np.append(False, is_close)
    lateness_ns = np.maximum.accumulate(times_ns) - times_ns

    def count(flags: np.ndarray) -> np.ndarray:
        return np.bincount(stretch, flags)[stretch]

    steps_back = count(np.append(False, np.diff(times_ns) < 0))
    has_wrong_stamps = (count(is_crowded) > steps_back / 2) & (count(lateness_ns > MAX_STAMP_ERROR_NS) == 0)
    return np.where(has_wrong_stamps, places, order)


def _without_repeated_stamps(rows: StampedRows, is_start: bool, place: Place, notices: Notices) -> StampedRows:
    repeats = np.flatnonzero(np.diff(rows.times_ns) == 0) + 1
    collisions = repeats[(rows.values[repeats] != rows.values[repeats - 1]).any(axis=1)]
    if len(collisions):
        cause = f"{place(rows.numbers[collisions[0]])}: the same stamp as the row before, with other values"
        if is_start and len(collisions) > max(_COLLIDING_SHARE * len(rows), 3):
            raise InputError(colliding_stamps(f"{cause}, as have {len(collisions)} of the first {len(rows)} rows"))
        notices.warn("colliding stamps", f"{cause}. The first is kept.")
    return rows[np.delete(np.arange(len(rows)), repeats)]


def colliding_stamps(evidence: str) -> str:
    return (
        f"{evidence}: the stamps were rounded so far that they collide. Export them again with all their digits "
        "(in a spreadsheet, import the column as text)."
    )


def usual_step_ns(times_ns: np.ndarray) -> float:
    """The mean step without the gaps. A median would be wrong for a driver that stamps samples in bursts."""
    steps_ns = np.diff(np.sort(times_ns))
    if not len(steps_ns):
        return 0.0
    longest_ns = 1.5 * np.quantile(steps_ns, 0.95, method="lower")
    short_ns = steps_ns[steps_ns <= max(MAX_STAMP_ERROR_NS, longest_ns)]
    is_bursty = np.median(short_ns) < _CROWDED * short_ns.mean()
    return float((short_ns if is_bursty else steps_ns[steps_ns <= longest_ns]).mean())


def gaps_before_ns(times_ns: np.ndarray, period_ns: float) -> np.ndarray:
    """For each row the gap before it, or zero. The wait between two bursts is none."""
    steps_ns = np.diff(np.maximum.accumulate(times_ns), prepend=times_ns[0])
    follows_burst = np.append(False, steps_ns[:-1] < _CROWDED * period_ns) & (steps_ns <= MAX_STAMP_ERROR_NS)
    follows_burst[:2] = False
    return np.where((steps_ns > gap_threshold_ns(period_ns)) & ~follows_burst, steps_ns, 0)


def gap_threshold_ns(period_ns: float) -> float:
    return max(3.5 * period_ns, 50e6)
