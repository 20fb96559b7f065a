"""Where the dense map keeps its surfels, so that a keyframe's cost does not grow with the map."""

from collections.abc import Iterator

import numpy as np

from codevio_jax.mapping.surface import lengths

# Surfels are the columns of a float32 array with these rows.
POSITION, NORMAL, GREY = slice(0, 3), slice(3, 6), 6
WEIGHT = 7
"""The summed weights of the keyframes that agreed with it."""
VIEWS = 8
"""How many those were."""
AGAINST = 9
"""The summed weights of the keyframes that saw through it."""
RANGE = 10
"""The least depth at which it was seen."""
BORN = 11
"""The number of the keyframe that made it."""
ROWS = 12

_TILE_M = 8.0


class SurfelStore:
    """The surfels near the camera in one array, and the rest parked in tiles until it comes back."""

    def __init__(self) -> None:
        self._buffer = np.empty((ROWS, 0), np.float32)
        self._count = 0
        self._parked: dict[tuple[float, ...], np.ndarray] = {}

    @property
    def near(self) -> np.ndarray:
        """A view, to be changed in place."""
        return self._buffer[:, : self._count]

    def parts(self) -> Iterator[np.ndarray]:
        """All surfels."""
        yield self.near
        yield from self._parked.values()

    def append(self, surfels: np.ndarray) -> None:
        count = self._count + surfels.shape[1]
        if count > self._buffer.shape[1]:
            grown = np.empty((ROWS, count + count // 4), np.float32)
            grown[:, : self._count] = self.near
            self._buffer = grown
        self._buffer[:, self._count : count] = surfels
        self._count = count

    def keep(self, indices: np.ndarray) -> None:
        """Drop the other near surfels."""
        for row in self.near:
            row[: len(indices)] = row[indices]
        self._count = len(indices)

    def recentre(self, centre: np.ndarray, reach_m: float) -> None:
        """Make near every surfel within reach of `centre` (3, 1), and park the tiles that are wholly beyond it."""
        tiles = np.floor(self.near[POSITION] / _TILE_M)
        in_reach = _in_reach(tiles, centre, reach_m)
        if not in_reach.all():
            self._park(np.flatnonzero(~in_reach), tiles)
            self.keep(np.flatnonzero(in_reach))
        parked = list(self._parked)
        for index in np.flatnonzero(_in_reach(np.reshape(parked, (-1, 3)).T, centre, reach_m)):
            self.append(self._parked.pop(parked[index]))

    def _park(self, indices: np.ndarray, tiles: np.ndarray) -> None:
        keys = cell_keys(tiles[:, indices], 1.0)
        for key in np.unique(keys):
            members = indices[keys == key]
            tile = tuple(tiles[:, members[0]].tolist())
            self._parked[tile] = np.hstack([self._parked.get(tile, self.near[:, :0]), self.near[:, members]])


def cell_keys(positions: np.ndarray, cell_m: float) -> np.ndarray:
    """One integer for each cube of a grid, from positions (3, N). They repeat only every two million cubes."""
    x, y, z = np.floor(positions / cell_m).astype(np.int64)
    return (x << 42) + (y << 21) + z


def _in_reach(tiles: np.ndarray, centre: np.ndarray, reach_m: float) -> np.ndarray:
    return lengths(np.maximum(np.abs((tiles + 0.5) * _TILE_M - centre) - _TILE_M / 2, 0)) < reach_m
