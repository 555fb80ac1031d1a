"""A set's points filed under the cells of its tree, and the nearest of them to any place."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import in_parallel, kernel
from mbga_ros.core.tree import COUNT, MAX_LEVELS, Tree, build_tree, cell_key, slot_of

_PLACES_PER_JOB = 4096


class Index(NamedTuple):
    """Cell c holds `points[first[c]:][:count of c]`."""

    tree: Tree
    first: np.ndarray
    points: np.ndarray
    rows: np.ndarray  # where each of `points` stood in the input


def leaf_side(points: np.ndarray, dims: int, crowd: int, share: float) -> float:
    """The largest power of two at which `share` of the points are at most `crowd` to a cell.

    The points are distinct, and the bulk of them lies within about 1 of its middle.
    """

    def roomy(power: int) -> bool:
        leaves = build_tree(points, np.ones(len(points)), 2.0**power, 1, dims)[1]
        return bool(np.mean(np.bincount(leaves)[leaves] <= crowd) >= share)

    power = min(round(math.log2(4 * crowd / len(points)) / (dims - 1)), 0)
    power = max(power, 4 - MAX_LEVELS)
    if roomy(power):
        while power < 0 and roomy(power + 1):
            power += 1
        return 2.0**power
    while power > 4 - MAX_LEVELS and not roomy(power := power - 1):
        pass
    return 2.0**power


def build_index(
    points: np.ndarray, masses: np.ndarray, leaf: float, levels: int, dims: int
) -> Index:
    """Build the tree of (N, 3) points, and file them under it."""
    tree, leaves = build_tree(points, masses, leaf, levels, dims)
    first, rows = _file(tree, leaves)
    return Index(tree, first, points[rows], rows)


def nearest(
    index: Index, places: np.ndarray, count: int, reach: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` rows of `index.points` nearest to each place, nearest first, and their distances.

    Where there are too few within `reach`, or within half the tree's largest cell, the rest are -1
    and infinity.
    """
    places = np.ascontiguousarray(places)
    found = np.full((len(places), count), -1)
    squared = np.full((len(places), count), np.inf)

    def search(job: int) -> None:
        part = slice(job * _PLACES_PER_JOB, (job + 1) * _PLACES_PER_JOB)
        _nearest(index, places[part], float(reach), found[part], squared[part])

    in_parallel(search, -(-len(places) // _PLACES_PER_JOB))
    return found, np.sqrt(squared)


@kernel
def _file(tree: Tree, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells = tree.size[0]
    first, free = np.empty(cells, np.int64), np.empty(cells + 1, np.int64)
    free[-1] = 0  # the top level's cells have the parent -1
    for cell in range(cells - 1, -1, -1):
        first[cell] = free[cell] = free[tree.parent[cell]]
        free[tree.parent[cell]] += int(tree.moments[cell, COUNT])
    rows = np.empty(len(leaves), np.int64)
    for point in range(len(leaves)):
        rows[free[leaves[point]]] = point
        free[leaves[point]] += 1
    return first, rows


@kernel
def _nearest(
    index: Index, places: np.ndarray, reach: float, found: np.ndarray, squared: np.ndarray
) -> None:
    """The 2^D cells around a place hold all within half a side: climb until that is enough."""
    tree, points, wanted = index.tree, index.points, found.shape[1]
    slots, keys, moments, first = tree.slots, tree.keys, tree.moments, index.first
    for row in range(len(places)):
        x, y, z = places[row, 0], places[row, 1], places[row, 2]
        for level in range(tree.levels):
            side = tree.leaf * (1 << level)
            i, j = math.floor(x / side - 0.5), math.floor(y / side - 0.5)
            k = math.floor(z / side - 0.5) if tree.dims == 3 else 0
            limit, held = min(side / 2, reach) ** 2, 0
            for corner in range(1 << tree.dims):
                key = cell_key(level, i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2))
                cell = slots[slot_of(slots, keys, key)]
                if cell < 0:
                    continue
                for point in range(first[cell], first[cell] + int(moments[cell, COUNT])):
                    dx, dy, dz = points[point, 0] - x, points[point, 1] - y, points[point, 2] - z
                    gap = dx * dx + dy * dy + dz * dz
                    if gap >= limit:
                        continue
                    held = min(held + 1, wanted)
                    at = held - 1
                    while at > 0 and squared[row, at - 1] > gap:
                        found[row, at], squared[row, at] = found[row, at - 1], squared[row, at - 1]
                        at -= 1
                    found[row, at], squared[row, at] = point, gap
                    if held == wanted:
                        limit = squared[row, wanted - 1]
            if held == wanted or side / 2 >= reach:
                break
