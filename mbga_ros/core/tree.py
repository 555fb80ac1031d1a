"""The 2^D-tree: a quadtree or octree in flat arrays, whose cells hold the moments of their mass.

Cells are found through a hash of their level and place, so a neighbour costs no descent and a map
can grow in any direction. Level 0 is the finest. A quadtree ignores z.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mbga_ros.core.kernels import inline, kernel

MAX_LEVELS = 20
_BITS = MAX_LEVELS - 1  # for each axis; space repeats every 2^19 leaves, and level 19 is one cell
_AXIS_MASK = (1 << _BITS) - 1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 / phi: spreads neighbouring keys over the table
_SLOTS_PER_CELL = 4  # most look-ups miss, and a sparse table ends them at the first probe

# Indexing with an unsigned number spares numba the check for a negative one.
unsigned: Any = np.uint32

# Columns of `Tree.moments`: sums over a cell's points of m, m x, m x x^T, 1 and m tag.
MASS, X, Y, Z, XX, XY, XZ, YY, YZ, ZZ, COUNT, TAG = range(12)
MOMENTS = 12


class Tree(NamedTuple):
    """Only the first `size[0]` rows of `keys`, `parent` and `moments` are cells."""

    leaf: float  # the side of a cell of level 0
    levels: int
    dims: int
    origin: np.ndarray  # (3,) moments are taken about it; keep it near the mass, for precision
    size: np.ndarray  # (1,)
    slots: np.ndarray  # the hash table: a cell, or -1
    keys: np.ndarray
    parent: np.ndarray  # -1 on the top level
    moments: np.ndarray


def empty_tree(leaf: float, levels: int, dims: int, origin: np.ndarray, capacity: int) -> Tree:
    """A tree with room for `capacity` cells."""
    if not 1 <= levels <= MAX_LEVELS:
        raise ValueError(f"a tree has 1 to {MAX_LEVELS} levels, not {levels}")
    return Tree(
        float(leaf),
        int(levels),
        int(dims),
        np.array(origin, np.float64),
        np.zeros(1, np.int64),
        hash_table(capacity),
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int32),
        np.empty((capacity, MOMENTS)),
    )


def build_tree(
    points: np.ndarray,
    masses: np.ndarray,
    leaf: float,
    levels: int,
    dims: int = 3,
    tags: np.ndarray | None = None,
    finest: int = 0,
) -> tuple[Tree, np.ndarray]:
    """Return the tree of (N, 3) points, and each point's leaf. A child precedes its parent.

    `tags` is any number for each point, such as its time, whose mean each cell then knows.
    The levels below `finest` are left out.
    """
    points = np.ascontiguousarray(points, np.float64)
    masses = np.ascontiguousarray(masses, np.float64)
    tags = masses if tags is None else np.ascontiguousarray(tags, np.float64)
    origin = points[0] if len(points) else np.zeros(3)
    leaf_of_point = np.empty(len(points), np.int32)
    capacity = len(points) + 64 * levels
    while True:
        tree = empty_tree(leaf, levels, dims, origin, capacity)
        if _fill(tree, points, masses, tags, leaf_of_point, finest):
            return tree, leaf_of_point
        capacity *= 2


def pruned(
    tree: Tree, keep: np.ndarray, origin: np.ndarray, capacity: int
) -> tuple[Tree, np.ndarray]:
    """Return a tree of the kept cells about a new origin, and each old cell's index there or -1."""
    result = empty_tree(tree.leaf, tree.levels, tree.dims, origin, capacity)
    return result, _copy_cells(tree, keep, result)


