"""Where else a body might belong, when no guess is near enough for `coarse_to_fine`.

A search proposes starts, registers each, and keeps the best that are distinct. Starts come from
a grid around some guesses (here), from `plane_votes`, or from `place_descriptors`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import moved
from mbga_ros.core.tree import Tree
from mbga_ros.registration.coarse_to_fine import Prior, Source, coarse_to_fine, level_for
from mbga_ros.registration.fitness import fitness_at

CLEARLY_BETTER = 1.05  # in constraint strength; in a corridor every place fits about as well
STRIDE = math.radians(20)  # a start converges from about half of it


class Candidate(NamedTuple):
    """A pose, and how promising it is."""

    score: float
    pose: np.ndarray  # T_target_source


class Reach(NamedTuple):
    """How far a search goes from its guesses."""

    strides: int  # of turning, each way
    shifts: tuple[float, ...]  # in the widest cells
    finalists: int  # starts that go on to the finer levels
    thorough: bool  # also tilt the best starts, and judge all on two levels


# Most poor fits are a sharp turn, which is found at a fifth of the cost.
NEAR = Reach(2, (), 1, False)
FAR = Reach(4, (1.0, -1.0, 2.0, -2.0), 4, True)


def registered(
    target: Tree,
    source: Source,
    starts: Iterable[np.ndarray],
    top: int,
    bottom: int,
    prior: Prior | None = None,
) -> list[Candidate]:
    """Where each start leads, with its constraint strength on the level `bottom`."""
    poses = (coarse_to_fine(target, source, start, top, bottom, prior) for start in starts)
    cells = source.cells(bottom)
    return [Candidate(fitness_at(target, cells, pose, bottom).strength, pose) for pose in poses]


def distinct(
    candidates: Iterable[Candidate],
    count: int,
    is_same: Callable[[np.ndarray, np.ndarray], bool],
    known: Sequence[np.ndarray] = (),
) -> list[np.ndarray]:
    """The best `count` poses that are the same neither as a better one nor as a `known` one."""
    poses: list[np.ndarray] = []
    for _, pose in sorted(candidates, key=lambda each: -each.score):
        if len(poses) == count:
            break
        if not any(is_same(other, pose) for other in (*known, *poses)):
            poses.append(pose)
    return poses


def search(
    target: Tree,
    source: Source,
    best: np.ndarray,
    guesses: Sequence[np.ndarray],
    reach: Reach,
    finest: int,
) -> np.ndarray | None:
    """A pose that fits clearly better than `best`, from starts all around the guesses, or None.

    No level is finer than `finest`. The first guess holds the directions that nothing else does.
    """
    top = max(level_for(target, source), finest)
    middle, bottom = max(top - 1, finest), max(top - 3, finest)
    side = target.leaf * 2**top
    loose = source.prior(guesses[0], side)
    apart = [guesses[0], *(each for each in guesses if source.distance(guesses[0], each) > side)]

    def tried(starts: Iterable[np.ndarray], first: int, last: int) -> list[Candidate]:
        return registered(target, source, starts, first, last, loose)

    def leaders(found: list[Candidate]) -> list[np.ndarray]:
        return distinct(
            found, reach.finalists, lambda a, b: source.distance(a, b) <= side / 8, [best]
        )

    axes = _axes(source, finest, target.dims)
    starts = [*guesses, *_around(apart, _grid(axes, reach.strides, reach.shifts, side))]
    found = tried(starts, top, middle if reach.thorough else top)
    if reach.thorough and target.dims == 3:
        tilts = [np.append(axis * turn, np.zeros(3)) for axis in axes[1:] for turn in _turns(1)]
        found += tried(_around([best, *leaders(found)], tilts), top, middle)
    finalists = tried(leaders(found), middle, bottom)
    if reach.thorough:
        # In a cramped place the wide cells show no planes, and lead every start astray.
        near = _grid(axes, 1, reach.shifts, target.leaf * 2**bottom)
        finalists += tried([*guesses, *_around(apart, near)], bottom, bottom)
    if not finalists:
        return None
    strength, pose = max(finalists, key=lambda each: each.score)
    to_beat = CLEARLY_BETTER * fitness_at(target, source.cells(bottom), best, bottom).strength
    return pose if strength > to_beat else None


def _axes(source: Source, level: int, dims: int) -> np.ndarray:
    """The source's own axes as rows, the flattest first: none is known to be up."""
    if dims == 2:
        return np.eye(3)[::-1]
    cells = source.cells(level)
    offsets = cells.centre - np.average(cells.centre, 0, cells.mass)
    return np.linalg.eigh(offsets.T * cells.mass @ offsets)[1].T


def _turns(strides: int) -> list[float]:
    return [sign * STRIDE * count for count in range(1, strides + 1) for sign in (1, -1)]


def _grid(axes: np.ndarray, strides: int, shifts: Sequence[float], side: float) -> list[np.ndarray]:
    """Twists that turn about the flattest axis, or shift along another."""
    return [np.append(axes[0] * turn, np.zeros(3)) for turn in _turns(strides)] + [
        np.append(np.zeros(3), axis * shift * side) for axis in axes[1:] for shift in shifts
    ]


def _around(poses: Sequence[np.ndarray], twists: list[np.ndarray]) -> list[np.ndarray]:
    """Each pose after each twist in its own frame."""
    return [pose @ moved(np.eye(4), twist, np.zeros(3)) for pose in poses for twist in twists]
