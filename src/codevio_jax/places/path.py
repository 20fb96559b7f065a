"""What the search for loops needs to know of an odometry's result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# The odometry cannot be further off than this. It is what tells one bay of a hall from the next.
_DRIFT_M, _DRIFT_PER_M = 0.3, 0.015
_DRIFT_RAD, _DRIFT_RAD_PER_S = np.radians(2.5), np.radians(0.01)


@dataclass(frozen=True, eq=False)
class CameraPath:
    """A camera's poses in a level world, one for each node."""

    times_s: np.ndarray
    parts: np.ndarray
    """Rising numbers, which change at each break."""
    world_from_camera: np.ndarray
    position: np.ndarray

    def drift_bounds(self, old: np.ndarray | int, new: int) -> tuple[np.ndarray, np.ndarray]:
        """In metres and radians. Across a break there are none."""
        broken = np.where(self.parts[old] == self.parts[new], 0.0, np.inf)
        metres = _DRIFT_M + _DRIFT_PER_M * (self._travelled_m[new] - self._travelled_m[old])
        return metres + broken, _DRIFT_RAD + _DRIFT_RAD_PER_S * (self.times_s[new] - self.times_s[old]) + broken

    @cached_property
    def _travelled_m(self) -> np.ndarray:
        return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(self.position, axis=0), axis=1)))
