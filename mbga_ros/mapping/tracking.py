"""Brings a new scan, as one rigid body, within reach of the field's finest cells."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.bodies import attract
from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import in_parallel, kernel
from mbga_ros.core.poses import inverse, moved, twist_between, twist_scale
from mbga_ros.core.screened import Pulls, feel
from mbga_ros.core.tree import Tree
from mbga_ros.mapping.layout import Layout

_SLACK = 0.2  # of the level's side
_ITERATIONS = 4  # on each level
_WIDEST = 0.45  # of the scan's radius: larger cells show no sheets
_TURNS = np.radians([20, -20, 40, -40, 60, -60])
_SHIFTS = (1.0, -1.0, 2.0, -2.0)  # in the widest cells
_FINALISTS = 4
_CLEARLY_BETTER = 1.05


class Fit(NamedTuple):
    """How well a scan lies on the field. Each is from 0 to 1."""

    overlap: float  # the share of its mass that lies on sheets
    grip: float  # likewise, but greatest when the sheets face all ways: a floor alone fits anywhere
    agreement: float  # the share in contact, of the mass that has a sheet in range


class Body:
    """A laid-out scan, seen from `rest`: the predicted T_odom_body in the middle of the sweep."""

    def __init__(self, field: Tree, layout: Layout, rest: np.ndarray) -> None:
        self.field, self.layout, self.rest = field, layout, rest
        self.radius = layout.scan.radius
        self._cells: dict[int, Cells] = {}

    def cells(self, level: int) -> Cells:
        """Its cells, in its own frame."""
        if level not in self._cells:
            self._cells[level] = posed(self.layout.cells(level), inverse(self.rest))
        return self._cells[level]

    def level_for(self, distance: float) -> int:
        """The finest level whose cells are this large, or the widest that shows sheets."""
        sides = min(distance, _WIDEST * self.radius) / self.field.leaf
        return min(max(math.ceil(math.log2(max(sides, 1)) - 0.5), 1), self.field.levels - 1)

    def descend(self, pose: np.ndarray, top: int, bottom: int, spring: np.ndarray) -> np.ndarray:
        """Let it settle on each level from `top` to `bottom`, tied to `rest` by `spring`."""
        for level in range(top, bottom - 1, -1):
            side = self.field.leaf * 2**level
            cells, slack = self.cells(level), _SLACK * side
            pose, _ = attract(
                self.field, cells, pose, self.radius, side, slack, _ITERATIONS, spring, self.rest
            )
        return pose

    def grip(self, pose: np.ndarray, level: int) -> float:
        """See `Fit`."""
        cells = posed(self.cells(level), pose)
        return fit_of(cells, feel(self.field, cells, _SLACK / 4 * self.field.leaf * 2**level)).grip

    def distance(self, start: np.ndarray, end: np.ndarray) -> float:
        """How far its points move from one pose to the other."""
        twist = twist_between(start, end) * twist_scale(self.radius)
        return math.sqrt(twist @ twist)


def search(body: Body, best: np.ndarray, guesses: list[np.ndarray]) -> np.ndarray | None:
    """A pose that fits clearly better than `best`, from starts all around the guesses, or None."""
    top = body.level_for(np.inf)
    side = body.field.leaf * 2**top
    middle, bottom = max(top - 1, 1), max(top - 3, 1)
    for level in range(bottom, top + 1):
        body.cells(level)  # before the threads ask for them
    starts = [*guesses, *_around(body, guesses[0], side)]
    loose = np.diag(twist_scale(body.radius) ** 2) / side**2  # only holds what nothing else does

    def scout(index: int) -> tuple[float, np.ndarray]:
        pose = body.descend(starts[index], top, middle, loose)
        return body.grip(pose, middle), pose

    finalists: list[np.ndarray] = []
    for _, pose in sorted(in_parallel(scout, len(starts)), key=lambda found: -found[0]):
        if all(body.distance(other, pose) > side / 8 for other in [best, *finalists]):
            finalists.append(pose)

    def finish(index: int) -> tuple[float, np.ndarray]:
        pose = body.descend(finalists[index], middle, bottom, loose)
        return body.grip(pose, bottom), pose

    results = in_parallel(finish, min(len(finalists), _FINALISTS))
    grip, pose = max(results, key=lambda found: found[0], default=(0.0, best))
    return pose if grip > _CLEARLY_BETTER * body.grip(best, bottom) else None


def _around(body: Body, pose: np.ndarray, side: float) -> list[np.ndarray]:
    """Starts turned about, and shifted along, the axes of the scan itself: none is known to be up."""
    cells = body.cells(body.level_for(np.inf))
    spread = np.cov(cells.centre.T, aweights=cells.mass) if len(cells.mass) > 3 else np.eye(3)
    flattest, *wide = (pose[:3, :3] @ np.linalg.eigh(spread)[1]).T
    if body.field.dims == 2:
        flattest, wide = np.array([0.0, 0.0, 1.0]), [axis * (1, 1, 0) for axis in wide]
    turns = [flattest * angle for angle in _TURNS]
    if body.field.dims == 3:
        turns += [axis * angle for axis in wide for angle in _TURNS[:2]]
    twists = [np.append(turn, np.zeros(3)) for turn in turns]
    twists += [np.append(np.zeros(3), axis * shift * side) for axis in wide for shift in _SHIFTS]
    return [moved(pose, twist, pose[:3, 3].copy()) for twist in twists]


def fit_of(cells: Cells, pulls: Pulls) -> Fit:
    """Judge the pulls on a scan's cells."""
    facing, in_range = _facing_sums(cells, pulls)
    total, touching = cells.mass.sum(), facing.trace()
    roots = np.sqrt(np.abs(np.linalg.eigvalsh(facing)))
    agreement = touching / in_range if in_range else 0.0
    return Fit(float(touching / total), float(roots.sum() ** 2 / total / 3), float(agreement))


@kernel
def _facing_sums(cells: Cells, pulls: Pulls) -> tuple[np.ndarray, float]:
    """The sum of m n n^T over the mass in contact, and the mass that has a sheet in range."""
    facing, in_range = np.zeros((3, 3)), 0.0
    for row in range(len(cells.mass)):
        mass = cells.mass[row] * pulls.flatness[row]
        in_range += mass
        for a in range(3):
            for b in range(3):
                facing[a, b] += (
                    mass * pulls.contact[row] * pulls.normal[row, a] * pulls.normal[row, b]
                )
    return facing, in_range
