"""A comparison's trajectories and errors as PDF, with a page for each recording and start."""

import io
import textwrap
from collections.abc import Callable, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from codevio_jax.comparison.scoring import Outcome
from codevio_jax.evaluation.poses import PoseErrors

# Names are not formulas, whatever the user's matplotlibrc says. Publishers refuse Type 3 fonts.
_STYLE = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False, "pdf.fonttype": 42}
_DASHES = ("-", "--", "-.", ":")
_LINE_CHARACTERS = 80  # that fit across a page
_HANDLE_CHARACTERS = 8  # the room for a legend's line and the gap after its name

_Page = dict[str, PoseErrors]
"""By system."""
_Draw = Callable[[Figure, _Page, dict[str, dict]], None]


def trajectories_pdf(outcomes: Sequence[Outcome]) -> bytes:
    return _pdf(outcomes, _draw_trajectories)


def errors_pdf(outcomes: Sequence[Outcome]) -> bytes:
    return _pdf(outcomes, _draw_errors)


def _pdf(outcomes: Sequence[Outcome], draw: _Draw) -> bytes:
    systems = dict.fromkeys(outcome.system for outcome in outcomes)
    styles = {
        system: {"color": f"C{number % 10}", "linestyle": _DASHES[number % len(_DASHES)], "linewidth": 1.2}
        for number, system in enumerate(systems)
    }
    pages: dict[str, _Page] = {}
    for outcome in outcomes:
        if outcome.errors:
            pages.setdefault(f"{outcome.entry.name}, from {outcome.start_s:g} s", {})[outcome.system] = outcome.errors
    file = io.BytesIO()
    with matplotlib.rc_context(_STYLE), PdfPages(file, metadata={"CreationDate": None}) as pdf:  # type: ignore[arg-type]
        for title, page in pages.items() or [("No trajectory could be scored", {})]:
            figure = Figure(figsize=(8, 4.5), layout="constrained")
            figure.suptitle(textwrap.fill(title, _LINE_CHARACTERS - _HANDLE_CHARACTERS))
            if page:
                draw(figure, page, styles)
            pdf.savefig(figure)
    return file.getvalue()


def _draw_trajectories(figure: Figure, page: _Page, styles: dict[str, dict]) -> None:
    above, height = figure.subplots(1, 2, width_ratios=(3, 2))
    densest = max(page.values(), key=lambda errors: len(errors.times_ns))
    lines = [(densest, densest.true, {"color": "0.6", "linewidth": 2.5})]
    lines += [(errors, errors.estimated, styles[system]) for system, errors in page.items()]
    for errors, poses, style in lines:
        x, y, z = poses[:, :3, 3].T
        above.plot(x, y, **style)
        height.plot(_seconds(errors, page), z, **style)
    above.set(xlabel="x, m", ylabel="y, m")
    above.set_aspect("equal", adjustable="datalim")
    above.locator_params(nbins=5)
    height.set(xlabel="Time in the common span, s", ylabel="z, m")
    _finish(figure, above, ["ground truth", *page])


def _draw_errors(figure: Figure, page: _Page, styles: dict[str, dict]) -> None:
    has_angles = all(errors.has_fixed_rotation for errors in page.values())
    position, *orientation = figure.subplots(1 + has_angles, sharex=True, squeeze=False).ravel()
    for system, errors in page.items():
        position.plot(_seconds(errors, page), np.linalg.norm(errors.position_errors_m, axis=1), **styles[system])
        for axes in orientation:
            degrees = np.degrees(np.linalg.norm(errors.rotation_errors_rad, axis=1))
            axes.plot(_seconds(errors, page), degrees, **styles[system])
    for axes, label in zip(figure.axes, ("Position error, m", "Orientation error, deg"), strict=False):
        axes.set(ylabel=label, ylim=(0, None))
    figure.axes[-1].set_xlabel("Time in the common span, s")
    _finish(figure, position, list(page))


def _seconds(errors: PoseErrors, page: _Page) -> np.ndarray:
    return (errors.times_ns - min(other.times_ns[0] for other in page.values())) / 1e9


def _finish(figure: Figure, labelled: Axes, names: list[str]) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    names = [textwrap.fill(name, _LINE_CHARACTERS - _HANDLE_CHARACTERS) for name in names]
    columns = max(_LINE_CHARACTERS // (max(map(len, names)) + _HANDLE_CHARACTERS), 1)
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(names) // columns))
    labels = ["name"] * len(names)
    legend = figure.legend(labelled.lines, labels, loc="outside lower center", ncols=columns, frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)  # Given at once, a name that begins with an underscore would be left out.
