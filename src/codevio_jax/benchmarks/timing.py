"""Timing compiled functions so that the figures repeat, and comparing two of them."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from codevio_jax.errors import InputError

_ROUND_S = 0.1  # the least work of each function in a round: a single short call says more of the scheduler than of it
_RESAMPLES = 2000


@dataclass(frozen=True)
class Timing:
    """Of one call of a compiled function, over the rounds. Every call waits for its result."""

    median_ms: float
    fastest_ms: float
    slowest_ms: float
    compile_s: float
    peak_mb: float
    """Arguments, results and scratch space, as the compiler laid them out."""

    def scaled(self, factor: float) -> "Timing":
        median_ms, fastest_ms, slowest_ms = (factor * ms for ms in (self.median_ms, self.fastest_ms, self.slowest_ms))
        return Timing(median_ms, fastest_ms, slowest_ms, self.compile_s, self.peak_mb)


class Measurement(NamedTuple):
    timing: Timing
    result: Any
    rounds_ms: np.ndarray
    """The mean time of a call in each round."""


class Ratio(NamedTuple):
    """A median with its 95 % confidence interval."""

    median: float
    low: float
    high: float


def measure(function: Callable, arguments: tuple, rounds: int) -> Measurement:
    return measure_in_turn({"only": function}, arguments, rounds)["only"]


def measure_in_turn(functions: dict[str, Callable], arguments: tuple, rounds: int) -> dict[str, Measurement]:
    """The functions take turns call by call, in a shuffled order, so that whatever slows one slows the others alike."""
    if rounds < 1:
        raise InputError(f"--repeats is {rounds}. Give at least 1.")
    programs, compile_s, results = {}, {}, {}
    for name, function in functions.items():
        start = time.perf_counter()
        programs[name] = jax.jit(function).lower(*arguments).compile()
        compile_s[name] = time.perf_counter() - start
        results[name] = jax.block_until_ready(programs[name](*arguments))
    rng = np.random.default_rng(0)
    times_ms = np.array([_round(list(programs.values()), arguments, rng) for _ in range(rounds)])
    measurements = {}
    for name, ms in zip(functions, times_ms.T, strict=True):
        timing = Timing(
            median_ms=float(np.median(ms)),
            fastest_ms=float(ms.min()),
            slowest_ms=float(ms.max()),
            compile_s=compile_s[name],
            peak_mb=_peak_mb(programs[name]),
        )
        measurements[name] = Measurement(timing, results[name], ms)
    return measurements


def time_ratio(numerator_ms: np.ndarray, denominator_ms: np.ndarray) -> Ratio:
    """The median of the ratios within each round. The interval is by the bootstrap, over the rounds."""
    ratios = numerator_ms / denominator_ms
    medians = np.median(np.random.default_rng(0).choice(ratios, (_RESAMPLES, len(ratios))), axis=1)
    low, high = np.quantile(medians, [0.025, 0.975])
    return Ratio(float(np.median(ratios)), float(low), float(high))


def timing_table(timings: dict[str, Timing]) -> str:
    lines = [f"{'':26}{'median ms':>11}{'fastest':>11}{'slowest':>11}{'compile s':>11}{'peak MB':>9}"]
    for label, t in timings.items():
        times = "".join(f"{ms:11.2f}" for ms in (t.median_ms, t.fastest_ms, t.slowest_ms, t.compile_s))
        lines.append(f"{label:26}{times}{t.peak_mb:9.1f}")
    return "\n".join(lines)


def _round(programs: list[Callable], arguments: tuple, rng: np.random.Generator) -> np.ndarray:
    """The mean milliseconds of a call of each program."""
    spent_s = np.zeros(len(programs))
    calls = 0
    while spent_s.min() < _ROUND_S:
        for index in rng.permutation(len(programs)):
            start = time.perf_counter()
            jax.block_until_ready(programs[index](*arguments))
            spent_s[index] += time.perf_counter() - start
        calls += 1
    return 1e3 * spent_s / calls


def _peak_mb(program: Any) -> float:
    memory = program.memory_analysis()
    return (memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes) / 1e6
