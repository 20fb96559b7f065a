"""Tells which of a three-axis sensor's readings are not measurements: held, filled in with a line, or clipped.

A working sensor is noisy, so its readings neither repeat nor keep one slope. This runs for every sample, and so uses
plain floats.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from codevio_jax.sensors.log import FindingLog, Kind

Triple = Sequence[float]

_HELD = Kind(
    "imu-repeats",
    "The {remark} gave {count:,} readings again, each for up to {size:.0f} ms. The repeats were taken as unknown. "
    "Read the sensor at its own rate, or raise that rate.",
)
_FILLED = Kind(
    "imu-filled",
    "The {remark} readings lie on a straight line for {size:.2f} s, as when a dropout is filled in. They were taken "
    "as unknown. Look for the dropout's cause in the driver or the logger.",
)
_CLIPPED = Kind(
    "imu-clipped",
    "{count:,} {remark} readings are at the end of the range, {size:.3g}. They were taken as unknown. Choose a wider "
    "range, or mount the IMU more softly.",
)
_MEMORY = 0.02  # the weight of each sample in the running means
_LEAST_SAMPLES = 20
_NOISY_SHARE = 0.2  # white noise has second differences larger than its first; motion alone has far smaller ones
_STRAIGHT_OF_ROUGHNESS, _STRAIGHT_OF_SLOPE = 0.02, 3e-3
_LEAST_LINE_SAMPLES, _LEAST_LINE_S = 3, 0.06
_MAX_RISE, _COARSE_QUANTA = 10.0, 2.5
_HELD_SHARE, _LONG_HOLD_S = 0.3, 0.1  # rarer and shorter repeats are those of a coarse sensor at rest
_SAME_SHARE, _OTHER_RANGE = 1e-4, 1.1
_CLIPPING_PAUSE_S, _LONGEST_SHOCK_S = 0.2, 1.0


@dataclass
class _Limit:
    """The largest reading so far in one direction of one axis. A range's end is met again and again."""

    value: float
    hits: int = 0
    run: int = 0
    entry_step: float = 0.0


class Repeats:
    """Finds held and filled readings."""

    def __init__(self, name: str, log: FindingLog) -> None:
        self._name = name
        self._log = log
        self._last: Triple | None = None
        self._last_s = -math.inf
        self._measured_s = -math.inf
        self._line: Triple = (0.0, 0.0, 0.0)
        self._line_period_s = math.inf
        self._line_start_s = -math.inf
        self._line_samples = 0
        self._count = 0
        self._mean_step = 0.0
        self._mean_curvature = 0.0
        self._held_share = 0.0
        self._is_noisy = False
        self._quantum = math.inf
        self._is_coarse = False

    def measured_s(self, time_s: float, reading: Triple) -> float:
        """Take the next reading, and say when the newest true one was."""
        if self._last is None:
            self._measured_s = time_s
        else:
            last = self._last
            step = (reading[0] - last[0], reading[1] - last[1], reading[2] - last[2])
            is_held = self._is_noisy and not any(step) and not self._is_coarse
            self._held_share += _MEMORY * (is_held - self._held_share)
            if is_held:
                self._note_hold(time_s)
            elif self._continues_line(time_s, step):
                self._note_line(time_s)
            else:
                self._measured_s = time_s
        self._last = reading
        self._last_s = time_s
        return self._measured_s

    def _continues_line(self, time_s: float, step: Triple) -> bool:
        """The line may have been drawn over the samples' count, or over their stamps."""
        period_s = time_s - self._last_s
        sizes = (abs(step[0]), abs(step[1]), abs(step[2]))
        size = max(sizes)
        curvature = _distance(step, self._line, 1.0)
        tolerance = max(
            min(_STRAIGHT_OF_ROUGHNESS * self._mean_curvature, _NOISY_SHARE * size), _STRAIGHT_OF_SLOPE * size
        )
        if size and min(curvature, _distance(step, self._line, period_s / self._line_period_s)) <= tolerance:
            self._line_samples += 1
            return self._line_samples >= _LEAST_LINE_SAMPLES
        self._line = step
        self._line_period_s = period_s
        self._line_start_s = self._last_s
        self._line_samples = 0
        if size:
            self._count += 1
            self._quantum = min(self._quantum, *filter(None, sizes))
            # A sensor that moves by its last digit only may well give the same again.
            self._is_coarse = size < _COARSE_QUANTA * self._quantum
        if self._is_noisy:  # One wild reading must not make all that follows look straight.
            curvature = min(curvature, _MAX_RISE * max(self._mean_curvature, self._quantum))
        self._mean_step += _MEMORY * (size - self._mean_step)
        self._mean_curvature += _MEMORY * (curvature - self._mean_curvature)
        self._is_noisy |= self._count >= _LEAST_SAMPLES and self._mean_curvature > _NOISY_SHARE * self._mean_step
        return False

    def _note_hold(self, time_s: float) -> None:
        held_s = time_s - self._measured_s
        if self._held_share > _HELD_SHARE or held_s > _LONG_HOLD_S:
            self._log.note(_HELD, self._measured_s, time_s, size=1000 * held_s, remark=self._name)

    def _note_line(self, time_s: float) -> None:
        if (length_s := time_s - self._line_start_s) > _LEAST_LINE_S:
            self._log.note(_FILLED, self._line_start_s, time_s, size=length_s, remark=self._name)


