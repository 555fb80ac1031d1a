"""Which points lie near others, and which belong to one thing."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mbga_ros.core.neighbours import build_index, nearest
from mbga_ros.core.tree import build_tree

_PLAN = 256  # squares a side; a power of two


def are_near(points: np.ndarray, others: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Whether each of (N, 3) points has one of `others` within reach, or within its own."""
    result, reaches = np.zeros(len(points), bool), np.broadcast_to(reach, len(points))
    if not (len(points) and len(others)):
        return result
    least, most = float(reaches.min()), float(reaches.max())
    own, theirs = _squares(points, most), _squares(others, most)
    rows, others = _beside(own, theirs), others[_beside(theirs, own)]
    if len(rows) and len(others):
        levels = math.ceil(math.log2(2 * most / least)) + 1
        index = build_index(others.astype(float), np.ones(len(others)), least, levels, 3)
        result[rows] = nearest(index, points[rows].astype(float), 1, most)[1][:, 0] < reaches[rows]
    return result


def share_cubes(first: np.ndarray, second: np.ndarray, side: float) -> list[np.ndarray]:
    """For each of two sets, whether a point's cube holds one of the other. It is far quicker."""
    both = np.vstack([first, second])
    cubes = np.split(build_tree(both, np.ones(len(both)), side, 1)[1], [len(first)])
    held = [np.bincount(each, minlength=len(both)) > 0 for each in cubes]
    return [held[1][cubes[0]], held[0][cubes[1]]]


def _squares(points: np.ndarray, side: float) -> np.ndarray:
    """That of each point, in a coarse plan that repeats."""
    x, y = (np.floor(points[:, axis] / side).astype(np.int64) & _PLAN - 1 for axis in range(2))
    return np.asarray(x * _PLAN + y)


def _beside(squares: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The rows of the squares that are among `others`, or touch one."""
    plan = np.zeros((_PLAN, _PLAN), bool)
    plan.ravel()[others] = True
    for axis in range(2):
        plan = plan | np.roll(plan, 1, axis) | np.roll(plan, -1, axis)
    return np.flatnonzero(plan.ravel()[squares])


def things_among(points: np.ndarray, link: float) -> tuple[np.ndarray, np.ndarray]:
    """The number of the connected thing that each point is part of; and (T, 2, 3) their boxes."""
    pairs = KDTree(points).query_pairs(link, output_type="ndarray")
    links = sparse.coo_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), (len(points),) * 2)
    count, things = connected_components(links, directed=False)
    low, high = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
    np.minimum.at(low, things, points)
    np.maximum.at(high, things, points)
    return things, np.stack([low, high], axis=1)
