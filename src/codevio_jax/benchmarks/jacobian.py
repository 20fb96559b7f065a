"""Ways to the code Jacobian, of the whole map and of the tracked rows, and the error of finite differences."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from codevio_jax.benchmarks.network import TRACKED_PIXELS, Subject
from codevio_jax.benchmarks.timing import Ratio, Timing, measure, measure_in_turn, time_ratio, timing_table
from codevio_jax.depth import MAP_SIZE, Conditioning, Network, code_jacobian, condition, decode
from codevio_jax.depth.jacobian import DEFAULT_STEP, finite_differences
from codevio_jax.errors import InputError

STEPS = tuple(sorted([*(10.0**power for power in np.arange(-8, 1.5, 0.5).tolist()), DEFAULT_STEP]))
_REVERSE_ROWS = 32  # one batch as large as that of the finite differences, as in the paper
_QUANTITIES = {"log_depth": "log depth", "metres": "depth in metres"}


@dataclass(frozen=True)
class JacobianBenchmark:
    subject: Subject
    timings: dict[str, Timing]
    """For `fd`, `jacfwd`, `reverse` (extrapolated to the whole map), `tracked_fd` and `tracked_jacfwd`."""
    fd_over_jacfwd: Ratio
    relative_error: float
    """Frobenius norm of finite differences less `jacfwd`, over that of `jacfwd`."""
    reverse_relative_error: float
    sweep: dict[str, list[float]]
    """For each quantity and precision, such as `metres_float32`, the relative error at each of `STEPS`."""

    def as_dict(self) -> dict[str, Any]:
        return {
            "format_version": 1,
            **self.subject.as_dict(),
            **{f"{name}_ms": timing.median_ms for name, timing in self.timings.items()},
            "fd_over_jacfwd": self.fd_over_jacfwd.median,
            "fd_over_jacfwd_interval": [self.fd_over_jacfwd.low, self.fd_over_jacfwd.high],
            "reverse_extrapolated_from_rows": _REVERSE_ROWS,
            "rows": MAP_SIZE**2,
            "tracked_rows": TRACKED_PIXELS,
            "step": DEFAULT_STEP,
            "relative_error": self.relative_error,
            "reverse_relative_error": self.reverse_relative_error,
            "timings": {name: asdict(timing) for name, timing in self.timings.items()},
            "sweep": {"steps": list(STEPS), **self.sweep},
        }

    def text(self) -> str:
        labels = {"fd": "Finite differences", "jacfwd": "Forward mode (jacfwd)", "reverse": "Reverse mode"}
        labels |= {f"tracked_{method}": f"{TRACKED_PIXELS} tracked rows, {method}" for method in ("fd", "jacfwd")}
        ratio = self.fd_over_jacfwd
        speed_up = self.timings["reverse"].median_ms / self.timings["fd"].median_ms
        paragraphs = [
            self.subject.text(),
            timing_table({label: self.timings[name] for name, label in labels.items()}),
            "The first three are for the whole map. The filter uses only the rows at its tracked pixels.\n"
            f"Reverse mode is extrapolated from {_REVERSE_ROWS} of {MAP_SIZE**2} rows; its memory is theirs.\n"
            f"Finite differences take {ratio.median:.2f} x the time of jacfwd (95 % interval: {ratio.low:.2f} to "
            f"{ratio.high:.2f}), and are {speed_up:.0f} x faster than reverse mode.\n"
            f"Relative error against jacfwd: {self.relative_error:.1e} at the step of {DEFAULT_STEP}.\n"
            "The decoder is affine in the code: the Jacobian is the same at every code, and that error is rounding.",
        ]
        return "\n\n".join([*paragraphs, self._sweep_text()] if self.sweep else paragraphs)

    def _sweep_text(self) -> str:
        lines = ["Relative error of finite differences against the exact derivative:"]
        lines.append(f"{'step':>8}" + "".join(f"{name:>20}" for name in self.sweep))
        for step, *errors in zip(STEPS, *self.sweep.values(), strict=True):
            lines.append(f"{step:8.3g}" + "".join(f"{error:20.1e}" for error in errors))
        return "\n".join(lines)


def benchmark_jacobian(subject: Subject, repeats: int, sweep: bool = True) -> JacobianBenchmark:
    rng = np.random.default_rng(0)
    code = rng.standard_normal(subject.network.config.code_size, np.float32)
    rows = rng.choice(MAP_SIZE**2, _REVERSE_ROWS, replace=False).astype(np.int32)
    network, code, rows = jax.device_put((subject.network, code, rows), subject.device)
    conditioning = jax.jit(condition)(network, subject.image, *subject.points)
    arguments = (replace(network, backbone=None), conditioning, code)
    methods: dict = {"fd": partial(code_jacobian, method="fd"), "jacfwd": partial(code_jacobian, method="jacfwd")}
    fd, exact = measure_in_turn(methods, arguments, repeats).values()
    pixels = jax.device_put(rng.uniform(0, MAP_SIZE - 1, (TRACKED_PIXELS, 2)).astype(np.float32), subject.device)
    tracked_methods: dict = {f"tracked_{method}": partial(_tracked_rows, method=method) for method in methods}
    tracked = measure_in_turn(tracked_methods, (*arguments, pixels), repeats)
    # A third of the rounds: no figure hangs on its last few per cent.
    reverse = measure(_reverse_rows, (*arguments, rows), -(-repeats // 3))
    whole_reverse = reverse.timing.scaled(MAP_SIZE**2 / _REVERSE_ROWS)
    exact_rows = np.reshape(exact.result, (MAP_SIZE**2, -1))[np.asarray(rows)]
    return JacobianBenchmark(
        subject=subject,
        timings={"fd": fd.timing, "jacfwd": exact.timing, "reverse": whole_reverse}
        | {name: measurement.timing for name, measurement in tracked.items()},
        fd_over_jacfwd=time_ratio(fd.rounds_ms, exact.rounds_ms),
        relative_error=_relative_error(fd.result, exact.result),
        reverse_relative_error=_relative_error(reverse.result, exact_rows),
        sweep=sweep_steps(*arguments) if sweep else {},
    )


def sweep_steps(network: Network, conditioning: Conditioning, code: Array) -> dict[str, list[float]]:
    """Relative errors of finite differences at `STEPS`, against forward mode in float64."""
    sweep = {}
    with jax.enable_x64(True):
        arguments = {name: _cast((network, conditioning, code), name) for name in ("float32", "float64")}
        for quantity in _QUANTITIES:
            exact = np.asarray(_derivative(*arguments["float64"], None, quantity))
            for precision, cast in arguments.items():
                errors = [_relative_error(_derivative(*cast, step, quantity), exact) for step in STEPS]
                sweep[f"{quantity}_{precision}"] = errors
    return sweep


def plot_sweep(sweep: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for (quantity, label), colour, width in zip(_QUANTITIES.items(), ("C0", "C1"), (3.0, 1.5), strict=True):
        for precision, dashes in (("float32", "-"), ("float64", "--")):
            errors = sweep[f"{quantity}_{precision}"]
            axes.loglog(STEPS, errors, dashes, color=colour, linewidth=width, label=f"{label}, {precision}")
    axes.axvline(DEFAULT_STEP, color="grey", linestyle=":", label=f"the paper's step, {DEFAULT_STEP}")
    axes.set(xlabel="Step in the code", ylabel="Relative error of the Jacobian (Frobenius norm)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    try:
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot write the plot ({error}). Give a .png, .svg or .pdf file.") from None


def _tracked_rows(network: Network, conditioning: Conditioning, code: Array, pixels: Array, method: Any) -> Array:
    return code_jacobian(network, conditioning, code, method, pixels=pixels)


def _reverse_rows(network: Network, conditioning: Conditioning, code: Array, rows: Array) -> Array:
    """One backward pass for each pixel, as a batch: what the paper measures against."""
    _, pull_back = jax.vjp(lambda code: decode(network, conditioning, code).ravel(), code)
    return jax.vmap(pull_back)(jax.nn.one_hot(rows, MAP_SIZE**2, dtype=code.dtype))[0]


@partial(jax.jit, static_argnames="quantity")
def _derivative(network: Network, conditioning: Conditioning, code: Array, step: float | None, quantity: str) -> Array:
    def depth(code: Array) -> Array:
        log_depth = -decode(network, conditioning, code)
        return jnp.exp(log_depth) if quantity == "metres" else log_depth

    return jax.jacfwd(depth)(code) if step is None else finite_differences(depth, code, step)


def _cast(tree: Any, dtype: str) -> Any:
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, dtype), getattr(leaf, "device", None)), tree)


def _relative_error(estimate: Any, exact: Any) -> float:
    estimate, exact = np.asarray(estimate, float), np.asarray(exact, float)
    return float(np.linalg.norm(estimate - exact) / np.linalg.norm(exact))
