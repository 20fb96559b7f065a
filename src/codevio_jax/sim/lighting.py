"""Light that does not depend on the viewpoint: ceiling lamps, and ambient light that corners shut out."""

from collections.abc import Sequence

import numpy as np

from codevio_jax.sim.room import Face, Room

_CELL_M = 0.1
_MOST_CELLS = 96  # along a side
_AMBIENT = 0.6
_LAMPS = 0.5
_PROBES_M = (0.08, 0.35)


def light_maps(room: Room, faces: Sequence[Face], rng: np.random.Generator) -> list[np.ndarray]:
    """For each face a coarse float32 image of factors, at most about 1."""
    grids = [_cell_centres(face) for face in faces]
    counts = [grid.shape[0] * grid.shape[1] for grid in grids]
    points = np.concatenate([grid.reshape(-1, 3) for grid in grids])
    normals = np.repeat([face.normal for face in faces], counts, axis=0)
    # A point is in the open if a probe raised from it is no nearer to any other surface than to its own.
    openness = np.mean([room.clearance(points + height * normals) / height for height in _PROBES_M], axis=0)
    light = (_AMBIENT + _LAMPS * _lamplight(room, points, normals, rng)) * (0.35 + 0.65 * openness.clip(0, 1))
    parts = np.split(light.astype(np.float32), np.cumsum(counts)[:-1])
    return [part.reshape(grid.shape[:2]) for part, grid in zip(parts, grids, strict=True)]


def _cell_centres(face: Face) -> np.ndarray:
    counts = (int(np.clip(np.linalg.norm(side) / _CELL_M, 2, _MOST_CELLS)) for side in (face.right, face.down))
    u, v = ((np.arange(count) + 0.5) / count for count in counts)
    return face.corner + u[None, :, None] * face.right + v[:, None, None] * face.down


def _lamplight(room: Room, points: np.ndarray, normals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From 0 to 1: Lambert's law for a lamp over each quarter of the room, with a softened fall-off."""
    size = room.high - room.low
    light = np.zeros(len(points))
    for quarter in ((0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.75, 0.75)):
        to_lamp = room.low + size * (*rng.normal(quarter, 0.05), 0.8) - points
        distance = np.linalg.norm(to_lamp, axis=1)
        facing = (np.sum(to_lamp * normals, axis=1) / distance).clip(0)
        light += rng.uniform(0.3, 1.0) * facing / (1 + (3 * distance / size[:2].mean()) ** 2)
    return np.tanh(2 * light)
