"""A comparison as CSV, Markdown and LaTeX. Names are the user's, and stay text in each."""

import csv
import html
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codevio_jax.comparison.scoring import Outcome


class _Column(NamedTuple):
    title: str
    digits: str
    shows_range: bool = False


_SHOWN = {
    "covered_s": _Column("Covered, s", ".1f"),
    "coverage": _Column("Coverage", ".0%"),
    "common_s": _Column("Scored, s", ".1f"),
    "ate_m": _Column("ATE, m", ".3f", shows_range=True),
    "ate_deg": _Column("ATE, deg", ".2f", shows_range=True),
    "rpe_m": _Column("RPE, m", ".3f"),
    "scale": _Column("Scale", ".3f"),
    "depth_rmse_m": _Column("Depth RMSE, m", ".3f"),
}
_DEPTHS = [
    f"{row}_{measure}" for row in ("depth", "zero_code", "updated_code") for measure in ("rmse_m", "mape", "delta1")
]
_MEASURES = (
    *("ate_m", "ate_deg", "rpe_m", "rpe_deg", "scale", "common_s", "covered_s", "coverage", "first_pose_s"),
    *("own_span_ate_m", *_DEPTHS, "depth_scale", "mesh_accuracy", "mesh_coverage"),
)
_DETAILS = ("poses", "lost", "loops", "depth_maps", "trust", "findings")
_TEXT_COLUMNS = 2  # those that lead a row
_LATEX_WORDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
    "`": "textasciigrave",
    "'": "textquotesingle",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"  # pdfLaTeX has them only as symbols, and a name may well be λ=0.1


@dataclass(frozen=True)
class _Row:
    """One system on one recording, from all starts."""

    recording: str
    system: str
    outcomes: list[Outcome]

    @property
    def runs(self) -> int:
        """The starts from which it gave a trajectory."""
        return sum(outcome.trajectory is not None for outcome in self.outcomes)

    @property
    def trust(self) -> str:
        counts = Counter(str(outcome.values["trust"]) for outcome in self.outcomes if outcome.values.get("trust"))
        return ", ".join(f"{count} {trust}" if len(counts) > 1 else trust for trust, count in counts.most_common())

    def spread(self, measure: str) -> list[float]:
        """The median, the least and the most; or nothing."""
        values = [float(outcome.values[measure]) for outcome in self.outcomes if measure in outcome.values]
        return [float(np.median(values)), min(values), max(values)] if values else []


def runs_csv(outcomes: Sequence[Outcome]) -> str:
    columns = (*_MEASURES, *_DETAILS)
    rows = (
        [item.entry.name, item.system, item.start_s, *map(item.values.get, columns), item.note, str(item.path or "")]
        for item in outcomes
    )
    return _csv(["recording", "system", "start_s", *columns, "note", "path"], rows)


def table_csv(outcomes: Sequence[Outcome]) -> str:
    def cells(row: _Row) -> list[object]:
        spreads = [value for measure in _MEASURES for value in row.spread(measure) or (None, None, None)]
        notes = " ".join(dict.fromkeys(outcome.note for outcome in row.outcomes if outcome.note))
        return [row.recording, row.system, len(row.outcomes), row.runs, *spreads, row.trust, notes]

    spreads = [measure + suffix for measure in _MEASURES for suffix in ("", "_min", "_max")]
    return _csv(["recording", "system", "starts", "runs", *spreads, "trust", "note"], map(cells, _rows(outcomes)))


def shown_cells(outcomes: Sequence[Outcome]) -> list[list[str]]:
    """The table for readers, with its heading first and without its empty columns."""
    lines = [["Recording", "System", "Runs", *(column.title for column in _SHOWN.values()), "Trust"]]
    for row in _rows(outcomes):
        figures = [_figure(row.spread(measure), column) for measure, column in _SHOWN.items()]
        if row.runs:
            runs = f"{row.runs} of {len(row.outcomes)}"
        else:
            runs = "failed" if any(outcome.has_failed for outcome in row.outcomes) else "no output"
        lines.append([row.recording, row.system, runs, *figures, row.trust])
    columns = [column for column in zip(*lines, strict=True) if any(column[1:])]
    return [list(line) for line in zip(*columns, strict=True)]


def plain(cells: Sequence[Sequence[str]]) -> str:
    """For a terminal."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, map(_one_line, line), widths)) for line in cells)
    return "".join(f"{line.rstrip()}\n" for line in lines)


def markdown(cells: Sequence[Sequence[str]]) -> str:
    heading, *rows = ([_markdown_text(cell) for cell in line] for line in cells)
    return "".join(f"| {' | '.join(line)} |\n" for line in (heading, ["---"] * len(heading), *rows))


def latex(cells: Sequence[Sequence[str]]) -> str:
    """A `tabular` for `\\input`, which needs no package."""
    heading, *rows = (" & ".join(map(_latex_text, line)) + r" \\" for line in cells)
    alignment = "l" * _TEXT_COLUMNS + "r" * (len(cells[0]) - _TEXT_COLUMNS)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", heading, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "".join(f"{line}\n" for line in lines)


def _rows(outcomes: Sequence[Outcome]) -> list[_Row]:
    groups: dict[tuple[str, str], list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault((outcome.entry.name, outcome.system), []).append(outcome)
    return [_Row(recording, system, group) for (recording, system), group in groups.items()]


def _figure(spread: list[float], column: _Column) -> str:
    if not spread:
        return ""
    median, least, most = (format(value, column.digits) for value in spread)
    return f"{median} ({least} to {most})" if column.shows_range and least != most else median


def _csv(heading: list[str], rows: Iterable[list]) -> str:
    def text(cell: object) -> object:
        if isinstance(cell, float):
            return f"{cell:.6g}"
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell  # A spreadsheet would run it.

    file = io.StringIO()
    csv.writer(file).writerows([heading, *([text(cell) for cell in row] for row in rows)])
    return file.getvalue()


def _markdown_text(text: str) -> str:
    """An underscore within a word is no markup."""
    marked = re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//)", r"\\\g<0>", _one_line(text))
    return html.escape(marked, quote=False)


def _latex_text(text: str) -> str:
    def escaped(character: str) -> str:
        if character in _LATEX_WORDS:
            return f"\\{_LATEX_WORDS[character]}{{}}"
        if character in _GREEK:
            letter = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
            return f"$\\{letter.title() if character.isupper() else letter}$"
        if character in "[*":  # The end of the row before would take them for its own.
            return f"{{{character}}}"
        return f"\\{character}" if character in "&%$#_{}" else character

    composed = unicodedata.normalize("NFC", _one_line(text))  # macOS stores a file name's accents apart
    return re.sub("-(?=-)", "-{}", "".join(map(escaped, composed)))


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
