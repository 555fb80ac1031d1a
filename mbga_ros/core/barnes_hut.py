"""The published potential, summed over one tree of all sets by the Barnes-Hut rule."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import in_parallel, kernel
from mbga_ros.core.tree import COUNT, MASS, MAX_LEVELS, Tree, X, build_tree, level_of

_LANES = 64  # points that walk the tree side by side, each by its own rule, so that sums vectorise
_POINTS_PER_JOB = 16 * _LANES

# What is summed for each point, with r from a source to it, d = |r| and w = mass / max(d, huber).
POTENTIAL = 0  # mass * huber(d)
WEIGHT = 1  # w
SLOPE = 2  # three of w r: the potential's gradient
BEND = 5  # six of w r r^T / d^2 where d > huber; its curvature is WEIGHT * I less these
_SUMS = 11
# Where the walk keeps its lanes' values: constant offsets in one array, which cannot alias.
_AT_POINT = _SUMS * _LANES


class JointTree(NamedTuple):
    """The tree over the union of the posed sets, in a frame whose origin is its corner."""

    tree: Tree
    corner: np.ndarray
    points: np.ndarray
    masses: np.ndarray
    leaves: np.ndarray
    deepest: bool  # the limit on levels ended the splitting, so that a leaf acts as one mass


class Sources(NamedTuple):
    """Cells and single points, depth first: opening one leads to the next, using it to `after`."""

    values: np.ndarray  # (N, 8) float32: centre of mass, mass, the cell's centre and its side
    after: np.ndarray


def joint_tree(points: np.ndarray, masses: np.ndarray, leaf: float, dims: int) -> JointTree:
    """A tree with one root, and leaves of side `leaf` if the limit on levels allows."""
    # On a grid of leaves, so that cells stay where they are while the sets barely move.
    corner = np.floor(points.min(0) / leaf) * leaf
    points = points - corner
    levels = int(points.max() / leaf).bit_length() + 1
    leaf *= 2 ** max(levels - MAX_LEVELS, 0)
    tree, leaves = build_tree(points, masses, leaf, min(levels, MAX_LEVELS), dims)
    return JointTree(tree, corner, points, masses, leaves, levels >= MAX_LEVELS)


def field_sums(joint: JointTree, first: int, end: int, theta: float, huber: float) -> np.ndarray:
    """The sums above, (end - first, 11), for the set `points[first:end]`, which is shadowed.

    It is fastest when points that follow each other lie close together.
    """
    # float32 is finest near zero, so measure from the middle of the set.
    middle = joint.points[first:end].mean(0)
    sources = _shadowed(joint, first, end, middle)
    points = (joint.points[first:end] - middle).astype(np.float32)
    sums = np.empty((len(points), _SUMS))

    def walk(job: int) -> None:
        part = slice(job * _POINTS_PER_JOB, (job + 1) * _POINTS_PER_JOB)
        _walk(sources, points[part], np.float32(theta), np.float32(huber), sums[part])

    in_parallel(walk, -(-len(points) // _POINTS_PER_JOB))
    return sums


@kernel
def _shadowed(joint: JointTree, first: int, end: int, middle: np.ndarray) -> Sources:
    """What is left of the tree once the mass of `points[first:end]` is taken out."""
    tree, points, masses, leaves = joint.tree, joint.points, joint.masses, joint.leaves
    cells, parent, moments = tree.size[0], tree.parent, tree.moments
    own = np.zeros((cells + 1, 5))  # mass, its moments, count; the last row is the root's parent
    inside = np.empty(cells + 1, np.int64)  # a point that the cell holds
    for point in range(len(points)):
        cell = leaves[point]
        inside[cell] = point
        if first <= point < end:
            own[cell, 0] += masses[point]
            own[cell, 4] += 1
            for axis in range(3):
                own[cell, 1 + axis] += masses[point] * (points[point, axis] - tree.origin[axis])

    below = np.zeros(cells + 1, np.int64)  # how many sources opening the cell leads to
    for cell in range(cells):
        count = int(moments[cell, COUNT] - own[cell, 4])
        if level_of(tree.keys[cell]) == 0 and not joint.deepest:
            below[cell] = count
        if count == 1:
            below[cell] = 0
        below[parent[cell]] += below[cell] + (count > 0)
        inside[parent[cell]] = inside[cell]
        for column in range(5):
            own[parent[cell], column] += own[cell, column]

    values, after = np.zeros((below[-1], 8), np.float32), np.empty(below[-1], np.int32)
    free = np.zeros(cells + 1, np.int64)
    for cell in range(cells - 1, -1, -1):
        if moments[cell, COUNT] == own[cell, 4] or below[parent[cell]] == 0:
            continue
        row = free[parent[cell]]
        free[cell] = row + 1
        after[row] = free[parent[cell]] = row + 1 + below[cell]
        mass = moments[cell, MASS] - own[cell, 0]
        side = tree.leaf * (1 << level_of(tree.keys[cell]))
        values[row, 3], values[row, 7] = max(mass, 0.0), side if below[cell] else 0.0
        for axis in range(tree.dims):
            offset = (moments[cell, X + axis] - own[cell, 1 + axis]) / mass if mass > 0 else 0.0
            place = math.floor(points[inside[cell], axis] / side) + 0.5
            values[row, axis] = tree.origin[axis] + offset - middle[axis]
            values[row, 4 + axis] = place * side - middle[axis]
    for point in range(len(points)):
        if below[leaves[point]] and not first <= point < end:
            row = free[leaves[point]]
            after[row] = free[leaves[point]] = row + 1
            values[row, 3] = masses[point]
            for axis in range(3):
                values[row, axis] = points[point, axis] - middle[axis]
    return Sources(values, after)


@kernel
def _walk(
    sources: Sources, points: np.ndarray, theta: np.float32, huber: np.float32, sums: np.ndarray
) -> None:
    """A cell of side s, its centre d away, is one mass if s / d < 1 / theta; else it is opened."""
    values, total = sources.values, np.int32(len(sources.after))
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    lanes, waits_for = np.empty(_AT_POINT + 3 * _LANES, np.float32), np.empty(_LANES, np.int32)
    for start in range(0, len(points), _LANES):
        used = min(_LANES, len(points) - start)
        for lane in range(_LANES):
            waits_for[lane] = 0
            for column in range(_SUMS):
                lanes[column * _LANES + lane] = 0
            for axis in range(3):
                lanes[_AT_POINT + axis * _LANES + lane] = points[start + min(lane, used - 1), axis]
        row = np.int32(0)
        while row < total:
            sx, sy, sz, mass = values[row, 0], values[row, 1], values[row, 2], values[row, 3]
            cx, cy, cz = values[row, 4], values[row, 5], values[row, 6]
            opening = (theta * values[row, 7]) * (theta * values[row, 7])
            past, within, soonest = sources.after[row], np.int32(row + 1), total
            for lane in range(_LANES):
                x, y = lanes[_AT_POINT + lane], lanes[_AT_POINT + _LANES + lane]
                z = lanes[_AT_POINT + 2 * _LANES + lane]
                far = (x - cx) * (x - cx) + (y - cy) * (y - cy) + (z - cz) * (z - cz) >= opening
                waiting = waits_for[lane]
                m = mass if far & (waiting == row) else zero
                onward = past if far else within
                waiting = onward if waiting == row else waiting
                waits_for[lane] = waiting
                soonest = waiting if waiting < soonest else soonest
                x, y, z = x - sx, y - sy, z - sz
                squared = x * x + y * y + z * z
                linear = squared > huber * huber
                per_d = one / np.sqrt(squared if linear else huber * huber)
                w = m * per_d
                bend = w * per_d * per_d if linear else zero
                rounded = w * squared - half * m * huber if linear else half * w * squared
                lanes[POTENTIAL * _LANES + lane] += rounded
                lanes[WEIGHT * _LANES + lane] += w
                lanes[SLOPE * _LANES + lane] += w * x
                lanes[(SLOPE + 1) * _LANES + lane] += w * y
                lanes[(SLOPE + 2) * _LANES + lane] += w * z
                lanes[BEND * _LANES + lane] += bend * x * x
                lanes[(BEND + 1) * _LANES + lane] += bend * x * y
                lanes[(BEND + 2) * _LANES + lane] += bend * x * z
                lanes[(BEND + 3) * _LANES + lane] += bend * y * y
                lanes[(BEND + 4) * _LANES + lane] += bend * y * z
                lanes[(BEND + 5) * _LANES + lane] += bend * z * z
            row = soonest
        for lane in range(used):
            for column in range(_SUMS):
                sums[start + lane, column] = lanes[column * _LANES + lane]
