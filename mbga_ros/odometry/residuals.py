"""A scan's cells against the local map's planes: the noise model, and the normal equations.

The tracker and the keyframe window both use them. They differ only in what moves a residual: the
twists of the path's knots, or those of the keyframes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief, inline, kernel
from mbga_ros.core.lanes import lanes, load, store
from mbga_ros.core.poses import cross
from mbga_ros.core.screened import PRODUCTS, Residuals, Shadow, associate_outside, products, unfold
from mbga_ros.core.tree import Tree
from mbga_ros.registration.observability import Evidence, evidence_of

# A cell whose planarity is unclear looks some levels up for one that is clear, and clearer.
_UNCLEAR, _CLEAR, _CLEARER, _CLIMBS = 0.8, 0.6, 0.05, 2
# Multiples of a plane's own variance and of the typical one: planar, and in 3D, where a thick plane
# is mostly a corner or foliage. They give its variance, and the squared offset of an outlier.
_POOLED, _OUTLIER = ((1.0, 1.0), (0.75, 0.25)), ((4.0, 4.0), (1.0, 1.5))
_GRAZING = 0.07  # the cosine between ray and normal at which a plane has half its weight
_SPARSE, _GRAZING_IF_SPARSE = 12.0, 0.2  # so few points are likely all of one ring
_ROUGH, _AVERAGING = 0.03, 2.0  # of a facing plane's normal variance, a + b / points is left
_DOUBT = 4.0  # but a corner or an edge is not averaged, so more directions are looked into


class Rows(NamedTuple):
    """Residuals r = offset + j . sum_t share_t twist_t, with their planes frozen.

    Each has the energy k r^2 / (1 + r^2 / s^2) / 2, Geman and McClure's, where s^2 is its variance
    plus the square of how far off the pose may still be.
    """

    cell: np.ndarray  # (R,) its row among the cells
    shares: np.ndarray  # (R, T)
    jacobians: np.ndarray  # (R, 6)
    offset: np.ndarray
    stiffness: np.ndarray
    variance: np.ndarray


@kernel
def planes_for(
    tree: Tree, shadow: Shadow, cells: Cells, sensor: np.ndarray, scale: float, climbs: bool
) -> tuple[Residuals, float]:
    """`associate_outside` under a range sensor's noise, and an upper bound on that noise.

    If it `climbs`, it raises `cells.level` where that helps: a lone ring, or a cell no larger than
    the noise, shows its plane only further up.
    """
    best = _seen_from(sensor, cells, associate_outside(tree, shadow, cells, scale))
    own = cells.level.copy()
    for up in range(1, _CLIMBS * climbs + 1):
        rows = np.flatnonzero(best.planarity < _UNCLEAR)
        some = _raised(cells, rows, own, up)
        found = _seen_from(sensor, some, associate_outside(tree, shadow, some, scale))
        for index, row in enumerate(rows):
            if found.planarity[index] > max(best.planarity[row] + _CLEARER, _CLEAR):
                cells.level[row] = some.level[index]
                _copy_row(found, index, best, row)
    typical, facing = _typical_variances(cells, best, sensor, scale)
    _pool_noise(best, typical, scale)
    return best, math.sqrt(facing)


@brief
def _raised(cells: Cells, rows: np.ndarray, levels: np.ndarray, up: int) -> Cells:
    centre, spread = np.empty((len(rows), 3)), np.empty((len(rows), 6))
    mass, level = np.empty(len(rows)), np.empty(len(rows), np.int64)
    for index, row in enumerate(rows):
        store(centre, index, 0, load(cells.centre, row, 0, 3))
        store(spread, index, 0, load(cells.spread, row, 0, 6))
        mass[index], level[index] = cells.mass[row], levels[row] + up
    return Cells(centre, spread, mass, level, mass)


@inline
def _copy_row(source: Residuals, index: int, to: Residuals, row: Any) -> None:
    store(to.normal, row, 0, load(source.normal, index, 0, 3))
    store(to.source, row, 0, load(source.source, index, 0, 8))
    store(to.share, row, 0, load(source.share, index, 0, 8))
    to.offset[row], to.weight[row] = source.offset[index], source.weight[index]
    to.robust_weight[row], to.planarity[row] = source.robust_weight[index], source.planarity[index]
    to.kernel_variance[row] = source.kernel_variance[index]
    to.normal_variance[row] = source.normal_variance[index]


@brief
def _seen_from(sensor: np.ndarray, cells: Cells, residuals: Residuals) -> Residuals:
    """Discount planes that lie along the ray: range noise turns a lone ring into a thin one.

    On a plane that faces the ray the thickness is range noise alone, which many points average.
    """
    for row in range(len(cells.mass) * (residuals.dims - 2)):
        if residuals.weight[row] > 0:
            facing = _facing(sensor, cells, residuals, row)
            grazing = _GRAZING if cells.mass[row] >= _SPARSE else _GRAZING_IF_SPARSE
            residuals.weight[row] /= 1 + (grazing**2 / facing) ** 3
            kept = min(_ROUGH + _AVERAGING / cells.mass[row], 1.0)
            residuals.normal_variance[row] *= 1 - (1 - kept) * min(2 * facing, 1.0)
    return residuals


@brief
def _pool_noise(residuals: Residuals, typical: float, scale: float) -> None:
    """Pool each plane's variance with the scan's typical one.

    A cell of few points can be thin by chance, and a sensor's bias does not show in a thickness.
    No crisp patch, such as the car ahead, may outvote the walls. Only a planar cell has so few
    points that its normal is in doubt too.
    """
    depth = residuals.dims - 2
    for row in range(len(residuals.weight)):
        if residuals.weight[row] > 0:
            own = residuals.kernel_variance[row] - scale**2
            pooled = _POOLED[depth][0] * own + _POOLED[depth][1] * typical
            outlier = _OUTLIER[depth][0] * own + _OUTLIER[depth][1] * typical
            residuals.kernel_variance[row] = outlier + scale**2
            near = 1 / (1 + residuals.offset[row] ** 2 / residuals.kernel_variance[row])
            change = (near / residuals.robust_weight[row]) ** 2 * own / pooled
            residuals.weight[row] *= change
            residuals.robust_weight[row] = near
            residuals.normal_variance[row] *= 1.0 if depth else pooled / own


@brief
def _typical_variances(
    cells: Cells, residuals: Residuals, sensor: np.ndarray, scale: float
) -> tuple[float, float]:
    """Geometric means: over all planes, and over those that face the sensor."""
    logs, counts = np.zeros(2), np.zeros(2)
    for row in range(len(cells.mass)):
        if residuals.weight[row] > 0:
            faces = int(_facing(sensor, cells, residuals, row) > 0.5)
            logs[faces] += math.log(residuals.kernel_variance[row] - scale**2)
            counts[faces] += 1
    facing = math.exp(logs[1] / counts[1]) if counts[1] else math.inf
    return math.exp((logs[0] + logs[1]) / max(counts[0] + counts[1], 1)), facing


@inline
def _facing(sensor: np.ndarray, cells: Cells, residuals: Residuals, row: int) -> float:
    """The squared cosine between a cell's ray and its plane's normal."""
    along = squared = 0.0
    for axis in range(3):
        ray = cells.centre[row, axis] - sensor[axis, 3]
        along, squared = along + ray * residuals.normal[row, axis], squared + ray * ray
    return (along**2 + 1e-12) / squared


@brief
def evidence_about(
    cells: Cells, residuals: Residuals, sensor: np.ndarray, pivot: np.ndarray, radius: float
) -> Evidence:
    """Directions are judged about the sensor, and the Jacobians are then about the pivot."""
    doubt = _DOUBT if residuals.dims == 3 else 1.0
    evidence = evidence_of(cells, residuals, sensor[:3, 3].copy(), radius, doubt)
    rows, height = evidence.jacobians, (sensor[2, 3] - pivot[2]) * (residuals.dims - 2)
    arm = (sensor[0, 3] - pivot[0], sensor[1, 3] - pivot[1], height)
    for row in range(len(rows)):
        swing = cross(arm, (rows[row, 3], rows[row, 4], rows[row, 5]))
        store(rows, row, 0, load(rows, row, 0, 3) + lanes(swing))
    return evidence


@brief
def rows_of(residuals: Residuals, jacobians: np.ndarray, scale: float, twists: int) -> Rows:
    """The residuals that have weight, with shares of zero for the caller to fill."""
    cell = np.flatnonzero(residuals.weight > 0)
    count = len(cell)
    kept, offset, stiffness = np.empty((count, 6)), np.empty(count), np.empty(count)
    variance = np.empty(count)
    for index, row in enumerate(cell):
        store(kept, index, 0, load(jacobians, row, 0, 6))
        offset[index] = residuals.offset[row]
        stiffness[index] = residuals.weight[row] / residuals.robust_weight[row] ** 2
        variance[index] = residuals.kernel_variance[row] - scale**2
    return Rows(cell, np.zeros((count, twists)), kept, offset, stiffness, variance)


@inline
def offset_after(rows: Rows, row: int, twists: np.ndarray) -> float:
    """A residual after the twists, which follow each other in one vector."""
    motion = lanes((0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for twist in range(rows.shares.shape[1]):
        motion += rows.shares[row, twist] * load(twists, 6 * twist, 0, 6)
    along = motion * load(rows.jacobians, row, 0, 6)
    return rows.offset[row] + along[0] + along[1] + along[2] + along[3] + along[4] + along[5]


@brief
def energy_after(rows: Rows, twists: np.ndarray, scale: float) -> float:
    """The robust energy after the twists."""
    energy = 0.0
    for row in range(len(rows.offset)):
        squared = offset_after(rows, row, twists) ** 2
        energy += rows.stiffness[row] * squared / (1 + squared / (rows.variance[row] + scale**2))
    return energy / 2


@kernel
def normal_equations(rows: Rows, twists: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """After the twists: H_ab = sum c_a c_b w j j^T and g_a = sum c_a w r j, for shares c."""
    count = rows.shares.shape[1]
    sums, gradient = np.zeros((count * count, PRODUCTS)), np.zeros(6 * count)
    for row in range(len(rows.offset)):
        offset, j = offset_after(rows, row, twists), load(rows.jacobians, row, 0, 6)
        weight = rows.stiffness[row] / (1 + offset**2 / (rows.variance[row] + scale**2)) ** 2
        outer = weight * products((j[0], j[1], j[2], j[3], j[4], j[5]))
        for a in range(count):
            share = rows.shares[row, a]
            if share != 0:
                store(gradient, 6 * a, 0, load(gradient, 6 * a, 0, 6) + share * weight * offset * j)
                for b in range(a + 1):
                    both, at = share * rows.shares[row, b], a * count + b
                    if both != 0:
                        store(sums, at, 0, load(sums, at, 0, PRODUCTS) + both * outer)
    hessian = np.empty((6 * count, 6 * count))
    for a in range(count):
        for b in range(count):
            unfold(load(sums, max(a, b) * count + min(a, b), 0, PRODUCTS), hessian, 6 * a, 6 * b)
    return hessian, gradient