def _distance(step: Triple, line: Triple, factor: float) -> float:
    return max(abs(step[0] - factor * line[0]), abs(step[1] - factor * line[1]), abs(step[2] - factor * line[2]))


class Clipping:
    """Finds readings at the end of the range, wherever that is."""

    def __init__(self, name: str, narrowest_range: float, least_loss: float, log: FindingLog) -> None:
        """A clip that may have cost less than `least_loss` of the readings' integral is a smooth peak, or harmless."""
        self._kind = replace(_CLIPPED, words=_CLIPPED.words.replace("{remark}", name))
        self._noted_range = 0.0
        self._narrowest_range = narrowest_range
        self._least_loss = least_loss
        self._log = log
        self._limits: dict[tuple[int, bool], _Limit] = {}
        self._last: Triple = (0.0, 0.0, 0.0)
        self._last_s = math.inf
        self._clipped_s = -math.inf
        self._clipping_since_s = -math.inf

    def added_sigmas(self, time_s: float, reading: Triple) -> Triple:
        """Take the next reading, and give for each axis a white density that covers what clipping cut off."""
        added_sigmas = [0.0, 0.0, 0.0]
        is_new = time_s > self._last_s and reading != self._last
        if is_new and max(map(abs, reading)) >= self._narrowest_range:
            added_sigmas = [self._added_sigma(time_s, axis, value) for axis, value in enumerate(reading)]
        self._last = reading
        self._last_s = time_s
        return added_sigmas

    def _added_sigma(self, time_s: float, axis: int, value: float) -> float:
        size = abs(value)
        limit = self._limits.setdefault((axis, value > 0), _Limit(self._narrowest_range))
        if size < limit.value * (1 - _SAME_SHARE):
            limit.run = 0
            return 0.0
        if size > _OTHER_RANGE * self._noted_range > 0:  # so those were peaks that happened to be alike
            self._log.withdraw(self._kind)
            self._noted_range = 0.0
        step = abs(value - self._last[axis])
        if size > limit.value * (1 + _SAME_SHARE):
            self._limits[axis, value > 0] = _Limit(size, hits=1, run=1, entry_step=step)
            return 0.0
        limit.hits += 1
        if limit.run == 0:
            limit.entry_step = step
        limit.run += 1
        if limit.run < 2 and limit.hits < 3:
            return 0.0
        # The reading is taken to have gone on as steeply as it came in.
        overshoot = limit.entry_step * limit.run
        duration_s = limit.run * (time_s - self._last_s)
        if overshoot * duration_s > self._least_loss:
            self._note(time_s - duration_s, time_s, size)
        return overshoot * math.sqrt(duration_s)

    def _note(self, start_s: float, end_s: float, size: float) -> None:
        """Noise can stand in for a shock. Clipping that goes on takes from one side all the time, and it cannot."""
        if start_s - self._clipped_s > _CLIPPING_PAUSE_S:
            self._clipping_since_s = start_s
        self._clipped_s = end_s
        is_brief = end_s - self._clipping_since_s < _LONGEST_SHOCK_S
        self._noted_range = max(self._noted_range, size)
        self._log.note(self._kind, start_s, end_s, repaired=is_brief, size=size)
