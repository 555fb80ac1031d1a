"""The published potential, summed over one tree of all sets by the Barnes-Hut rule."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import in_parallel, inline, kernel
from mbga_ros.core.poses import Vector, dot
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


class _Shadow(NamedTuple):
    """One set's part in each cell, and what that leaves of the cell."""

    own: np.ndarray  # (N, 5): the set's mass, its moments and its count
    inside: np.ndarray  # a point that the cell holds
    below: np.ndarray  # how many sources opening the cell leads to


def joint_tree(points: np.ndarray, masses: np.ndarray, leaf: float, dims: int) -> JointTree:
    """A tree with one root, and leaves of side `leaf` if the limit on levels allows."""
    # On a grid of leaves, so that cells stay where they are while the sets barely move.
    corner = np.floor(points.min(0) / leaf) * leaf
    points = points - corner
    levels = int(points.max() / leaf).bit_length() + 1
    leaf *= 2 ** max(levels - MAX_LEVELS, 0)
    tree, leaves = build_tree(points, masses, leaf, min(levels, MAX_LEVELS), dims)
    return JointTree(tree, corner, points, masses, leaves, levels >= MAX_LEVELS)


def walking_order(points: np.ndarray) -> np.ndarray:
    """An order that makes each group of lanes compact, by halving along the longest axis."""
    order, spans, axes = np.arange(len(points)), [(0, len(points))], points.T.copy()
    while spans:
        first, end = spans.pop()
        if half := (end - first + _LANES - 1) // (2 * _LANES) * _LANES:
            part = axes[:, first:end]
            split = np.argpartition(part[np.ptp(part, axis=1).argmax()], half)
            part[:], order[first:end] = part.take(split, axis=1), order[first:end][split]
            spans += [(first, first + half), (first + half, end)]
    return order


