"""A room as boxes: one seen from inside, and furniture seen from outside."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Box:
    """A solid whose local z is up, or nearly so, and whose front faces local +x."""

    centre: np.ndarray
    size: np.ndarray
    world_from_box: np.ndarray
    """3 x 3 rotation."""
    material: str
    front_material: str | None = None


@dataclass(frozen=True, eq=False)
class Face:
    """The rectangle `corner + u * right + v * down` for u and v from 0 to 1, as seen from its visible side."""

    corner: np.ndarray
    right: np.ndarray
    down: np.ndarray
    material: str
    owner: int
    """Faces with one owner and one material share a tone."""

    @property
    def normal(self) -> np.ndarray:
        """Of unit length, toward the visible side."""
        normal = np.cross(self.down, self.right)
        return normal / np.linalg.norm(normal)


@dataclass(frozen=True, eq=False)
class Room:
    """Walls, floor and ceiling from `low` to `high`, and what stands between them."""

    low: np.ndarray
    high: np.ndarray
    furniture: Sequence[Box]

    def faces(self) -> list[Face]:
        """Every surface."""
        shell = Box(
            centre=(self.low + self.high) / 2, size=self.high - self.low, world_from_box=np.eye(3), material="wall"
        )
        materials = ["wall"] * 4 + ["ceiling", "floor"]
        faces = [
            Face(
                corner=face.corner + face.right, right=-face.right, down=face.down, material=material, owner=-1 - index
            )
            for index, (face, material) in enumerate(zip(_outer_faces(shell, 0), materials, strict=True))
        ]
        return faces + [face for index, box in enumerate(self.furniture) for face in _outer_faces(box, index)]

    def cast(self, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How many times each direction (N, 3) fits between `origin` and the first surface."""
        box_from_world, centres, half_sizes = self._arrays
        start = np.einsum("abj,bj->ab", box_from_world, origin - centres)[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            to_shell = np.maximum((self.low - origin) / directions, (self.high - origin) / directions).min(axis=1)
            per_metre = 1 / (box_from_world @ directions.T)
            middle = -start * per_metre
            half = half_sizes[..., None] * np.abs(per_metre)
            enter = np.fmax.reduce(middle - half)
            leave = np.fmin.reduce(middle + half)
        return np.minimum(to_shell, np.where((enter > 0) & (enter < leave), enter, np.inf).min(axis=0, initial=np.inf))

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Distance from points (N, 3) to the nearest surface; 0 inside a solid or outside the room."""
        nearest = np.minimum(points - self.low, self.high - points).min(axis=1).clip(0)
        for box in self.furniture:
            nearest = np.minimum(nearest, distance_to_box(box, points))
        return nearest

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Box axes (3, B, 3), centres (B, 3) and half sizes (3, B)."""
        axes = np.reshape([box.world_from_box for box in self.furniture], (-1, 3, 3)).transpose(2, 0, 1)
        centres = np.reshape([box.centre for box in self.furniture], (-1, 3))
        return axes.copy(), centres, np.reshape([box.size / 2 for box in self.furniture], (-1, 3)).T


def distance_to_box(box: Box, points: np.ndarray) -> np.ndarray:
    """From points (N, 3); 0 inside."""
    beyond = np.maximum(np.abs(box.world_from_box.T @ (points - box.centre).T) - box.size[:, None] / 2, 0)
    return np.sqrt(np.sum(beyond * beyond, axis=0))


def _outer_faces(box: Box, owner: int) -> list[Face]:
    """Front, back, the two sides, top and bottom."""
    x, y, z = (box.world_from_box * box.size).T
    sides = [(x, y, -z), (-x, -y, -z), (y, -x, -z), (-y, x, -z), (z, y, x), (-z, y, -x)]
    materials = [box.front_material or box.material] + [box.material] * 5
    return [
        Face(corner=box.centre + (outward - right - down) / 2, right=right, down=down, material=material, owner=owner)
        for (outward, right, down), material in zip(sides, materials, strict=True)
    ]
