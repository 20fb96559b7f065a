"""The map and the trajectory in 3D. page.js turns the map's arrays into a trace, since that depends on the view."""

import base64

import numpy as np

from codevio_jax.mapping import PointCloud
from codevio_jax.results.report.content import Content
from codevio_jax.results.report.plots import FONT, Json, numbers

MAX_POINTS = 120_000  # 3 MB, and still smooth to turn on integrated graphics
_TEXT = "#c3cad6"
_ELEVATION = np.radians(38)
# In diagonals of the scene's box. A map leaves the box's corners empty, and can be seen from nearer.
_MAP_DISTANCE = 1.0
_PATH_DISTANCE = 1.3


def scene_data(content: Content) -> Json:
    cloud = content.cloud.thinned(MAX_POINTS) if content.cloud else None
    truth = content.comparison.true_positions if content.comparison else None
    traces = [_path("estimate", content.path, "#ffa53d", 5)]
    traces += [] if truth is None else [_path("ground truth", truth, "#5cc8ff", 3)]
    for (name, path), colour in zip(content.refined_paths.items(), ("#3ddc97", "#d58cff"), strict=False):
        traces.append(_path(name, path, colour, 5))
    traces.append(_markers("start", content.positions[:1], "#3ddc97"))
    if len(content.breaks):
        traces.append(_markers("break", content.positions[content.breaks], "#ff5d5d"))
    shown = [content.positions, *content.refined_paths.values()]
    shown += [*([] if truth is None else [truth]), *([cloud.positions] if cloud else [])]
    layout = _layout(np.concatenate(shown), cloud)
    return {"scene": {"data": traces, "layout": layout}, "map": _map(cloud) if cloud else None}


def _path(name: str, positions: np.ndarray, colour: str, width: int) -> Json:
    coordinates = {axis: numbers(values) for axis, values in zip("xyz", positions.T, strict=True)}
    line = {"color": colour, "width": width}
    return {"type": "scatter3d", "mode": "lines", "name": name, "line": line, "hoverinfo": "skip", **coordinates}


def _markers(name: str, positions: np.ndarray, colour: str) -> Json:
    return _path(name, positions, colour, 0) | {"mode": "markers", "marker": {"color": colour, "size": 6}}


def _map(cloud: PointCloud) -> Json:
    darkest, median, brightest = np.percentile(cloud.grey, (1, 50, 99)).tolist()
    middle = (median - darkest + 1) / (brightest - darkest + 2)  # A dark hall must not vanish into the background.
    shades = [[0, "#333b48"], [middle, "#8f97a3"], [1, "#ffffff"]]
    _, _, heights_m = cloud.positions.T
    greys = {"colorscale": shades, "cmin": darkest - 1, "cmax": brightest + 1}
    return {
        "positions": [_packed(axis, "<f4") for axis in cloud.positions.T],
        "normals": [_packed(127 * axis, "i1") for axis in cloud.normals.T],
        "grey": _packed(cloud.grey, "u1"),
        "sigma": _packed(cloud.sigma_m, "<f4"),
        "colourings": {
            "grey": greys | {"showscale": False},
            "height": _colouring("z (m)", heights_m),
            "sigma": _colouring("sigma (m)", cloud.sigma_m),
        },
    }


def _colouring(title: str, values: np.ndarray) -> Json:
    low, high = np.percentile(values, (1, 99)).tolist()
    bar = {"title": {"text": title}, "thickness": 10, "len": 0.5, "x": 0.98, "xanchor": "right", "outlinewidth": 0}
    return {"colorscale": "Viridis", "cmin": low, "cmax": high, "showscale": True, "colorbar": bar}


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _layout(points: np.ndarray, cloud: PointCloud | None) -> Json:
    """A box of true proportions that stays put while points are cut away."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    centre = (low + high) / 2
    size = 1.04 * np.maximum(high - low, max(0.2 * np.max(high - low), 0.5))
    lines = {"gridcolor": "#343e4c", "zeroline": False, "showspikes": False, "color": "#8792a3", "nticks": 7}
    axes = {
        f"{name}axis": {"title": {"text": f"{name} (m)"}, "range": [middle - span / 2, middle + span / 2], **lines}
        for name, middle, span in zip("xyz", centre.tolist(), size.tolist(), strict=True)
    }
    eye = _MAP_DISTANCE * viewing_direction(cloud.normals) if cloud else _PATH_DISTANCE * viewing_direction(-np.eye(3))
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
