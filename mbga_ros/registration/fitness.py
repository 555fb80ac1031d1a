"""How well a body lies on a tree's planes, and how firmly those constrain it.

All is read from sums of n n^T over planes, since a count cannot tell: a floor fits anywhere.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import brief
from mbga_ros.core.screened import Residuals, associate
from mbga_ros.core.tree import Tree

_KERNEL_SCALE = 0.05  # of the level's side: narrower than a solve's, so that near misses show


class Fitness(NamedTuple):
    """Each is from 0 to 1."""

    overlap: float  # the share of the mass that lies on planes
    strength: float  # constraint strength: on flat ones, and greatest when they face all ways
    agreement: float  # the strength, over what it would be if all planes in range were met


def fitness_at(target: Tree, cells: Cells, pose: np.ndarray, level: int) -> Fitness:
    """That of a level's cells at T_target_source = `pose`."""
    placed = posed(cells, pose)
    return fitness_of(placed, associate(target, placed, _KERNEL_SCALE * target.leaf * 2**level))


def fitness_of(cells: Cells, residuals: Residuals) -> Fitness:
    """That of cells which are associated already."""
    total = float(cells.mass.sum())
    if not total:
        return Fitness(0.0, 0.0, 0.0)
    met, possible = map(_all_ways, normal_scatter(residuals, cells.mass))
    overlap = float(cells.mass @ residuals.robust_weight) / total
    return Fitness(overlap, met / residuals.dims / total, met / possible if possible else 0.0)


@brief
def normal_scatter(residuals: Residuals, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums of weight * planarity * n n^T: over the planes that are met, and over all in range."""
    met, in_range = np.zeros((3, 3)), np.zeros((3, 3))
    for row in range(len(weights)):
        weight = weights[row] * residuals.planarity[row]
        for a in range(3):
            for b in range(3):
                facing = weight * residuals.normal[row, a] * residuals.normal[row, b]
                in_range[a, b] += facing
                met[a, b] += facing * residuals.robust_weight[row]
    return met, in_range


def shares_by_direction(met: np.ndarray, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the `possible` constraint that is `met`, from the worst direction to the best.

    Also those directions, as orthonormal rows: the first k span the k worst.
    """
    shares, directions = eigh(met, possible, check_finite=False)
    return shares, np.linalg.qr(directions)[0].T


def _all_ways(scatter: np.ndarray) -> float:
    """(sum of the roots of its eigenvalues)^2: a few planes that face a new way count for much."""
    return sum(abs(way) ** 0.5 for way in lapack.dsyev(scatter, compute_v=False)[0].tolist()) ** 2
