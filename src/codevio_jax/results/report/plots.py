"""The report's flat plots, as plotly's own JSON: building them through its classes would take seconds."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from codevio_jax.estimates import Status
from codevio_jax.results.report.content import Content

Json = dict[str, Any]

FONT = 'system-ui, "Segoe UI", Helvetica, Arial, sans-serif'
_BLUE = "#2563c9"
_ORANGE = "#d9730d"
_GREEN = "#159570"
_PURPLE = "#8e4fc4"
_RED = "#bd2c2c"
_SERIES_COLOURS = (_ORANGE, _GREEN, _BLUE, _PURPLE)
_SHADED_STATES = {Status.STILL: ("Grey bands: standing still.", "#5b6675"), Status.LOST: ("Red bands: lost.", _RED)}
_HEIGHT_PX = 230


@dataclass(frozen=True)
class Plot:
    title: str
    traces: list[Json]
    layout: Json


def trajectory_plots(content: Content) -> list[Plot]:
    bounds_rad, bounds_m = np.split(3 * _sigmas(content).T, 2)
    if content.comparison is None:
        panels = [(f"{name} (m)", bound, None) for name, bound in zip("xyz", bounds_m, strict=True)]
        return [_from_above(content), _position(content), _bounds("Position uncertainty", content, panels)]
    errors_rad, errors_m = np.split(content.comparison.errors.T, 2)
    position = [(f"{name} (m)", bound, error) for name, bound, error in zip("xyz", bounds_m, errors_m, strict=True)]
    angles = [
        (f"about {name} (°)", np.degrees(bound), np.degrees(error))
        for name, bound, error in zip("xyz", bounds_rad, errors_rad, strict=True)
    ]
    return [
        _from_above(content),
        _bounds("Position error", content, position),
        _bounds("Orientation error", content, angles),
    ]


def estimator_plots(content: Content) -> list[Plot]:
    rows = content.estimates
    extrinsics = np.array([row.calibration.imu_from_camera for row in rows])
    turns = np.array([cv2.Rodrigues(pose[:3, :3] @ extrinsics[0, :3, :3].T)[0].ravel() for pose in extrinsics])
    pinholes = np.array([row.calibration.camera.intrinsics[:4] for row in rows])
    series: list[tuple[str, str, Sequence[str], Any]] = [
        ("Features", "count", ("tracked", "landmarks"), [(row.tracks, row.landmarks) for row in rows]),
        ("Gyroscope bias", "rad/s", "xyz", [row.gyro_bias for row in rows]),
        ("Accelerometer bias", "m/s²", "xyz", [row.accel_bias for row in rows]),
        ("Camera position on the IMU", "change (mm)", "xyz", 1e3 * (extrinsics[:, :3, 3] - extrinsics[0, :3, 3])),
        ("Camera orientation on the IMU", "change (°)", "xyz", np.degrees(turns)),
        ("Intrinsics", "change (px)", ("fx", "fy", "cx", "cy"), pinholes - pinholes[0]),
        ("Time offset", "ms", ("offset",), [(1e3 * row.calibration.time_offset_s,) for row in rows]),
        ("Speed", "m/s", ("speed",), np.linalg.norm([row.velocity for row in rows], axis=1, keepdims=True)),
    ]
    plots = [_over_time(content, title, unit, names, np.asarray(values)) for title, unit, names, values in series]
    return [*plots, _time_per_stage(content)] if content.summary.timings_ms else plots


def bands_key(content: Content) -> str:
    """What the shaded stretches of the plots over time mean."""
    return " ".join(key for status, (key, _) in _SHADED_STATES.items() if len(content.spans_s(status)))


def numbers(values: np.ndarray) -> list[float | None]:
    """Five decimals, and null, which plotly draws as a gap, for what is not finite."""
    return np.where(np.isfinite(values), np.round(values.astype(float), 5), np.array(None)).tolist()


def _from_above(content: Content) -> Plot:
    x, y, _ = content.path.T
    traces = [_line("estimate", x, y, _ORANGE, width=2)]
    if content.comparison is not None:
        x, y, _ = content.comparison.true_positions.T
        traces.insert(0, _line("ground truth", x, y, _BLUE))
    for (name, path), colour in zip(content.refined_paths.items(), (_GREEN, _PURPLE), strict=False):
        traces.append(_line(name, path[:, 0], path[:, 1], colour, width=2))
    traces.append(_markers("start", content.positions[:1], _GREEN, "circle"))
    if len(content.breaks):
        traces.append(_markers("break", content.positions[content.breaks], _RED, "x"))
    margin_m = 0.05 * np.ptp(content.positions, axis=0).max() + 0.05
    limits = np.column_stack([content.positions.min(axis=0) - margin_m, content.positions.max(axis=0) + margin_m])
    x_axis, y_axis = (
        _axis(f"{name} (m)") | {"autorangeoptions": {"include": numbers(limits[i])}} for i, name in enumerate("xy")
    )
    axes = {"xaxis": x_axis, "yaxis": y_axis | {"scaleanchor": "x"}}
    return Plot("From above", traces, _layout(2 * _HEIGHT_PX, **axes) | {"hovermode": "closest"})


def _position(content: Content) -> Plot:
    rows = [
        [_line(name, content.times_s, values, _ORANGE) | {"showlegend": False}]
        for name, values in zip("xyz", content.positions.T, strict=True)
    ]
    return _stacked("Position", content, [f"{name} (m)" for name in "xyz"], rows)


def _bounds(title: str, content: Content, panels: Sequence[tuple[str, np.ndarray, np.ndarray | None]]) -> Plot:
    """Each panel is a label, the 3-sigma bound and the error, if known."""
    rows = []
    for index, (_, bound, error) in enumerate(panels):
        lower = _line("±3 sigma", content.times_s, -bound, "#9dbbea", width=1)
        upper = _line("±3 sigma", content.times_s, bound, "#9dbbea", width=1)
        row = [lower | {"hoverinfo": "skip"}, upper | {"fill": "tonexty", "fillcolor": "rgba(37,99,201,0.12)"}]
        row += [] if error is None else [_line("error", content.times_s, error, _ORANGE)]
        for trace in row:
            trace |= {"legendgroup": trace["name"], "showlegend": index == 0 and trace is not row[0]}
        rows.append(row)
    return _stacked(title, content, [label for label, _, _ in panels], rows)


def _stacked(title: str, content: Content, labels: list[str], rows: list[list[Json]]) -> Plot:
    traces = [trace | {"yaxis": f"y{number}"} for number, row in enumerate(rows, start=1) for trace in row]
    axes = {f"yaxis{number}": _axis(label) for number, label in enumerate(labels, start=1)}
    layout = _layout(2 * _HEIGHT_PX, xaxis=_time_axis(), yaxis=axes.pop("yaxis1"), **axes)
    grid = {"rows": len(rows), "columns": 1, "ygap": 0.12}
    return Plot(title, traces, layout | {"grid": grid, "shapes": _state_bands(content)})


def _over_time(content: Content, title: str, unit: str, names: Sequence[str], values: np.ndarray) -> Plot:
    colours = _SERIES_COLOURS if len(names) > 2 else (_BLUE, _ORANGE)
    traces = [_line(name, content.times_s, values[:, i], colours[i]) for i, name in enumerate(names)]
    layout = _layout(_HEIGHT_PX, xaxis=_time_axis(), yaxis=_axis(unit))
    return Plot(title, traces, layout | {"showlegend": len(names) > 1, "shapes": _state_bands(content)})


def _time_per_stage(content: Content) -> Plot:
    stages = content.summary.timings_ms
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [html.escape(stage.replace("_", " "), quote=False) for stage in stages],  # plotly reads tags in labels
        "x": numbers(np.array(list(stages.values()))),
        "marker": {"color": _BLUE},
        "texttemplate": "%{x:.2f}",
        "textposition": "outside",
        "cliponaxis": False,
        "hoverinfo": "skip",
    }
    names = {"type": "category", "autorange": "reversed", "automargin": True, "ticklabelstandoff": 6, "dtick": 1}
    layout = _layout(max(_HEIGHT_PX, 70 + 18 * len(stages)), xaxis=_axis("ms per frame"), yaxis=names)
    return Plot("Time per stage", [bars], layout | {"showlegend": False, "margin": layout["margin"] | {"r": 36}})


def _state_bands(content: Content) -> list[Json]:
    bands = []
    for status, (_, colour) in _SHADED_STATES.items():
        # One path for all spans: plotly slows to a crawl with hundreds of shapes.
        if path := "".join(f"M{start:.3f},0V1H{end:.3f}V0Z" for start, end in content.spans_s(status)):
            paint = {"fillcolor": colour, "opacity": 0.14, "line": {"width": 0}, "layer": "below"}
            bands.append({"type": "path", "path": path, "yref": "paper", **paint})
    return bands


def _sigmas(content: Content) -> np.ndarray:
    return np.sqrt(np.maximum([estimate.covariance.diagonal() for estimate in content.estimates], 0))


def _line(name: str, x: np.ndarray, y: np.ndarray, colour: str, **style: Any) -> Json:
    line = {"color": colour, "width": 1.5, **style}
    return {"type": "scatter", "mode": "lines", "name": name, "x": numbers(x), "y": numbers(y), "line": line}


def _markers(name: str, positions: np.ndarray, colour: str, symbol: str) -> Json:
    marker = {"color": colour, "size": 10, "symbol": symbol}
    x, y, _ = positions.T
    return _line(name, x, y, colour) | {"mode": "markers", "marker": marker}


def _axis(title: str) -> Json:
    lines = {"gridcolor": "#eceff3", "zerolinecolor": "#d5dae2"}
    return {"title": {"text": title, "standoff": 6}, "automargin": True, "hoverformat": ".4~g", **lines}


def _time_axis() -> Json:
    return _axis("time (s)") | {"rangemode": "tozero"}


def _layout(height_px: int, **axes: Json) -> Json:
    return {
        "height": height_px,
        "margin": {"l": 58, "r": 8, "t": 30, "b": 40},
        "font": {"family": FONT, "size": 12, "color": "#465162"},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "x unified",
        **axes,
    }
