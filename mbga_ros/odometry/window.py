"""The window: MBGA proper. The newest keyframes of each sensor are aligned jointly.

All are in the local map's one tree. Each has its own mass shadowed and is associated anew
with all the rest, newer keyframes too. A residual acts on its keyframe and, the other way, on those
that form its plane. One Levenberg-Marquardt step then moves them all. The oldest is anchored.

Other threads associate while the next scans are tracked, since both only read the tree. The step is
taken a fixed number of scans later, so that a run repeats exactly.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import begun, brief, kernel
from mbga_ros.core.poses import IN_PLANE, adjoint, inverse, moved, twist_between, twist_scale
from mbga_ros.core.screened import Shadow
from mbga_ros.core.solver import System, minimise
from mbga_ros.core.tree import Tree
from mbga_ros.odometry.filter.state import State, pose_at
from mbga_ros.odometry.local_map import LocalMap, move_mass
from mbga_ros.odometry.residuals import (
    Rows,
    energy_after,
    evidence_about,
    normal_equations,
    planes_for,
    rows_of,
)
from mbga_ros.odometry.scan_tree import ScanPoints, cells_of, deskewed, sensor_sweep

_KERNEL_SCALE = 0.025  # of a cell's side
_PER_SCAN = 2  # keyframes that are associated in the time that a scan takes
_REUSED = 2.0  # on a normal's variance: keyframes meet the same planes' errors again and again


@dataclass(eq=False)
class Keyframe:
    """A scan whose mass is in the local map."""

    sensor: str
    pose: np.ndarray  # T_odom_body in the middle of its sweep
    correction: np.ndarray  # what has moved it there since it was inserted
    surroundings: np.ndarray  # and what has moved the mass that the next scans were matched with
    is_anchored: bool = False


class _Loose(NamedTuple):
    keyframe: Keyframe
    column: int  # in the local map
    cells: Cells  # as inserted
    sensor: np.ndarray  # T_odom_sensor, likewise
    before: Keyframe
    step: np.ndarray  # from that one, as tracked
    information: np.ndarray  # of that step


class _Problem(NamedTuple):
    """The unknowns are a twist of each loose keyframe about `pivot`."""

    tree: Tree
    owners: np.ndarray
    columns: np.ndarray  # each keyframe's, of those
    pivot: np.ndarray
    radius: float
    scale: float  # the kernel's


class _Planes(NamedTuple):
    """One keyframe's residuals, and their sums."""

    rows: Rows
    hessian: np.ndarray
    gradient: np.ndarray


