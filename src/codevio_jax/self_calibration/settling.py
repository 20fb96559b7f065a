"""Which of the smoother's values to take, and how sure each is.

A part is held at its start if that was stated and the recording agrees, or if the motion did not reveal it. Holding is
conditioning a Gaussian, so the other parts move as they would in a solve without it.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.filter import layout as at
from codevio_jax.self_calibration.adjustment import Adjustment
from codevio_jax.smoother import problem as of

# Tracks slide alike over seconds, which the smoother takes for independent errors. It is this many times too sure.
_CAUTION = 3.0
_AGREEING_SIGMAS = 2.5
_REVEALED_SHARE = 0.5  # of the prior's sigma


class Part(enum.Enum):
    """In the order in which they are settled."""

    FOCAL = "focal length"
    ASPECT = "pixels' aspect"
    CENTRE = "centre"
    DISTORTION = "distortion"
    ROTATION = "rotation"
    LEVER = "lever arm"
    OFFSET = "time offset"
    READOUT = "readout time"


LENS_PARTS = (Part.FOCAL, Part.ASPECT, Part.CENTRE, Part.DISTORTION)
EXTRINSIC_PARTS = (Part.ROTATION, Part.LEVER)


class Knowledge(NamedTuple):
    """Of one part. The arrays have an entry for each of its components."""

    sigmas: np.ndarray
    is_stated: bool
    """It started from the given calibration."""
    is_confirmed: bool
    """The part is as it was stated, or as is usual, and the recording has nothing against that."""
    is_hidden: np.ndarray
    """The motion did not reveal it."""


@dataclass(frozen=True, eq=False)
class _Belief:
    """A Gaussian over the step from the start."""

    mean: np.ndarray
    covariance: np.ndarray

    def sigmas(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.diag(rows @ self.covariance @ rows.T).clip(min=0))

    def holding(self, rows: np.ndarray) -> "_Belief":
        cross = rows @ self.covariance
        gain = np.linalg.solve(cross @ rows.T, cross).T
        return _Belief(self.mean - gain @ rows @ self.mean, self.covariance - gain @ cross)


def settle(
    adjustment: Adjustment, *, has_lens: bool, has_extrinsics: bool
) -> tuple[Calibration, dict[Part, Knowledge]]:
    """`has_lens` and `has_extrinsics` say which parts of the start were stated, and not guessed."""
    prior = adjustment.problem.prior
    root = np.linalg.inv(adjustment.problem.prior_whitener)
    before = _Belief(np.zeros(prior.size), root @ root.T)
    free = belief = _cautious_belief(adjustment)
    rows = _rows(prior.size)
    floors = _floors(prior.rig.lens[0])
    sigmas = {part: np.hypot(free.sigmas(rows[part]), floors[part]) for part in Part}

    def departures(part: Part) -> np.ndarray:
        return np.abs(rows[part] @ belief.mean) / sigmas[part]

    stated = [LENS_PARTS] * has_lens + [(part,) for part in EXTRINSIC_PARTS] * has_extrinsics
    confirmed: list[Part] = []
    for parts in [*stated, (Part.ASPECT,), (Part.READOUT,)]:
        if parts[0] not in confirmed and all(departures(part).max() < _AGREEING_SIGMAS for part in parts):
            belief = belief.holding(np.vstack([rows[part] for part in parts]))
            confirmed += parts
    has_readout = bool(adjustment.start.readout_s)
    knowledge = {}
    for part in Part:
        is_vague = free.sigmas(rows[part]) > _REVEALED_SHARE * before.sigmas(rows[part])
        is_hidden = is_vague & (departures(part) < _AGREEING_SIGMAS) & (part is not Part.ASPECT)  # Square is safe.
        if is_hidden.any() and part not in confirmed:
            belief = belief.holding(rows[part][is_hidden])
        knowledge[part] = Knowledge(
            sigmas=sigmas[part],
            is_stated=any(part in parts for parts in stated) or (part is Part.READOUT and has_readout),
            is_confirmed=part in confirmed,
            is_hidden=is_hidden,
        )
    return adjustment.calibration_of(prior.moved(belief.mean.round(9))), knowledge


def _cautious_belief(adjustment: Adjustment) -> _Belief:
    """With the recording's information cut by the caution, and the prior's left whole."""
    whitener = adjustment.problem.prior_whitener
    kept, directions = np.linalg.eigh(whitener @ adjustment.solution.sensor_covariance @ whitener.T)
    information = 1 / kept.clip(1e-12, 1.0)
    cautious = 1 + (information - 1) / _CAUTION**2
    axes = np.linalg.solve(whitener, directions)
    found = directions.T @ whitener @ adjustment.solution.unknowns.sensors.beyond(adjustment.problem.prior)
    return _Belief(mean=axes @ (found * information / _CAUTION**2 / cautious), covariance=axes / cautious @ axes.T)


def _rows(size: int) -> dict[Part, np.ndarray]:
    """Each takes the sensors' step to that of a part."""
    unit = np.eye(size)
    lens = unit[of.LENS]
    fx, fy, cx, cy = lens[at.PINHOLE]
    return {
        Part.FOCAL: np.array([fx]),
        Part.ASPECT: np.array([fy - fx]),
        Part.CENTRE: np.array([cx, cy]),
        Part.DISTORTION: lens[at.REFINED_DISTORTION],
        Part.ROTATION: unit[of.EXTRINSIC_ROTATION],
        Part.LEVER: unit[of.EXTRINSIC_POSITION],
        Part.OFFSET: unit[[of.TIME_OFFSET]],
        Part.READOUT: lens[[at.READOUT]],
    }


def _floors(focal_px: float) -> dict[Part, float]:
    """Errors that no length of recording averages out, since real lenses and IMUs are not quite the models."""
    return {
        Part.FOCAL: 0.005 * focal_px,
        Part.ASPECT: 0.002 * focal_px,
        Part.CENTRE: 0.005 * focal_px,
        Part.DISTORTION: 0.008,
        Part.ROTATION: 0.002,
        Part.LEVER: 0.005,
        Part.OFFSET: 0.0005,
        Part.READOUT: 0.0005,
    }
