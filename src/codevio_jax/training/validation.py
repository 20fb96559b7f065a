"""A look at the network on held-out scenes: scores, the calibration of sigma, and a picture."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from codevio_jax.depth.network import Network
from codevio_jax.errors import InputError
from codevio_jax.training.examples import Example
from codevio_jax.training.frames import FrameSet
from codevio_jax.training.run_examples import with_own_points
from codevio_jax.training.run_frames import RunFrames
from codevio_jax.training.scoring import (
    Prediction,
    calibrate_scale,
    coverage,
    errors_and_scales,
    mean_scores,
    predict,
    predict_at_zero_code,
    protocol_examples,
    score,
)

_MOST_FRAMES = 128
_PICTURED_FRAMES = 6
_TITLES = ("image", "points", "truth", "prediction", "sigma", "error")


class HeldOut(NamedTuple):
    examples: list[Example]
    sigma_references: list[np.ndarray]
    """For each, the depth by which sigma is calibrated and judged."""


def validation_set(frames: FrameSet, channels: int) -> HeldOut:
    spread = replace(frames, numbers=frames.numbers[:: -(-len(frames) // _MOST_FRAMES)])
    if isinstance(spread, RunFrames):
        drawn_depths = [spread.drawn_depths[number].astype(np.float32) for number in spread.numbers]
        return HeldOut(with_own_points(spread, channels), drawn_depths)
    if examples := list(protocol_examples(spread, channels)):
        return HeldOut(examples, [example.depth for example in examples])
    raise InputError("No held-out frame has any depth. Check the depth files, or raise data.held_out_share.")


def validate(network: Network, held_out: HeldOut) -> tuple[Network, dict[str, float], np.ndarray]:
    """The network with its scale calibrated on `held_out`, its scores there, and a BGR picture of a few frames."""
    examples, references = held_out
    seen = [
        errors_and_scales(predict_at_zero_code(network, example), reference)[:, ::5]
        for example, reference in zip(examples, references, strict=True)
    ]
    factor, exponent = calibrate_scale(*np.hstack(seen))
    network = replace(network, scale_factor=factor, scale_exponent=exponent)
    results = [(example, predict(network, example)) for example in examples]
    scores = mean_scores(
        score(prediction, example.depth) | coverage(prediction, reference)
        for (example, prediction), reference in zip(results, references, strict=True)
    )
    rows = [_picture_row(*result) for result in results[:: -(-len(results) // _PICTURED_FRAMES)]]
    scores |= {"scale_factor": factor, "scale_exponent": exponent}
    return network, scores, np.vstack([_title_row(rows[0].shape[1]), *rows])


def _picture_row(example: Example, prediction: Prediction) -> np.ndarray:
    """Depths share one colour scale, and sigma and error share another, a quarter as long."""
    true, far_m = example.depth, float(example.depth.max())
    image = cv2.cvtColor(example.image, cv2.COLOR_GRAY2BGR if example.image.ndim == 2 else cv2.COLOR_RGB2BGR)
    truth, points = _colour(true / far_m, cv2.COLORMAP_TURBO) * (true > 0)[..., None], image // 3
    colours = _colour(example.points.depths[:, None] / far_m, cv2.COLORMAP_TURBO)[example.points.valid, 0]
    for (x, y), colour in zip(example.points.pixels[example.points.valid].astype(int), colours, strict=True):
        cv2.circle(points, (x, y), 2, colour.tolist(), cv2.FILLED)
    sigma, error = np.sqrt(2) * prediction.scale * prediction.depth, np.abs(prediction.depth - true) * (true > 0)
    errors = [_colour(4 * metres / far_m, cv2.COLORMAP_INFERNO) for metres in (sigma, error)]
    return np.hstack([image, points, truth, _colour(prediction.depth / far_m, cv2.COLORMAP_TURBO), *errors])


def _title_row(width: int) -> np.ndarray:
    row = np.full((24, width, 3), 255, np.uint8)
    for column, title in enumerate(_TITLES):
        cv2.putText(row, title, (column * width // len(_TITLES) + 4, 17), cv2.FONT_HERSHEY_SIMPLEX, 0.5, (0, 0, 0))
    return row


def _colour(shares: np.ndarray, colour_map: int) -> np.ndarray:
    return cv2.applyColorMap((255 * np.clip(np.nan_to_num(shares), 0, 1)).astype(np.uint8), colour_map)
