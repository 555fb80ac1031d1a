"""Brings a new scan, as one rigid body, within reach of the field's finest cells."""

import math

import numpy as np

from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.poses import inverse, twist_between, twist_scale
from mbga_ros.core.screened import associate
from mbga_ros.core.tree import Tree
from mbga_ros.mapping.estimator.deskew import DeskewedScan
from mbga_ros.mapping.odometry.fit import fit_of
from mbga_ros.registration.bodies import attract

_KERNEL_SCALE = 0.2  # of the level's side
_ITERATIONS = 4  # on each level
_WIDEST = 0.45  # of the scan's radius: larger cells show no planes


class RigidScan:
    """A laid-out scan, seen from `rest`: the predicted T_odom_body in the middle of the sweep."""

    def __init__(self, field: Tree, deskewed: DeskewedScan, rest: np.ndarray) -> None:
        self.local_map, self.deskewed, self.rest = field, deskewed, rest
        self.radius = deskewed.scan.radius
        self._cells: dict[int, Cells] = {}
        self.bottom = self.level_for(2 * deskewed.side)  # the joint alignment takes over below it

    def cells(self, level: int) -> Cells:
        """Its cells, in its own frame."""
        if level not in self._cells:
            self._cells[level] = posed(self.deskewed.cells(level), inverse(self.rest))
        return self._cells[level]

    def spring(self, distance: float) -> np.ndarray:
        """A stiffness that lets its points move by about `distance`."""
        return np.diag(twist_scale(self.radius) ** 2) / distance**2

    def level_for(self, distance: float) -> int:
        """The finest level whose cells are this large, or the widest that shows planes."""
        sides = min(distance, _WIDEST * self.radius) / self.local_map.leaf
        return min(max(math.ceil(math.log2(max(sides, 1)) - 0.5), 1), self.local_map.levels - 1)

    def descend(self, pose: np.ndarray, top: int, bottom: int, spring: np.ndarray) -> np.ndarray:
        """Let it settle on each level from `top` to `bottom`, tied to `rest` by `spring`."""
        for level in range(top, bottom - 1, -1):
            side = self.local_map.leaf * 2**level
            cells, kernel_scale = self.cells(level), _KERNEL_SCALE * side
            pose, _ = attract(
                self.local_map,
                cells,
                pose,
                self.radius,
                side,
                kernel_scale,
                _ITERATIONS,
                spring,
                self.rest,
            )
        return pose

    def grip(self, pose: np.ndarray, level: int) -> float:
        """See `Fit`."""
        cells = posed(self.cells(level), pose)
        return fit_of(
            cells,
            associate(self.local_map, cells, _KERNEL_SCALE / 4 * self.local_map.leaf * 2**level),
        ).grip

    def distance(self, start: np.ndarray, end: np.ndarray) -> float:
        """How far its points move from one pose to the other."""
        twist = twist_between(start, end) * twist_scale(self.radius)
        return math.sqrt(twist @ twist)
