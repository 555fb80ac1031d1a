"""A scan laid out in the odometry frame: deskewed by a sweep, and summed into a tree."""

from dataclasses import dataclass
from functools import cached_property

from mbga_ros.core.cells import Cells, cut
from mbga_ros.core.tree import Tree, build_tree
from mbga_ros.mapping.estimator.spline import Sweep, carried, change_between
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan
from mbga_ros.mapping.preprocess.resolution import Resolution

LEAF_VOXELS = {2: 4, 3: 4}  # the side of the finest cell, which needs some points to show a plane
LEVELS = 7  # the widest cell is four times the first scan's mean range

_CROWD = {2: 4.0, 3: 12.0}  # the points that a cell needs for its children to be worth opening
# Opening stops at about this many cells, however dense the sensor: more cost time and gain nothing.
_BUDGET = 1500
_CROWD_PER_CELL = 2.5  # a crowd, over the points in a mean cell of its cut
_MOST_SIDES_TO_RADIUS = 24


@dataclass(frozen=True, eq=False)
class DeskewedScan:
    """The tree's tags are the points' times."""

    scan: DownsampledScan
    resolution: Resolution
    sweep: Sweep
    tree: Tree

    @property
    def side(self) -> float:
        """The finest cells that matter: leaves, unless the scene has grown since the first scan."""
        return max(self.tree.leaf, self.scan.radius / _MOST_SIDES_TO_RADIUS)

    @cached_property
    def finest(self) -> Cells:
        """The cells that stand for the scan."""
        return self.cells(0)

    def cells(self, level: int) -> Cells:
        """Likewise, but none finer than `level`."""
        crowd = _CROWD_PER_CELL * len(self.scan.points) / _BUDGET
        return cut(self.tree, level, max(_CROWD[self.tree.dims], crowd))

    def change_to(self, sweep: Sweep) -> tuple[Sweep, float]:
        """What carries its cells to where `sweep` has them, and how far, in `side`s."""
        change, distance = change_between(self.sweep, sweep, self.scan.radius)
        return change, distance / self.side


def deskew(scan: DownsampledScan, sweep: Sweep, resolution: Resolution) -> DeskewedScan:
    """Place each point by the sensor's pose at its own time."""
    points = carried(sweep, scan.points, scan.times, scan.stamp)
    if resolution.planar:
        points[:, 2] = 0
    leaf = LEAF_VOXELS[resolution.dims] * resolution.voxel
    tree, _ = build_tree(points, scan.masses, leaf, LEVELS, resolution.dims, scan.times)
    return DeskewedScan(scan, resolution, sweep, tree)
