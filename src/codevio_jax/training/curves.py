"""A training run's log as curves: for TensorBoard, and as one picture."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

Row = dict[str, Any]
"""A line of `metrics.jsonl`."""

_EVENTS_SUFFIX = ".codevio"
_PANELS = (
    ("Loss", "training", {"loss": "training"}),
    ("RMSE, m", "validation", {"rmse_m": "zero code", "updated_rmse_m": "after a code update"}),
    ("Mean relative error", "validation", {"mape": "zero code"}),
    ("δ1", "validation", {"delta1": "zero code"}),
)


class EventFile:
    """It is written anew from the log, so that steps that were lost with a kill do not stand in it twice."""

    def __init__(self, folder: Path, earlier: Iterable[Row]) -> None:
        from tensorboardX import SummaryWriter

        for path in folder.glob(f"events.out.tfevents.*{_EVENTS_SUFFIX}"):
            path.unlink()
        self._writer = SummaryWriter(str(folder.resolve()), filename_suffix=_EVENTS_SUFFIX, flush_secs=10)
        for row in earlier:
            self.add(row)

    def add(self, row: Row) -> None:
        for name in sorted(row.keys() - {"step", "kind"}):
            self._writer.add_scalar(f"{row['kind']}/{name}", row[name], row["step"])

    def close(self) -> None:
        self._writer.close()


def curves_png(rows: list[Row]) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6), layout="constrained")
    for axes, (title, kind, labels) in zip(figure.subplots(2, 2, sharex=True).flat, _PANELS, strict=True):
        for name, label in labels.items():
            values = {row["step"]: row[name] for row in rows if row["kind"] == kind and name in row}
            axes.plot(list(values), list(values.values()), ".-", label=label)
        axes.set(title=title if kind == "training" else f"{title}, held out", xlabel="Step")
        axes.grid(alpha=0.3)
        axes.legend()
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()
