"""When two cameras see much the same. Distances are shares of the range to what they see."""

from typing import NamedTuple

import numpy as np


class Reach(NamedTuple):
    ranges: float
    angle_rad: float


SAME = Reach(0.2, np.radians(15))
"""One place stands for all views within this."""
NEAR = Reach(0.8, np.radians(35))
"""As far as a place can be recognised from."""
AWAY = Reach(1.45, np.radians(63))
"""Beyond this the rig has left a place."""


class Gaps(NamedTuple):
    """From one camera to others."""

    distances_m: np.ndarray
    angles_rad: np.ndarray
    """Between the optical axes."""
    range_m: float

    @classmethod
    def between(cls, camera: np.ndarray, others: np.ndarray, range_m: float) -> "Gaps":
        """Of poses (4, 4) and (..., 4, 4)."""
        distances_m = np.linalg.norm(others[..., :3, 3] - camera[:3, 3], axis=-1)
        return cls(distances_m, np.arccos((others[..., :3, 2] @ camera[:3, 2]).clip(-1, 1)), range_m)

    def within(
        self, reach: Reach, slack_m: np.ndarray | float = 0.0, slack_rad: np.ndarray | float = 0.0
    ) -> np.ndarray:
        is_close = self.distances_m < reach.ranges * self.range_m + slack_m
        return is_close & (self.angles_rad < reach.angle_rad + slack_rad)
