"""Cuts through a tree: the cells that stand for a set, so that iterations touch no points."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import brief
from mbga_ros.core.tree import COUNT, MASS, TAG, XX, Tree, X, level_of

_PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))  # the order of `Cells.spread`
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_FEWEST = 4.0  # points; no easing opens a cell with fewer


class Cells(NamedTuple):
    """Cells that hold each point of a set once."""

    centre: np.ndarray  # (N, 3) of mass
    spread: np.ndarray  # (N, 6) covariance: xx xy xz yy yz zz
    mass: np.ndarray
    level: np.ndarray
    tag: np.ndarray  # the mean of its points' tags


@brief
def cut(tree: Tree, finest: int, crowd: float, easing: float = 1.0) -> Cells:
    """Open each cell that holds at least `crowd` points, down to the level `finest`.

    Dense parts of a set so get small cells, and sparse parts cells large enough to show a plane.
    With each level further up, the crowd that a cell needs is `easing` times less.
    """
    moments = tree.moments
    chosen = np.empty(tree.size[0], np.int32)
    count, crowds = 0, np.empty(tree.levels + 1)
    for level in range(len(crowds)):
        crowds[level] = max(crowd / easing ** max(level - finest - 1, 0), min(crowd, _FEWEST))
    for cell in range(tree.size[0]):
        level, parent = level_of(tree.keys[cell]), tree.parent[cell]
        reached = level >= finest and (parent < 0 or moments[parent, COUNT] >= crowds[level + 1])
        if reached and (level == finest or moments[cell, COUNT] < crowds[level]):
            chosen[count] = cell
            count += moments[cell, MASS] > 0
    centre, spread = np.empty((count, 3)), np.empty((count, 6))
    mass, levels, tag = np.empty(count), np.empty(count, np.int64), np.empty(count)
    for row in range(count):
        cell = chosen[row]
        mass[row], levels[row] = moments[cell, MASS], level_of(tree.keys[cell])
        share = 1 / mass[row]
        tag[row] = moments[cell, TAG] * share
        for axis in range(3):
            centre[row, axis] = tree.origin[axis] + moments[cell, X + axis] * share
        for column in range(6):
            a, b = _PAIRS[column]
            mean_product = moments[cell, X + a] * moments[cell, X + b] * share
            spread[row, column] = (moments[cell, XX + column] - mean_product) * share
    return Cells(centre, spread, mass, levels, tag)


@brief
def posed(cells: Cells, pose: np.ndarray) -> Cells:
    """The cells under a rigid pose: centre R c + t, spread R C R^T."""
    centre, spread = np.empty_like(cells.centre), np.empty_like(cells.spread)
    half = np.empty((3, 3))
    for row in range(len(centre)):
        x, y, z = cells.centre[row, 0], cells.centre[row, 1], cells.centre[row, 2]
        xx, xy, xz = cells.spread[row, 0], cells.spread[row, 1], cells.spread[row, 2]
        yy, yz, zz = cells.spread[row, 3], cells.spread[row, 4], cells.spread[row, 5]
        for axis in range(3):
            u, v, w = pose[axis, 0], pose[axis, 1], pose[axis, 2]
            centre[row, axis] = u * x + v * y + w * z + pose[axis, 3]
            half[axis, 0] = u * xx + v * xy + w * xz
            half[axis, 1] = u * xy + v * yy + w * yz
            half[axis, 2] = u * xz + v * yz + w * zz
        for column in range(6):
            a, b = _PAIRS[column]
            spread[row, column] = (
                half[a, 0] * pose[b, 0] + half[a, 1] * pose[b, 1] + half[a, 2] * pose[b, 2]
            )
    return Cells(centre, spread, cells.mass, cells.level, cells.tag)


def spread_rows(total: int, most: int) -> np.ndarray:
    """At most so many of `total` rows, evenly but in step with no period of the data."""
    if total <= most:
        return np.arange(total)
    steps = np.arange(most)
    return ((steps + steps * _GOLDEN_RATIO % 1) * total / most).astype(np.int64)
