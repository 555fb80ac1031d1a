"""Screened gravity: mass pulls only within a cell's side, and along the normal of its plane."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief, inline, kernel
from mbga_ros.core.lanes import Lanes, lanes, load, prefetch, store
from mbga_ros.core.poses import Vector, cross, dot
from mbga_ros.core.tree import (
    MASS,
    MOMENTS,
    NO_MOMENTS,
    XX,
    XY,
    XZ,
    YY,
    YZ,
    ZZ,
    Tree,
    X,
    Y,
    Z,
    cell_key,
    first_slot,
    prefetch_moments,
    slot_of,
    unsigned,
)

Spread = tuple[float, float, float, float, float, float]

PRODUCTS = 24  # lanes for the 21 distinct entries of j j^T
NO_PRODUCTS = (0.0,) * PRODUCTS

_BATCH = 32  # cells are looked up so many at a time, so that their cache misses overlap
# Rows of a batch's table, after the six of a covariance.
_GAP, _OWN, _THEIRS, _SIDE, _FLAT, _TABLE_ROWS = 6, 9, 10, 11, 12, 13
_LEAD = 4  # cells by which their neighbours' moments are fetched ahead
_EMPTY = 1e-6  # of the moving cell's mass: what rounding leaves in a shadowed cell
_THINNEST = 0.01  # of the side: no plane is trusted to be thinner
_FLOOR = (_THINNEST**2, 0.0, 0.0, _THINNEST**2, 0.0, _THINNEST**2)
_NARROWEST = 0.12  # of the side: mass narrower than this is a line or a point, and has no normal
_OWN_SHARE = 0.2  # a cell keeps this much say in the normal, however heavy the map
_ROUGHNESS = 0.1  # the share of a plane's variance that more points do not average away


class Residuals(NamedTuple):
    """Each cell's point-to-plane residual. All is zero for a cell with no mass in range."""

    dims: int
    normal: np.ndarray  # (N, 3)
    offset: np.ndarray  # from the plane to the cell, along the normal
    weight: np.ndarray  # the reweighted stiffness: the energy is about weight * offset^2 / 2
    robust_weight: np.ndarray  # 1 on the plane, falling to 0 away from it
    kernel_variance: np.ndarray  # the squared offset at which the robust weight is a half
    planarity: np.ndarray  # 1 where the cell and the mass around it form a plane, 0 in a bush
    normal_variance: np.ndarray  # of its tilt, in radians squared
    source: np.ndarray  # (N, 8) the tree's cells that form the plane, ended by -1 if fewer
    share: np.ndarray  # (N, 8) how far the plane moves when a unit of that cell's mass moves by 1


class Shadow(NamedTuple):
    """A part of a tree's mass that is left out. The tree is only read, so threads may share it."""

    rows: np.ndarray  # for each of the tree's cells, its row in `moments` counted from 1, or 0
    moments: np.ndarray


@brief
def no_shadow() -> Shadow:
    return Shadow(np.empty(0, np.int32), np.empty((0, MOMENTS)))


@inline
def _adjugate(c: Spread) -> Spread:
    xx, xy, xz, yy, yz, zz = c
    return (
        yy * zz - yz * yz,
        xz * yz - xy * zz,
        xy * yz - xz * yy,
        xx * zz - xz * xz,
        xy * xz - xx * yz,
        xx * yy - xy * xy,
    )


@inline
def _times(c: Spread, v: Vector) -> Vector:
    return dot((c[0], c[1], c[2]), v), dot((c[1], c[3], c[4]), v), dot((c[2], c[4], c[5]), v)


@inline
def fit_plane(c: Spread) -> tuple[Vector, float, float]:
    """A covariance's smallest eigenvector and two smallest eigenvalues, by inverse iteration.

    It converges slowly only where those two are alike, and there no normal is wanted.
    """
    a = _adjugate(c)
    is_x = (a[0] >= a[3]) & (a[0] >= a[5])
    is_y = ~is_x & (a[3] >= a[5])
    v = _times(a, _times(a, _times(a, (1.0 * is_x, 1.0 * is_y, 1.0 * ~(is_x | is_y)))))
    shrink = 1 / math.sqrt(dot(v, v))
    normal = (v[0] * shrink, v[1] * shrink, v[2] * shrink)
    smallest = dot(normal, _times(c, normal))
    rest = c[0] + c[3] + c[5] - smallest
    product = a[0] + a[3] + a[5] - smallest * rest
    return normal, smallest, (rest - math.sqrt(max(rest * rest - 4 * product, 0.0))) / 2


