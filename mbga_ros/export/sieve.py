"""Thins a stream of returns: each cube keeps the one that was measured from nearest.

It has a hash table of its own. This one is far larger than the processor's caches, so a slot holds
all that a return is compared with, and the cubes of a block of 64 share a page or two.
"""

import math

import numpy as np

from mbga_ros.core.kernels import kernel
from mbga_ros.core.lanes import prefetch
from mbga_ros.core.tree import AHEAD, cell_key, first_slot, unsigned

POINT = np.dtype(
    [
        ("xyz", np.float64, 3),
        ("time", np.float64),
        ("intensity", np.float32),
        ("range", np.float32),
        ("rise", np.float32),  # above its sensor
        ("colour", np.uint8, 3),
    ],
    align=True,
)

CHUNK = 1 << 16  # rows at a time, so that the allocator reuses what is made on the way
_EMPTY = -1
_APART = 5  # slots between the cubes of a block, so that probes seldom leave a cache line


class Sieve:
    """With a `side` of 0 it keeps every return. Its memory is used again after `clear`."""

    def __init__(self, side: float) -> None:
        self._side, self._count = float(side), 0
        self._points = np.empty(0, POINT)
        self._slots = np.empty((0, 2), np.int64)  # a key; and the range's bits above the row

    @property
    def points(self) -> np.ndarray:
        """The POINTs that are kept, in the order of their cubes' first. Valid until it changes."""
        return self._points[: self._count]

    def clear(self) -> None:
        self._slots[:], self._count = _EMPTY, 0

    def add(self, points: np.ndarray) -> np.ndarray:
        """Take in POINTs. Returns for each the row of `points` that stands for it."""
        rows = np.empty(len(points), np.int32)
        for first in range(0, len(points), CHUNK):
            part, own = points[first : first + CHUNK], rows[first : first + CHUNK]
            if (end := self._count + len(part)) > len(self._points):
                self._grow(1 << (end - 1).bit_length())
            if self._side:
                self._count = _sift(part, self._side, self._slots, self._points, self._count, own)
            else:
                self._points[self._count : end].view(np.uint8)[:] = part.view(np.uint8)
                own[:], self._count = np.arange(self._count, end), end
        return rows

    def _grow(self, size: int) -> None:
        kept, self._points = self.points, np.empty(size, POINT)
        self._slots = np.empty((2 * size * bool(self._side), 2), np.int64)
        self.clear()
        self.add(kept)


@kernel
def _sift(
    points: np.ndarray,
    side: float,
    slots: np.ndarray,
    kept: np.ndarray,
    count: int,
    rows: np.ndarray,
) -> int:
    """Fill in `rows`, and return how many of `kept` are now in use."""
    size, mask, per_side = len(points), len(slots) - 1, 1 / side
    keys, homes = np.empty(size, np.int64), np.empty(size, np.int64)
    for at in range(size):
        xyz = points[at]["xyz"]
        i, j = math.floor(xyz[0] * per_side), math.floor(xyz[1] * per_side)
        k = math.floor(xyz[2] * per_side)
        block = np.int64(first_slot(slots, cell_key(0, i >> 2, j >> 2, k >> 2)))
        keys[at] = cell_key(0, i, j, k)
        homes[at] = block + _APART * ((k & 3) << 4 | (j & 3) << 2 | i & 3) & mask
    winners, won = np.empty(size, np.int32), 0
    for at in range(size):
        prefetch(slots, homes[min(at + 2 * AHEAD, size - 1)], 0)
        slot, bits = unsigned(homes[at]), np.int64(np.float32(points[at]["range"]).view(np.int32))
        while slots[slot, 0] != keys[at] and slots[slot, 0] != _EMPTY:
            slot = unsigned(np.int64(slot) + 1 & mask)
        is_new, held = slots[slot, 0] == _EMPTY, slots[slot, 1]
        rows[at] = count if is_new else held & 0xFFFFFFFF
        wins = is_new | (bits < held >> 32)  # positive floats are ordered as their bits
        slots[slot, 0], slots[slot, 1] = keys[at], bits << 32 | rows[at] if wins else held
        winners[won] = at
        won, count = won + wins, count + is_new
    words = kept.view(np.int64).reshape(len(kept), -1)
    for turn in range(won):
        prefetch(words, rows[winners[min(turn + AHEAD, won - 1)]], 2)
        kept[rows[winners[turn]]] = points[winners[turn]]
    return count
