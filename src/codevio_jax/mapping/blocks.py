"""Voxels in sparse blocks, at every scale: a voxel of level n is 2^n times as wide as one of level 0."""

from array import array
from collections import defaultdict
from itertools import product, repeat

import numpy as np

SIDE = 4
"""Voxels along a block's edge."""
VOXELS = np.array(list(np.ndindex(SIDE, SIDE, SIDE)))
"""(64, 3): each voxel's place in its block."""
VOXEL_M = 0.05
"""At level 0."""
NOWHERE = 0
"""The slot that stands for any block that does not exist. Its weights stay zero."""

_TILE_BLOCKS = 8  # Blocks are also listed by tile, so that a keyframe's cost does not grow with the map.
_KEY_BASE = 500_009  # With a power of two, the keys would collide in a dict.


class Blocks:
    """Each block has a slot, which is its row in the arrays. They may have more rows than are in use.

    A block's address is its level and its x, y and z in blocks of that level. Addresses come as (4, N) integers.
    """

    def __init__(self) -> None:
        self.count = 1
        self.addresses = np.zeros((1, 4), np.int64)
        self.scene_depth_m = np.zeros(1, np.float32)
        """The greatest depth of the scenes in which a surface was seen here."""
        self.weight = np.zeros((1, len(VOXELS)), np.float32)
        self.weighted_distance = np.zeros((1, len(VOXELS)), np.float32)
        """Over `weight`, it is the mean signed distance from the surface, in voxels. Free space is positive."""
        self.support = np.zeros((1, len(VOXELS)), np.float32)
        """The part of `weight` from the keyframes that put a surface near the voxel."""
        self.colour = np.zeros((1, len(VOXELS), 3), np.uint8)
        """RGB: the mean of those keyframes'."""
        self._slots: dict[int, int] = {}
        self._tiles: defaultdict[tuple[int, ...], array[int]] = defaultdict(lambda: array("q"))

    def find(self, addresses: np.ndarray) -> np.ndarray:
        """The slots of these blocks."""
        keys = _keys_of(addresses).tolist()
        return np.fromiter(map(self._slots.get, keys, repeat(NOWHERE)), np.intp, len(keys))

    def allocate(self, addresses: np.ndarray) -> np.ndarray:
        """The slots of these blocks, each once. Those that do not exist are made."""
        keys = _keys_of(addresses)
        order = np.argsort(keys)  # several times faster than the stable sort in `np.unique`
        addresses = addresses.take(order[np.diff(keys[order], prepend=keys.min() - 1) != 0], axis=1)
        slots = self.find(addresses)
        is_new = slots == NOWHERE
        new = addresses[:, is_new]
        new_slots = range(self.count, self.count + new.shape[1])
        self._reserve(new_slots.stop)
        self.addresses[self.count : new_slots.stop] = new.T
        self.count = new_slots.stop
        self._slots.update(zip(_keys_of(new).tolist(), new_slots, strict=True))
        tiles = zip(new[0].tolist(), *(new[1:] // _TILE_BLOCKS).tolist(), strict=True)
        for tile, slot in zip(tiles, new_slots, strict=True):
            self._tiles[tile].append(slot)
        slots[is_new] = new_slots
        return slots

    def around(self, level: int, points: np.ndarray) -> np.ndarray:
        """The slots of a level's blocks in the box around world points (3, N), and a few more."""
        tiles = np.floor(points / (voxel_m(level) * SIDE * _TILE_BLOCKS)).astype(int)
        spans = map(range, tiles.min(axis=1).tolist(), (tiles.max(axis=1) + 1).tolist())
        return np.frombuffer(b"".join(map(self._tiles.get, product([level], *spans), repeat(b""))), np.int64)

    def _reserve(self, count: int) -> None:
        if count > len(self.weight):
            for name in ("addresses", "scene_depth_m", "weight", "weighted_distance", "support", "colour"):
                old = getattr(self, name)
                grown = np.zeros((2 * count, *old.shape[1:]), old.dtype)  # Untouched rows take no memory.
                grown[: self.count] = old[: self.count]
                setattr(self, name, grown)


def voxel_m(levels: np.ndarray | int) -> np.ndarray:
    return np.ldexp(VOXEL_M, levels)


def _keys_of(addresses: np.ndarray) -> np.ndarray:
    """One integer for each address. They repeat only every half a million blocks."""
    level, x, y, z = addresses
    return ((level * _KEY_BASE + x) * _KEY_BASE + y) * _KEY_BASE + z
