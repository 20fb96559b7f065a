"""Puts the report's parts into one page that needs no other file."""

import json
from importlib import resources
from string import Template

import codevio_jax
from codevio_jax.results.report.content import Content
from codevio_jax.results.report.keyframes import differ_from_updated, keyframes_data
from codevio_jax.results.report.packing import packed
from codevio_jax.results.report.plots import Plot, bands_key, estimator_plots, trajectory_plots
from codevio_jax.results.report.scene import scene_data
from codevio_jax.results.report.verdict import clipped, verdict_html


def render_report(content: Content) -> bytes:
    from plotly.offline import get_plotlyjs

    trajectory = {f"trajectory-{i}": plot for i, plot in enumerate(trajectory_plots(content))}
    estimator = {f"estimator-{i}": plot for i, plot in enumerate(estimator_plots(content))}
    page = Template(_asset("page.html")).substitute(
        name=clipped(content.summary.name),
        version=codevio_jax.__version__,
        verdict=verdict_html(content),
        scene_title="Map and trajectory" if content.shown_mesh else "Trajectory in 3D",
        scene_note=_scene_note(content),
        trajectory_plots=_figures(trajectory),
        trajectory_note=_trajectory_note(content),
        bands_key=bands_key(content),
        keyframes_note=_keyframes_note(content),
        estimator_plots=_figures(estimator),
        data=_data(content, trajectory | estimator),
        style=_asset("page.css"),
        script=_asset("page.js"),
        plotly=packed(get_plotlyjs().encode()),
    )
    return page.encode(errors="replace")  # A file's name need not be valid Unicode.


def _asset(name: str) -> str:
    return resources.files("codevio_jax.results.report").joinpath(name).read_text("utf-8")


def _data(content: Content, plots: dict[str, Plot]) -> str:
    data = scene_data(content)
    data["plots"] = {name: {"data": plot.traces, "layout": plot.layout} for name, plot in plots.items()}
    if content.keyframes:
        truths = content.comparison.true_depths if content.comparison else [None] * len(content.keyframes)
        data["keyframes"] = keyframes_data(content.keyframes, truths, content.origin_ns)
    # Without a "<", nothing in the data can end its script element.
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _figures(plots: dict[str, Plot]) -> str:
    return "".join(f'<figure><h3>{plot.title}</h3><div id="{name}"></div></figure>' for name, plot in plots.items())


def _scene_note(content: Content) -> str:
    if content.mesh is None:
        return "This run has no depth maps, and so no map."
    if content.shown_mesh is None:
        return "The map is empty: no surface was seen with enough certainty."
    if content.shown_mesh is not content.mesh:
        shown, total = len(content.shown_mesh.triangles), len(content.mesh.triangles)
        return f"Simplified to {shown:,} triangles from the {total:,} in mesh.ply."
    return "The same mesh is in mesh.ply, and its vertices are in map.ply."


def _trajectory_note(content: Content) -> str:
    if content.comparison is None:
        return "The band is the filter's own 3-sigma bound. Without ground truth it cannot be checked."
    return (
        "From above and in 3D, the ground truth is fitted to the whole trajectory in position and yaw, as for the ATE. "
        "For the errors it is fitted to the first pose, from which the filter counts its uncertainty: "
        "an honest filter's error stays inside the band."
    )


def _keyframes_note(content: Content) -> str:
    shown = len(content.keyframes)
    total = content.history.keyframes.count
    selection = f" These are {shown} of the run's {total:,} keyframes, evenly spaced." if shown < total else ""
    final = " The final depth, which is the one saved, is refined against the neighbouring images."
    return f"Grey areas have no value.{final if differ_from_updated(content.keyframes) else ''}{selection}"
