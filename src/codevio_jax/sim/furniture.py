"""Draws a furnished room around a motion."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax.sim.room import Box, Room, distance_to_box

_FLOOR_MARGIN_M = 0.95
_CEILING_MARGIN_M = 1.1
_CLEARANCE_M = 0.55  # between the motion and any furniture
_MOST_PIECES = 60  # bounds the cost of a hall

Piece = list[Box]
"""Stands on z = 0 with its back at x = 0, centred on y = 0."""
Design = Callable[[np.random.Generator], Piece]


def draw_room(swept: np.ndarray, wall_margins_m: tuple[float, float], rng: np.random.Generator) -> Room:
    """A room that holds the places `swept` (N, 3), with furniture along its walls and on its floor."""
    low_margins_m, high_margins_m = rng.uniform(*wall_margins_m, size=(2, 2))
    low = swept.min(axis=0) - np.append(low_margins_m, _FLOOR_MARGIN_M)
    high = swept.max(axis=0) + np.append(high_margins_m, _CEILING_MARGIN_M)
    length, width, _ = high - low
    along_walls = int(1.3 * (length + width))
    on_floor = int(length * width / 6)
    boxes: list[Box] = []
    footprints: list[np.ndarray] = []
    for designs, place, count in ((_AT_WALLS, _at_a_wall, along_walls), (_ON_FLOOR, _on_the_floor, on_floor)):
        for index in range(min(count, _MOST_PIECES)):
            design = designs[index % len(designs)](rng)
            for _ in range(8):
                position, yaw = place(low, high, rng)
                piece = _moved(design, position, yaw)
                footprint = _bounds(piece)
                if _is_free(footprint, footprints, low, high) and _keeps_clear(piece, swept):
                    boxes += piece
                    footprints.append(footprint)
                    break
    return Room(low, high, boxes + _beams(low, high))


def _at_a_wall(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    wall = int(rng.integers(4))
    position = np.append(rng.uniform(low[:2], high[:2]), low[2])
    position[wall % 2] = (low + 0.03 if wall < 2 else high - 0.03)[wall % 2]
    return position, wall * np.pi / 2


def _on_the_floor(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    return np.append(rng.uniform(low[:2], high[:2]), low[2]), rng.uniform(0, 2 * np.pi)


def _moved(piece: Piece, position: np.ndarray, yaw: float) -> Piece:
    cos, sin = np.cos(yaw), np.sin(yaw)
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return [
        replace(box, centre=turn @ box.centre + position, world_from_box=turn @ box.world_from_box) for box in piece
    ]


def _bounds(piece: Piece) -> np.ndarray:
    """(2, 2): the lowest and the highest x and y."""
    centres = np.array([box.centre for box in piece])
    reaches = np.array([np.abs(box.world_from_box) @ box.size / 2 for box in piece])
    return np.array([(centres - reaches).min(axis=0), (centres + reaches).max(axis=0)])[:, :2]


def _is_free(footprint: np.ndarray, taken: list[np.ndarray], low: np.ndarray, high: np.ndarray) -> bool:
    lowest, highest = footprint
    others_lowest, others_highest = np.reshape(taken, (-1, 2, 2)).swapaxes(0, 1)
    overlaps = ((lowest < others_highest + 0.1) & (highest > others_lowest - 0.1)).all(axis=1)
    return bool((lowest > low[:2]).all() and (highest < high[:2]).all() and not overlaps.any())


def _keeps_clear(piece: Piece, swept: np.ndarray) -> bool:
    return all(distance_to_box(box, swept).min() > _CLEARANCE_M for box in piece)


def _beams(low: np.ndarray, high: np.ndarray) -> Piece:
    across = np.linspace(low[0], high[0], min(int((high[0] - low[0]) / 2.5), 10) + 2)[1:-1]
    return [
        _block(
            back=x - 0.1,
            y=(low[1] + high[1]) / 2,
            bottom=high[2] - 0.22,
            depth=0.2,
            width=high[1] - low[1],
            height=0.22,
            material="wood",
        )
        for x in across
    ]


def _block(
    *,
    back: float = 0,
    y: float = 0,
    bottom: float = 0,
    depth: float,
    width: float,
    height: float,
    material: str,
    front: str = "",
) -> Box:
    centre = np.array([back + depth / 2, y, bottom + height / 2])
    return Box(
        centre=centre,
        size=np.array([depth, width, height]),
        world_from_box=np.eye(3),
        material=material,
        front_material=front or None,
    )


def _legs(depth: float, width: float, height: float, thickness: float) -> Piece:
    side = (width - thickness) / 2 - 0.02
    places = [(back, y) for back in (0.02, depth - thickness - 0.02) for y in (-side, side)]
    return [
        _block(back=back, y=y, depth=thickness, width=thickness, height=height, material="metal") for back, y in places
    ]


def _bookcase(rng: np.random.Generator) -> Piece:
    return [
        _block(depth=0.36, width=rng.uniform(0.8, 1.5), height=rng.uniform(1.5, 2.2), material="wood", front="books")
    ]


def _cabinet(rng: np.random.Generator) -> Piece:
    depth, width, height = rng.uniform((0.45, 0.7, 0.7), (0.6, 1.4, 1.2))
    y = rng.uniform(-0.15, 0.15)
    carton_depth, carton_width, carton_height = rng.uniform(0.2, 0.36, 3)
    ornament = _block(
        back=0.08, y=y, bottom=height, depth=carton_depth, width=carton_width, height=carton_height, material="carton"
    )
    return [_block(depth=depth, width=width, height=height, material="wood", front="drawers"), ornament]


def _wardrobe(rng: np.random.Generator) -> Piece:
    return [
        _block(depth=0.6, width=rng.uniform(0.8, 1.2), height=rng.uniform(1.8, 2.1), material="blank", front="doors")
    ]


def _table(rng: np.random.Generator) -> Piece:
    depth, width = rng.uniform((0.65, 1.1), (0.85, 1.7))
    return [
        *_legs(depth, width, 0.7, 0.06),
        _block(bottom=0.7, depth=depth, width=width, height=0.05, material="desktop"),
    ]


def _desk(rng: np.random.Generator) -> Piece:
    y = rng.uniform(-0.2, 0.2)
    monitor = [
        _block(back=0.15, y=y, bottom=0.75, depth=0.04, width=0.12, height=0.12, material="metal"),
        _block(back=0.15, y=y, bottom=0.87, depth=0.04, width=0.6, height=0.38, material="metal", front="art"),
    ]
    return _table(rng) + monitor


def _sofa(rng: np.random.Generator) -> Piece:
    width = rng.uniform(1.3, 1.9)
    arms = [
        _block(y=side * (width / 2 + 0.09), depth=0.88, width=0.18, height=0.62, material="fabric") for side in (-1, 1)
    ]
    return [
        _block(depth=0.24, width=width, height=0.9, material="fabric"),
        _block(back=0.24, depth=0.62, width=width, height=0.44, material="fabric"),
        *arms,
    ]


def _chair(rng: np.random.Generator) -> Piece:
    back = _block(bottom=0.48, depth=0.05, width=0.46, height=rng.uniform(0.35, 0.5), material="fabric")
    return [
        *_legs(0.46, 0.46, 0.42, 0.04),
        _block(bottom=0.42, depth=0.46, width=0.46, height=0.06, material="fabric"),
        back,
    ]


def _cartons(rng: np.random.Generator) -> Piece:
    piece = []
    bottom = 0.0
    for level in range(rng.integers(1, 4)):
        depth, width, height = rng.uniform(0.4, 0.65, 3) * (1, 1, 0.7) * 0.85**level
        carton = _block(back=-depth / 2, bottom=bottom, depth=depth, width=width, height=height, material="carton")
        piece += _moved([carton], np.array([0.45, 0, 0]), rng.uniform(-0.5, 0.5))
        bottom += height
    return piece


def _leaning_board(rng: np.random.Generator) -> Piece:
    width, height, lean = rng.uniform((0.7, 1.2, 0.15), (1.2, 1.8, 0.35))
    centre = np.array([0.04 + height / 2 * np.sin(lean), 0, height / 2 * np.cos(lean)])
    return [
        Box(
            centre=centre,
            size=np.array([0.05, width, height]),
            world_from_box=Rotation.from_euler("y", -lean).as_matrix(),
            material="blank",
            front_material="art",
        )
    ]


_AT_WALLS: tuple[Design, ...] = (_sofa, _bookcase, _desk, _cabinet, _wardrobe, _leaning_board, _bookcase, _cartons)
_ON_FLOOR: tuple[Design, ...] = (_table, _cartons, _chair, _cartons)