class Window:
    """It holds `size` keyframes of each sensor."""

    def __init__(self, size: int, leaf: float, dims: int) -> None:
        self.local_map, self._size = LocalMap(leaf, dims), size
        self.newest: Keyframe | None = None
        self._loose: list[_Loose] = []
        self._unaligned: set[str] = set()  # the sensors with a keyframe since the last alignment
        self._step: Callable[[], np.ndarray] | None = None  # ends the alignment that is under way
        self._patience = 0  # keyframes' worth of time that it still has
        self._movable = IN_PLANE if dims == 2 else np.ones(6)

    def add(
        self, sensor: str, scan: ScanPoints, state: State, error: float, detailed: bool
    ) -> Keyframe:
        """Insert a scan where the state has it, once `work` has ended the last alignment.

        `error` is the deviation of the tracked step from the last keyframe, in metres.
        """
        sweep, pose = sensor_sweep(state, scan), pose_at(state, (scan.first + scan.last) / 2)
        tree, before = deskewed(scan, sweep), self.newest
        keyframe = self.newest = Keyframe(sensor, pose, np.eye(4), np.eye(4))
        column = self.local_map.insert(tree, pose[:3, 3], scan.radius)
        if before is None or self._size == 1:  # there is nothing to align it with
            self.local_map.anchor(column)
            keyframe.is_anchored = True
            return keyframe
        step, information = (
            inverse(before.pose) @ pose,
            np.diag((twist_scale(scan.radius) / error) ** 2),
        )
        cells, view = cells_of(scan, tree, scan.level, detailed), sweep.poses[len(sweep.poses) // 2]
        self._loose.append(_Loose(keyframe, column, cells, view, before, step, information))
        # Once for each round of the sensors, or the work would grow with the square of their count.
        sensors = {each.keyframe.sensor for each in self._loose}
        if sensor in self._unaligned or self._unaligned | {sensor} >= sensors:
            self._step, self._unaligned = self._alignment(scan, detailed), set()
            self._patience = len(self._loose)
        else:
            self._unaligned.add(sensor)
        return keyframe

    def work(self, is_urgent: bool = False) -> np.ndarray | None:
        """Call it after each scan. If the alignment is due, end it and return the map's move."""
        self._patience -= _PER_SCAN
        if self._step is None or (self._patience > 0 and not is_urgent):
            return None
        step, self._step = self._step, None
        return step()

    def _alignment(self, newest: ScanPoints, detailed: bool) -> Callable[[], np.ndarray]:
        """One step for each round of keyframes, so each gets as many as the window is long."""
        local, loose, scale = self.local_map, self._loose, _KERNEL_SCALE * newest.side
        pivot, columns = loose[-1].keyframe.pose[:3, 3].copy(), [each.column for each in loose]
        problem = _Problem(local.tree, local.owners, np.array(columns), pivot, newest.radius, scale)

        def planes_of(body: int) -> _Planes:
            each = loose[body]
            placed = each.cells, each.keyframe.correction, each.sensor
            climbs = detailed and each is loose[-1]
            return _planes_of(problem, body, local.shadow(each.column), *placed, climbs)

        planes = begun(planes_of, len(loose))
        return lambda: self._stepped(problem, planes(), newest.side)

    def _stepped(self, problem: _Problem, planes: list[_Planes], reach: float) -> np.ndarray:
        local, loose, pivot, scale = self.local_map, self._loose, problem.pivot, problem.scale
        held, pull = self._steps(pivot)

        def energy(step: np.ndarray) -> float:
            on_planes = sum(energy_after(each.rows, step, scale) for each in planes)
            return on_planes + step @ (pull + held @ step / 2)

        def move(step: np.ndarray) -> None:
            twists = step.reshape(-1, 6) * self._movable
            shared = twists.cumsum(axis=0) / len(twists)
            for each, twist, common in zip(loose, twists, shared, strict=True):
                keyframe = each.keyframe
                keyframe.surroundings = moved(keyframe.surroundings, common, pivot)
                keyframe.pose = moved(keyframe.pose, twist, pivot)
                keyframe.correction = moved(keyframe.correction, twist, pivot)
                move_mass(local.tree, local.loose[each.column], keyframe.correction)

        hessian = sum((each.hessian for each in planes), held)
        gradient = sum((each.gradient for each in planes), pull)
        system = System(hessian, gradient, energy(np.zeros(len(pull))), energy)
        scales = np.tile(twist_scale(problem.radius), len(loose))
        minimise(lambda: system, move, scales, reach, scale / 10, iterations=1)
        self._anchor_oldest()
        return loose[-1].keyframe.surroundings

    def _steps(self, pivot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian and gradient that hold each step between keyframes to what was tracked."""
        bodies = {each.keyframe: body for body, each in enumerate(self._loose)}
        held, pull = np.zeros((6 * len(bodies),) * 2), np.zeros(6 * len(bodies))
        for body, each in enumerate(self._loose):
            old, goal = bodies.get(each.before, -1), each.before.pose @ each.step
            _add_step(held, pull, old, body, goal, each.keyframe.pose, each.information, pivot)
        return held, pull

    def _anchor_oldest(self) -> None:
        """Make room for one more keyframe of each sensor."""
        left = Counter(each.keyframe.sensor for each in self._loose)
        for each in self._loose:
            if left[each.keyframe.sensor] >= self._size:
                left[each.keyframe.sensor] -= 1
                self.local_map.anchor(each.column)
                each.keyframe.is_anchored = True
        self._loose = [each for each in self._loose if not each.keyframe.is_anchored]


@brief
def _add_step(
    hessian: np.ndarray,
    gradient: np.ndarray,
    old: int,
    new: int,
    goal: np.ndarray,
    pose: np.ndarray,
    information: np.ndarray,
    pivot: np.ndarray,
) -> None:
    """The prior that the body `new`, at `pose`, is at the `goal` that moves with the body `old`."""
    frame = np.eye(4)
    for k in range(3):
        frame[k, 3] = pivot[k] - pose[k, 3]
    weighted = adjoint(frame).T @ information
    block, slope = weighted @ adjoint(frame), weighted @ twist_between(goal, pose)
    for first, sign in ((new, 1), (old, -1)):
        for a in range(6 * (first >= 0)):
            gradient[6 * first + a] += sign * slope[a]
            for second, other in ((new, 1), (old, -1)):
                for b in range(6 * (second >= 0)):
                    hessian[6 * first + a, 6 * second + b] += sign * other * block[a, b]


@kernel
def _planes_of(
    problem: _Problem,
    body: int,
    shadow: Shadow,
    inserted: Cells,
    correction: np.ndarray,
    sensor: np.ndarray,
    climbs: bool,
) -> _Planes:
    """One keyframe against all other mass."""
    tree, owners, columns, pivot, radius, scale = problem
    cells = posed(inserted, correction)
    residuals = planes_for(tree, shadow, cells, sensor, scale, climbs)[0]
    for row in range(len(cells.mass)):
        residuals.normal_variance[row] *= _REUSED
    jacobians = evidence_about(cells, residuals, sensor, pivot, radius).jacobians
    rows = rows_of(residuals, jacobians, scale, len(columns))
    for row, cell in enumerate(rows.cell):
        for corner in range(8):
            source = residuals.source[cell, corner]
            if source < 0:
                break
            for other, column in enumerate(columns):
                rows.shares[row, other] -= residuals.share[cell, corner] * owners[source, column]
        rows.shares[row, body] = 1
    hessian, gradient = normal_equations(rows, np.zeros(6 * len(columns)), scale)
    return _Planes(rows, hessian, gradient)
