"""What a second camera adds to the smoother's calibration, and to its knowledge of the scale."""

import numpy as np

from codevio_jax.filter import FilterConfig
from codevio_jax.filter import layout as at
from codevio_jax.models.stereo import lens_mixing
from codevio_jax.smoother.problem import LENS, Problem, Sensors

_MEASURED_SHARE = 0.8  # of the nodes


def prior_whitener(prior: Sensors, sigmas: np.ndarray, config: FilterConfig, least: float) -> np.ndarray:
    """From the first camera's `sigmas`. Every stereo depth follows the focal length, so its prior is the filter's."""
    if not prior.rig.other_cameras:
        return np.diag(1 / sigmas)
    lenses, mounting = slice(LENS.start, -6), slice(-6, None)
    of_lens = sigmas[LENS][: len(prior.rig.lens)].copy()
    of_lens[at.PINHOLE] = config.online_calibration * config.pinhole_sigma_px
    baseline_m = np.linalg.norm(prior.first_from_second[:3, 3])
    of_mounting = np.repeat([config.stereo_sigma_rad, config.baseline_sigma * baseline_m], 3)
    sigmas = sigmas.copy()
    sigmas[lenses] = np.tile(of_lens, 2)
    sigmas[mounting] = config.online_calibration * of_mounting
    mixing = np.eye(prior.size)
    mixing[lenses, lenses] = lens_mixing(prior.rig)
    return np.linalg.inv(mixing) / np.maximum(sigmas, least)[:, None]


def measures_scale(problem: Problem) -> bool:
    """Whether the baseline does, nearly all the way. The accelerometer's word on the scale then counts for little."""
    seen = problem.observations
    if seen.is_second is None:
        return False
    spanned = np.isin(seen.points, seen.points[seen.is_second])
    return len(np.unique(seen.nodes[spanned])) > _MEASURED_SHARE * len(problem.nodes.times_s)


def baseline_error(problem: Problem, found: Sensors, config: FilterConfig) -> float:
    """As a share: its prior's sigma, and how far the solve has moved it."""
    stated_m, found_m = (np.linalg.norm(each.first_from_second[:3, 3]) for each in (problem.prior, found))
    return float(np.hypot(config.baseline_sigma, found_m / stated_m - 1))
