"""Print the table of other rooms in docs/model-card.md: the sparse networks where none of them was trained."""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from nyu import exit_on_bad_input, score_network, table

from codevio_jax.depth import load_network
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure
from codevio_jax.sim import simulate_flight
from codevio_jax.training.frames import FrameSet, RgbdFrame
from codevio_jax.training.recipe import Data
from codevio_jax.training.sources import open_frames

ROOMS = 12
VIEWS_OF_A_ROOM = 5
MOST_FRAMES = 64
COLUMNS = {"rmse_m": "RMSE m", "mape": "MAPE", "delta1": "δ1", "inside_95": "In 95 % interval"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="*", help="files or names of networks to score beside compact")
    parser.add_argument("--pairs", type=Path, action="append", default=[], help="a folder of image and depth pairs")
    parser.add_argument("--feature-cache", type=Path, help="keep the pretrained encoder's features here for next time")
    arguments = parser.parse_args()
    networks = {name: load_network(name) for name in ("compact", *arguments.weights)}
    places = {str(folder): evenly_spread(open_frames(folder, "train", Data())) for folder in arguments.pairs}
    rendered = list(rendered_frames())
    places[f"{ROOMS} simulated rooms"] = FrameSet(rendered.__getitem__, scenes=(), numbers=range(len(rendered)))
    with tempfile.TemporaryDirectory() as scratch:
        features = arguments.feature_cache or Path(scratch)
        for place, frames in places.items():
            scores = {name: score_network(network, frames, features) for name, network in networks.items()}
            print(f"{place}, {len(frames)} frames\n\n{table(scores, COLUMNS)}\n")


def evenly_spread(frames: FrameSet) -> FrameSet:
    return replace(frames, numbers=frames.numbers[:: -(-len(frames) // MOST_FRAMES)])


def rendered_frames() -> Iterator[RgbdFrame]:
    """The simulator's rooms through EuRoC's lens, undistorted as for a keyframe."""
    for seed in range(ROOMS):
        flight = simulate_flight(seed=seed)
        lens = flight.calibration.camera
        view = DepthCamera(lens)
        in_lens = view.sources(Exposure(lens, turn_in_readout=np.zeros(3)))
        for index in np.linspace(0, len(flight.image_times_ns) - 1, VIEWS_OF_A_ROOM).astype(int):
            image, depth = flight.render(index)
            colour = cv2.cvtColor(view.undistort(image, in_lens), cv2.COLOR_GRAY2RGB)
            yield RgbdFrame(colour, cv2.remap(depth, in_lens, None, cv2.INTER_NEAREST))


if __name__ == "__main__":
    exit_on_bad_input(main)
