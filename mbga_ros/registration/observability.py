"""Finds the directions in which a scan can slide or turn freely, as in a corridor or a field."""

import numpy as np
from scipy.linalg import lapack

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief
from mbga_ros.core.poses import IN_PLANE, cross, dot, twist_scale
from mbga_ros.core.screened import Residuals, jacobian_row, normal_equations

# Noise in the normals gives every direction some stiffness, so stiffness alone cannot tell. A weak
# direction is held only if enough planes truly face it.
_WEAK = 0.03  # of the stiffest direction
_FREE_SHARE = 0.2
_FACING = 0.4  # the least cosine between a plane's normal and its motion
_FEWEST_FACING = {2: 2.0, 3: 6.0}  # points' worth of flat plane in contact


def free_directions(
    cells: Cells, residuals: Residuals, pivot: np.ndarray, radius: float
) -> np.ndarray:
    """(6, F): twists about `pivot` that no pull resists, orthonormal under `twist_scale`."""
    scale = twist_scale(radius)
    hessian = normal_equations(cells, residuals, pivot)[0] / scale / scale[:, None]
    stiffest = max(hessian.diagonal().max(), 1.0)
    if residuals.dims == 2:
        hessian += np.diag(stiffest * (1 - IN_PLANE))
    stiffness, directions, _ = lapack.dsyev(hessian)
    weak = directions[:, stiffness < _WEAK * stiffest] / scale[:, None]
    fewest = _FEWEST_FACING[residuals.dims]
    return weak[:, [_facing(cells, residuals, pivot, twist.copy()) < fewest for twist in weak.T]]


def without(free: np.ndarray, radius: float) -> np.ndarray:
    """(6, 6): takes the free directions out of a twist."""
    return np.eye(6) - free @ (free.T * twist_scale(radius) ** 2)


def free_axes(free: np.ndarray, radius: float) -> np.ndarray:
    """Which of a twist's six parts have a real share in the free directions."""
    return np.linalg.norm(free.T * twist_scale(radius), axis=0) > _FREE_SHARE


@brief
def _facing(cells: Cells, residuals: Residuals, pivot: np.ndarray, twist: np.ndarray) -> float:
    """The mass of the flat planes in contact which a twist would move along their normals."""
    total = 0.0
    for row in range(len(cells.mass)):
        if residuals.weight[row] > 0:
            centre, j = cells.centre[row], jacobian_row(cells, residuals, row, pivot)
            arm = (centre[0] - pivot[0], centre[1] - pivot[1], centre[2] - pivot[2])
            swing = cross((twist[0], twist[1], twist[2]), arm)
            motion = (swing[0] + twist[3], swing[1] + twist[4], swing[2] + twist[5])
            along = 0.0
            for k in range(6):
                along += j[k] * twist[k]
            if along * along > _FACING**2 * dot(motion, motion):
                total += (
                    cells.mass[row] * residuals.robust_weight[row] * residuals.planarity[row] ** 4
                )
    return total
