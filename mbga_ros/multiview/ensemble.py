"""Sets with their trees, at every level of detail, and which of them lie near each other."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from mbga_ros.core.cells import Cells, cut, spread_rows
from mbga_ros.core.kernels import in_parallel
from mbga_ros.core.neighbours import Index, build_index, leaf_side
from mbga_ros.core.poses import transformed
from mbga_ros.registration.terms import Pair

_CROWD = 8  # fewer points show no plane, so their cell is not opened
_DENSE_SHARE = 0.25  # the densest part of a set, which may be more crowded than that in a leaf
_LARGEST_SIDE = 8.0  # in radii, so that a search for neighbours can cover a whole set
_COARSEST_LEAF = 0.25
_MOST_SAMPLED = 1500  # for each set
_PARTNERS = 8  # for each set; more pairs cost time and add little


class Ensemble:
    """Trees of one leaf size over sets of radius about 1. A level's cells have `side(level)`."""

    def __init__(
        self, sets: Sequence[np.ndarray], masses: Sequence[np.ndarray], dims: int, leaf: float = 0.0
    ) -> None:
        if not leaf:
            sides = in_parallel(
                lambda i: leaf_side(sets[i], dims, _CROWD, 1 - _DENSE_SHARE), len(sets)
            )
            leaf = min(sorted(sides)[(len(sets) - 1) // 2], _COARSEST_LEAF)
        self.dims, self.leaf, self.masses = dims, leaf, masses
        levels = self.level_of(_LARGEST_SIDE) + 1
        self.indexes: list[Index] = in_parallel(
            lambda i: build_index(sets[i], masses[i], leaf, levels, dims), len(sets)
        )
        self.trees = [index.tree for index in self.indexes]
        self._sampled: dict[int, list[Cells]] = {}

    def __len__(self) -> int:
        return len(self.trees)

    def side(self, level: int) -> float:
        return self.leaf * 2**level

    def level_of(self, side: float) -> int:
        return max(round(math.log2(side / self.leaf)), 0)

    def cells(self, level: int) -> list[Cells]:
        """Each set's cells: of this level where it is dense, and larger where it is not."""
        return [cut(tree, level, float(_CROWD), 1.0) for tree in self.trees]

    def sampled_cells(self, level: int) -> list[Cells]:
        """Few enough of those cells to try a start quickly."""
        if level not in self._sampled:
            self._sampled[level] = [_sample(cells) for cells in self.cells(level)]
        return self._sampled[level]

    def neighbours(self, poses: np.ndarray, level: int) -> list[Pair]:
        """The pairs a < b that share the most space, and those that keep the rest connected."""
        side = 2 * self.side(level)
        placed = [
            transformed(p, c.centre) for p, c in zip(poses, self.sampled_cells(level), strict=True)
        ]
        owners = np.repeat(np.arange(len(self)), list(map(len, placed)))
        # Two staggered grids, so that planes on either side of one grid's wall still meet.
        scaled = np.vstack(placed) / side
        places = np.floor([scaled, scaled + 0.5]).astype(np.int64)
        keys = 2 * (places @ (1, 1 << 20, 1 << 40)) + [[0], [1]]
        voxels = np.unique(keys.ravel(), return_inverse=True)[1]
        holds = sparse.csr_matrix((np.ones(len(voxels)), (np.tile(owners, 2), voxels))).sign()
        shared = (holds @ holds.T).toarray()
        shared /= np.sqrt(np.outer(shared.diagonal(), shared.diagonal()))
        np.fill_diagonal(shared, 0)
        chosen = minimum_spanning_tree(-shared).toarray() < 0
        np.put_along_axis(chosen, np.argsort(-shared, 1, kind="stable")[:, :_PARTNERS], True, 1)
        return [
            (a, b) for a, b in np.argwhere(np.triu((chosen | chosen.T) & (shared > 0))).tolist()
        ]


def _sample(cells: Cells) -> Cells:
    rows = spread_rows(len(cells.mass), _MOST_SAMPLED)
    return Cells(*(column[rows] for column in cells))


def both_ways(pairs: Sequence[Pair]) -> list[Pair]:
    return [*pairs, *((b, a) for a, b in pairs)]


def groups_of(count: int, pairs: Sequence[Pair]) -> list[list[int]]:
    """The sets that these pairs join, the largest group first."""
    ends = np.array(pairs, int).reshape(-1, 2).T
    links = sparse.coo_matrix((np.ones(len(pairs)), (ends[0], ends[1])), (count, count))
    total, labels = connected_components(links, directed=False)
    groups = [np.flatnonzero(labels == label).tolist() for label in range(total)]
    return sorted(groups, key=len, reverse=True)
