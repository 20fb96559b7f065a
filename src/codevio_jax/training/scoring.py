"""Scores of a network on frames, by the protocol of the paper's table."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from codevio_jax.depth.conditioning import Conditioning
from codevio_jax.depth.jacobian import update_code
from codevio_jax.depth.network import Network, condition_on_features, decode, pretrained_features
from codevio_jax.training.examples import Example, protocol_example
from codevio_jax.training.frames import FrameSet

# Half-widths, in Laplace scales, of the central intervals that hold 68 % and 95 %.
_LAPLACE_68, _LAPLACE_95 = -np.log(1 - 0.68), -np.log(1 - 0.95)


class Prediction(NamedTuple):
    depth: np.ndarray
    """Metres, at the zero code."""
    scale: np.ndarray
    """Laplace scale of its logarithm."""
    updated_depth: np.ndarray
    """Metres, after the code's update with the example's further points."""


def protocol_examples(frames: FrameSet, channels: int, seed: int = 0) -> Iterator[Example]:
    """The frames that have any depth, each with its own fixed draw of points."""
    for index in range(len(frames)):
        example = protocol_example(frames[index], channels, np.random.default_rng([seed, index]))
        if example.depth.any():
            yield example


def predict(network: Network, example: Example) -> Prediction:
    return Prediction(*map(np.asarray, _predict(network, example)))


def predict_at_zero_code(network: Network, example: Example) -> Prediction:
    """`predict` without the update, which costs the `paper` preset ten times as much as the rest."""
    if network.config.preset != "paper":
        return predict(network, example)  # spares a compilation
    depth, scale = map(np.asarray, _predict_at_zero_code(network, example))
    return Prediction(depth, scale, updated_depth=depth)


def depth_errors(predicted: np.ndarray, true: np.ndarray) -> dict[str, float]:
    """The paper's measures over one image's pixels that have a true depth."""
    predicted, true = predicted[true > 0].astype(float), true[true > 0].astype(float)
    ratio = np.maximum(predicted / true, true / predicted)
    return {
        "rmse_m": float(np.sqrt(np.mean((predicted - true) ** 2))),
        "irmse_per_m": float(np.sqrt(np.mean((1 / predicted - 1 / true) ** 2))),
        "mape": float(np.mean(np.abs(predicted - true) / true)),
        **{f"delta{power}": float(np.mean(ratio < 1.25**power)) for power in (1, 2, 3)},
    }


def score(prediction: Prediction, true: np.ndarray) -> dict[str, float]:
    """`depth_errors`, the RMSE after the update, and `coverage`."""
    updated = {"updated_rmse_m": depth_errors(prediction.updated_depth, true)["rmse_m"]}
    return depth_errors(prediction.depth, true) | updated | coverage(prediction, true)


def coverage(prediction: Prediction, true: np.ndarray) -> dict[str, float]:
    """The shares of pixels inside the predicted intervals."""
    errors = np.divide(*errors_and_scales(prediction, true))
    return {
        "inside_68": float(np.mean(errors < _LAPLACE_68)),
        "inside_95": float(np.mean(errors < _LAPLACE_95)),
        "inside_1_sigma": float(np.mean(errors < np.sqrt(2))),
        "inside_2_sigma": float(np.mean(errors < 2 * np.sqrt(2))),
    }


def mean_scores(scores: Iterable[dict[str, float]]) -> dict[str, float]:
    """The mean over images, and the ratio of the mean RMSE after the update to that before."""
    rows = list(scores)
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    return means | ({"update_ratio": means["updated_rmse_m"] / means["rmse_m"]} if "updated_rmse_m" in means else {})


def errors_and_scales(prediction: Prediction, true: np.ndarray) -> np.ndarray:
    """(2, N): the absolute error of log depth at each pixel that has a true depth, and its predicted scale."""
    known = true > 0
    return np.stack([np.abs(np.log(prediction.depth[known] / true[known])), prediction.scale[known]])


def calibrate_scale(errors: np.ndarray, scales: np.ndarray) -> tuple[float, float]:
    """The factor and exponent with which `factor * scales**exponent` best describes the errors.

    The exponent is the likeliest. The factor best meets the Laplace distribution's 68 % and 95 % intervals.
    """
    exponents = np.linspace(1.0, 1.3, 7)  # narrow: scales without any points lie far beyond those that are fitted
    costs = [np.log(np.mean(errors / scales**power)) + power * np.mean(np.log(scales)) for power in exponents]
    exponent = exponents[np.argmin(costs)]
    factors = np.geomspace(0.1, 10.0, 801)
    widths = np.array([_LAPLACE_68, _LAPLACE_95])
    inside = np.searchsorted(np.sort(errors / scales**exponent), factors[:, None] * widths) / len(errors)
    return float(factors[np.abs(inside - [0.68, 0.95]).max(axis=1).argmin()]), float(exponent)


@jax.jit
def _predict(network: Network, example: Example) -> tuple[Array, Array, Array]:
    conditioning = _condition(network, example)
    code, _ = update_code(network, conditioning, *example.further_points)
    at_zero, updated = (jnp.exp(-decode(network, conditioning, c)) for c in (jnp.zeros_like(code), code))
    return at_zero, conditioning.scale, updated


@jax.jit
def _predict_at_zero_code(network: Network, example: Example) -> tuple[Array, Array]:
    conditioning = _condition(network, example)
    return jnp.exp(-decode(network, conditioning, jnp.zeros(network.config.code_size))), conditioning.scale


def _condition(network: Network, example: Example) -> Conditioning:
    kept = example.pretrained
    pretrained = pretrained_features(network, example.image) if kept is None else kept
    return condition_on_features(network, pretrained, example.image, *example.points)