def field_sums(joint: JointTree, first: int, end: int, theta: float, huber: float) -> np.ndarray:
    """The sums above, (end - first, 11), for the set `points[first:end]`, which is shadowed.

    It is fastest when they are in their `walking_order`.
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


def _shadowed(joint: JointTree, first: int, end: int, middle: np.ndarray) -> Sources:
    """What is left of the tree once the mass of `points[first:end]` is taken out."""
    # Made here since numpy asks for huge pages and numba does not. Large trees need them.
    rows = joint.tree.size[0] + 1  # the last is the root's parent
    shadow = _Shadow(np.zeros((rows, 5)), np.empty(rows, np.int32), np.zeros(rows, np.int32))
    _cast(joint, first, end, shadow)
    count = shadow.below[-1]
    sources = Sources(np.zeros((count, 8), np.float32), np.empty(count, np.int32))
    _list_sources(joint, first, end, middle, shadow, sources)
    return sources


@kernel
def _cast(joint: JointTree, first: int, end: int, shadow: _Shadow) -> None:
    tree, points, masses, leaves = joint.tree, joint.points, joint.masses, joint.leaves
    cells, parent, moments = tree.size[0], tree.parent, tree.moments
    own, inside, below = shadow
    for point in range(len(points)):
        cell = leaves[point]
        inside[cell] = point
        if first <= point < end:
            own[cell, 0] += masses[point]
            own[cell, 4] += 1
            for axis in range(3):
                own[cell, 1 + axis] += masses[point] * (points[point, axis] - tree.origin[axis])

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


@kernel
def _list_sources(
    joint: JointTree, first: int, end: int, middle: np.ndarray, shadow: _Shadow, sources: Sources
) -> None:
    tree, points, masses, leaves = joint.tree, joint.points, joint.masses, joint.leaves
    cells, parent, moments = tree.size[0], tree.parent, tree.moments
    (own, inside, below), (values, after) = shadow, sources
    free = np.zeros(cells + 1, np.int32)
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


@kernel
def _walk(
    sources: Sources, points: np.ndarray, theta: np.float32, huber: np.float32, sums: np.ndarray
) -> None:
    """A cell of side s, its centre d away, is one mass if s / d < 1 / theta; else it is opened.

    A mass from which a whole group of points looks as small is summed once, at their middle, and
    carried to each by its curvature. Its error too falls as 1 / theta^2, and it saves the log.
    """
    values, total = sources.values, np.int32(len(sources.after))
    lanes, resumes = np.empty(_AT_POINT + 3 * _LANES, np.float32), np.empty(_LANES, np.int32)
    distant = np.empty(_SUMS)
    for start in range(0, len(points), _LANES):
        used = min(_LANES, len(points) - start)
        (x, y, z), radius = _load(points[start : start + used], lanes)
        aloof = max(max(float(theta), 2.0) * radius, float(huber) + radius)
        resumes.fill(0)
        distant.fill(0)
        row = latest = np.int32(0)
        while row < total:
            opening = theta * values[row, 7]
            cx, cy, cz = x - values[row, 4], y - values[row, 5], z - values[row, 6]
            gap = (x - values[row, 0], y - values[row, 1], z - values[row, 2])
            to_centre = cx * cx + cy * cy + cz * cz
            if opening > radius and to_centre < (opening - radius) ** 2:
                row += 1
            elif (
                latest <= row and to_centre >= (opening + radius) ** 2 and dot(gap, gap) > aloof**2
            ):
                _add_distant(distant, gap, values[row, 3], huber)
                row = sources.after[row]
            else:
                row, latest = _visit(sources, np.int32(row), opening, huber, lanes, resumes)
        for lane in range(used):
            for column in range(_SUMS):
                sums[start + lane, column] = lanes[column * _LANES + lane] + distant[column]
            point = points[start + lane]
            _carry(distant, (point[0] - x, point[1] - y, point[2] - z), sums[start + lane])


@inline
def _load(points: np.ndarray, lanes: np.ndarray) -> tuple[Vector, float]:
    """Put a group in the lanes, with empty sums. Return its middle and its radius."""
    x = y = z = squared = 0.0
    for lane in range(_LANES):
        point = min(lane, len(points) - 1)
        x, y, z = x + points[point, 0], y + points[point, 1], z + points[point, 2]
        for column in range(_SUMS):
            lanes[column * _LANES + lane] = 0
        for axis in range(3):
            lanes[_AT_POINT + axis * _LANES + lane] = points[point, axis]
    x, y, z = x / _LANES, y / _LANES, z / _LANES
    for point in range(len(points)):
        arm = (points[point, 0] - x, points[point, 1] - y, points[point, 2] - z)
        squared = max(squared, dot(arm, arm))
    return (x, y, z), math.sqrt(squared)


@inline
def _visit(
    sources: Sources,
    row: np.int32,
    opening: np.float32,
    huber: np.float32,
    lanes: np.ndarray,
    resumes: np.ndarray,
) -> tuple[np.int32, np.int32]:
    """Let each lane use or open a source. One that uses it rests until the row in `resumes`.

    Return the next row that any lane needs, and the row from which none rests.
    """
    values, past = sources.values, sources.after[row]
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    sx, sy, sz, mass = values[row, 0], values[row, 1], values[row, 2], values[row, 3]
    cx, cy, cz = values[row, 4], values[row, 5], values[row, 6]
    soonest, latest = np.int32(len(values)), np.int32(0)
    for lane in range(_LANES):
        x, y = lanes[_AT_POINT + lane], lanes[_AT_POINT + _LANES + lane]
        z = lanes[_AT_POINT + 2 * _LANES + lane]
        to_centre = (x - cx) * (x - cx) + (y - cy) * (y - cy) + (z - cz) * (z - cz)
        resume = resumes[lane]
        uses = (to_centre >= opening * opening) & (resume <= row)
        m = mass if uses else zero
        resumes[lane] = resume = past if uses else resume
        soonest = resume if resume < soonest else soonest
        latest = resume if resume > latest else latest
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
    return max(soonest, np.int32(row + 1)), latest


@inline
def _add_distant(sums: np.ndarray, gap: Vector, mass: float, huber: np.float32) -> None:
    x, y, z = gap
    d = math.sqrt(dot(gap, gap))
    w = mass / d
    bend = w / (d * d)
    sums[POTENTIAL] += mass * (d - huber / 2)
    sums[WEIGHT] += w
    sums[SLOPE] += w * x
    sums[SLOPE + 1] += w * y
    sums[SLOPE + 2] += w * z
    sums[BEND] += bend * x * x
    sums[BEND + 1] += bend * x * y
    sums[BEND + 2] += bend * x * z
    sums[BEND + 3] += bend * y * y
    sums[BEND + 4] += bend * y * z
    sums[BEND + 5] += bend * z * z


@inline
def _carry(middle: np.ndarray, arm: Vector, sums: np.ndarray) -> None:
    """Add how the sums at a group's middle change along `arm`, to second order in the potential."""
    xx, xy, xz = middle[BEND], middle[BEND + 1], middle[BEND + 2]
    yy, yz, zz = middle[BEND + 3], middle[BEND + 4], middle[BEND + 5]
    bent = (dot((xx, xy, xz), arm), dot((xy, yy, yz), arm), dot((xz, yz, zz), arm))
    for axis in range(3):
        change = middle[WEIGHT] * arm[axis] - bent[axis]
        sums[SLOPE + axis] += change
        sums[POTENTIAL] += (middle[SLOPE + axis] + change / 2) * arm[axis]
