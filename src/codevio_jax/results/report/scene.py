"""The map and the trajectory in 3D. page.js turns the map's arrays into a trace, since that depends on the view."""

import numpy as np

from codevio_jax.mapping import Mesh
from codevio_jax.results.report.content import Content
from codevio_jax.results.report.packing import packed
from codevio_jax.results.report.plots import FONT, Json, numbers

_TEXT = "#c3cad6"
_DARKEST = 24
_ELEVATION = np.radians(38)
# In diagonals of the scene's box. A map leaves the box's corners empty, and can be seen from nearer.
_MAP_DISTANCE = 0.9
_PATH_DISTANCE = 1.3
_GRID_BITS = 14


def scene_data(content: Content) -> Json:
    mesh = content.shown_mesh
    truth = content.comparison.true_positions if content.comparison else None
    traces = [_path("estimate", content.path, "#ffa53d", 5)]
    traces += [] if truth is None else [_path("ground truth", truth, "#5cc8ff", 3)]
    for (name, path), colour in zip(content.refined_paths.items(), ("#3ddc97", "#d58cff"), strict=False):
        traces.append(_path(name, path, colour, 5))
    traces.append(_markers("start", content.positions[:1], "#3ddc97"))
    if len(content.breaks):
        traces.append(_markers("break", content.positions[content.breaks], "#ff5d5d"))
    shown = [content.positions, *content.refined_paths.values()]
    shown += [*([] if truth is None else [truth]), *([mesh.positions] if mesh else [])]
    layout = _layout(np.concatenate(shown), mesh)
    return {"scene": {"data": traces, "layout": layout}, "map": _map(mesh) if mesh else None}


def _path(name: str, positions: np.ndarray, colour: str, width: int) -> Json:
    coordinates = {axis: numbers(values) for axis, values in zip("xyz", positions.T, strict=True)}
    line = {"color": colour, "width": width}
    return {"type": "scatter3d", "mode": "lines", "name": name, "line": line, "hoverinfo": "skip", **coordinates}


def _markers(name: str, positions: np.ndarray, colour: str) -> Json:
    return _path(name, positions, colour, 0) | {"mode": "markers", "marker": {"color": colour, "size": 6}}


def _map(mesh: Mesh) -> Json:
    _, _, heights_m = mesh.positions.T
    return {
        "positions": [_packed(axis, "<f4") for axis in _on_grid(mesh.positions).T],
        "triangles": [_packed(corner, "<u2") for corner in mesh.triangles.T],
        "colours": _packed(_brightened(mesh.colours), "u1"),
        "sigma": _packed(mesh.sigma_m.astype(np.float16), "<f4"),
        "colourings": {"height": _colouring("z (m)", heights_m), "sigma": _colouring("sigma (m)", mesh.sigma_m)},
    }


def _on_grid(positions: np.ndarray) -> np.ndarray:
    """Finer than any screen shows. The floats then end in zeros, which take no room."""
    _, exponent = np.frexp(np.ptp(positions, axis=0).max())
    step_m = 2.0 ** (exponent - _GRID_BITS)
    return np.rint(positions / step_m) * step_m


def _brightened(colours: np.ndarray) -> np.ndarray:
    """A dark hall must not vanish into the background."""
    gamma = np.log(0.5) / np.log(np.clip(np.median(colours) / 255, 0.05, 0.5))
    return np.rint(_DARKEST + (255 - _DARKEST) * np.linspace(0, 1, 256) ** gamma)[colours]


def _colouring(title: str, values: np.ndarray) -> Json:
    low, high = np.percentile(values, (1, 99)).tolist()
    bar = {"title": {"text": title}, "thickness": 10, "len": 0.5, "x": 0.98, "xanchor": "right", "outlinewidth": 0}
    return {"colorscale": "Viridis", "cmin": low, "cmax": high, "showscale": True, "colorbar": bar}


def _packed(values: np.ndarray, dtype: str) -> str:
    return packed(values.astype(dtype).tobytes())


def _layout(points: np.ndarray, mesh: Mesh | None) -> Json:
    """A box of true proportions that stays put while walls are cut away."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    centre = (low + high) / 2
    size = 1.04 * np.maximum(high - low, max(0.2 * np.max(high - low), 0.5))
    lines = {"gridcolor": "#343e4c", "zeroline": False, "showspikes": False, "color": "#8792a3", "nticks": 7}
    axes = {
        f"{name}axis": {"title": {"text": f"{name} (m)"}, "range": [middle - span / 2, middle + span / 2], **lines}
        for name, middle, span in zip("xyz", centre.tolist(), size.tolist(), strict=True)
    }
    eye = _MAP_DISTANCE * viewing_direction(mesh.normals) if mesh else _PATH_DISTANCE * viewing_direction(-np.eye(3))
    camera = {"eye": _xyz(2 * eye), "center": _xyz(np.array([0, 0, -0.2]))}
    proportions = _xyz(2 * size / np.linalg.norm(size))
    return {
        "scene": {
            "aspectmode": "manual",
            "aspectratio": proportions,
            "camera": camera,
            "dragmode": "turntable",
            **axes,
        },
        "paper_bgcolor": "#161b23",
        "font": {"family": FONT, "size": 12, "color": _TEXT},
        "margin": {"l": 0, "r": 0, "t": 0, "b": 0},
        "showlegend": True,
        "legend": {"x": 0.01, "y": 0.98, "bgcolor": "rgba(0,0,0,0)"},
    }


def viewing_direction(normals: np.ndarray) -> np.ndarray:
    """A unit vector toward a viewer who looks down at the side that most of the map's surfaces face."""
    x, y, _ = normals.mean(axis=0)
    azimuth = np.arctan2(y, x)
    return np.array([np.cos(azimuth) * np.cos(_ELEVATION), np.sin(azimuth) * np.cos(_ELEVATION), np.sin(_ELEVATION)])


def _xyz(vector: np.ndarray) -> Json:
    return dict(zip("xyz", vector.tolist(), strict=True))
