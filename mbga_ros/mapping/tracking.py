"""Brings a new scan, as one rigid body, within reach of the field's finest cells."""

import math

import numpy as np

from mbga_ros.core.bodies import attract
from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import in_parallel
from mbga_ros.core.poses import inverse, moved, twist_between, twist_scale
from mbga_ros.core.screened import feel
from mbga_ros.core.tree import Tree
from mbga_ros.mapping.degeneracy import free_directions, without
from mbga_ros.mapping.fit import fit_of
from mbga_ros.mapping.layout import Layout

_SLACK = 0.2  # of the level's side
_ITERATIONS = 4  # on each level
_WIDEST = 0.45  # of the scan's radius: larger cells show no sheets
_TURNS = np.radians([20, -20, 40, -40, 60, -60])
_SHIFTS = (1.0, -1.0, 2.0, -2.0)  # in the widest cells
_FINALISTS = 4
CLEARLY_BETTER = 1.05  # in grip; in a corridor every place fits about as well


class Body:
    """A laid-out scan, seen from `rest`: the predicted T_odom_body in the middle of the sweep."""

    def __init__(self, field: Tree, layout: Layout, rest: np.ndarray) -> None:
        self.field, self.layout, self.rest = field, layout, rest
        self.radius = layout.scan.radius
        self._cells: dict[int, Cells] = {}
        self.bottom = self.level_for(2 * layout.side)  # the joint alignment takes over below it

    def cells(self, level: int) -> Cells:
        """Its cells, in its own frame."""
        if level not in self._cells:
            self._cells[level] = posed(self.layout.cells(level), inverse(self.rest))
        return self._cells[level]

    def spring(self, distance: float) -> np.ndarray:
        """A stiffness that lets its points move by about `distance`."""
        return np.diag(twist_scale(self.radius) ** 2) / distance**2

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
    middle, bottom = max(top - 1, body.bottom), max(top - 3, body.bottom)
    for level in range(bottom, top + 1):
        body.cells(level)  # before the threads ask for them
    starts = [*guesses, *_around(body, guesses[0], side)]
    loose = body.spring(side)  # only holds what nothing else does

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
    return pose if grip > CLEARLY_BETTER * body.grip(best, bottom) else None


def first_move(body: Body) -> np.ndarray:
    """The twist from `rest` to where a body fits, when nothing is known of its speed.

    In a direction that the body leaves free, the twist is zero.
    """
    pose = body.descend(body.rest, body.level_for(np.inf), body.bottom, body.spring(body.radius))
    found = search(body, pose, [body.rest])
    pose = pose if found is None else found
    cells = posed(body.cells(0), pose)
    pulls = feel(body.field, cells, _SLACK * body.layout.side)
    free = free_directions(cells, pulls, pose[:3, 3].copy(), body.radius)
    return without(free, body.radius) @ twist_between(body.rest, pose)


def _around(body: Body, pose: np.ndarray, side: float) -> list[np.ndarray]:
    """Starts turned about, and shifted along, the scan's own axes: none is known to be up."""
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
