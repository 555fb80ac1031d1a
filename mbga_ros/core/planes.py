"""The shape of a tree's mass around given cells. Unlike `associate`, it is tuned for nothing."""

from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import kernel
from mbga_ros.core.lanes import lanes, load
from mbga_ros.core.screened import fit_plane, neighbourhoods
from mbga_ros.core.tree import MASS, MOMENTS, NO_MOMENTS, XX, XY, XZ, YY, YZ, ZZ, Tree, X, Y, Z

_FLOOR = 1e-4  # of the side squared, on every variance, so that a lone point has an inverse
_NARROWEST = 0.05  # of the side: mass narrower than this is a line


class Survey(NamedTuple):
    """The plane through the mass around each cell. All is zero where there is none."""

    normal: np.ndarray
    offset: np.ndarray  # from the plane to the cell along the normal, in sides
    planarity: np.ndarray  # 1 - thickness / width, as variances


@kernel
def survey(tree: Tree, cells: Cells) -> Survey:
    """Blend the 2^D cells of each cell's level around it, linearly by place, and fit a plane."""
    count = len(cells.mass)
    normal, offset, planarity = np.zeros((count, 3)), np.zeros(count), np.zeros(count)
    (source, share), planar = neighbourhoods(tree, cells), tree.dims == 2
    for row in range(count):
        side, s = tree.leaf * (1 << cells.level[row]), lanes(NO_MOMENTS)
        for index in range(8):
            if source[row, index] < 0:
                break
            s += share[row, index] * load(tree.moments, source[row, index], 0, MOMENTS)
        if not s[MASS] > 0:
            continue
        mx, my, mz = s[X] / s[MASS] / side, s[Y] / s[MASS] / side, s[Z] / s[MASS] / side
        per = 1 / (s[MASS] * side * side)
        xx, xy, xz = s[XX] * per - mx * mx, s[XY] * per - mx * my, s[XZ] * per - mx * mz
        yy, yz, zz = s[YY] * per - my * my, s[YZ] * per - my * mz, s[ZZ] * per - mz * mz
        n, thickness, width = fit_plane(
            (xx + _FLOOR, xy, xz, yy + _FLOOR, yz, zz + _FLOOR + 4 * planar)
        )
        flat = 1 - (thickness + _NARROWEST**2) / width
        if 0 < flat <= 1:
            planarity[row], mean = flat, (mx, my, mz)
            for axis in range(tree.dims):
                normal[row, axis] = n[axis]
                gap = (cells.centre[row, axis] - tree.origin[axis]) / side - mean[axis]
                offset[row] += n[axis] * gap
    return Survey(normal, offset, planarity)
