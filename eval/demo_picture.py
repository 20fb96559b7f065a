"""Draw the README's picture from the folder of a `codevio demo` run: `python eval/demo_picture.py RUN_DIR`."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tyro
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from PIL import Image
from trimesh.exchange.ply import load_ply

from codevio_jax.evaluation.files import Keyframes, find_keyframes
from codevio_jax.recordings import read_tum
from codevio_jax.results.report.scene import viewing_direction

BACKGROUND, TEXT, PATH = "#161b23", "#d5dae2", "#ffa53d"
TINTS = LinearSegmentedColormap.from_list("height", ["#6f9fe8", "#9fe3d6", "#f3f4e2", "#fff1d6"])


def main(run_dir: Path, /, out: Path = Path("docs/demo.png"), keyframe: float = 0.5) -> None:
    """Draw the map, the trajectory and one keyframe.

    Args:
        run_dir: The folder that holds mesh.ply.
        out: The picture.
        keyframe: Which one to show, from 0 (the first) to 1 (the last).
    """
    keyframes = find_keyframes(run_dir)
    if keyframes is None or not (run_dir / "mesh.ply").is_file():
        raise SystemExit(f"{run_dir} holds no finished run with depth.")
    plt.rcParams.update({"text.color": TEXT, "ytick.color": TEXT, "font.size": 11})
    figure = plt.figure(figsize=(12, 5.6), dpi=100, facecolor=BACKGROUND)
    draw_map(figure.add_axes((0.01, 0.02, 0.62, 0.9)), run_dir)
    panels = [figure.add_axes((0.635, bottom, 0.3, 0.39), anchor="NW") for bottom in (0.53, 0.05)]
    draw_keyframe(panels, keyframes, int(keyframes.stamps_ns[round(keyframe * (len(keyframes.stamps_ns) - 1))]))
    buffer = io.BytesIO()
    figure.savefig(buffer)
    Image.open(buffer).convert("RGB").quantize(256, kmeans=3, dither=Image.Dither.NONE).save(out, optimize=True)
    print(f"Wrote {out}: {out.stat().st_size / 1000:.0f} kB")


def draw_map(axes: Axes, run_dir: Path) -> None:
    """In parallel projection, without the surfaces that face away, and so hide the inside of the room."""
    with (run_dir / "mesh.ply").open("rb") as file:
        mesh = load_ply(file)
    toward_viewer = viewing_direction(mesh["vertex_normals"])
    right = np.cross([0, 0, 1], toward_viewer) / np.hypot(*toward_viewer[:2])
    view_from_world = np.array([right, np.cross(toward_viewer, right), toward_viewer])
    x, y, nearness = view_from_world @ mesh["vertices"].T
    shown = mesh["faces"][(mesh["vertex_normals"] @ toward_viewer)[mesh["faces"]].mean(axis=1) > 0]
    shown = shown[np.argsort(nearness[shown].mean(axis=1))]
    corners = np.stack([x[shown], y[shown]], axis=-1)
    axes.add_collection(PolyCollection(corners, facecolors=colours_of(mesh)[shown].mean(axis=1), antialiased=False))
    axes.plot(*(view_from_world @ read_tum(run_dir / "trajectory.txt").positions.T)[:2], color=PATH, linewidth=2.2)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.01)
    label(axes, "Dense map and trajectory")


def colours_of(mesh: dict[str, np.ndarray]) -> np.ndarray:
    """The images' brightness, tinted by height so that furniture stands out from floor and walls."""
    heights, grey = mesh["vertices"][:, 2], mesh["vertex_colors"][:, :1].astype(float)
    tint = TINTS(plt.Normalize(*np.percentile(heights, (2, 98)))(heights))[:, :3]
    return np.clip(tint * (0.12 + 0.95 * grey / np.percentile(grey, 97)), 0, 1)


def draw_keyframe(panels: list[Axes], keyframes: Keyframes, stamp_ns: int) -> None:
    fx, fy = keyframes.camera.intrinsics[:2]
    depth = np.ma.masked_equal(keyframes.depth("depth", stamp_ns), 0)
    colours = {"cmap": "turbo", "norm": plt.Normalize(*np.percentile(depth.compressed(), (1, 99)))}
    panels[0].imshow(plt.imread(keyframes.folder / "images" / f"{stamp_ns}.png"), cmap="gray", aspect=fx / fy)
    panels[0].autoscale(False)
    for x, y, z in (points.T for points in keyframes.points(stamp_ns).values()):
        panels[0].scatter(x, y, c=z, s=9, linewidths=0, **colours)
    picture = panels[1].imshow(depth, aspect=fx / fy, **colours)
    plt.colorbar(picture, cax=panels[1].inset_axes((1.02, 0, 0.03, 1)), format="%g m").outline.set_visible(False)
    label(panels[0], "One image, with its sparse points")
    label(panels[1], "Its dense depth")


def label(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=12)
    axes.set_axis_off()


if __name__ == "__main__":
    tyro.cli(main)
