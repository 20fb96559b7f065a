"""The keyframes of finished runs as training frames: their depth where the images fixed it, and their own points."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.evaluation.files import Keyframes, evenly_spread, find_keyframes, read_summary
from codevio_jax.findings import Trust
from codevio_jax.keyframes.upright import UprightView, upright_turns
from codevio_jax.training.fixed_pixels import PosedDepth, fixed_pixels
from codevio_jax.training.frames import FrameSet, RgbdFrame
from codevio_jax.training.run_points import REACH, KeyframePoints, TrackedPoints, keyframe_points

_NEIGHBOURS = (-4, -2, -1, 1, 2, 4)  # in keyframes: the near ones overlap most, the far ones have parallax
_MOST_FRAMES = 800  # all stay in memory
_LEAST_FIXED_SHARE = 0.02
_LEAST_FRAMES = 8
# Held out together, since a keyframe looks much like the next. Longer stretches would hide whole places from training.
_FRAMES_IN_A_SCENE = 3
_FARTHEST_M = 60.0  # a depth file saturates at 65 m
_MOST_LOG_ERROR = 5.0  # keeps a drawn depth within half precision

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunFrames(FrameSet):
    """Upright and at the network's size, as the estimator shows them to it."""

    points: Sequence[KeyframePoints]
    """For each frame that `read` knows."""
    drawn_depths: Sequence[np.ndarray]
    """Likewise: what the true depth may be, drawn from the run's whole map and its sigma.

    Sigma is calibrated on these. The fixed pixels are the easy ones, and share the errors of the network's points.
    """


class _Usable(NamedTuple):
    frame: RgbdFrame
    points: KeyframePoints
    drawn_depth: np.ndarray


def open_runs(paths: Sequence[Path]) -> RunFrames:
    """Each path is a run's folder, or a folder of them."""
    folders = {folder.resolve(): folder for path in paths for folder in _run_folders(path)}
    runs = [_trusted_keyframes(folder) for folder in folders.values()]
    total = sum(len(run.stamps_ns) for run in runs)
    frames, points, drawn_depths, scenes = [], [], [], []
    for number, run in enumerate(runs):
        most = -(-_MOST_FRAMES * len(run.stamps_ns) // total)
        for count, usable in enumerate(_usable_frames(run, most)):
            frames.append(usable.frame)
            points.append(usable.points)
            drawn_depths.append(usable.drawn_depth)
            scenes.append(f"{number}/{count // _FRAMES_IN_A_SCENE}")
    if len(frames) < _LEAST_FRAMES:
        raise InputError(
            f"{', '.join(map(str, paths))}: the images fix the depth in only {len(frames)} of {total} keyframes, and "
            f"adapting needs {_LEAST_FRAMES}. Record for longer, moving sideways in view of some texture."
        )
    share = np.mean([np.mean(frame.depth > 0) for frame in frames])
    logger.info("In %d of %d keyframes, the images fix %.0f %% of the depth.", len(frames), total, 100 * share)
    return RunFrames(frames.__getitem__, scenes, range(len(frames)), points, drawn_depths)


def _run_folders(path: Path) -> list[Path]:
    if (path / "trajectory.txt").is_file():
        return [path]
    if folders := sorted(file.parent for file in path.glob("*/trajectory.txt")):
        return folders
    raise InputError(f"{path} holds no run: it has no trajectory.txt. This recipe takes the --out of `codevio run`.")


def _trusted_keyframes(folder: Path) -> Keyframes:
    trust = read_summary(folder).get("trust")
    if trust != Trust.GOOD:
        verdict = f"its trust is {trust}" if trust else "it is from a release that gave no verdict on its poses"
        raise InputError(
            f"{folder} is not a trusted run: {verdict}, so its depth may be wrong. Mend what its report finds, or "
            "run a sound stretch with --start and --end."
        )
    keyframes = find_keyframes(folder)
    if keyframes is None:
        raise InputError(f"{folder} has no depth maps. Run again without --no-depth, on a recording that moves.")
    return keyframes


def _usable_frames(run: Keyframes, most: int) -> Iterator[_Usable]:
    stamps_ns = run.stamps_ns.tolist()
    poses = run.world_from_cameras()

    @lru_cache(2 * max(_NEIGHBOURS) + 1)
    def keyframe(index: int) -> PosedDepth:
        depth, sigma = (run.depth(subfolder, stamps_ns[index]) for subfolder in ("depth", "sigma"))
        grey = cv2.cvtColor(run.image(stamps_ns[index]), cv2.COLOR_RGB2GRAY)
        return PosedDepth(grey, depth * (depth < _FARTHEST_M), sigma, poses[index])

    @lru_cache(2 * REACH + 1)
    def points(index: int) -> dict[str, np.ndarray]:
        return dict.fromkeys(("input", "tracked"), np.empty((0, 3))) | run.points(stamps_ns[index])

    turns = 0
    for index in evenly_spread(np.arange(len(stamps_ns)), most):
        others = [keyframe(index + step) for step in _NEIGHBOURS if 0 <= index + step < len(stamps_ns)]
        fixed = fixed_pixels(keyframe(index), others, run.camera)
        turns = upright_turns(poses[index], otherwise=turns)
        if fixed.mean() < _LEAST_FIXED_SHARE:
            continue
        view = UprightView((run.camera.width, run.camera.height), turns)
        is_fixed = view.image(fixed.astype(np.float32)) > 0.5
        frame = RgbdFrame(view.image(run.image(stamps_ns[index])), view.image(keyframe(index).depth) * is_fixed)
        around = range(max(index - REACH, 0), min(index + REACH + 1, len(stamps_ns)))
        tracked = {other - index: TrackedPoints(points(other)["tracked"], poses[other]) for other in around}
        own_points = keyframe_points(points(index)["input"], tracked, run.camera, view)
        yield _Usable(frame, own_points, _drawn_depth(keyframe(index), view, np.random.default_rng(index)))


def _drawn_depth(keyframe: PosedDepth, view: UprightView, rng: np.random.Generator) -> np.ndarray:
    """With Laplace errors of the log depth, as the network models them. Half precision, since all are kept."""
    is_known = view.image((keyframe.depth == 0).astype(np.float32)) == 0
    depth, sigma = view.image(keyframe.depth), view.image(keyframe.sigma)
    scale = np.divide(sigma, np.sqrt(2) * depth, out=np.zeros_like(depth), where=is_known)
    log_errors = rng.laplace(scale=scale).clip(-_MOST_LOG_ERROR, _MOST_LOG_ERROR)
    return (is_known * depth * np.exp(log_errors)).astype(np.float16)
