"""The wide search: where else a scan might belong, when the prediction cannot be trusted."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import posed
from mbga_ros.core.poses import moved, twist_between
from mbga_ros.core.screened import associate
from mbga_ros.mapping.odometry.tracking import RigidScan
from mbga_ros.registration.observability import free_directions, without

CLEARLY_BETTER = 1.05  # in grip; in a corridor every place fits about as well

_STRIDE = math.radians(20)  # a start converges from about half of it
_FASTEST_TURN = 3.0  # rad/s
_GOOD_START = 0.7  # of the grip that a scan has on itself
_KERNEL_SCALE = 0.2  # of the finest cell


class Reach(NamedTuple):
    """How far a search goes from its guesses."""

    strides: int  # of turning, each way
    shifts: tuple[float, ...]  # in the widest cells
    finalists: int  # starts that go on to the finer levels
    thorough: bool  # also tilt the best starts, and judge all on two levels


# Most poor fits are a sharp turn, which is found at a fifth of the cost.
NEAR = Reach(2, (), 1, False)
FAR = Reach(4, (1.0, -1.0, 2.0, -2.0), 4, True)


def search(
    body: RigidScan, best: np.ndarray, guesses: list[np.ndarray], reach: Reach
) -> np.ndarray | None:
    """A pose that fits clearly better than `best`, from starts all around the guesses, or None."""
    top = max(body.level_for(math.inf), body.bottom)
    middle, bottom = max(top - 1, body.bottom), max(top - 3, body.bottom)
    side = body.local_map.leaf * 2**top
    loose = body.spring(side)  # holds only what nothing else does

    def ranked(starts: list[np.ndarray], first: int, last: int) -> list[tuple[float, np.ndarray]]:
        poses = [body.descend(start, first, last, loose) for start in starts]
        return sorted(((body.grip(pose, last), pose) for pose in poses), key=lambda each: -each[0])

    def distinct(found: list[tuple[float, np.ndarray]]) -> list[np.ndarray]:
        poses: list[np.ndarray] = []
        for _, pose in sorted(found, key=lambda each: -each[0]):
            is_new = all(body.distance(other, pose) > side / 8 for other in [best, *poses])
            poses += [pose] * (is_new and len(poses) < reach.finalists)
        return poses

    turns, shifts, tilts = _strides(body, side, reach)
    apart = guesses[:1] + [each for each in guesses[1:] if body.distance(guesses[0], each) > side]
    found = ranked(
        guesses + _stepped(apart, turns + shifts), top, middle if reach.thorough else top
    )
    found += ranked(_stepped([best, *distinct(found)], tilts), top, middle)
    finalists = ranked(distinct(found), middle, bottom)
    if reach.thorough:
        # In a cramped place the wide cells show no planes, and lead every start astray.
        near = _strides(body, body.local_map.leaf * 2**bottom, reach._replace(strides=1))
        finalists += ranked(guesses + _stepped(apart, near[0] + near[1]), bottom, bottom)
        finalists.sort(key=lambda each: -each[0])
    is_better = finalists and finalists[0][0] > CLEARLY_BETTER * body.grip(best, bottom)
    return finalists[0][1] if is_better else None


def first_move(body: RigidScan, unmoved: np.ndarray, seconds: float) -> np.ndarray:
    """The twist from `rest` to where a body fits, `seconds` into a run at an unknown speed.

    In a direction that the body leaves free, the twist is zero.
    """
    top = max(body.level_for(math.inf), body.bottom)
    pose = body.descend(body.rest, top, body.bottom, body.spring(body.radius))
    strides = min(int(_FASTEST_TURN * seconds / _STRIDE), NEAR.strides)
    own = RigidScan(body.deskewed.tree, body.deskewed, body.rest).grip(body.rest, body.bottom)
    # Always try the shifts: a LiDAR's rings look alike wherever it is, so rest fits too.
    for reach in (Reach(strides, FAR.shifts, 2, False), FAR):
        found = search(body, pose, [body.rest, unmoved], reach)
        pose = pose if found is None else found
        if body.grip(pose, body.bottom) > _GOOD_START * own:
            break
    cells = posed(body.cells(0), pose)
    residuals = associate(body.local_map, cells, _KERNEL_SCALE * body.deskewed.side)
    free = free_directions(cells, residuals, pose[:3, 3].copy(), body.radius)
    return without(free, body.radius) @ twist_between(body.rest, pose)


def _strides(body: RigidScan, side: float, reach: Reach) -> tuple[list[np.ndarray], ...]:
    """Twists that turn, shift and tilt a body, on its own axes: none is known to be up."""
    cells = body.cells(body.bottom)
    offsets = cells.centre - np.average(cells.centre, 0, cells.mass)
    flattest, *wide = np.linalg.eigh(offsets.T * cells.mass @ offsets)[1].T
    if body.local_map.dims == 2:
        flattest, *wide = np.eye(3)[::-1]
    angles = [sign * _STRIDE * count for count in range(1, reach.strides + 1) for sign in (1, -1)]
    tilts = angles[:2] if reach.thorough and body.local_map.dims == 3 else []
    return (
        [np.append(flattest * angle, np.zeros(3)) for angle in angles],
        [np.append(np.zeros(3), axis * shift * side) for axis in wide for shift in reach.shifts],
        [np.append(axis * angle, np.zeros(3)) for axis in wide for angle in tilts],
    )


def _stepped(poses: list[np.ndarray], twists: list[np.ndarray]) -> list[np.ndarray]:
    """Each pose after each twist in its own frame."""
    return [pose @ moved(np.eye(4), twist, np.zeros(3)) for pose in poses for twist in twists]
