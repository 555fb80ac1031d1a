"""Screened gravity down the levels of the trees, and the published stage that may precede it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbga_ros.core.cells import cut
from mbga_ros.core.published import HUBER, gravitate
from mbga_ros.core.solver import Outcome
from mbga_ros.multiview.ensemble import Ensemble, both_ways
from mbga_ros.multiview.point_pairs import match_term
from mbga_ros.registration.bodies import solve_poses
from mbga_ros.registration.terms import Pair, Term, plane_term

# In sides: how far off a pose may be as it enters a level, and the step at which the level ends.
# Then the most iterations.
_EXPLORING = 0.15, 1 / 50, 15
_FINISHING = 0.02, 1 / 500, 40
_DAMPING = 0.01  # of a set's mean stiffness: on coarse cells it must not slide down a corridor
_MATCH_WIDTH = 0.3  # of the side: a match of weight 1000 is then as stiff as a few cells
_ROUGH_THETA = 4.0  # the published stage only has to bring the sets within range
_ROUGH_CELLS, _FEWEST_ROUGH_CELLS = 9000, 150  # for all sets together, and for each
_ROUGH_RANGE = 20.0  # in radii. With unlimited range, one far stray would outweigh a whole set


class Matches(NamedTuple):
    """Points known to be the same in every set."""

    rows: np.ndarray  # (L, M)
    points: np.ndarray  # (L, M, 3)
    weight: float


class Path(NamedTuple):
    """Poses, and the stages that led to them."""

    poses: np.ndarray
    stages: tuple[tuple[str, Outcome], ...] = ()

    def then(self, name: str, poses: np.ndarray, outcome: Outcome) -> "Path":
        return Path(poses, (*self.stages, (name, outcome)))


@dataclass(frozen=True)
class Descent:
    """The ways to move an ensemble. `tick` is told the name of each stage as it goes."""

    ensemble: Ensemble
    matches: Matches | None
    tick: Callable[[str], None]

    def explore(self, path: Path, widest: float, last: int) -> Path:
        """Align a sample of the cells, from the side `widest` down to the level `last`."""
        for level in range(max(self.ensemble.level_of(widest), last), last - 1, -1):
            path = self._solve_level(
                path, level, self.ensemble.neighbours(path.poses, level), False
            )
        return path

    def finish(self, path: Path, first: int, last: int, pairs: Collection[Pair]) -> Path:
        """Align all cells of these pairs, from the level `first` down to `last`."""
        for level in range(first, last - 1, -1):
            path = self._solve_level(path, level, list(pairs), True)
        return path

    def published(self, path: Path) -> Path:
        """Minimise the published energy, with small cells standing in for their points."""
        most = max(_ROUGH_CELLS // len(self.ensemble), _FEWEST_ROUGH_CELLS)
        sets, masses = zip(
            *(self._rough(body, most) for body in range(len(self.ensemble))), strict=True
        )
        dims = self.ensemble.dims
        return path.then(
            "published, on cells",
            *gravitate(sets, masses, path.poses, dims, _ROUGH_THETA, HUBER, self.tick),
        )

    def matched(self, path: Path, matches: Matches) -> Path:
        """Bring the matches together, from however far."""
        cells = self.ensemble.sampled_cells(self.ensemble.level_of(1.0))
        poses = path.poses.copy()
        poses[:, :3, 3] = -np.einsum("lij,lj->li", poses[:, :3, :3], matches.points.mean(1))

        def energy(poses: np.ndarray, pivots: np.ndarray) -> Term:
            return match_term(matches.points, poses, pivots, 1.0, 1.0)

        return path.then("matches", *solve_poses(energy, cells, poses, 1.0, 1e-5, 100))

    def _solve_level(self, path: Path, level: int, pairs: list[Pair], finishing: bool) -> Path:
        ensemble, side, matches = self.ensemble, self.ensemble.side(level), self.matches
        cells = ensemble.cells(level) if finishing else ensemble.sampled_cells(level)
        kernel_scale, step, iterations = _FINISHING if finishing else _EXPLORING
        name = f"screened, cells of {side:g} radii" + ("" if finishing else ", sampled")
        directed = both_ways(pairs)
        total = sum(cells[a].mass.sum() for a, _ in directed) or 1.0

        def energy(poses: np.ndarray, pivots: np.ndarray) -> Term:
            self.tick(name)
            term = plane_term(
                ensemble.trees, cells, poses, pivots, directed, kernel_scale * side, lenient=True
            )
            hessian = term.hessian
            if not finishing:
                damping = _DAMPING * hessian.diagonal().reshape(-1, 6)[:, 3:].mean(1).repeat(6)
                hessian = hessian + (sparse.diags if sparse.issparse(hessian) else np.diag)(damping)
            # The share of the mass that is not yet on planes.
            term = term._replace(hessian=hessian, misfit=1 + term.misfit / total)
            if not matches:
                return term
            stiffness = matches.weight / (_MATCH_WIDTH * side) ** 2
            return term.plus(
                match_term(matches.points, poses, pivots, stiffness, kernel_scale * side)
            )

        return path.then(
            name, *solve_poses(energy, cells, path.poses, side, step * side, iterations)
        )

    def _rough(self, body: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        index = self.ensemble.indexes[body]
        points, masses = index.points, self.ensemble.masses[body][index.rows]
        for level in range(index.tree.levels):
            if len(points) <= most:
                break
            points, _, masses, *_ = cut(index.tree, level, 0.0, 1.0)
        distances = np.linalg.norm(points, axis=1)
        near = distances <= _ROUGH_RANGE * max(1.0, np.median(distances))
        return points[near], masses[near]