@kernel
def neighbourhoods(tree: Tree, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """(N, 8) twice: of the 2^D cells of each one's level around it, those that the tree has, ended
    by -1 if fewer; and their weights, linear by place."""
    count, corners, slots = len(cells.mass), 1 << tree.dims, tree.slots
    source, share = np.empty((count, 8), np.int32), np.empty((count, 8))
    wanted, depth = np.empty((_BATCH, 8), np.int64), tree.dims - 2
    for first in range(0, count, _BATCH):
        rows = range(unsigned(first), unsigned(min(first + _BATCH, count)))
        for row in rows:
            level = cells.level[row]
            per_side = 1 / (tree.leaf * (1 << level))
            u, v = cells.centre[row, 0] * per_side - 0.5, cells.centre[row, 1] * per_side - 0.5
            w = (cells.centre[row, 2] * per_side - 0.5) * depth
            i, j, k = math.floor(u), math.floor(v), math.floor(w)
            u, v, w = u - i, v - j, w - k
            flat = lanes(((1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v))
            store(share, row, 0, (1 - w) * flat)
            store(share, row, 4, w * flat)
            for corner in range(8):
                key = cell_key(level, i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2))
                wanted[unsigned(row - first), corner] = key
                prefetch(slots, first_slot(slots, key), 0)
        for row in rows:
            found = 0
            for corner in range(corners):
                cell = slots[slot_of(slots, tree.keys, wanted[unsigned(row - first), corner])]
                source[row, unsigned(found)], share[row, unsigned(found)] = cell, share[row, corner]
                found += cell >= 0
            if found < 8:
                source[row, unsigned(found)] = -1
    return source, share


@inline
def _blend(
    tree: Tree,
    shadow: Shadow,
    cells: Cells,
    row: int,
    source: np.ndarray,
    share: np.ndarray,
    table: np.ndarray,
    column: int,
) -> None:
    """Finish a cell's shares, and write to the table what it and the mass around it are like."""
    moments, origin, own = tree.moments, tree.origin, cells.mass[row]
    side, sums = tree.leaf * (1 << cells.level[row]), lanes(NO_MOMENTS)
    x, y = cells.centre[row, 0] - origin[0], cells.centre[row, 1] - origin[1]
    z = (cells.centre[row, 2] - origin[2]) * (tree.dims - 2)
    for index in range(4):
        prefetch_moments(moments, source[unsigned(min(row + _LEAD, len(source) - 1)), index])
    for index in range(8):
        if source[row, index] < 0:
            break
        at = unsigned(source[row, index])
        cell = load(moments, at, 0, MOMENTS)
        if len(shadow.moments) and shadow.rows[at]:
            cell = cell - load(shadow.moments, shadow.rows[at] - 1, 0, MOMENTS)
        mass = max(cell[MASS], _EMPTY * own)
        gap = (mass * x - cell[X], mass * y - cell[Y], mass * z - cell[Z])
        share[row, index] *= max(1 - dot(gap, gap) / (mass * side) ** 2, 0.0) ** 2
        sums += share[row, index] * cell
    m = sums[MASS]
    table[_OWN, column], table[_THEIRS, column], table[_SIDE, column] = own, m, side
    if m <= _EMPTY * own:
        source[row, 0] = -1
        return
    for index in range(8):
        share[row, index] /= m
    means = 1 / m * sums
    sx, sy, sz = means[X], means[Y], means[Z]
    theirs = lanes((means[XX], means[XY], means[XZ], means[YY], means[YZ], means[ZZ]))
    theirs = theirs - lanes((sx * sx, sx * sy, sx * sz, sy * sy, sy * sz, sz * sz))
    # In units of the side, so that no scale overflows the powers in `fit_plane`.
    mine = max(own / (own + m), _OWN_SHARE)
    both = 1 / side**2 * (theirs + mine * (load(cells.spread, row, 0, 6) - theirs)) + lanes(_FLOOR)
    for entry in range(6):
        table[entry, column] = both[entry]
    table[_GAP, column], table[_GAP + 1, column], table[_GAP + 2, column] = x - sx, y - sy, z - sz


@kernel
def associate(tree: Tree, cells: Cells, kernel_scale: float) -> Residuals:
    """`associate_outside`, with all of the tree's mass."""
    return associate_outside(tree, no_shadow(), cells, kernel_scale)


@kernel
def associate_outside(tree: Tree, shadow: Shadow, cells: Cells, kernel_scale: float) -> Residuals:
    """The residuals of cells against a tree's mass in the same frame, but for a shadow's.

    A cell of mass m at x meets the 2^D cells of its own level around it. They are blended into a
    mass M at y: linearly by place, and by (1 - d^2 / side^2)^2 at distance d. With n and v the
    normal and variance of the two together, and r = n.(x - y):

        robust_weight = 1 / (1 + r^2 / (v + kernel_scale^2))
        weight = planarity * robust_weight^2 / (v (1 / m + 1 / M + roughness))

    `kernel_scale` is how far off the pose may still be. Masses should be about 1 a point.
    """
    count = len(cells.mass)
    normal, offset, weight = np.empty((count, 3)), np.empty(count), np.empty(count)
    robust_weight, kernel_variance, planarity = np.empty(count), np.empty(count), np.empty(count)
    normal_variance, (source, share) = np.empty(count), neighbourhoods(tree, cells)
    # A column for each cell of a batch, so that fitting planes vectorises; and one of zeros.
    t, depth = np.zeros((_TABLE_ROWS, _BATCH + 1)), tree.dims - 2
    for first in range(0, count, _BATCH):
        size = min(_BATCH, count - first)
        for at in range(size):
            _blend(tree, shadow, cells, unsigned(first + at), source, share, t, at)
        for at in range(_BATCH):
            own, m, side = t[_OWN, at], t[_THEIRS, at], t[_SIDE, at]
            n, thickness, width = fit_plane(
                (t[0, at], t[1, at], t[2, at], t[3, at], t[4, at], t[5, at] + 4.0 * (1 - depth))
            )
            flat, variance = 1 - (thickness + _NARROWEST**2) / width, thickness * side * side
            r = n[0] * t[_GAP, at] + n[1] * t[_GAP + 1, at] + n[2] * t[_GAP + 2, at]
            scale = variance + kernel_scale * kernel_scale
            near = scale / (scale + r * r)
            stiffness = flat * own * m / (variance * (m + own + _ROUGHNESS * own * m))
            tilt = thickness / width * (1 / (own + m) + _ROUGHNESS)
            t[_FLAT, at] = flat if (flat > 0) & (m > _EMPTY * own) else 0.0
            t[0, at], t[1, at], t[2, at], t[3, at] = n[0], n[1], n[2] * depth, r
            t[4, at], t[5, at], t[6, at], t[7, at] = stiffness * near * near, near, scale, tilt
        for at in range(size):
            row = unsigned(first + at)
            planarity[row], column = t[_FLAT, at], unsigned(at if t[_FLAT, at] else _BATCH)
            store(normal, row, 0, lanes((t[0, column], t[1, column], t[2, column])))
            offset[row], weight[row], robust_weight[row] = t[3, column], t[4, column], t[5, column]
            kernel_variance[row], normal_variance[row] = t[6, column], t[7, column]
    return Residuals(
        tree.dims,
        normal,
        offset,
        weight,
        robust_weight,
        kernel_variance,
        planarity,
        normal_variance,
        source,
        share,
    )


@inline
def robust_energy(residuals: Residuals, row: int, offset: float) -> float:
    """A cell's energy at another offset r from the same plane: k r^2 / (1 + r^2 / s^2) / 2.

    It is the Geman-McClure loss of which `weight` is the reweighting. Only for weight > 0.
    """
    stiffness = residuals.weight[row] / residuals.robust_weight[row] ** 2
    return stiffness * offset**2 / (1 + offset**2 / residuals.kernel_variance[row]) / 2


@inline
def jacobian_row(cells: Cells, residuals: Residuals, row: int, pivot: np.ndarray) -> Spread:
    """How a cell's offset changes with a twist about `pivot`: ((x - pivot) x n, n)."""
    centre = cells.centre
    n = (residuals.normal[row, 0], residuals.normal[row, 1], residuals.normal[row, 2])
    # Zero in 2D, or rounding would tip the plane over.
    height = (centre[row, 2] - pivot[2]) * (residuals.dims - 2)
    return cross((centre[row, 0] - pivot[0], centre[row, 1] - pivot[1], height), n) + n


@inline
def products(j: Spread) -> Lanes:
    """The upper triangle of j j^T, row by row."""
    a, b, c, d, e, f = j
    upper = (a * a, a * b, a * c, a * d, a * e, a * f, b * b, b * c, b * d, b * e, b * f, c * c)
    lower = (c * d, c * e, c * f, d * d, d * e, d * f, e * e, e * f, f * f, 0.0, 0.0, 0.0)
    return lanes(upper + lower)


@inline
def unfold(sums: Lanes, matrix: np.ndarray, top: int, left: int) -> None:
    """Write summed `products` as a 6x6 block of a matrix."""
    lane = 0
    for a in range(6):
        for b in range(a, 6):
            matrix[top + a, left + b] = matrix[top + b, left + a] = sums[lane]
            lane += 1


@brief
def normal_equations(
    cells: Cells, residuals: Residuals, pivot: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals of a rigid body, summed into H = sum w j j^T and g = sum w r j."""
    hessian, gradient, sums = np.empty((6, 6)), np.zeros(6), lanes(NO_PRODUCTS)
    for row in range(len(cells.mass)):
        weight, j = residuals.weight[row], jacobian_row(cells, residuals, row, pivot)
        sums += weight * products(j)
        store(gradient, 0, 0, load(gradient, 0, 0, 6) + weight * residuals.offset[row] * lanes(j))
    unfold(sums, hessian, 0, 0)
    return hessian, gradient


@brief
def overlap(cells: Cells, residuals: Residuals) -> float:
    """The share of the cells' mass that lies on the tree's planes, 0 to 1."""
    on_planes = total = 0.0
    for row in range(len(cells.mass)):
        on_planes += cells.mass[row] * residuals.robust_weight[row] * residuals.planarity[row]
        total += cells.mass[row]
    return on_planes / total if total > 0 else 0.0
