"""The tree that attracts a new scan: the anchored mass, and the window's keyframes.

Beside its moments, each cell knows how much of its mass belongs to each keyframe in the window. A
residual against that cell acts on those keyframes too.
"""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import brief, kernel
from mbga_ros.core.lanes import load, store
from mbga_ros.core.screened import Shadow
from mbga_ros.core.tree import (
    AHEAD,
    COUNT,
    MASS,
    MAX_LEVELS,
    Tree,
    X,
    add_moments,
    cells_for,
    empty_tree,
    prefetch_moments,
    pruned,
    shifted_moments,
    unsigned,
)

_FIRST_CAPACITY = 1 << 14
# Scan radii of travel for which unseen mass stays. Older mass has drifted, and is for loop closure.
_KEPT_MILEAGE = 8.0


class Mass(NamedTuple):
    """One keyframe's, cell by cell, on every level."""

    cells: np.ndarray  # the local map's
    centres: np.ndarray  # where the keyframe's own tree has them
    moments: np.ndarray  # (N, 12) as they are now in the local map


class LocalMap:
    """A tree that grows ahead of the robot and forgets behind it, so a scan's cost is bounded."""

    def __init__(self, leaf: float, dims: int) -> None:
        self.tree = empty_tree(leaf, MAX_LEVELS, dims, np.zeros(3), _FIRST_CAPACITY)
        # A column for each loose mass.
        self.owners: np.ndarray = np.zeros((_FIRST_CAPACITY, 0), np.float32)
        self._rows: np.ndarray = np.zeros((0, _FIRST_CAPACITY), np.int32)  # each one's `Shadow`
        self.loose: dict[int, Mass] = {}  # by column
        self._touched = np.zeros(_FIRST_CAPACITY, np.float32)  # the mileage at the last insertion
        self._mileage = self._tidied = 0.0  # in scan radii
        self._position: np.ndarray | None = None

    def insert(self, tree: Tree, position: np.ndarray, radius: float) -> int:
        """Add the mass of a scan that was taken at `position`, and return its column."""
        size, before, self._position = tree.size[0], self._position, position
        self._mileage += 0 if before is None else min(math.dist(position, before) / radius, 1.0)
        is_due = self._mileage - self._tidied > _KEPT_MILEAGE / 2
        if is_due or self.tree.size[0] + size >= len(self.tree.keys):
            self._tidy(position, size)
        column = next(each for each in range(len(self.loose) + 1) if each not in self.loose)
        if column == self.owners.shape[1]:
            self.owners = np.pad(self.owners, ((0, 0), (0, 4)))
            self._rows = np.pad(self._rows, ((0, 4), (0, 0)))
        self.loose[column] = mass = _inserted(self.tree, tree, self._touched, self._mileage)
        _own(self.owners, self._rows, column, mass, True)
        return column

    def anchor(self, column: int) -> None:
        """Leave a mass where it is for good."""
        _own(self.owners, self._rows, column, self.loose.pop(column), False)

    def shadow(self, column: int) -> Shadow:
        """A loose mass, to leave it out."""
        return Shadow(self._rows[column], self.loose[column].moments)

    def _tidy(self, origin: np.ndarray, room: int) -> None:
        old, size = self.tree, self.tree.size[0]
        keep = self._touched[:size] > self._mileage - _KEPT_MILEAGE
        keep &= old.moments[:size, COUNT] > 0.5
        for mass in self.loose.values():
            keep[mass.cells] = True
        kept = np.flatnonzero(keep)
        capacity = max(2 * (len(kept) + room + 1), _FIRST_CAPACITY)
        self.tree, renumbered = pruned(old, keep, origin, capacity)
        self.owners = np.zeros((capacity, self.owners.shape[1]), np.float32)
        self._rows = np.zeros((len(self._rows), capacity), np.int32)
        self._touched, self._tidied = np.resize(self._touched[kept], capacity), self._mileage
        for column, mass in self.loose.items():
            mass.cells[:] = renumbered[mass.cells]
            _own(self.owners, self._rows, column, mass, True)
            _shift(mass.moments, (old.origin - origin) * (1, 1, old.dims - 2))


@kernel
def _inserted(local: Tree, tree: Tree, touched: np.ndarray, mileage: float) -> Mass:
    size = tree.size[0]
    mass = Mass(cells_for(local, tree.keys[:size]), np.empty((size, 3)), tree.moments[:size].copy())
    shift = tree.origin - local.origin
    shift[2] *= local.dims - 2
    _shift(mass.moments, shift)
    for row, cell in enumerate(mass.cells):
        prefetch_moments(local.moments, mass.cells[unsigned(min(row + AHEAD, size - 1))])
        add_moments(local.moments, cell, load(mass.moments, row, 0, 12))
        offset = 1 / mass.moments[row, MASS] * load(mass.moments, row, X, 3)
        store(mass.centres, row, 0, load(local.origin, 0, 0, 3) + offset)
        touched[cell] = mileage
    return mass


@brief
def _own(owners: np.ndarray, rows: np.ndarray, column: int, mass: Mass, is_loose: bool) -> None:
    for row, cell in enumerate(mass.cells):
        owners[cell, column] = mass.moments[row, MASS] * is_loose
        rows[column, cell] = (row + 1) * is_loose


@kernel
def _shift(moments: np.ndarray, shift: np.ndarray) -> None:
    for row in range(len(moments)):
        store(moments, row, 0, shifted_moments(moments, row, (shift[0], shift[1], shift[2])))


@kernel
def move_mass(local: Tree, mass: Mass, correction: np.ndarray) -> None:
    """Put each cell's centre where `correction` takes it. The turn is too small for its spread."""
    cells, moments, origin = mass.cells, mass.moments, local.origin
    columns = np.ascontiguousarray(correction.T)
    for row in range(len(cells)):
        prefetch_moments(local.moments, cells[unsigned(min(row + AHEAD, len(cells) - 1))])
        goal = load(columns, 3, 0, 3) - load(origin, 0, 0, 3)
        for k in range(3):
            goal += mass.centres[row, k] * load(columns, k, 0, 3)
        gap = goal - 1 / moments[row, MASS] * load(moments, row, X, 3)
        after = shifted_moments(moments, row, (gap[0], gap[1], gap[2] * (local.dims - 2)))
        add_moments(local.moments, cells[row], after - load(moments, row, 0, 12))
        store(moments, row, 0, after)
