"""Whether sets really lie on each other, or have only come to rest nearby."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import in_parallel
from mbga_ros.core.planes import Survey, survey
from mbga_ros.core.poses import inverse, transformed, twist_scale
from mbga_ros.core.tree import Tree
from mbga_ros.multiview.ensemble import Ensemble, both_ways
from mbga_ros.registration.bodies import extent
from mbga_ros.registration.fitness import shares_by_direction
from mbga_ros.registration.terms import Pair

_BEST_JUDGED = 0.125  # in radii: larger cells are poor at telling a fit from a near miss
_COARSEST = 0.5  # but only they show the planes of a very noisy set
_JUDGED_SHARE, _FINEST_SHARE = 0.7, 0.93  # of the planes that the best level shows
_FEWEST_PLANES = 0.15  # a cloud that fills a volume shows less, by chance
_CHANCE_PLANARITY, _CLEAR_PLANARITY = 0.7, 0.9  # a few scattered points often reach the first
_HEAVIEST = 8.0  # in points: beyond it a cell is no better evidence, however dense
_ON_PLANE = 0.1  # of a cell's side. A cell that is near a plane by chance scores about 0.2
LEAST_OVERLAP = 0.02
LEAST_STRENGTH = 0.002  # noise in the normals of a bare plane gives less
_MISS_COST = 0.4  # so that more overlap of a worse kind does not win


class PairFit(NamedTuple):
    """How two sets meet.

    The grades lie between what right and wrong minima measure on objects, rooms and streets.
    """

    on: float  # the share of their planes that lie on the other's
    near: float  # and that have one in range
    agreement: float  # on / near, among the planes that hold the worst direction
    strength: (
        float  # constraint strength: the share that lie on the other's and hold the loosest way
    )

    @property
    def score(self) -> float:
        """Higher for a better alignment of the same sets."""
        return self.on - _MISS_COST * self.near

    @property
    def plausible(self) -> bool:
        """More planes coincide than chance explains."""
        return self.on >= LEAST_OVERLAP and self.on >= 0.45 * self.near

    @property
    def sound(self) -> bool:
        """They coincide in every direction: a floor alone agrees wherever it slides."""
        # Outliers lower the agreement of a right fit too, but leave its strength.
        agrees = self.agreement >= (0.07 if self.strength >= 0.005 else 0.14)
        return self.on >= 0.04 and self.on >= 0.55 * self.near and agrees

    @property
    def clear(self) -> bool:
        """So well, and so firmly, that no other start is worth trying."""
        return self.sound and self.on >= 0.1 and self.agreement >= 0.3 and self.holds

    @property
    def holds(self) -> bool:
        """No direction is left free."""
        return self.strength >= LEAST_STRENGTH

    @property
    def merit(self) -> float:
        """Ranks sound fits: more planes coincide, most of all those that hold the loosest way."""
        return float(self.score * (self.strength * self.agreement) ** 0.5)


class _OwnPlanes(NamedTuple):
    """A set's cells, and its own plane around each: a true partner must show the same."""

    cells: Cells
    own: Survey
    weights: np.ndarray  # zero for outliers, edges and bushes; they sum to the share of planes


class Judge:
    """Measures the fit of pairs at the level where an ensemble's planes are clearest."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        levels = [
            [
                _own_planes(*each)
                for each in zip(ensemble.trees, ensemble.sampled_cells(level), strict=True)
            ]
            for level in range(ensemble.level_of(_COARSEST) + 1)
        ]
        shares = np.array([np.mean([each.weights.sum() for each in level]) for level in levels])
        clear = np.flatnonzero(shares >= _JUDGED_SHARE * shares.max())
        self.level = int(max(clear[clear <= ensemble.level_of(_BEST_JUDGED)], default=clear[0]))
        # In smaller cells noise, and the lines of a scanner, pass for planes and mislead.
        finest = np.flatnonzero(shares >= _FINEST_SHARE * shares.max())[0]
        self.finest = min(int(finest), self.level)
        self.has_planes = bool(shares[self.level] >= _FEWEST_PLANES)
        self._own_planes = levels[self.level]
        self._extents = [extent(each.cells) for each in self._own_planes]

    def fits(
        self, poses: np.ndarray, between: tuple[Collection[int], ...] = ()
    ) -> dict[Pair, PairFit]:
        """The fit of each pair of neighbours, or of those with a set in each of two groups."""
        pairs = [
            (a, b)
            for a, b in self.ensemble.neighbours(poses, self.level)
            if all(a in group or b in group for group in between)
        ]
        found = in_parallel(lambda index: self._fit(poses, pairs[index]), len(pairs))
        return dict(zip(pairs, found, strict=True))

    def _fit(self, poses: np.ndarray, pair: Pair) -> PairFit:
        smaller = min(pair, key=lambda body: self._extents[body][1])
        centre, radius = self._extents[smaller]
        pivot = transformed(poses[smaller], centre)
        information = np.mean(
            [self._information(poses, *way, pivot) for way in both_ways([pair])], 0
        )
        on, near = information[:, 3:, 3:].trace(axis1=1, axis2=2)
        scale = twist_scale(max(radius, self.ensemble.side(self.level)))
        free = [2, 3, 4] if self.ensemble.dims == 2 else list(range(6))
        met, in_range = (information / scale / scale[:, None])[:, free][:, :, free]
        # A direction that next to nothing constrains takes the agreement of the whole.
        little = 1e-3 * np.eye(len(free))
        agreement = shares_by_direction(met + on * little, in_range + (near + 1e-12) * little)[0][0]
        return PairFit(on, near, agreement, eigvalsh(met)[0])

    def _information(self, poses: np.ndarray, a: int, b: int, pivot: np.ndarray) -> np.ndarray:
        """Sums of j j^T in the common frame: over a's planes that lie on b's, and that are near."""
        cells, own, weights = self._own_planes[a]
        T_b_common = inverse(poses[b])
        T_b_a = T_b_common @ poses[a]
        cells = posed(cells, T_b_a)
        other = survey(self.ensemble.trees[b], cells)
        cosines = np.einsum("ij,ij->i", own.normal @ T_b_a[:3, :3].T, other.normal)
        # A curved plane passes beside its own cells too.
        misses = other.offset - np.sign(cosines) * own.offset
        near = weights * other.planarity / max(weights.sum(), 1e-12)
        on = near * np.exp(-((misses / _ON_PLANE) ** 2)) * cosines**4
        normals = own.normal @ poses[a][:3, :3].T
        arms = transformed(poses[b], cells.centre) - pivot
        jacobians = np.hstack([np.cross(arms, normals), normals])
        return np.array([jacobians.T * share @ jacobians for share in (on, near)])


def _own_planes(tree: Tree, cells: Cells) -> _OwnPlanes:
    own = survey(tree, cells)
    clear = (own.planarity - _CHANCE_PLANARITY) / (_CLEAR_PLANARITY - _CHANCE_PLANARITY)
    evidence = np.minimum(cells.mass, _HEAVIEST)
    return _OwnPlanes(cells, own, np.clip(clear, 0, 1) * evidence / evidence.sum())