def hash_table(capacity: int) -> np.ndarray:
    """Empty slots for up to `capacity` keys."""
    return np.full(1 << int(_SLOTS_PER_CELL * capacity // 2).bit_length(), -1, np.int32)


@inline
def cell_key(level: int, i: int, j: int, k: int) -> int:
    """The key of the cell at place (i, j, k), counted in cells of that level."""
    mask = _AXIS_MASK >> level
    return level << 3 * _BITS | (i & mask) << 2 * _BITS | (j & mask) << _BITS | k & mask


@inline
def level_of(key: int) -> int:
    return key >> 3 * _BITS


@inline
def slot_of(slots: np.ndarray, keys: np.ndarray, key: int) -> np.uint64:
    """The slot that holds `key`, or the empty one where it belongs."""
    mask = np.uint64(len(slots) - 1)
    slot = (np.uint64(key) * _GOLDEN >> np.uint64(36)) & mask
    while slots[slot] >= 0 and keys[np.uint32(slots[slot])] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@inline
def _cell_for(tree: Tree, key: int) -> int:
    """The cell with this key, made empty if it is new. The caller sees to it that there is room."""
    slot = slot_of(tree.slots, tree.keys, key)
    cell = tree.slots[slot]
    if cell < 0:
        cell = tree.size[0]
        tree.size[0] += 1
        tree.slots[slot], tree.keys[cell], tree.parent[cell] = cell, key, -1
        for column in range(MOMENTS):
            tree.moments[cell, column] = 0
    return cell


@kernel
def _fill(
    tree: Tree,
    points: np.ndarray,
    masses: np.ndarray,
    tags: np.ndarray,
    leaves: np.ndarray,
    finest: int,
) -> bool:
    """Sum the points into leaves and each level into the next. False if the tree is too small."""
    moments, per_leaf, depth = tree.moments, 1 / (tree.leaf * (1 << finest)), tree.dims - 2
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2] * depth
        i, j, k = math.floor(x * per_leaf), math.floor(y * per_leaf), math.floor(z * per_leaf)
        leaves[point] = _cell_for(tree, cell_key(finest, i, j, k))
    for point in range(len(points)):
        cell, m = unsigned(leaves[point]), masses[point]
        x, y = points[point, 0] - tree.origin[0], points[point, 1] - tree.origin[1]
        z = (points[point, 2] - tree.origin[2]) * depth
        sums = (m, m * x, m * y, m * z, m * x * x, m * x * y, m * x * z, m * y * y, m * y * z)
        for column in range(ZZ):
            moments[cell, column] += sums[column]
        moments[cell, ZZ] += m * z * z
        moments[cell, COUNT] += 1
        moments[cell, TAG] += m * tags[point]
    first = 0
    for level in range(finest + 1, tree.levels):
        end = tree.size[0]
        if 2 * end - first > len(tree.keys):
            return False
        for child in range(first, end):
            key = tree.keys[child]
            above = cell_key(level, key >> 2 * _BITS + 1, key >> _BITS + 1, key >> 1)
            cell = _cell_for(tree, above)
            tree.parent[child] = cell
            for column in range(MOMENTS):
                moments[cell, column] += moments[child, column]
        first = end
    return True


@kernel
def cells_for(tree: Tree, keys: np.ndarray) -> np.ndarray:
    """The cell for each key, made where it is new. The tree must have room for all of them.

    New cells get no parent: such a tree is searched by key alone.
    """
    cells = np.empty(len(keys), np.int32)
    for index in range(len(keys)):
        cells[index] = _cell_for(tree, keys[index])
    return cells


@inline
def add_shifted(
    target: np.ndarray,
    cell: int,
    source: np.ndarray,
    row: int,
    shift: tuple[float, float, float],
    sign: float,
) -> None:
    """Add (sign 1) or shadow (sign -1) the moments source[row], their mass moved by `shift`."""
    m, sx, sy, sz = source[row, MASS], source[row, X], source[row, Y], source[row, Z]
    dx, dy, dz = shift
    tx, ty, tz = sx + m * dx, sy + m * dy, sz + m * dz
    target[cell, MASS] += sign * m
    target[cell, X] += sign * tx
    target[cell, Y] += sign * ty
    target[cell, Z] += sign * tz
    target[cell, XX] += sign * (source[row, XX] + sx * dx + dx * tx)
    target[cell, XY] += sign * (source[row, XY] + sx * dy + dx * ty)
    target[cell, XZ] += sign * (source[row, XZ] + sx * dz + dx * tz)
    target[cell, YY] += sign * (source[row, YY] + sy * dy + dy * ty)
    target[cell, YZ] += sign * (source[row, YZ] + sy * dz + dy * tz)
    target[cell, ZZ] += sign * (source[row, ZZ] + sz * dz + dz * tz)
    target[cell, COUNT] += sign * source[row, COUNT]
    target[cell, TAG] += sign * source[row, TAG]


@kernel
def _copy_cells(tree: Tree, keep: np.ndarray, result: Tree) -> np.ndarray:
    old, new = tree.origin, result.origin
    shift = (old[0] - new[0], old[1] - new[1], (old[2] - new[2]) * (tree.dims - 2))
    renumbered = np.empty(tree.size[0], np.int32)
    for cell in range(tree.size[0]):
        renumbered[cell] = -1
        if keep[cell]:
            renumbered[cell] = _cell_for(result, tree.keys[cell])
            add_shifted(result.moments, renumbered[cell], tree.moments, cell, shift, 1.0)
    return renumbered
