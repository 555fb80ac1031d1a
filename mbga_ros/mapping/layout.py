"""A scan laid out in the odometry frame: straightened by a sweep, and summed into a tree."""

from dataclasses import dataclass

import numpy as np

from mbga_ros.core.cells import Cells, cut
from mbga_ros.core.tree import Tree, build_tree
from mbga_ros.mapping.scale import Scale
from mbga_ros.mapping.spline import Sweep, carried
from mbga_ros.mapping.thinning import Prepared

LEAF_VOXELS = 2  # the side of the finest cell
LEVELS = 7  # the widest cell is over twice the first scan's median range
_CROWD = {2: 4.0, 3: 12.0}  # points that a cell needs for its children to be worth opening


@dataclass(frozen=True, eq=False)
class Layout:
    """The tree's tags are the points' times."""

    scan: Prepared
    sweep: Sweep
    tree: Tree

    def cells(self, level: int) -> Cells:
        """The cells that stand for the scan, none finer than `level`."""
        return cut(self.tree, level, _CROWD[self.tree.dims])


def lay_out(scan: Prepared, sweep: Sweep, scale: Scale) -> Layout:
    """Place each point by the sensor's pose at its own time."""
    points = carried(sweep, scan.points, scan.times, scan.stamp)
    if scale.planar:
        points[:, 2] = 0
    leaf = LEAF_VOXELS * scale.voxel
    tree, _ = build_tree(points, scan.masses, leaf, LEVELS, scale.dims, scan.times)
    return Layout(scan, sweep, tree)
